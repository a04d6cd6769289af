"""Where a robot comes to rest after its plan, if it brakes along a straight line.

With `a` the braking of each axis, that takes `T = |v / a|` seconds after a `lag`, and covers
`v (lag + T / 2)`. Constraints treat it as one more step, so that no plan ends too fast to stop.

A robot that names its velocity and its deceleration is believed. For any other, `v` is the slope
of the plan's curve at its end, and the rest is from `stopping_law`.
"""

import math

import numpy as np

from ccmpc_gym.checks import Array
from ccmpc_gym.compiled import compiled, inlined
from ccmpc_gym.constraints.interface import Frame, Indices
from ccmpc_gym.robots.stopping import stopping_law

_SPARE = 1.02  # rows ask for this much of the distance: their slope understates a higher speed's
BY_END, BY_OTHER, _LAG, _DECELERATION = range(4)

# `v = BY_END knots[-1, position] + BY_OTHER knots[knot, other]`. These are `position`, `other`,
# `knot`, and an array of the two factors, the lag, and then `a`.
Braking = tuple[Indices, Indices, int, Array]


def braking_of(frame: Frame, dim: int) -> tuple[Braking, bool]:
    """For the first `dim` axes, and whether plans need room to stop on them."""
    dynamics, share, last = frame.dynamics, frame.braking_share, 2 * frame.horizon
    position, velocity = dynamics.position_indices[:dim], dynamics.velocity_indices[:dim]
    if velocity and (deceleration := share * dynamics.deceleration[:dim]).all():
        return (position, velocity, last, np.array([0, 1, 0, *deceleration])), True
    if share and not velocity and (law := stopping_law(dynamics, share)):
        rate = 2 / (frame.lengths[-1] * dynamics.step_seconds())
        numbers = np.array([rate, -rate, law.lag, *law.deceleration[:dim]])
        return (position, position, last - 1, numbers), True
    return (position, position, last, np.append([0, 0, 0], np.ones(dim))), False


def read_by_stop(braking: Braking, frame: Frame) -> np.ndarray:
    """The entries (2 d,) of the flattened knots that the resting place follows from."""
    (position, other, knot, _), size = braking, frame.dynamics.state_dim
    return np.append(2 * frame.horizon * size + np.array(position), knot * size + np.array(other))


@inlined
def _velocity(knots: Array, braking: Braking, k: int) -> float:
    position, other, knot, numbers = braking
    return numbers[BY_END] * knots[-1, position[k]] + numbers[BY_OTHER] * knots[knot, other[k]]


@compiled
def _braking_time(knots: Array, braking: Braking) -> float:
    squared = 0.0
    for k in range(len(braking[0])):
        squared += (_velocity(knots, braking, k) / braking[3][_DECELERATION + k]) ** 2
    return math.sqrt(squared)


@compiled
def way_to_rest(knots: Array, braking: Braking, k: int) -> float:
    """Along the axis `k`, from the end of one robot's `knots`."""
    return _velocity(knots, braking, k) * (braking[3][_LAG] + _braking_time(knots, braking) / 2)


@compiled
def through_the_stop(knots: Array, braking: Braking, slopes: Array) -> float:
    """Turn a row's slopes on the resting place, `slopes[:d]`, into its 2 d on `read_by_stop`.

    Returns what to add to the row's bound.
    """
    numbers, dim = braking[3], len(braking[0])
    time, along = _braking_time(knots, braking), 0.0
    for k in range(dim):
        along += slopes[k] * _velocity(knots, braking, k)
    for k in range(dim):
        squared = numbers[_DECELERATION + k] ** 2
        longer = _velocity(knots, braking, k) / (squared * time) if time > 0 else 0.0
        by_velocity = _SPARE * (slopes[k] * (time + 2 * numbers[_LAG]) + along * longer) / 2
        slopes[k] += numbers[BY_END] * by_velocity
        slopes[dim + k] = numbers[BY_OTHER] * by_velocity
    return _SPARE * along * time / 2
