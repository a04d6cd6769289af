"""Finds a plane between two convex hulls, by the method of Gilbert, Johnson and Keerthi (GJK).

The gap that is returned is measured across the plane that was found. So it is never more than the
true one, however poor that plane is.
"""

import math

from ccmpc_gym.checks import Array
from ccmpc_gym.compiled import compiled, helper
from ccmpc_gym.robots.simplex import nearest_to_origin
from ccmpc_gym.robots.vectors import Point, dot, minus, moved, point_at, scaled, turned_back

Span = tuple[int, int]  # the start and the stop of a hull's vertices, in an array of points (V, 3)

_MAX_ITERATIONS = 30
_TOLERANCE = 5e-3  # of the gap
_CONTROL = 1  # the middle one of three knots


@compiled
def separate(
    frames: Array,
    padding: float,
    points: Array,
    moving: Span,
    still: Span,
    normal: Point,
    enough: float,
    refine: bool,
) -> tuple[float, float, Point]:
    """Find one plane that has a moving hull on one side at three knots, and a still one opposite.

    Args:
        frames: (3, 3, 4) the knots of the moving hull's frame, as seen from the still one.
        padding: that of the middle knot, which is a control point, in metres.
        points: (V, 3) the vertices of all hulls.
        moving: those of the moving hull.
        still: those of the still hull.
        normal: the unit vector to start from, which points toward the moving hull.
        enough: the search ends once the gap is so many metres.
        refine: whether to go on improving the plane once it is clear that the gap is less.

    Returns:
        The least gap at any knot and the gap at the last knot, in metres, and the plane's normal.
    """
    best_gap = -math.inf
    best_end_gap = -math.inf
    best_normal = normal
    distance = math.inf  # from the origin to the simplex, which is at least the true gap
    first = second = third = normal  # the simplex; the first iteration sets it
    for iteration in range(_MAX_ITERATIONS):
        # Find the support point of the Minkowski difference, over all three knots.
        top = point_at(points, lowest(points, still, scaled(normal, -1.0)))
        support = top
        support_height = math.inf
        gap = math.inf
        height = math.inf
        for knot in range(3):
            vertex = point_at(points, lowest(points, moving, turned_back(frames, knot, normal)))
            difference = minus(moved(frames, knot, vertex), top)
            height = dot(normal, difference)
            gap = min(gap, height - padding if knot == _CONTROL else height)
            if height < support_height:
                support = difference
                support_height = height
        if gap > best_gap:
            best_gap = gap
            best_end_gap = height
            best_normal = normal
        if gap >= enough or support_height >= (1 - _TOLERANCE) * distance:
            break

        if iteration == 0:
            first = second = third = support
        nearest, first, second, third = nearest_to_origin(support, first, second, third)
        last_distance = distance
        distance = math.sqrt(dot(nearest, nearest))
        if not 0 < distance < last_distance or (distance < enough and not refine):
            break
        normal = scaled(nearest, 1 / distance)
    return best_gap, best_end_gap, best_normal


@helper
def lowest(points: Array, span: Span, direction: Point) -> int:
    """Return the index in `points` (V, 3) of the hull's vertex that is least far along a vector."""
    start, stop = span
    best = start
    least_height = math.inf
    for index in range(start, stop):
        # `abs` spares Numba its test for a negative index.
        height = dot(direction, point_at(points, abs(index)))
        if height < least_height:
            best = index
            least_height = height
    return best
