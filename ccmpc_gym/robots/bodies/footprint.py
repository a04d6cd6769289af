"""A vehicle's outline, as circles that turn with its heading."""

from typing import Any

import casadi
import numpy as np
import shapely
from numpy.typing import ArrayLike
from scipy.spatial import ConvexHull

from ccmpc_gym import checks
from ccmpc_gym.checks import Array
from ccmpc_gym.robots.bodies.body import Body
from ccmpc_gym.robots.bodies.cover import MOST_SAMPLES, corners_within, cover

MAX_VERTICES, MAX_CIRCLES = 10_000, 300
_TOLERANCE = 0.1  # of the width
_THINNEST = 1e-6  # of the length


def footprint_body(state: Any, vertices: ArrayLike, tolerance: float | None) -> Body:
    """For a `state` that starts with x, y and the heading."""
    outline = _Outline(_polygon(vertices))
    if tolerance is None:
        tolerance = _TOLERANCE * outline.width
    tolerance = checks.number("footprint_tolerance", tolerance, 1e-9)
    hopeless = outline.polygon.length > 1000 * MAX_CIRCLES * tolerance
    if hopeless or not (circles := cover(outline, tolerance, MAX_CIRCLES)):
        raise ValueError(
            f"this footprint needs more than {MAX_CIRCLES} circles to stick out by no more than "
            f"{tolerance:.3g} m; give a larger footprint_tolerance"
        )
    cos, sin = casadi.cos(state[2]), casadi.sin(state[2])
    centres = [(state[0] + cos * x - sin * y, state[1] + sin * x + cos * y) for x, y in circles[0]]
    return Body(state, centres, circles[1])


def _polygon(vertices: ArrayLike) -> Any:
    points = checks.finite("footprint", vertices)
    if points.ndim != 2 or points.shape[1] != 2 or not 3 <= len(points) <= MAX_VERTICES:
        raise ValueError(
            f"footprint must list 3 to {MAX_VERTICES:,} vertices (x, y), in order round the "
            f"outline; got shape {points.shape}"
        )
    polygon = shapely.Polygon(checks.spread("footprint", points, points.shape))
    if polygon.convex_hull.area <= _THINNEST * np.ptp(points, axis=0).max() ** 2:
        raise ValueError("the footprint has no area: its vertices lie on one line")
    if not polygon.is_valid:
        place = shapely.is_valid_reason(polygon).partition("[")[2].rstrip("]").replace(" ", ", ")
        raise ValueError(
            f"the footprint crosses itself at ({place}); list its vertices in order round it"
        )
    return polygon


class _Outline:
    def __init__(self, polygon: Any) -> None:
        self.polygon, points = polygon, shapely.get_coordinates(polygon)
        hull = ConvexHull(points)
        self._planes, corners = hull.equations, points[hull.vertices]
        # Of the narrowest door that it could pass straight through.
        self.width = min(-(corners @ plane[:2] + plane[2]).min() for plane in self._planes)

    def surface(self, spacing: float) -> Array:
        ring = self.polygon.exterior
        count = min(int(ring.length / spacing) + 8, MOST_SAMPLES)
        along = shapely.line_interpolate_point(ring, np.arange(count) / count, normalized=True)
        return shapely.get_coordinates([*along, ring.simplify(spacing)])

    def depths(self, points: Array) -> Array:
        distances = shapely.distance(self.polygon.exterior, shapely.points(points))
        return np.where(shapely.contains_xy(self.polygon, *points.T), distances, -distances)

    def corners(self, planes: Array) -> Array:
        cell = shapely.MultiPoint(corners_within(np.vstack([planes, self._planes]), self.width))
        return shapely.get_coordinates(self.polygon.intersection(cell.convex_hull))
