"""The chance-constrained barrier condition: the one readable statement of the maths.

An obstacle is the ellipsoid `h(d) < 0`, where `h(d) = d'Wd - 1` and `d` is the robot's offset
from its centre. The barrier condition for one stage is

    h(d_next - noise) - (1 - gamma) h(d_now) >= zeta,    noise ~ N(0, S),

and it must hold with probability `confidence`. The first three functions take NumPy arrays or
CasADi symbols. IPOPT uses them as they stand, and the tests hold `loops.py` to them.
"""

from typing import Any

import numpy as np

from ccmpc_gym.checks import Array, Mask
from ccmpc_gym.compiled import compiled


def barrier(offset: Any, shape: Any) -> Any:
    """Return h, which is negative inside. `offset` (d,) is in metres, and `shape` (d, d) is W."""
    return offset.T @ shape @ offset - 1


def condition_moments(offsets: Any, shapes: Any, noise: Any, gamma: float) -> tuple[Any, Any]:
    """Return the exact mean and variance of the condition's left side.

    Args:
        offsets: the pair of d (d,) at the stage's start and end, in metres.
        shapes: the pair of W (d, d) at its start and end.
        noise: S (d, d), in square metres.
        gamma: the share by which the barrier may fall.
    """
    now, following = offsets
    shape_now, shape = shapes
    scaled_noise = shape @ noise
    mean = barrier(following, shape) + _trace(scaled_noise) - (1 - gamma) * barrier(now, shape_now)
    linear_part = 4 * (following.T @ scaled_noise @ shape @ following)
    return mean, linear_part + 2 * _trace(scaled_noise @ scaled_noise)


def chance_margin(mean: Any, variance: Any, quantile: float, zeta: float) -> Any:
    """Return by how much a Gaussian's mean is more than `quantile` deviations above `zeta`.

    The condition holds often enough where this is not negative.
    """
    return mean - quantile * variance**0.5 - zeta


def _trace(matrix: Any) -> Any:
    return sum(matrix[k, k] for k in range(matrix.shape[0]))


def compounding(gamma: float, steps: Array) -> Array:
    """Return the factors on gamma and zeta with which one condition stands for `steps` (K,)."""
    if not gamma:
        return steps
    return np.where(steps == 1, 1.0, (1 - (1 - gamma) ** steps) / gamma)


def spread_growth(covariances: Array) -> Array:
    """Return `sd[i] - sd[1]` in metres for each sample i, and zero for the present.

    sd is the matrix square root of the `covariances` (..., N + 1, d, d), so an obstacle grows most
    in the direction in which it is least certain.
    """
    sd = _positive_part(covariances, root=True)
    growth = _positive_part(sd - sd[..., 1:2, :, :], root=False)
    growth[..., 0, :, :] = 0.0
    return growth


def added_noise(present: Array, whole: Array, gamma: Array | float) -> Array:
    """Return the part of the covariance `whole` (..., d, d) that a step adds to that at `present`.

    The present estimate's error is at both ends of a step, and mostly cancels in the barrier's
    fall. A barrier with this `gamma` comes to rest 1 / gamma margins of noise away. So gamma of the
    deviation is always left, which keeps the margin for all of it.
    """
    before = total_variance(present)
    after = total_variance(whole)
    old_share = np.sqrt(np.minimum(before, after) / np.maximum(after, 1e-300))
    return whole * np.maximum(1 - old_share, gamma)[..., None, None] ** 2


def total_variance(covariances: Array) -> Array:
    """Return the traces (...,) of the `covariances` (..., d, d), and never less than zero."""
    return np.maximum(np.einsum("...ii->...", covariances), 0)


def enclosing_axes(axes: Array, radius: Any) -> Array:
    """Return the semi-axes (..., d) of an ellipsoid that holds all within `radius` of a given one.

    That is exact for a sphere. Adding the radius to each of the `axes` would cut off the flanks.
    """
    typical = np.sqrt((axes**2).sum(axis=-1, keepdims=True) / axes.shape[-1])
    return np.sqrt((1 + radius / typical) * axes**2 + radius * (radius + typical))


def _positive_part(matrices: Array, root: bool) -> Array:
    """Return symmetric matrices, or their roots, with negative eigenvalues taken as zero."""
    flat = np.ascontiguousarray(matrices).reshape(-1, *matrices.shape[-2:])
    result = np.zeros(flat.shape)
    is_full = np.zeros(len(flat), bool)
    if _fill_diagonals(flat, root, result, is_full):
        values, vectors = np.linalg.eigh(flat[is_full])
        values = values.clip(min=0)[:, None] ** (0.5 if root else 1)
        result[is_full] = (vectors * values) @ vectors.mT
    return result.reshape(matrices.shape)


@compiled
def _fill_diagonals(matrices: Array, root: bool, result: Array, is_full: Mask) -> bool:
    """Solve the usual case of diagonal matrices. Mark the others, and return whether any exist."""
    any_full = False
    for index in range(len(matrices)):
        for i in range(matrices.shape[1]):
            value = max(matrices[index, i, i], 0.0)
            result[index, i, i] = np.sqrt(value) if root else value
            for j in range(i):
                if matrices[index, i, j] != 0:
                    is_full[index] = any_full = True
    return any_full
