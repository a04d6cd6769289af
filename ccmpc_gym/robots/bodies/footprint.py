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
from ccmpc_gym.robots.bodies.cover import MAX_SAMPLES, corners_within, cover

MAX_VERTICES = 10_000
MAX_CIRCLES = 300
_DEFAULT_TOLERANCE = 0.1  # of the width
_MIN_AREA = 1e-6  # of the length squared
_MAX_EDGE_PER_CIRCLE = 1000  # tolerances; a longer outline is refused without trying


def footprint_body(state: Any, vertices: ArrayLike, tolerance: float | None) -> Body:
    """Return a body of circles that cover a vehicle's footprint.

    Args:
        state: the vehicle's CasADi symbols, which start with x, y and the heading.
        vertices: (V, 2) the outline in metres, for the vehicle at the origin and heading along x.
        tolerance: the metres by which a circle may stick out. None is a tenth of the width.
    """
    outline = _Outline(_checked_polygon(vertices))
    if tolerance is None:
        tolerance = _DEFAULT_TOLERANCE * outline.width
    tolerance = checks.number("footprint_tolerance", tolerance, 1e-9)
    is_hopeless = outline.polygon.length > _MAX_EDGE_PER_CIRCLE * MAX_CIRCLES * tolerance
    circles = None if is_hopeless else cover(outline, tolerance, MAX_CIRCLES)
    if circles is None:
        raise ValueError(
            f"this footprint needs more than {MAX_CIRCLES} circles to stick out by no more than "
            f"{tolerance:.3g} m; give a larger footprint_tolerance"
        )
    x, y, heading = casadi.vertsplit(state[:3])
    cos, sin = casadi.cos(heading), casadi.sin(heading)
    centres = [
        (x + cos * ahead - sin * left, y + sin * ahead + cos * left)
        for ahead, left in circles.centres
    ]
    return Body(state, centres, circles.radii)


def _checked_polygon(vertices: ArrayLike) -> Any:
    points = checks.finite("footprint", vertices)
    if points.ndim != 2 or points.shape[1] != 2 or not 3 <= len(points) <= MAX_VERTICES:
        raise ValueError(
            f"footprint must list 3 to {MAX_VERTICES:,} vertices (x, y), in order round the "
            f"outline; got shape {points.shape}"
        )
    polygon = shapely.Polygon(checks.broadcast("footprint", points, points.shape))
    if polygon.convex_hull.area <= _MIN_AREA * np.ptp(points, axis=0).max() ** 2:
        raise ValueError("the footprint has no area: its vertices lie on one line")
    if not polygon.is_valid:
        reason = shapely.is_valid_reason(polygon)  # such as "Self-intersection[0.4 0]"
        place = reason.partition("[")[2].rstrip("]").replace(" ", ", ")
        raise ValueError(
            f"the footprint crosses itself at ({place}); list its vertices in order round it"
        )
    return polygon


class _Outline:
    """Presents a Shapely polygon as a `Shape` to cover.

    Attributes:
        width: that of the narrowest door that it could pass straight through, in metres.
    """

    def __init__(self, polygon: Any) -> None:
        self.polygon = polygon
        points = shapely.get_coordinates(polygon)
        hull = ConvexHull(points)
        self._hull_planes = hull.equations
        corners = points[hull.vertices]
        self.width = min(-(corners @ plane[:2] + plane[2]).min() for plane in self._hull_planes)

    def surface(self, spacing: float) -> Array:
        ring = self.polygon.exterior
        count = min(int(ring.length / spacing) + 8, MAX_SAMPLES)
        samples = shapely.line_interpolate_point(ring, np.arange(count) / count, normalized=True)
        return shapely.get_coordinates([*samples, ring.simplify(spacing)])

    def depths(self, points: Array) -> Array:
        distances = shapely.distance(self.polygon.exterior, shapely.points(points))
        is_inside = shapely.contains_xy(self.polygon, points[:, 0], points[:, 1])
        return np.where(is_inside, distances, -distances)

    def corners(self, planes: Array) -> Array:
        cell_corners = corners_within(np.vstack([planes, self._hull_planes]), self.width)
        cell = shapely.MultiPoint(cell_corners).convex_hull
        return shapely.get_coordinates(self.polygon.intersection(cell))
