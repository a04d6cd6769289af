"""Nearest points and separating planes between a stage and one wall.

A point is a tuple of three numbers, so none of this needs an array. In the plane the third is zero.
"""

import math

from ccmpc_gym.checks import Array
from ccmpc_gym.compiled import compiled, helper

Point = tuple[float, float, float]
Segment = tuple[Point, Point]
Knots = tuple[Point, Point, Point]

_NO_DIRECTION = 1e-12  # metres
_FAR_OFF = 8.0  # times a wall's length


@helper
def point(points: Array, index: int, dim: int) -> Point:
    return points[index, 0], points[index, 1], points[index, 2] if dim == 3 else 0.0


@helper
def dot(a: Point, b: Point) -> float:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@helper
def plus(a: Point, times: float, b: Point) -> Point:
    return a[0] + times * b[0], a[1] + times * b[1], a[2] + times * b[2]


@helper
def top(normal: Point, wall: Segment) -> float:
    """The height of the plane that just has the whole wall behind it."""
    return max(dot(normal, wall[0]), dot(normal, wall[1]))


@helper
def _clamped(over: float, under: float) -> float:
    return min(max(over / under, 0.0), 1.0) if under > 0 else 0.0


@compiled
def shortest_way(wall: Segment, start: Point, end: Point) -> tuple[float, Point]:
    """From the wall to the line from `start` to `end`: its length and its direction.

    On the wall's very centre line any side will do, so the direction is then to its left.
    """
    move, span, apart = (
        plus(end, -1.0, start),
        plus(wall[1], -1.0, wall[0]),
        plus(start, -1.0, wall[0]),
    )
    own, other, mixed = dot(move, move), dot(span, span), dot(move, span)
    own_lead, other_lead = dot(move, apart), dot(span, apart)
    # Where the two lines are nearest; then each end is put back on its segment, in turn.
    share = _clamped(mixed * other_lead - other * own_lead, own * other - mixed * mixed)
    share = _clamped(_clamped(other_lead + share * mixed, other) * mixed - own_lead, own)
    way = plus(plus(apart, share, move), -_clamped(other_lead + share * mixed, other), span)
    size = length = math.sqrt(dot(way, way))
    if not length > _NO_DIRECTION:
        way = (-span[1], span[0], 0.0) if span[0] or span[1] else (1.0, 0.0, 0.0)
        size = math.hypot(way[0], way[1])
    return length, (way[0] / size, way[1] / size, way[2] / size)


@helper
def rough_distance(wall: Segment, start: Point, end: Point) -> float:
    """As `shortest_way`, but sooner, and up to a few percent over, for a short wall far off."""
    span, move, apart = (
        plus(wall[1], -1.0, wall[0]),
        plus(end, -1.0, start),
        plus(wall[0], -1.0, start),
    )
    apart = plus(apart, 0.5, span)
    way = plus(apart, -_clamped(dot(apart, move), dot(move, move)), move)
    if dot(way, way) > _FAR_OFF**2 * dot(span, span):
        return math.sqrt(dot(way, way))
    return shortest_way(wall, start, end)[0]


@compiled
def separate(wall: Segment, knots: Knots, padding: Knots) -> tuple[float, Point]:
    """How far a stage is at least from the wall, by the best plane found, and that plane's normal.

    Any normal gives a true bound, so rounding cannot flatter it.
    """
    best, best_normal = -math.inf, (1.0, 0.0, 0.0)
    for first, second in ((0, 2), (0, 1), (1, 2)):
        length, normal = shortest_way(wall, knots[first], knots[second])
        sizes, least = (abs(normal[0]), abs(normal[1]), abs(normal[2])), math.inf
        for knot in range(3):
            least = min(least, dot(normal, knots[knot]) - dot(sizes, padding[knot]))
        gap = least - top(normal, wall)
        if gap > best + _NO_DIRECTION:
            best, best_normal = gap, normal
        if gap >= length - _NO_DIRECTION > 0:  # no plane can do better
            break
    return best, best_normal


@compiled
def contact(wall: Segment, start: Point, end: Point, radius: float) -> tuple[bool, Point, Point]:
    """Whether the line from `start` to `end` comes within `radius`; where it first does; and the
    wall's normal there. A line that starts nearer may go no nearer still."""
    nearest, normal = shortest_way(wall, start, end)
    if nearest >= radius:
        return False, end, normal
    length, normal = shortest_way(wall, start, start)
    radius, move, place = min(radius, 0.999 * length), plus(end, -1.0, start), start
    if nearest >= radius or radius < _NO_DIRECTION:
        return False, end, normal
    # Distance is convex along the line, so Newton's steps come up to the contact from outside.
    for _ in range(12):
        closing = -dot(normal, move)
        if not (closing > 0 and length > 1.001 * radius):
            break
        place = plus(place, (length - radius) / closing, move)
        length, normal = shortest_way(wall, place, place)
    return True, place, normal
