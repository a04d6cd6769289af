"""Collision shapes as the vertices (K, 3) of convex hulls that hold them."""

import math
from functools import cache
from typing import Any

import mujoco
import numpy as np
from scipy.spatial import ConvexHull
from scipy.spatial.transform import Rotation

from ccmpc_gym.checks import Array
from ccmpc_gym.robots.bodies.cover import MOST_SAMPLES, corners_within

_MOST_VERTICES, _FACES = 300, 70
_THINNEST = 1e-4  # of its size, for a flat mesh
_PLANE = 100.0  # metres each way, of the box that stands for an endless plane
_TURN = math.pi / 16  # between two copies of a shape that swings round
BOX = 2.0 * np.array(list(np.ndindex(2, 2, 2))) - 1


@cache
def _directions(count: int) -> Array:
    """Unit vectors (count, 3), evenly spread along a spiral."""
    heights, angles = (
        (2 * np.arange(count) + 1) / count - 1,
        math.pi * (3 - 5**0.5) * np.arange(count),
    )
    widths = np.sqrt(1 - heights**2)
    return np.column_stack([widths * np.cos(angles), widths * np.sin(angles), heights])


@cache
def _round_a_ball() -> Array:
    return _directions(100) / -ConvexHull(_directions(100)).equations[:, 3].max()


def hull_of(points: Array) -> Array:
    """Where it would have many vertices, that of some planes that touch it."""
    size = np.ptp(points, axis=0).max() or _THINNEST
    centred = points - points.mean(axis=0)
    if np.ptp(centred @ np.linalg.eigh(centred.T @ centred)[1][:, 0]) < _THINNEST * size:
        points = (points[:, None] + _THINNEST * size * BOX).reshape(-1, 3)
    points = points[ConvexHull(points, qhull_options="Q12").vertices]
    if len(points) <= _MOST_VERTICES:
        return points
    corners = corners_within(_touching_planes(points), size)
    return corners[ConvexHull(corners, qhull_options="Q12").vertices]


def _touching_planes(vertices: Array) -> Array:
    """(P, 4), with `planes @ (x, 1) <= 0` inside: its largest faces, and others all round."""
    normals, areas, _ = _faces(vertices)
    _, firsts, same = np.unique(normals[:, :3].round(3), True, True, axis=0)
    largest = firsts[np.argsort(-np.bincount(same, areas), kind="stable")[:_FACES]]
    ways = np.vstack([normals[largest, :3], _directions(_MOST_VERTICES // 2 - _FACES)])
    return np.column_stack([ways, -(vertices @ ways.T).max(axis=0)])


def _faces(vertices: Array) -> tuple[Array, Array, Array]:
    """The planes (F, 4), areas (F,) and corners (F, 3, 3) of the hull's triangles."""
    hull = ConvexHull(vertices, qhull_options="Q12")
    corners = vertices[hull.simplices]
    sides = corners[:, 1:] - corners[:, :1]
    return hull.equations, np.linalg.norm(np.cross(sides[:, 0], sides[:, 1]), axis=1) / 2, corners


def geom_hull(model: Any, geom: int) -> Array:
    """In the geom's own frame."""
    kind, size, data = (
        mujoco.mjtGeom(model.geom_type[geom]),
        model.geom_size[geom],
        model.geom_dataid[geom],
    )
    ends = np.array([[[0, 0, -size[1]]], [[0, 0, size[1]]]])
    match kind.name.removeprefix("mjGEOM_"):
        case "BOX":
            return size * BOX
        case "SPHERE":
            return size[0] * _round_a_ball()
        case "ELLIPSOID":
            return size * _round_a_ball()
        case "CAPSULE":
            return hull_of((ends + size[0] * _round_a_ball()).reshape(-1, 3))
        case "CYLINDER":
            return swung(ends[:, 0] + [size[0], 0, 0], np.zeros(3), np.eye(3)[2], math.pi)
        case "PLANE":
            return _PLANE * (BOX - [0, 0, 1])
        case "HFIELD":
            x, y, top, base = model.hfield_size[data]
            return np.where(BOX > 0, [x, y, top], [-x, -y, -base])
        case "MESH" | "SDF" if data >= 0:
            first = model.mesh_vertadr[data]
            return hull_of(model.mesh_vert[first : first + model.mesh_vertnum[data]].astype(float))
    raise ValueError(
        f"the shape {model.geom(geom).name or geom!r} is a {kind.name}, which cannot be read"
    )


def swung(vertices: Array, anchor: Array, axis: Array, angle: float) -> Array:
    """A hull of all their places within `angle` either way about the axis."""
    pieces = math.ceil(2 * angle / _TURN) or 1
    offsets, turns = vertices - anchor, np.linspace(-angle, angle, 2 * pieces + 1)
    along = np.outer(offsets @ axis, axis)
    across = Rotation.from_rotvec(np.outer(turns, axis)).as_matrix() @ (offsets - along).T
    across[1::2] /= math.cos(angle / pieces)  # each arc is in the triangle of its ends' tangents
    kept = across[[0, *range(1, len(turns), 2), -1]].swapaxes(1, 2)
    return hull_of((anchor + along + kept).reshape(-1, 3))


class Solid:
    """Some hulls together, as a `Shape` to cover."""

    def __init__(self, hulls: list[Array]) -> None:
        self._hulls, faces = hulls, [_faces(hull) for hull in hulls]
        self._planes = [np.unique(planes, axis=0) for planes, *_ in faces]
        _, self._areas, self._triangles = map(np.concatenate, zip(*faces, strict=True))

    def surface(self, spacing: float) -> Array:
        generator, area = np.random.default_rng(0), self._areas.sum()
        count = min(int(area / spacing**2) + 50, MOST_SAMPLES)
        chosen = self._triangles[generator.choice(len(self._areas), count, p=self._areas / area)]
        on_faces = (generator.dirichlet([0.5] * 3, count)[:, None] @ chosen)[:, 0]
        return np.vstack([on_faces, generator.permutation(np.vstack(self._hulls))[:_MOST_VERTICES]])

    def depths(self, points: Array) -> Array:
        each = (-(points @ planes[:, :3].T + planes[:, 3]).max(axis=1) for planes in self._planes)
        return np.max(list(each), axis=0)

    def corners(self, planes: Array) -> Array:
        corners = [np.empty((0, 3))]
        for hull, own in zip(self._hulls, self._planes, strict=True):
            outside = hull @ planes[:, :3].T + planes[:, 3] > 0
            if not outside.all(axis=0).any():
                cutting = planes[outside.any(axis=0)]
                corners.append(
                    corners_within(np.vstack([cutting, own]), np.ptp(hull, axis=0).max())
                )
        return np.vstack(corners)
