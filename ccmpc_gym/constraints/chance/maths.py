"""The chance-constrained barrier condition: the one readable statement of the maths.

An obstacle is the ellipsoid `h(d) < 0`, where `h(d) = d'Wd - 1` and `d` is the robot's offset
from its centre. The barrier condition for one stage is

    h(d_next - noise) - (1 - gamma) h(d_now) >= zeta,    noise ~ N(0, S),

and it must hold with probability `confidence`. The first three functions take NumPy arrays or
CasADi symbols. IPOPT uses them as they stand, and the tests hold `loops.py` to them.
"""

from typing import Any

import numpy as np

from ccmpc_gym.checks import Array
from ccmpc_gym.obstacles.forecast import Forecast


def barrier(offset: Any, shape: Any) -> Any:
    """h: negative inside the obstacle. `offset` (d,) is in metres, `shape` (d, d) is W."""
    return offset.T @ shape @ offset - 1


def condition_moments(
    offsets: tuple[Any, Any], shapes: tuple[Any, Any], noise: Any, gamma: float
) -> tuple[Any, Any]:
    """The exact mean and variance of the condition's left side; each pair is (now, next)."""
    (now, following), (shape_now, shape) = offsets, shapes
    scaled_noise = shape @ noise
    mean = barrier(following, shape) + _trace(scaled_noise) - (1 - gamma) * barrier(now, shape_now)
    linear_part = 4 * (following.T @ scaled_noise @ shape @ following)
    return mean, linear_part + 2 * _trace(scaled_noise @ scaled_noise)


def chance_margin(mean: Any, variance: Any, quantile: float, zeta: float) -> Any:
    """Not negative where a Gaussian with these moments meets the condition often enough."""
    return mean - quantile * variance**0.5 - zeta


def _trace(matrix: Any) -> Any:
    return sum(matrix[k, k] for k in range(matrix.shape[0]))


def stage_shapes(forecast: Forecast, horizon: int, robot_radius: float, inflation: float) -> Array:
    """W (M, horizon + 1, d, d) for obstacles grown by the robot and by the forecast's spread.

    Stage i grows by `inflation * (sd[i] - sd[1])`, where sd is the matrix square root of the
    covariance, so an obstacle grows most in the direction in which it is least certain.
    """
    axes = _enclosing_axes(forecast.semi_axes, robot_radius)
    bodies = (forecast.rotations * axes[:, None]) @ forecast.rotations.swapaxes(-1, -2)
    growth = np.zeros_like(forecast.covariances[:, : horizon + 1])
    if inflation:
        sd = _positive_power(forecast.covariances[:, 1 : horizon + 1], 0.5)
        growth[:, 1:] = inflation * _positive_power(sd - sd[:, :1], 1.0)
    return _positive_power(bodies[:, None] + growth, -2.0)


def _enclosing_axes(axes: Array, radius: float) -> Array:
    """An ellipsoid that holds every point within `radius` of the given one; exact for spheres.

    Adding the radius to each semi-axis would not do: that cuts off the flanks.
    """
    typical = np.sqrt((axes**2).mean(axis=1, keepdims=True))
    return np.sqrt((1 + radius / typical) * axes**2 + radius * (radius + typical))


def _positive_power(matrices: Array, power: float) -> Array:
    """A power of symmetric matrices, with negative eigenvalues taken as zero."""
    identity = np.eye(matrices.shape[-1])
    diagonals = np.diagonal(matrices, axis1=-2, axis2=-1)[..., None]
    if np.array_equal(matrices, diagonals * identity):  # the usual case, and far quicker
        return diagonals.clip(min=0) ** power * identity
    values, vectors = np.linalg.eigh(matrices)
    return (vectors * values.clip(min=0)[..., None, :] ** power) @ vectors.swapaxes(-1, -2)
