"""Constant velocity with white acceleration noise, alike on every axis.

A `state` (2, d) is a position and a velocity. Its `spread` (3,) is, on one axis, the position's
variance, its covariance with the velocity, and the velocity's variance.
"""

from ccmpc_gym.checks import Array
from ccmpc_gym.compiled import compiled, helper


@helper
def position_variance(spread: Array, seconds: float, noise: float) -> float:
    """`seconds` ahead, with acceleration `noise` in m^2/s^3."""
    return spread[0] + seconds * (2 * spread[1] + seconds * (spread[2] + seconds * noise / 3))


@helper
def squared_miss(state: Array, seconds: float, position: Array) -> float:
    """Of the prediction `seconds` ahead."""
    total = 0.0
    for k in range(len(position)):
        total += (position[k] - state[0, k] - seconds * state[1, k]) ** 2
    return total


@compiled
def kalman_step(
    state: Array, spread: Array, position: Array, seconds: float, noise: float, sensor_var: float
) -> tuple[float, float]:
    """Take in a `position` measured `seconds` later, in place.

    Returns the prediction's squared miss, and the variance that was expected of it on each axis.
    """
    squared, own = squared_miss(state, seconds, position), position_variance(spread, seconds, noise)
    shared = spread[1] + seconds * (spread[2] + seconds * noise / 2)
    expected = own + sensor_var
    for k in range(len(position)):
        predicted = state[0, k] + seconds * state[1, k]
        state[0, k] = predicted + own / expected * (position[k] - predicted)
        state[1, k] += shared / expected * (position[k] - predicted)
    spread[0], spread[1] = own * sensor_var / expected, shared * sensor_var / expected
    spread[2] += seconds * noise - shared**2 / expected
    return squared, expected
