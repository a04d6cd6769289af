"""Distances and separating planes between one wall and one stage of a plan, for use in kernels.

Points are tuples, so none of this allocates an array. Lengths are in metres.
"""

import math
from typing import NamedTuple

from ccmpc_gym.checks import Array
from ccmpc_gym.compiled import compiled, helper

_TINY = 1e-12  # metres; a shorter vector has no direction
_FAR_OFF = 8.0  # in lengths of a wall; from further away, its middle stands for all of it
_NEWTON_STEPS = 12  # at most, to find a contact


class Point(NamedTuple):
    """Holds a point or a vector. In the plane, `z` is zero."""

    x: float
    y: float
    z: float


class Segment(NamedTuple):
    """Holds the ends of a wall's centre line."""

    start: Point
    end: Point


class Knots(NamedTuple):
    """Holds the three knots of a stage, or their padding."""

    start: Point
    control: Point
    end: Point


class Separation(NamedTuple):
    """Says how far something is from a wall, along a unit normal that points away from the wall."""

    gap: float
    normal: Point


@helper
def point(points: Array, index: int, dim: int) -> Point:
    """Return the first `dim` coordinates, 2 or 3, of one of `points` (K, d)."""
    return Point(points[index, 0], points[index, 1], points[index, 2] if dim == 3 else 0.0)


@helper
def segment(walls: Array, index: int, dim: int) -> Segment:
    """Return one of `walls` (M, 2, dim)."""
    return Segment(_wall_end(walls, index, 0, dim), _wall_end(walls, index, 1, dim))


@helper
def _wall_end(walls: Array, index: int, end: int, dim: int) -> Point:
    z = walls[index, end, 2] if dim == 3 else 0.0
    return Point(walls[index, end, 0], walls[index, end, 1], z)


@helper
def dot(a: Point, b: Point) -> float:
    """Return the dot product."""
    return a.x * b.x + a.y * b.y + a.z * b.z


@helper
def minus(a: Point, b: Point) -> Point:
    """Return `a - b`."""
    return moved(a, -1.0, b)


@helper
def moved(start: Point, times: float, step: Point) -> Point:
    """Return `start + times * step`."""
    return Point(start.x + times * step.x, start.y + times * step.y, start.z + times * step.z)


@helper
def support(wall: Segment, normal: Point) -> float:
    """Return the offset of the plane with this `normal` that just has the whole wall behind it."""
    return max(dot(normal, wall.start), dot(normal, wall.end))


@helper
def _clamped_ratio(numerator: float, denominator: float) -> float:
    return min(max(numerator / denominator, 0.0), 1.0) if denominator > 0 else 0.0


@compiled
def distance(wall: Segment, start: Point, end: Point) -> Separation:
    """Return the shortest way from the wall to the line from `start` to `end`.

    On the wall's very centre line any side will do, so the normal is then to the wall's left.
    """
    move = minus(end, start)
    span = minus(wall.end, wall.start)
    offset = minus(start, wall.start)
    move_squared = dot(move, move)
    span_squared = dot(span, span)
    mixed = dot(move, span)
    move_offset = dot(move, offset)
    span_offset = dot(span, offset)

    # Start where the two infinite lines are nearest, and clamp to each segment in turn.
    along_move = _clamped_ratio(
        mixed * span_offset - span_squared * move_offset,
        move_squared * span_squared - mixed * mixed,
    )
    along_span = _clamped_ratio(span_offset + along_move * mixed, span_squared)
    along_move = _clamped_ratio(along_span * mixed - move_offset, move_squared)
    along_span = _clamped_ratio(span_offset + along_move * mixed, span_squared)

    way = moved(moved(offset, along_move, move), -along_span, span)
    norm = gap = math.sqrt(dot(way, way))
    if not gap > _TINY:
        way = Point(-span.y, span.x, 0.0) if span.x or span.y else Point(1.0, 0.0, 0.0)
        norm = math.hypot(way.x, way.y)
    return Separation(gap, Point(way.x / norm, way.y / norm, way.z / norm))


@helper
def rough_distance(wall: Segment, start: Point, end: Point) -> float:
    """Return the gap of `distance` sooner, but up to a few percent over for a far, short wall."""
    span = minus(wall.end, wall.start)
    move = minus(end, start)
    to_middle = moved(minus(wall.start, start), 0.5, span)
    way = moved(to_middle, -_clamped_ratio(dot(to_middle, move), dot(move, move)), move)
    squared = dot(way, way)
    if squared > _FAR_OFF**2 * dot(span, span):
        return math.sqrt(squared)
    return distance(wall, start, end).gap


@compiled
def separate(wall: Segment, knots: Knots, padding: Knots) -> Separation:
    """Return a lower bound on the gap between the wall and a stage whose knots have `padding`.

    It tries a plane for each side of the knots' triangle. Any normal gives a true bound, so
    rounding cannot make the gap seem larger than it is.
    """
    best = Separation(-math.inf, Point(1.0, 0.0, 0.0))
    for first, second in ((0, 2), (0, 1), (1, 2)):
        side_gap, normal = distance(wall, knots[first], knots[second])
        magnitudes = Point(abs(normal.x), abs(normal.y), abs(normal.z))
        lowest = math.inf
        for knot in range(3):
            lowest = min(lowest, dot(normal, knots[knot]) - dot(magnitudes, padding[knot]))
        gap = lowest - support(wall, normal)
        if gap > best.gap + _TINY:
            best = Separation(gap, normal)
        if gap >= side_gap - _TINY > 0:  # no plane can do better
            break
    return best


@compiled
def contact(wall: Segment, start: Point, end: Point, radius: float) -> tuple[bool, Point, Point]:
    """Find where the line from `start` to `end` first comes within `radius` of the wall.

    A line that starts nearer than that makes contact as soon as it goes nearer still.

    Returns:
        Whether there is a contact, its place, and the wall's normal there.
    """
    least_gap, normal = distance(wall, start, end)
    if least_gap >= radius:
        return False, end, normal
    gap, normal = distance(wall, start, start)
    radius = min(radius, 0.999 * gap)
    if least_gap >= radius or radius < _TINY:
        return False, end, normal

    # Distance is convex along the line, so Newton's steps come up to the contact from outside.
    move = minus(end, start)
    place = start
    for _ in range(_NEWTON_STEPS):
        closing = -dot(normal, move)
        if not (closing > 0 and gap > 1.001 * radius):
            break
        place = moved(place, (gap - radius) / closing, move)
        gap, normal = distance(wall, place, place)
    return True, place, normal
