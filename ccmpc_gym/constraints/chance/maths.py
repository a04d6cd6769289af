"""The chance-constrained barrier condition: the one readable statement of the maths.

An obstacle is the ellipsoid `h(d) < 0`, where `h(d) = d'Wd - 1` and `d` is the robot's offset
from its centre. The barrier condition for one stage is

    h(d_next - noise) - (1 - gamma) h(d_now) >= zeta,    noise ~ N(0, S),

and it must hold with probability `confidence`. If the obstacle is inflated during the stage, both
ends use the larger ellipsoid, and the robot starts with the gap that it had from the smaller one.

The first four functions take NumPy arrays or CasADi symbols. IPOPT uses them as they stand, and the
tests hold `loops.py` to them.
"""

from typing import Any

import numpy as np

from ccmpc_gym.checks import Array, Mask
from ccmpc_gym.compiled import compiled

_TINY = 1e-12  # keeps a square root differentiable at zero


def barrier(offset: Any, shape: Any) -> Any:
    """Return h, which is negative inside. `offset` (d,) is in metres, and `shape` (d, d) is W."""
    return offset.T @ shape @ offset - 1


def starting_barrier(offset: Any, shape: Any, growth: Any) -> Any:
    """Return h at a stage's start, with the robot moved out by the obstacle's `growth` in radii.

    With the smaller ellipsoid in its place, h would fall at any distance while an obstacle grows,
    and a robot would have to flee from things that are far away.
    """
    h = barrier(offset, shape)
    radii = (h + 1 + _TINY) ** 0.5
    return h + growth * (2 * radii + growth)


def condition_moments(
    offsets: Any, shape: Any, noise: Any, gamma: float, growth: Any = 0.0
) -> tuple[Any, Any]:
    """Return the exact mean and variance of the condition's left side.

    Args:
        offsets: the pair of d (d,) at the stage's start and end, in metres.
        shape: W (d, d) at its end.
        noise: S (d, d), in square metres.
        gamma: the share by which the barrier may fall.
        growth: the share of the obstacle's radius that this stage's inflation has added.
    """
    now, following = offsets
    before = starting_barrier(now, shape, growth)
    scaled_noise = shape @ noise
    mean = barrier(following, shape) + _trace(scaled_noise) - (1 - gamma) * before
    linear_part = 4 * (following.T @ scaled_noise @ shape @ following)
    return mean, linear_part + 2 * _trace(scaled_noise @ scaled_noise)


def chance_margin(mean: Any, variance: Any, quantile: float, zeta: float) -> Any:
    """Return by how much a Gaussian's mean is more than `quantile` deviations above `zeta`.

    The condition holds often enough where this is not negative.
    """
    return mean - quantile * variance**0.5 - zeta


def _trace(matrix: Any) -> Any:
    return sum(matrix[k, k] for k in range(matrix.shape[0]))


def spread_growth(covariances: Array) -> Array:
    """Return `sd[i] - sd[1]` in metres for each sample i, and zero for the present.

    sd is the matrix square root of the `covariances` (..., N + 1, d, d), so an obstacle grows most
    in the direction in which it is least certain.
    """
    sd = _positive_part(covariances, root=True)
    growth = _positive_part(sd - sd[..., 1:2, :, :], root=False)
    growth[..., 0, :, :] = 0.0
    return growth


def total_variance(covariances: Array) -> Array:
    """Return the traces (...,) of the `covariances` (..., d, d), and never less than zero."""
    return np.maximum(np.einsum("...ii->...", covariances), 0)


@compiled
def enclosing_axes(axes: Array, radii: Array) -> Array:
    """Return the semi-axes (B, S, M, d) of ellipsoids that hold all within a radius of given ones.

    That is exact for a sphere. Adding the radius to each of the `axes` would cut off the flanks.

    Args:
        axes: (B or 1, M, d) in metres.
        radii: (B or 1, S) in metres.
    """
    dim = axes.shape[2]
    grown = np.empty((max(len(axes), len(radii)), radii.shape[1], axes.shape[1], dim))
    for robot, sphere, obstacle in np.ndindex(grown.shape[:3]):
        lengths = axes[robot % len(axes), obstacle]
        radius = radii[robot % len(radii), sphere]
        squared = 0.0
        for length in lengths:
            squared += length**2
        typical = np.sqrt(squared / dim)
        for k in range(dim):
            stretched = (1 + radius / typical) * lengths[k] ** 2
            grown[robot, sphere, obstacle, k] = np.sqrt(stretched + radius * (radius + typical))
    return grown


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
