"""Few spheres that hold all of a shape, and stick out of it by no more than a tolerance.

A sphere whose centre lies `depth` inside the shape sticks out by at most `radius - depth`. Such
spheres are picked from the shape's medial axis until they hold some points of its surface. That
proves nothing of the other points, so the shape is then cut into the spheres' power cells. A cell
is held if its corners are, and any corner that is not gets another sphere.
"""

from typing import Protocol

import numpy as np
from scipy.optimize import linprog
from scipy.spatial import HalfspaceIntersection, Voronoi
from scipy.spatial.distance import cdist

from ccmpc_gym.checks import Array

MOST_SAMPLES, _MOST_CANDIDATES = 3000, 1500
_SAMPLED = 0.9  # of the tolerance; the rest is for what lies between the samples
_ROUNDING = 1e-7  # of the tolerance


class Shape(Protocol):
    def surface(self, spacing: float) -> Array:
        """Points (K, d) about so far apart, but not many more than `MOST_SAMPLES`."""

    def depths(self, points: Array) -> Array:
        """At most the distance (K,) from each point to the outside; negative out there."""

    def corners(self, planes: Array) -> Array:
        """Points (K, d) whose convex hull holds its part with `planes @ (x, 1) <= 0`."""


def cover(shape: Shape, tolerance: float, most: int) -> tuple[Array, Array] | None:
    """The centres (S, d) and radii (S,). None if that takes more than `most`."""
    points = shape.surface(tolerance / 4)
    medial = Voronoi(points, qhull_options="Qbb QJ").vertices
    medial = np.random.default_rng(0).permutation(medial[shape.depths(medial) > 0])
    medial, centres = medial[:_MOST_CANDIDATES], points[:0]
    while len(points):
        centres = np.vstack([centres, _picked(shape, medial, points, _SAMPLED * tolerance)])
        if len(centres) > most:
            return None
        allowed = shape.depths(centres).clip(min=0) + tolerance
        cells = [shape.corners(planes) for planes in _power_cells(centres, allowed)]
        reaches = [cdist([centre], cell)[0] for centre, cell in zip(centres, cells, strict=True)]
        beyond = zip(cells, reaches, allowed, strict=True)
        points = np.vstack([cell[reach > radius] for cell, reach, radius in beyond])
    radii = np.array([reach.max(initial=-1) for reach in reaches])
    return centres[radii >= 0], radii[radii >= 0] + _ROUNDING * tolerance


def _picked(shape: Shape, candidates: Array, points: Array, tolerance: float) -> Array:
    """Centres whose spheres hold all `points`, the one that holds most first."""
    holds = cdist(candidates, points) <= shape.depths(candidates)[:, None] + tolerance
    lone = points[~holds.any(axis=0)]
    candidates, holds = (
        np.vstack([candidates, lone]),
        np.vstack([holds, cdist(lone, points) <= tolerance]),
    )
    picked, open_, gains = [], np.ones(len(points), bool), holds.sum(axis=1)
    while open_.any():
        picked.append(best := gains.argmax())
        gains -= holds[:, open_ & holds[best]].sum(axis=1)
        open_ &= ~holds[best]
    holders = holds[picked].sum(axis=0)
    for one in picked.copy():  # later picks may have made it needless
        if holders[holds[one]].min() > 1:
            picked.remove(one)
            holders -= holds[one]
    return candidates[picked]


def _power_cells(centres: Array, radii: Array) -> list[Array]:
    """For each sphere, the planes within which no other is deeper in `|x - c|^2 - r^2`."""
    powers = np.column_stack([-2 * centres, (centres**2).sum(axis=1) - radii**2])
    return [np.delete(own - powers, sphere, axis=0) for sphere, own in enumerate(powers)]


def corners_within(planes: Array, size: float) -> Array:
    """Of the bounded convex set `planes @ (x, 1) <= 0`; none if it is flat beside `size`."""
    dim, lengths = planes.shape[1] - 1, np.linalg.norm(planes[:, :-1], axis=1)
    planes = planes[lengths > 0] / lengths[lengths > 0, None] / np.append(np.ones(dim), size)
    inner = np.column_stack([planes[:, :-1], np.ones(len(planes))])
    ball = linprog([0] * dim + [-1], inner, -planes[:, -1], bounds=(None, None)).x
    if (planes @ np.append(ball[:-1], 1)).max() > -1e-9:
        return np.empty((0, dim))
    return size * HalfspaceIntersection(planes, ball[:-1], qhull_options="Q12").intersections
