"""How near a path comes to the obstacles of a forecast, and how likely it is to touch one.

Along each line of the path, a plane has the robot on one side and the obstacle on the other. They
can touch only if the obstacle's error, at one end of the line or the other, carries it across.
So the sum of those Gaussian tails bounds the chance, however the errors are correlated.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from ccmpc_gym.checks import Array
from ccmpc_gym.constraints.chance import maths

# An ellipsoid's nearest point has the normal `offset / (axes^2 + t)` for some t, in squared sizes.
_GROWTHS = np.array([0.0, 0.01, 0.03, 0.1, 0.3, 1, 3, 10, 100])
_TINY = 1e-300


class Passing(NamedTuple):
    """For S spheres, M obstacles, P lines, and both ends of each: (S, M, P, 2)."""

    gaps: Array  # metres across the plane
    spreads: Array  # the standard deviations of those


def passing(
    offsets: Array, radii: Array, semi_axes: Array, rotations: Array, covariances: Array
) -> Passing:
    """`offsets` (S, M, P + 1, d) are from the obstacles' centres to those of the spheres."""
    local, squares = offsets @ rotations, semi_axes[:, None] ** 2
    metrics = maths.enclosing_axes(semi_axes, radii[:, None, None])[None, :, :, None] ** 2
    if np.ptp(semi_axes, axis=1).any():
        grown = squares + _GROWTHS[:, None, None, None] * squares.max(axis=2, keepdims=True)
        metrics = np.concatenate([metrics, grown[:, None].repeat(len(radii), axis=1)])
    starts, moves = local[:, :, :-1], np.diff(local, axis=2)
    shares = -np.vecdot(starts, moves / metrics) / np.vecdot(moves, moves / metrics).clip(_TINY)
    normals = (starts + shares.clip(0, 1)[..., None] * moves) / metrics
    normals[..., 0] += ~normals.any(axis=-1)  # through the very centre, any side will do
    normals /= np.linalg.norm(normals, axis=-1, keepdims=True)

    reach = np.sqrt(np.vecdot(normals, normals * squares)) + radii[:, None, None]
    gaps = np.stack([np.vecdot(normals, end) - reach for end in (starts, starts + moves)], axis=-1)
    best = gaps.min(axis=-1).argmax(axis=0)[None, ..., None]
    normals = np.take_along_axis(normals, best, axis=0)[0] @ rotations.swapaxes(1, 2)
    ends = np.stack([covariances[:, :-1], covariances[:, 1:]], axis=2)
    variances = np.einsum("smpi,mpeij,smpj->smpe", normals, ends, normals)
    return Passing(np.take_along_axis(gaps, best, axis=0)[0], np.sqrt(variances.clip(min=0)))


def risk_of(gaps: Array, spreads: Array) -> float:
    with np.errstate(over="ignore"):
        return min(float(ndtr(-gaps / spreads.clip(_TINY)).sum()), 1.0)
