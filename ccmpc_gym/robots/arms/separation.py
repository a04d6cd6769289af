"""A plane between two convex hulls, by the method of Gilbert, Johnson and Keerthi.

The gap that is given is measured across the plane that was found, so it is never more than the
true one, however poor that plane is.
"""

import math

from ccmpc_gym.checks import Array
from ccmpc_gym.compiled import compiled, helper
from ccmpc_gym.robots.simplex import nearest_to_origin
from ccmpc_gym.robots.vectors import Point, dot, minus, moved, row_of, scaled, turned_back

Span = tuple[int, int]  # a hull's first row of the points (V, 3), and the one after its last

_ITERATIONS = 30
_CLOSE = 5e-3  # of the gap


@compiled
def separate(
    frames: Array,
    padding: float,
    points: Array,
    own: Span,
    other: Span,
    normal: Point,
    enough: float,
    refine: bool,
) -> tuple[float, float, Point]:
    """The gap from `other` to `own` in all three `frames` (3, 3, 4), the gap in the last, and the
    plane's normal. The middle frame is a control point, with that `padding`.

    The search starts at `normal`, and ends once the gap is `enough`. Unless it must `refine` the
    plane, it also ends once that cannot be had.
    """
    best, distance = (-math.inf, -math.inf, normal), math.inf
    first = second = third = normal  # the simplex
    for iteration in range(_ITERATIONS):
        top = row_of(points, lowest(points, other, scaled(normal, -1.0)))
        gap = least = height = math.inf
        newest = top
        for knot in range(3):
            vertex = row_of(points, lowest(points, own, turned_back(frames, knot, normal)))
            offset = minus(moved(frames, knot, vertex), top)
            height = dot(normal, offset)
            gap = min(gap, height - padding * (knot == 1))
            if height < least:
                least, newest = height, offset
        if gap > best[0]:
            best = gap, height, normal
        if gap >= enough or least >= (1 - _CLOSE) * distance:
            break
        if iteration == 0:
            first = second = third = newest
        nearest, first, second, third = nearest_to_origin(newest, first, second, third)
        before, distance = distance, math.sqrt(dot(nearest, nearest))
        if not 0 < distance < before or (distance < enough and not refine):
            break
        normal = scaled(nearest, 1 / distance)
    return best


@helper
def lowest(points: Array, span: Span, way: Point) -> int:
    """The row of the hull's vertex that is least far along `way`."""
    best, least = span[0], math.inf
    for row in range(span[0], span[1]):
        height = dot(way, row_of(points, abs(row)))  # `abs` spares the test for a negative index
        if height < least:
            best, least = row, height
    return best
