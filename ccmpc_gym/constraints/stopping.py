"""Room to stop: one more stage after a plan, in which the robot brakes along a straight line.

With `a` the braking of each axis, that takes `T = |v / a|` seconds after a `lag`, and covers
`v (lag + T / 2)`. Constraints check it like any other stage, so no plan ends too fast to stop.

A robot that names its velocity and its deceleration is believed. For any other, `v` is the slope
of the plan's curve at its end, and the rest is from `stopping_law`. So it is for each other state
that moves the body, such as a heading, which goes on turning during the stop.
"""

import math
from dataclasses import dataclass
from functools import partial

import numpy as np

from ccmpc_gym.checks import Array
from ccmpc_gym.compiled import compiled, helper
from ccmpc_gym.robots.dynamics import Dynamics
from ccmpc_gym.robots.motion import Motion, Sensitivity
from ccmpc_gym.robots.stopping import stopping_law

_SPARE = 1.02  # rows ask for this much of the distance: their slope understates a higher speed's


@dataclass(frozen=True, eq=False)
class Stop:
    position: np.ndarray  # (d,) the indices of the states that stop
    velocity: Array  # (d, 2, n) times the plan's last two knots
    deceleration: Array  # (d,) m/s^2
    lag: float  # seconds

    def extend(self, motion: Motion, spare: float = 1.0) -> Motion:
        """`motion` with two more knots: halfway to the resting place, and on it."""
        plans, knots, size = motion.knots.shape
        longer = Motion(np.empty((plans, knots + 2, size)), np.empty((plans, knots + 2, size)))
        _extend(*motion, self.position, self.velocity, self.deceleration, self.lag, spare, *longer)
        return longer

    def linearise(self, motion: Motion, sensitivity: Sensitivity) -> tuple[Motion, Sensitivity]:
        """`extend` for both, with a little to spare."""
        shape = len(motion.knots), motion.knots.shape[1] + 2, *sensitivity.slopes.shape[2:]
        longer = Sensitivity(np.empty(shape), np.empty(shape[:3]))
        longer.slopes[:, :-2], longer.span[:, :-2] = sensitivity
        law = self.position, self.velocity, self.deceleration, self.lag
        _extend_sensitivity(motion.knots, *law, *longer)
        return self.extend(motion, _SPARE), longer


def stop_after(dynamics: Dynamics, last_steps: int, share: float) -> Stop | None:
    """With `share` of the inputs, after a stage of `last_steps`. None if there is no such stop."""
    position, pose = dynamics.position_indices, dynamics.body.pose if dynamics.body else ()
    tried = partial(_tried, dynamics, last_steps, share)
    stops = [_named(dynamics, share) if dynamics.brakes_as_named else tried(position)]
    stops += [
        tried((index,)) for index in pose if index not in position + dynamics.velocity_indices
    ]
    if not (
        parts := [(one.position, one.velocity, one.deceleration, [one.lag]) for one in stops if one]
    ):
        return None
    indices, velocity, deceleration, lags = map(np.concatenate, zip(*parts, strict=True))
    return Stop(indices, velocity, deceleration, lags.max().item())


def _named(dynamics: Dynamics, share: float) -> Stop | None:
    position, brakes = np.array(dynamics.position_indices), share * dynamics.deceleration > 0
    velocity = np.zeros((len(position), 2, dynamics.state_dim))
    velocity[range(len(position)), 1, dynamics.velocity_indices] = brakes
    deceleration = np.where(brakes, share * dynamics.deceleration, 1.0)
    return Stop(position, velocity, deceleration, 0.0) if brakes.any() else None


def _tried(
    dynamics: Dynamics, last_steps: int, share: float, states: tuple[int, ...]
) -> Stop | None:
    if not (share and (law := stopping_law(dynamics, share, states))):
        return None
    velocity, seconds = np.zeros((len(states), 2, dynamics.state_dim)), dynamics.step_seconds()
    velocity[range(len(states)), :, states] = np.array([-2, 2]) / (last_steps * seconds)
    return Stop(np.array(states), velocity, law.deceleration, law.lag)


@helper
def _velocity(velocity: Array, knots: Array, plan: int, axis: int) -> float:
    total = 0.0
    for knot in range(2):
        for index in range(knots.shape[2]):
            total += velocity[axis, knot, index] * knots[plan, knot - 2, index]
    return total


@helper
def _braking_time(velocity: Array, deceleration: Array, knots: Array, plan: int) -> float:
    squared = 0.0
    for axis in range(len(velocity)):
        squared += (_velocity(velocity, knots, plan, axis) / deceleration[axis]) ** 2
    return math.sqrt(squared)


@compiled
def _extend(
    knots: Array,
    padding: Array,
    position: np.ndarray,
    velocity: Array,
    deceleration: Array,
    lag: float,
    spare: float,
    longer_knots: Array,
    longer_padding: Array,
) -> None:
    last = knots.shape[1] - 1
    for plan in range(len(knots)):
        for knot in range(last + 3):
            for index in range(knots.shape[2]):
                longer_knots[plan, knot, index] = knots[plan, min(knot, last), index]
                longer_padding[plan, knot, index] = padding[plan, min(knot, last), index]
        seconds = spare * (lag + _braking_time(velocity, deceleration, knots, plan) / 2)
        for axis in range(len(position)):
            way = seconds * _velocity(velocity, knots, plan, axis)
            longer_knots[plan, -2, position[axis]] += way / 2
            longer_knots[plan, -1, position[axis]] += way


@compiled
def _extend_sensitivity(
    knots: Array,
    position: np.ndarray,
    velocity: Array,
    deceleration: Array,
    lag: float,
    slopes: Array,
    span: Array,
) -> None:
    """Fill in the last two knots, by the chain rule through the velocity."""
    for plan, knot, index in np.ndindex(len(knots), 2, knots.shape[2]):
        span[plan, knot - 2, index] = span[plan, -3, index]
        for v in range(slopes.shape[3]):
            slopes[plan, knot - 2, index, v] = slopes[plan, -3, index, v]
    for plan, axis, other in np.ndindex(len(knots), len(position), len(position)):
        time = _braking_time(velocity, deceleration, knots, plan)
        by_velocity = (lag + time / 2) * (axis == other)
        if time > 0:
            longer = _velocity(velocity, knots, plan, other) / (deceleration[other] ** 2 * time)
            by_velocity += _velocity(velocity, knots, plan, axis) * longer / 2
        for knot, source, index in np.ndindex(2, 2, knots.shape[2]):
            factor = _SPARE * (knot + 1) / 2 * by_velocity * velocity[other, source, index]
            if factor != 0:
                span[plan, knot - 2, position[axis]] += abs(factor) * span[plan, source - 4, index]
                for v in range(slopes.shape[3]):
                    change = factor * slopes[plan, source - 4, index, v]
                    slopes[plan, knot - 2, position[axis], v] += change
