"""Finds few spheres that hold all of a shape, and stick out of it by no more than a tolerance.

A sphere whose centre lies `depth` inside the shape sticks out by at most `radius - depth`. Such
spheres are picked from the shape's medial axis until they hold some points of its surface. That
proves nothing of the other points, so the shape is then cut into the spheres' power cells. A cell
is held if its corners are, and any corner that is not gets another sphere.

Here `planes` (P, d + 1) stand for the convex set of the points x with `planes @ (x, 1) <= 0`.
"""

from typing import NamedTuple, Protocol

import numpy as np
from scipy.optimize import linprog
from scipy.spatial import HalfspaceIntersection, Voronoi
from scipy.spatial.distance import cdist

from ccmpc_gym.checks import Array

MAX_SAMPLES = 3000  # of a surface
_MAX_CANDIDATES = 1500  # for the centres
_SAMPLED_SHARE = 0.9  # of the tolerance; the rest is for what lies between the samples
_ROUNDING = 1e-7  # of the tolerance


class Shape(Protocol):
    """Says what `cover` needs to know of a shape in d dimensions. Lengths are in metres."""

    def surface(self, spacing: float) -> Array:
        """Return points (K, d) of the surface, about `spacing` apart or `MAX_SAMPLES` in all."""

    def depths(self, points: Array) -> Array:
        """Return a lower bound (K,) on how deep each of `points` (K, d) is; negative outside."""

    def corners(self, planes: Array) -> Array:
        """Return points (K, d) whose convex hull holds the part of the shape within `planes`."""


class Cover(NamedTuple):
    """Holds S spheres, in metres."""

    centres: Array  # (S, d)
    radii: Array  # (S,)


def cover(shape: Shape, tolerance: float, max_spheres: int) -> Cover | None:
    """Return spheres that hold the `shape`, or None if that takes more than `max_spheres`.

    No sphere sticks out by more than `tolerance` metres.
    """
    uncovered = shape.surface(tolerance / 4)
    candidates = _medial_points(shape, uncovered)
    centres = np.empty((0, uncovered.shape[1]))
    while len(uncovered):
        new_centres = _pick_centres(shape, candidates, uncovered, _SAMPLED_SHARE * tolerance)
        centres = np.vstack([centres, new_centres])
        if len(centres) > max_spheres:
            return None
        allowed_radii = shape.depths(centres).clip(min=0) + tolerance
        radii = np.empty(len(centres))
        has_cell = np.empty(len(centres), bool)
        too_far = []
        for sphere, planes in enumerate(_power_cells(centres, allowed_radii)):
            corners = shape.corners(planes)
            (distances,) = cdist([centres[sphere]], corners)
            has_cell[sphere] = len(corners) > 0
            radii[sphere] = distances.max(initial=0)
            too_far.append(corners[distances > allowed_radii[sphere]])
        uncovered = np.vstack(too_far)
    return Cover(centres[has_cell], radii[has_cell] + _ROUNDING * tolerance)


def corners_within(planes: Array, size: float) -> Array:
    """Return the corners (K, d) of the bounded convex set within `planes` (P, d + 1).

    There are none if the set is empty, or flat in comparison with the typical length `size`.
    """
    dim = planes.shape[1] - 1
    lengths = np.linalg.norm(planes[:, :-1], axis=1)
    planes = planes[lengths > 0] / lengths[lengths > 0, None]  # with unit normals
    planes = planes / np.append(np.ones(dim), size)  # and in units of `size`

    # Qhull needs a point inside, so find the largest ball that fits: its centre, then its radius.
    cost = [0] * dim + [-1]
    rows = np.column_stack([planes[:, :-1], np.ones(len(planes))])
    centre = linprog(cost, A_ub=rows, b_ub=-planes[:, -1], bounds=(None, None)).x[:dim]
    if (planes @ np.append(centre, 1)).max() > -1e-9:
        return np.empty((0, dim))
    return size * HalfspaceIntersection(planes, centre, qhull_options="Q12").intersections


def _medial_points(shape: Shape, surface: Array) -> Array:
    """Return points near the shape's medial axis: the inner Voronoi vertices of its surface."""
    vertices = Voronoi(surface, qhull_options="Qbb QJ").vertices
    inside = vertices[shape.depths(vertices) > 0]
    return np.random.default_rng(0).permutation(inside)[:_MAX_CANDIDATES]


def _pick_centres(shape: Shape, candidates: Array, points: Array, tolerance: float) -> Array:
    """Return centres whose spheres hold all `points`, by a greedy set cover."""
    holds = cdist(candidates, points) <= shape.depths(candidates)[:, None] + tolerance
    # A point that no candidate holds becomes a candidate itself.
    stranded = points[~holds.any(axis=0)]
    candidates = np.vstack([candidates, stranded])
    holds = np.vstack([holds, cdist(stranded, points) <= tolerance])

    picked = []
    uncovered = np.ones(len(points), bool)
    gains = holds.sum(axis=1)
    while uncovered.any():
        best = gains.argmax()
        picked.append(best)
        gains -= holds[:, uncovered & holds[best]].sum(axis=1)
        uncovered &= ~holds[best]

    # Later picks may have made an earlier one needless.
    holder_counts = holds[picked].sum(axis=0)
    for candidate in picked.copy():
        if holder_counts[holds[candidate]].min() > 1:
            picked.remove(candidate)
            holder_counts -= holds[candidate]
    return candidates[picked]


def _power_cells(centres: Array, radii: Array) -> list[Array]:
    """Return, for each sphere, the planes within which its power `|x - c|^2 - r^2` is the least."""
    powers = np.column_stack([-2 * centres, (centres**2).sum(axis=1) - radii**2])
    return [np.delete(power - powers, sphere, axis=0) for sphere, power in enumerate(powers)]
