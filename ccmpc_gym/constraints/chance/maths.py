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
from ccmpc_gym.compiled import compiled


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


def compounded(gamma: float, zeta: float, steps: Array) -> Array:
    """The gamma and zeta (K, 2) of one condition that stands for so many (K,) in a row."""
    times = np.where(steps == 1, 1.0, (1 - (1 - gamma) ** steps) / gamma) if gamma else steps
    return np.outer(times, [gamma, zeta])


def spread_growth(covariances: Array) -> Array:
    """`sd[i] - sd[1]` (..., N + 1, d, d) for each stage i, and zero for the present.

    sd is the matrix square root of the covariance, so an obstacle grows most in the direction
    in which it is least certain.
    """
    sd = _positive_part(covariances, root=True)
    growth = _positive_part(sd - sd[..., 1:2, :, :], root=False)
    growth[..., 0, :, :] = 0.0
    return growth


def added_noise(present: Array, whole: Array, gamma: Array | float) -> Array:
    """What a step adds to the covariance `present`, of the `whole` (..., d, d) after it.

    The present estimate's error is at both ends of a step, and mostly cancels in the barrier's
    fall. A barrier with this gamma comes to rest 1 / gamma margins of noise away. So gamma of the
    deviation is always left, which keeps the margin for all of it.
    """
    before, after = (np.maximum(np.einsum("...ii->...", one), 0) for one in (present, whole))
    old = np.sqrt(np.minimum(before, after) / np.maximum(after, 1e-300))
    return whole * np.maximum(1 - old, gamma)[..., None, None] ** 2


def enclosing_axes(axes: Array, radius: Any) -> Array:
    """An ellipsoid that holds every point within `radius` of the given one; exact for spheres.

    Adding the radius to each semi-axis would not do: that cuts off the flanks.
    """
    typical = np.sqrt((axes**2).sum(axis=-1, keepdims=True) / axes.shape[-1])
    return np.sqrt((1 + radius / typical) * axes**2 + radius * (radius + typical))


def _positive_part(matrices: Array, root: bool) -> Array:
    """Symmetric matrices, or their roots, with negative eigenvalues taken as zero."""
    flat = np.ascontiguousarray(matrices).reshape(-1, *matrices.shape[-2:])
    result, full = np.zeros(flat.shape), np.zeros(len(flat), bool)
    if _of_diagonals(flat, root, result, full):
        values, vectors = np.linalg.eigh(flat[full])
        values = values.clip(min=0)[:, None] ** (0.5 if root else 1)
        result[full] = (vectors * values) @ vectors.swapaxes(1, 2)
    return result.reshape(matrices.shape)


@compiled
def _of_diagonals(matrices: Array, root: bool, result: Array, full: np.ndarray) -> bool:
    """The usual case. Marks the matrices that are not diagonal, and says whether there are any."""
    any_full = False
    for index in range(len(matrices)):
        for i in range(matrices.shape[1]):
            value = max(matrices[index, i, i], 0.0)
            result[index, i, i] = np.sqrt(value) if root else value
            for j in range(i):
                if matrices[index, i, j] != 0:
                    full[index] = any_full = True
    return any_full
