"""Convex hulls, each given by its vertices (K, 3) in metres.

A hull that stands for a shape always holds all of it. `planes` are as in `bodies/cover.py`.
"""

import math
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.spatial import ConvexHull
from scipy.spatial.transform import Rotation

from ccmpc_gym.checks import Array
from ccmpc_gym.robots.bodies.cover import MAX_SAMPLES, corners_within

# The corners (8, 3) of the box from -1 to 1. The first is the lowest, and the last the highest.
UNIT_BOX = 2.0 * np.array(list(np.ndindex(2, 2, 2))) - 1

_MAX_VERTICES = 300
_KEPT_FACES = 70  # the largest, of a hull that has too many vertices
_MIN_THICKNESS = 1e-4  # of its size, for a flat mesh
_SWING_STEP = math.pi / 16  # radians between two copies of a shape that swings round


class _Faces(NamedTuple):
    """Holds the F triangles of a hull."""

    planes: Array  # (F, 4)
    areas: Array  # (F,)
    triangles: Array  # (F, 3, 3) their corners


@cache
def hull_of_unit_ball() -> Array:
    """Return a hull that just holds the ball of radius 1 about the origin."""
    directions = _even_directions(100)
    inner_radius = -ConvexHull(directions).equations[:, 3].max()
    return directions / inner_radius


def hull_of(points: Array) -> Array:
    """Return the hull of `points` (K, 3), or a slightly larger one if that has too many vertices.

    Flat points are given some thickness.
    """
    size = np.ptp(points, axis=0).max() or _MIN_THICKNESS
    centred = points - points.mean(axis=0)
    thinnest_direction = np.linalg.eigh(centred.T @ centred).eigenvectors[:, 0]
    if np.ptp(centred @ thinnest_direction) < _MIN_THICKNESS * size:
        points = (points[:, None] + _MIN_THICKNESS * size * UNIT_BOX).reshape(-1, 3)
    vertices = _vertices_among(points)
    if len(vertices) <= _MAX_VERTICES:
        return vertices
    return _vertices_among(corners_within(_supporting_planes(vertices), size))


def hull_of_swing(vertices: Array, anchor: Array, axis: Array, angle: float) -> Array:
    """Return a hull that holds all places of a hull that swings about an axis.

    Args:
        vertices: (K, 3) those of the hull.
        anchor: (3,) a point on the axis.
        axis: (3,) its unit vector.
        angle: the radians by which the hull may turn, either way.
    """
    arcs = math.ceil(2 * angle / _SWING_STEP) or 1
    angles = np.linspace(-angle, angle, 2 * arcs + 1)  # the ends and the middles of the arcs
    offsets = vertices - anchor
    along = np.outer(offsets @ axis, axis)
    across = Rotation.from_rotvec(np.outer(angles, axis)).as_matrix() @ (offsets - along).T
    # Each arc is in the triangle of its ends' tangents, so move its middle to where those meet.
    across[1::2] /= math.cos(angle / arcs)
    outermost = across[[0, *range(1, len(angles), 2), -1]].swapaxes(1, 2)
    return hull_of((anchor + along + outermost).reshape(-1, 3))


class Solid:
    """Presents the union of some `hulls` as a `Shape` to cover."""

    def __init__(self, hulls: list[Array]) -> None:
        faces_of_hulls = [_faces_of(hull) for hull in hulls]
        self._hulls = hulls
        self._planes = [np.unique(faces.planes, axis=0) for faces in faces_of_hulls]
        self._areas = np.concatenate([faces.areas for faces in faces_of_hulls])
        self._triangles = np.concatenate([faces.triangles for faces in faces_of_hulls])

    def surface(self, spacing: float) -> Array:
        generator = np.random.default_rng(0)
        area = self._areas.sum()
        count = min(int(area / spacing**2) + 50, MAX_SAMPLES)
        triangles = self._triangles[generator.choice(len(self._areas), count, p=self._areas / area)]
        barycentric = generator.dirichlet([0.5] * 3, count)
        on_faces = (barycentric[:, None] @ triangles)[:, 0]
        vertices = generator.permutation(np.vstack(self._hulls))[:_MAX_VERTICES]
        return np.vstack([on_faces, vertices])

    def depths(self, points: Array) -> Array:
        return np.max([-_heights(points, planes).max(axis=1) for planes in self._planes], axis=0)

    def corners(self, planes: Array) -> Array:
        corners = [np.empty((0, 3))]
        for hull, hull_planes in zip(self._hulls, self._planes, strict=True):
            outside = _heights(hull, planes) > 0
            if outside.all(axis=0).any():  # one plane cuts the whole hull off
                continue
            cutting = planes[outside.any(axis=0)]
            size = np.ptp(hull, axis=0).max()
            corners.append(corners_within(np.vstack([cutting, hull_planes]), size))
        return np.vstack(corners)


def _heights(points: Array, planes: Array) -> Array:
    """Return how far (K, P) each point is outside each plane."""
    return points @ planes[:, :3].T + planes[:, 3]


def _vertices_among(points: Array) -> Array:
    return points[ConvexHull(points, qhull_options="Q12").vertices]


def _faces_of(vertices: Array) -> _Faces:
    hull = ConvexHull(vertices, qhull_options="Q12")
    triangles = vertices[hull.simplices]
    sides = triangles[:, 1:] - triangles[:, :1]
    areas = np.linalg.norm(np.cross(sides[:, 0], sides[:, 1]), axis=1) / 2
    return _Faces(hull.equations, areas, triangles)


def _supporting_planes(vertices: Array) -> Array:
    """Return planes (P, 4) that touch the hull: its largest faces, and others all round."""
    faces = _faces_of(vertices)
    normals = faces.planes[:, :3]
    # Triangles with the same normal are one face.
    _, first_triangles, face_of_triangle = np.unique(
        normals.round(3), return_index=True, return_inverse=True, axis=0
    )
    areas = np.bincount(face_of_triangle, weights=faces.areas)
    largest = first_triangles[np.argsort(-areas, kind="stable")[:_KEPT_FACES]]
    plane_count = _MAX_VERTICES // 2  # planes meet in about twice as many vertices
    directions = np.vstack([normals[largest], _even_directions(plane_count - _KEPT_FACES)])
    return np.column_stack([directions, -(vertices @ directions.T).max(axis=0)])


@cache
def _even_directions(count: int) -> Array:
    """Return unit vectors (count, 3), evenly spread along a Fibonacci spiral."""
    heights = (2 * np.arange(count) + 1) / count - 1
    angles = math.pi * (3 - 5**0.5) * np.arange(count)
    widths = np.sqrt(1 - heights**2)
    return np.column_stack([widths * np.cos(angles), widths * np.sin(angles), heights])
