"""How quickly a robot can move and stop, and what its inputs command.

All of it is found by trials, which are short simulations of the robot's own dynamics.
"""

import statistics
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ccmpc_gym.checks import LARGEST, Array, Mask
from ccmpc_gym.robots.dynamics import Dynamics, rest_state
from ccmpc_gym.robots.limits import Limits
from ccmpc_gym.robots.motion import Predictor, end_states, last_stage_change

_TRIAL_SECONDS = 6.0
_TRIAL_STAGES = 30  # if the robot's step allows it
_FEWEST_STAGES = 6  # for a robot with very long steps
_MOST_STAGES = 5 * _TRIAL_STAGES  # for a robot with very short steps
_MOST_STEPS_PER_STAGE = 200
_PULSE_STAGE = 2  # the stage at which an input's pulse is tried; by then the robot is moving
_SETTLING_SECONDS = 0.6  # a speed controller has mostly settled by then
_SHORTEST_LENGTH = 0.01  # metres
_TINY = 1e-9


class Agility(NamedTuple):
    """Describes a trial of K stages, in which a robot sets off from rest.

    It holds the one input that takes it furthest. What other plans would do is linearised about
    that one.

    Attributes:
        seconds: (K + 1,) the times at which the stages meet.
        reach: (K + 1, d) the metres that it can cover by then along each axis, the furthest first.
        commands_speed: (m,) the inputs that command a speed: the motion that a pulse of one causes
            soon dies away.
    """

    seconds: Array
    reach: Array
    commands_speed: Mask

    def seconds_to_get_round(self, metres: float) -> float:
        """Return the seconds to cover `metres` along two axes, as going round an obstacle takes.

        The answer is the trial's length if the robot needs longer, and 0 if it never can.
        """
        sideways = self.reach[:, :2].min(axis=1)
        return float(np.interp(metres, sideways, self.seconds)) if sideways.any() else 0.0


@lru_cache(maxsize=32)
def typical_length(dynamics: Dynamics) -> float:
    """Return the robot's typical length in metres, by which the filter scales its own distances.

    It is twice what the robot covers in half a second from rest, which is 1 m at 1 m/s or at
    4 m/s^2. But it is kept between 1 m and five radii of the largest sphere. A point gets 1 m.
    """
    spheres = dynamics.spheres
    radius = float(spheres.radii.max())
    if not radius:
        return 1.0
    steps = min(max(dynamics.steps_in(0.5), 2), _MOST_STEPS_PER_STAGE)
    plans = single_axis_inputs(dynamics, 1.0)[:, None]
    predictor = dynamics.predictor((1,))
    starts = np.tile(rest_state(dynamics), (len(plans), 1))
    states = starts
    with np.errstate(all="ignore"):
        for _ in range(steps):
            states = end_states(predictor, states, plans)
        offsets = spheres.centres_at(states) - spheres.centres_at(starts)
        distance = np.linalg.norm(offsets, axis=2).max()
    mean_speed = np.nan_to_num(distance) / (steps * dynamics.step_seconds())
    length = float(f"{mean_speed:.2g}")  # the metres in one second, to two significant digits
    return statistics.median([1.0, 5 * radius, max(length, _SHORTEST_LENGTH)])


@lru_cache(maxsize=256)
def reach_of(dynamics: Dynamics, steps: int, bounded: bool) -> float:
    """Return the most metres along an axis that one held input moves any sphere from rest.

    Args:
        dynamics: the robot.
        steps: how long the input is held.
        bounded: whether the state is clipped to its bounds after each step.
    """
    plans = single_axis_inputs(dynamics, 1.0)[:, None]
    predictor = dynamics.predictor((1,))
    states = np.tile(rest_state(dynamics), (len(plans), 1))
    first_centres = dynamics.spheres.centres_at(states)
    reach = 0.0
    with np.errstate(all="ignore"):
        for _ in range(steps):
            states = end_states(predictor, states, plans)
            if bounded:
                states = states.clip(dynamics.state_low, dynamics.state_high)
            offsets = dynamics.spheres.centres_at(states) - first_centres
            reach = np.fmax(reach, np.abs(offsets).max())
    return min(float(reach), LARGEST)


def trial_steps(dynamics: Dynamics) -> int:
    """Return how many steps each stage of a trial lasts."""
    steps = round(_TRIAL_SECONDS / _TRIAL_STAGES / dynamics.step_seconds())
    return min(max(steps, 1), _MOST_STEPS_PER_STAGE)


def single_axis_inputs(dynamics: Dynamics, fraction: float) -> Array:
    """Return the inputs (2 m, m) that have one entry at `fraction` of a limit, and others at rest.

    Those at the lower limits come first.
    """
    box = _later_box(dynamics, fraction)
    is_pushed = np.eye(dynamics.input_dim, dtype=bool)
    return np.where(is_pushed, box[:, None], dynamics.rest_input).reshape(-1, dynamics.input_dim)


@lru_cache(maxsize=32)
def agility(dynamics: Dynamics, fraction: float) -> Agility:
    """Run the trial that `Agility` describes, with `fraction` of the inputs' range.

    The reach is zero where the trial is not finite.
    """
    position = list(dynamics.position_indices)
    steps = trial_steps(dynamics)
    stage_seconds = steps * dynamics.step_seconds()
    stages = min(max(round(_TRIAL_SECONDS / stage_seconds), _FEWEST_STAGES), _MOST_STAGES)
    predictor = dynamics.predictor((steps,) * stages)
    plans = single_axis_inputs(dynamics, fraction)[:, None].repeat(stages, axis=1)
    start = rest_state(dynamics)[None]
    with np.errstate(all="ignore"):
        ends = end_states(predictor, start.repeat(len(plans), axis=0), plans)
        distances = np.abs(ends - start)[:, position].sum(axis=1)
        plan = plans[np.nan_to_num(distances).argmax()]
        motion, _ = predictor.predict(start, plan[None])
        offsets = (motion.knots[0, ::2] - start)[:, position]
        slopes = predictor.sensitivity(motion, plan[None]).slopes[0, ::2][:, position]
        reach = _linearised_reach(offsets, slopes, _later_box(dynamics, fraction)[:, None] - plan)
        commands_speed = _commands_speed(slopes, stage_seconds)
    return Agility(
        seconds=stage_seconds * np.arange(stages + 1, dtype=np.float64),
        reach=np.nan_to_num(reach, nan=0, posinf=0),
        commands_speed=commands_speed,
    )


def stopping_share(
    dynamics: Dynamics, predictor: Predictor, limits: Limits, states: Array
) -> Array:
    """Estimate the share (B,) of a plan's duration that the robot needs in order to stop.

    That is its speed at the end if it coasts, divided by the speed that its inputs can take off by
    then. A robot that cannot brake at all has no use for a longer plan, and gets 0.

    Args:
        dynamics: the robot.
        predictor: its predictor for the plans in question.
        limits: the limits on those plans' inputs.
        states: (B, n) the states to stop from.
    """
    position = list(dynamics.position_indices)
    coasting = np.full((len(states), *limits.low.shape[1:]), limits.rest)
    motion, finite = predictor.predict(states, coasting)
    slopes = predictor.sensitivity(motion, coasting).slopes
    with np.errstate(all="ignore"):
        drift = last_stage_change(motion.knots, position)
        drift_slopes = last_stage_change(slopes, position)
        # The drift, and what the inputs take off it, are both multiplied by the drift's length.
        slowing = -(drift[..., None] * drift_slopes).sum(axis=1)
        in_box = _largest_effect(slowing, np.array([limits.low, limits.high]) - limits.rest)
        per_norm = _TINY + np.linalg.norm(slowing.reshape(coasting.shape), axis=2).sum(axis=1)
        available = np.minimum(in_box, per_norm * limits.norms[0])
        needed = (drift**2).sum(axis=1)
        return np.where(finite & (available > _TINY * needed), needed / available, 0.0)


def _later_box(dynamics: Dynamics, fraction: float) -> Array:
    """Return the low and high limits (2, m) on a plan's inputs after the first."""
    limits = dynamics.limits(2, fraction)
    return np.array([limits.low[0, 1], limits.high[0, 1]])


def _linearised_reach(offsets: Array, slopes: Array, room: Array) -> Array:
    """Return `Agility.reach` for a plan of K stages.

    Args:
        offsets: (K + 1, d) the plan's positions, less the first.
        slopes: (K + 1, d, K m) their derivatives with respect to the flattened inputs.
        room: (2, K, m) how far each input may fall and rise.
    """
    forward = offsets + _largest_effect(slopes, room)
    backward = _largest_effect(-slopes, room) - offsets
    furthest_first = np.sort(np.maximum(forward, backward))[:, ::-1]
    return np.maximum.accumulate(furthest_first)


def _commands_speed(slopes: Array, stage_seconds: float) -> Mask:
    """Return `Agility.commands_speed`, from the `slopes` (K + 1, d, K m) of a plan's positions."""
    samples, dim, _ = slopes.shape
    by_stage = slopes.reshape(samples, dim, samples - 1, -1)
    pulse_response = by_stage[_PULSE_STAGE:, :, _PULSE_STAGE]
    settling_stages = max(round(_SETTLING_SECONDS / stage_seconds), 2)
    speeds = np.linalg.norm(np.diff(pulse_response, axis=0), axis=1)[: settling_stages + 1]
    has_halved = speeds[-1] < speeds.max(axis=0) / 2
    # A car's steering also pushes it sideways for a moment, but then leaves it turned.
    keeps_falling = speeds[-1] <= 0.9 * speeds[1:].max(axis=0) + 1e-6 * speeds[0]
    return has_halved & keeps_falling


def _largest_effect(slopes: Array, room: Array) -> Array:
    """Return the largest `slopes @ change`, for flattened changes within `room` (2, N, m)."""
    low, high = room.reshape(2, -1)
    return np.maximum(slopes * low, slopes * high).sum(axis=-1)
