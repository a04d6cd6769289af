"""How quickly a robot can move and stop, and what its inputs command, from its dynamics alone."""

import math
from typing import NamedTuple

import numpy as np

from ccmpc_gym.checks import Array
from ccmpc_gym.compiled import compiled
from ccmpc_gym.robots.dynamics import Dynamics
from ccmpc_gym.robots.limits import Limits
from ccmpc_gym.robots.motion import Predictor

_TRIAL_SECONDS, _TRIAL_STAGES = 6.0, 30
_MOST_STEPS_A_STAGE = 200
_SETTLING_SECONDS = 0.6  # a speed loop has mostly answered by then
_TINY = 1e-9


class Agility(NamedTuple):
    """Of a robot that sets off from rest, on the one input that takes it furthest."""

    seconds: Array  # (K + 1,)
    reach: Array  # (K + 1, d) how far it can get by then along each axis, the furthest first
    commands_speed: np.ndarray  # (m,) the inputs whose push is soon gone, once they end

    def seconds_to_get_round(self, metres: float) -> float:
        """That takes two directions. The trial's length, if the robot needs longer."""
        aside = self.reach[:, :2].min(axis=1)
        return float(np.interp(metres, aside, self.seconds)) if aside.any() else 0.0


def trial_steps(dynamics: Dynamics) -> int:
    """In each stage of a trial."""
    steps = round(_TRIAL_SECONDS / _TRIAL_STAGES / dynamics.step_seconds())
    return min(max(steps, 1), _MOST_STEPS_A_STAGE)


def one_at_a_limit(dynamics: Dynamics, fraction: float) -> Array:
    """Inputs (2 m, m) at rest, but for one that is at `fraction` of a limit."""
    box = dynamics.limits(2, fraction).box[:, 1]
    alone = np.eye(dynamics.input_dim, dtype=bool)
    return np.where(alone, box[:, None], dynamics.rest_input).reshape(-1, dynamics.input_dim)


def agility(dynamics: Dynamics, fraction: float) -> Agility:
    """With `fraction` of the inputs' range. The reach is zero if the trial is not finite."""
    dt, position = dynamics.step_seconds(), list(dynamics.position_indices)
    steps = trial_steps(dynamics)
    stages = min(max(round(_TRIAL_SECONDS / (steps * dt)), 6), 5 * _TRIAL_STAGES)
    predictor, box = dynamics.predictor((steps,) * stages), dynamics.limits(2, fraction).box[:, 1]
    plans = one_at_a_limit(dynamics, fraction)[:, None].repeat(stages, axis=1)
    state = np.clip(0.0, dynamics.state_low, dynamics.state_high)[None]
    with np.errstate(all="ignore"):
        ends = predictor.predict(state.repeat(len(plans), axis=0), plans)[0].knots[:, -1]
        plan = plans[np.nan_to_num(np.abs(ends - state)[:, position].sum(axis=1)).argmax()]
        motion, _ = predictor.predict(state, plan[None])
        slopes = predictor.sensitivity(motion, plan[None]).slopes[0, ::2][:, position]
        moved, room = (motion.knots[0, ::2] - state)[:, position], (box[:, None] - plan)
        reach = np.maximum(moved + _most(slopes, room), _most(-slopes, room) - moved)
        reach = np.maximum.accumulate(np.sort(reach)[:, ::-1])
        pulse = slopes.reshape(*slopes.shape[:2], stages, -1)[2:, :, 2]  # by then it is under way
        pushes = np.linalg.norm(np.diff(pulse, axis=0), axis=1)
        pushes = pushes[: max(round(_SETTLING_SECONDS / (steps * dt)), 2) + 1]
        # A car's steering also pushes it sideways for a moment, but then leaves it turned.
        dies_away = pushes[-1] <= 0.9 * pushes[1:].max(axis=0) + 1e-6 * pushes[0]
        commands_speed = dies_away & (pushes[-1] < pushes.max(axis=0) / 2)
    seconds = steps * dt * np.arange(stages + 1, dtype=np.float64)
    return Agility(seconds, np.nan_to_num(reach, nan=0, posinf=0), commands_speed)


def stopping_share(dynamics: Dynamics, predictor: Predictor, limits: Limits, state: Array) -> float:
    """About how much of a plan's length the robot needs to stop from `state` (n,).

    That is its speed at the end if it coasts, over the speed that its inputs can take off by
    then. A robot that cannot brake at all has no use for a longer plan, and gets 0.
    """
    coasting = np.empty((1, *limits.box.shape[1:]))
    coasting[:] = limits.rest
    motion, finite = predictor.predict(state[None], coasting)
    if not finite:
        return 0.0
    slopes, position = predictor.sensitivity(motion, coasting).slopes[0], dynamics.position_indices
    share = _stopping_share(motion.knots[0], slopes, position, *limits)
    return share if math.isfinite(share) else 0.0


@compiled
def _stopping_share(
    knots: Array, slopes: Array, position: tuple[int, ...], box: Array, norms: Array, rest: Array
) -> float:
    squared, by_box, by_norm = 0.0, 0.0, _TINY
    for index in position:
        squared += (knots[-1, index] - knots[-3, index]) ** 2
    for stage in range(len(norms)):
        length = 0.0
        for k in range(len(rest)):
            slowing, v = 0.0, stage * len(rest) + k
            for index in position:
                drift = knots[-1, index] - knots[-3, index]
                slowing -= drift * (slopes[-1, index, v] - slopes[-3, index, v])
            by_box += slowing * (box[1 if slowing > 0 else 0, stage, k] - rest[k])
            length += slowing**2
        by_norm += math.sqrt(length)
    most = min(by_box, by_norm * norms[0])
    return squared / most if most > _TINY * squared else 0.0


def _most(slopes: Array, room: Array) -> Array:
    """The largest `slopes @ change`, for flattened changes within `room` (2, N, m)."""
    low, high = room.reshape(2, -1)
    return np.maximum(slopes * low, slopes * high).sum(axis=-1)
