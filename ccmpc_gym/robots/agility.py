"""How quickly a robot can move and stop, and what its inputs command, from its dynamics alone."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ccmpc_gym.checks import LARGEST, Array
from ccmpc_gym.robots.dynamics import Dynamics
from ccmpc_gym.robots.limits import Limits
from ccmpc_gym.robots.motion import Predictor

_TRIAL_SECONDS, _TRIAL_STAGES = 6.0, 30
_MOST_STEPS_A_STAGE = 200
_SETTLING_SECONDS = 0.6  # a speed loop has mostly answered by then
_TINY = 1e-9
_SHORTEST = 0.01  # metres


class Agility(NamedTuple):
    """Of a robot that sets off from rest, on the one input that takes it furthest."""

    seconds: Array  # (K + 1,)
    reach: Array  # (K + 1, d) how far it can get by then along each axis, the furthest first
    commands_speed: np.ndarray  # (m,) the inputs whose push is soon gone, once they end

    def seconds_to_get_round(self, metres: float) -> float:
        """That takes two directions. The trial's length, if the robot needs longer."""
        aside = self.reach[:, :2].min(axis=1)
        return float(np.interp(metres, aside, self.seconds)) if aside.any() else 0.0


@lru_cache(maxsize=32)
def length_of(dynamics: Dynamics) -> float:
    """The metres in which the filter's own distances are counted, so that they suit any robot.

    It is twice what the robot covers in half a second from rest, which is 1 at 1 m/s or at 4 m/s^2.
    But it stays between 1 and five of its largest sphere's radii. A point has 1.
    """
    body = dynamics.spheres
    if not (radius := float(body.radii.max())):
        return 1.0
    steps = min(max(dynamics.steps_in(0.5), 2), _MOST_STEPS_A_STAGE)
    plans = one_at_a_limit(dynamics, 1.0)[:, None]
    starts = np.tile(np.clip(0.0, dynamics.state_low, dynamics.state_high), (len(plans), 1))
    states, predictor = starts, dynamics.predictor((1,))
    with np.errstate(all="ignore"):
        for _ in range(steps):
            states = predictor.predict(states, plans)[0].knots[:, 2].copy()
        moved = np.linalg.norm(body.centres_at(states) - body.centres_at(starts), axis=2).max()
    speed = float(f"{np.nan_to_num(moved) / (steps * dynamics.step_seconds()):.2g}")
    return sorted([1.0, 5 * radius, max(speed, _SHORTEST)])[1]


@lru_cache(maxsize=256)
def reach_of(dynamics: Dynamics, steps: int, bounded: bool) -> float:
    """The most metres along an axis that one input moves any sphere from rest in `steps`."""
    plans, bounds = (
        one_at_a_limit(dynamics, 1.0)[:, None],
        (dynamics.state_low, dynamics.state_high),
    )
    states, predictor = np.tile(np.clip(0.0, *bounds), (len(plans), 1)), dynamics.predictor((1,))
    starts, reach = dynamics.spheres.centres_at(states), 0.0
    with np.errstate(all="ignore"):
        for _ in range(steps):
            states = predictor.predict(states, plans)[0].knots[:, 2].copy()
            states = states.clip(*bounds) if bounded else states
            reach = np.fmax(reach, np.abs(dynamics.spheres.centres_at(states) - starts).max())
    return min(float(reach), LARGEST)


def trial_steps(dynamics: Dynamics) -> int:
    """In each stage of a trial."""
    steps = round(_TRIAL_SECONDS / _TRIAL_STAGES / dynamics.step_seconds())
    return min(max(steps, 1), _MOST_STEPS_A_STAGE)


def _later_box(dynamics: Dynamics, fraction: float) -> Array:
    limits = dynamics.limits(2, fraction)
    return np.array([limits.low[0, 1], limits.high[0, 1]])


def one_at_a_limit(dynamics: Dynamics, fraction: float) -> Array:
    """Inputs (2 m, m) at rest, but for one that is at `fraction` of a limit."""
    box = _later_box(dynamics, fraction)
    alone = np.eye(dynamics.input_dim, dtype=bool)
    return np.where(alone, box[:, None], dynamics.rest_input).reshape(-1, dynamics.input_dim)


def agility(dynamics: Dynamics, fraction: float) -> Agility:
    """With `fraction` of the inputs' range. The reach is zero if the trial is not finite."""
    dt, position = dynamics.step_seconds(), list(dynamics.position_indices)
    steps = trial_steps(dynamics)
    stages = min(max(round(_TRIAL_SECONDS / (steps * dt)), 6), 5 * _TRIAL_STAGES)
    predictor, box = dynamics.predictor((steps,) * stages), _later_box(dynamics, fraction)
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


def stopping_share(
    dynamics: Dynamics, predictor: Predictor, limits: Limits, states: Array
) -> Array:
    """About how much of a plan's length (B,) the robot needs to stop from `states` (B, n).

    That is its speed at the end if it coasts, over the speed that its inputs can take off by
    then. A robot that cannot brake at all has no use for a longer plan, and gets 0.
    """
    position, shape = list(dynamics.position_indices), (len(states), *limits.low.shape[1:])
    coasting = np.full(shape, limits.rest)
    motion, finite = predictor.predict(states, coasting)
    slopes = predictor.sensitivity(motion, coasting).slopes
    with np.errstate(all="ignore"):
        drift, effect = ((one[:, -1] - one[:, -3])[:, position] for one in (motion.knots, slopes))
        slowing = -(drift[..., None] * effect).sum(axis=1)
        by_box = _most(slowing, np.array([limits.low, limits.high]) - limits.rest)
        by_norm = _TINY + np.linalg.norm(slowing.reshape(shape), axis=2).sum(axis=1)
        squared, most = (drift**2).sum(axis=1), np.minimum(by_box, by_norm * limits.norms[0])
        return np.where(finite & (most > _TINY * squared), squared / most, 0.0)


def _most(slopes: Array, room: Array) -> Array:
    """The largest `slopes @ change`, for flattened changes within `room` (2, N, m)."""
    low, high = room.reshape(2, -1)
    return np.maximum(slopes * low, slopes * high).sum(axis=-1)
