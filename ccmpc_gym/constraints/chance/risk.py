"""Measures how near a path comes to the obstacles of a forecast, and how likely it is to touch one.

Along each line of the path, a plane has the robot on one side and the obstacle on the other. They
can touch only if the obstacle's error, at one end of the line or the other, carries it across.
So the sum of those Gaussian tails bounds the chance, however the errors are correlated.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from ccmpc_gym.checks import Array
from ccmpc_gym.constraints.chance import maths

# An ellipsoid's nearest point has the normal `offset / (axes^2 + t)` for some t. These values of t
# are tried, as multiples of its longest semi-axis squared.
_GROWTHS = np.array([0.0, 0.01, 0.03, 0.1, 0.3, 1, 3, 10, 100])
_DEVIATIONS_IN_A_MISS = 2.0
_TINY = 1e-300


class Passing(NamedTuple):
    """Holds how S spheres pass M obstacles, at both ends of each of P lines."""

    gaps: Array  # (S, M, P, 2) the metres across the plane
    spreads: Array  # (S, M, P, 2) the standard deviations of those


def passing(
    offsets: Array, radii: Array, semi_axes: Array, rotations: Array, covariances: Array
) -> Passing:
    """Return the gaps across the best plane that is found for each sphere, obstacle and line.

    Args:
        offsets: (S, M, P + 1, d) the metres from the obstacles' centres to those of the spheres.
        radii: (S,) the spheres', in metres.
        semi_axes: (M, d) the obstacles', in metres.
        rotations: (M, d, d) whose columns are the directions of the semi-axes.
        covariances: (M, P + 1, d, d) of the obstacles' centres, in square metres.
    """
    # Each metric gives one trial plane. Until the best is chosen, the first axis runs over them.
    metrics = maths.enclosing_axes(semi_axes[None].copy(), radii[None].copy())[:, :, :, None] ** 2
    radii = radii[:, None, None]
    squares = semi_axes[:, None] ** 2
    if np.ptp(semi_axes, axis=1).any():
        grown = squares + _GROWTHS[:, None, None, None] * squares.max(axis=2, keepdims=True)
        metrics = np.concatenate([metrics, grown[:, None].repeat(len(radii), axis=1)])

    local = offsets @ rotations
    starts = local[:, :, :-1]
    moves = np.diff(local, axis=2)
    scaled_moves = moves / metrics
    shares = -np.vecdot(starts, scaled_moves) / np.vecdot(moves, scaled_moves).clip(_TINY)
    normals = (starts + shares.clip(0, 1)[..., None] * moves) / metrics
    normals[..., 0] += ~normals.any(axis=-1)  # through the very centre, any side will do
    normals /= np.linalg.norm(normals, axis=-1, keepdims=True)

    extents = np.sqrt(np.vecdot(normals, normals * squares)) + radii
    gaps = np.stack([np.vecdot(normals, end) - extents for end in (starts, starts + moves)], -1)
    best = gaps.min(axis=-1).argmax(axis=0)[None, ..., None]
    gaps = np.take_along_axis(gaps, best, axis=0)[0]
    normals = np.take_along_axis(normals, best, axis=0)[0] @ rotations.mT

    at_ends = np.stack([covariances[:, :-1], covariances[:, 1:]], axis=2)
    variances = np.einsum("smpi,mpeij,smpj->smpe", normals, at_ends, normals)
    return Passing(gaps, np.sqrt(variances.clip(min=0)))


def risk_of(gaps: Array, spreads: Array) -> float:
    """Return a bound on the chance that any of the `gaps` closes, given their deviations."""
    with np.errstate(over="ignore"):
        return min(float(ndtr(-gaps / spreads.clip(_TINY)).sum()), 1.0)


def risk_of_drifting(gaps: Array, errors: Array) -> float:
    """Return the chance that the model's error is larger than the least of the `gaps` (P,).

    The `errors` (P,) are the largest misses of late, and count as two deviations. One error carries
    the whole path along, so the lines' chances are not added up.
    """
    with np.errstate(over="ignore"):
        least = (gaps / errors.clip(_TINY)).min()
        return float(2 * ndtr(-_DEVIATIONS_IN_A_MISS * least))
