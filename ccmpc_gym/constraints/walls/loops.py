"""The kernels that check plans against walls, and that write their rows.

A stage is clear of a wall if a plane has the wall behind it and the stage's three knots in front,
by the clearance. Rows are those planes: for each stage, that of the nearest wall, then that of the
nearest wall which is not yet behind a plane, and so on. So a thousand points along one wall cost
two or three planes.

The kernels share these arguments, all in metres:

    knots, padding   (B, K, S, d) the motion of the centres of S spheres, in B plans
    walls            (M, 2, d) the ends of the walls' centre lines; their d may be the smaller
    clearances       (S, M or 1) how far each sphere's centre must stay from each centre line
"""

import math
from typing import NamedTuple

import numpy as np

from ccmpc_gym.checks import Array, Integers, Mask
from ccmpc_gym.compiled import compiled, helper
from ccmpc_gym.constraints.interface import INDEX, TOUCH, Rows
from ccmpc_gym.constraints.walls.geometry import (
    Knots,
    Point,
    Segment,
    contact,
    distance,
    dot,
    minus,
    moved,
    point,
    rough_distance,
    segment,
    separate,
    support,
)

IGNORED = -math.inf  # the clearance from a wall that does not count
SEARCH_BACKOFFS = 5  # walls are sought this many backoffs beyond their clearance
_SLIDES = 4  # tries to slide a stage clear of the walls, before it is held at its start
_OVERHANG = 0.25  # of its own gap; a wall that sticks out of a plane by less counts as behind it
_SAME_SLOPE = 1e-9  # the largest difference between the slopes of two rows that are the same


class _Nearby(NamedTuple):
    """Holds the walls near one sphere's path, at the front of arrays that have room for all."""

    walls: Array  # (M, 2, 3) always in 3D, so that inner loops need not ask
    clearances: Array  # (M,)
    exposed: Integers  # (M,) the indices of those near the present stage, and behind no plane yet
    gaps: Array  # (M,) between the stage and each exposed wall, less its clearance


@compiled
def check(knots: Array, padding: Array, walls: Array, clearances: Array, safe: Mask) -> None:
    """Clear `safe` (B,) for each plan that is not proved to keep its clearance from every wall."""
    dim = walls.shape[2]
    box = np.empty((2, dim))
    nearby = _allocate(len(walls))
    for plan, sphere in np.ndindex(len(knots), len(clearances)):
        if safe[plan]:
            path = knots[plan, :, sphere]
            path_padding = padding[plan, :, sphere]
            search_box(path, path_padding, _largest(clearances[sphere]) + TOUCH, box)
            count = _gather(walls, clearances[sphere], box, nearby)
            safe[plan] = _is_clear(path, path_padding, nearby, count, dim)


@helper
def _is_clear(path: Array, path_padding: Array, nearby: _Nearby, count: int, dim: int) -> bool:
    """Return whether one sphere keeps its clearance from the first `count` nearby walls."""
    ones = Point(1.0, 1.0, 1.0)
    clear = True
    for first in range(0, len(path) - 1, 2):
        stage = _stage(path, first, dim)
        padding = _stage(path_padding, first, dim)
        reach = dot(ones, padding.start) + dot(ones, padding.control) + dot(ones, padding.end)
        for index in range(INDEX(count)):
            wall = segment(nearby.walls, index, 3)
            clearance = nearby.clearances[index] + TOUCH
            if _may_be_within(clearance + reach, wall, stage):
                clear &= separate(wall, stage, padding).gap >= clearance
        if not clear:
            break
    return clear


@compiled
def linearise(
    knots: Array,
    padding: Array,
    walls: Array,
    clearances: Array,
    max_planes: int,
    backoff: float,
    rows: Rows,
) -> None:
    """Add to `rows` up to `max_planes` planes for each stage and sphere, with a row for each knot.

    The rows ask for `backoff` metres more than the clearance, so that their solutions pass `check`.
    """
    dim = walls.shape[2]
    box = np.empty((2, dim))
    nearby = _allocate(len(walls))
    for plan, sphere in np.ndindex(len(knots), len(clearances)):
        path = knots[plan, :, sphere]
        path_padding = padding[plan, :, sphere]
        radius = _largest(clearances[sphere]) + SEARCH_BACKOFFS * backoff
        reach = search_box(path, path_padding, radius, box)
        count = _gather(walls, clearances[sphere], box, nearby)
        end = position = point(path, 0, dim)
        first_row = rows.counts[plan]
        for first in range(0, len(path) - 1, 2):
            # Planes about knots on both sides of a wall would contradict each other. So a stage
            # that goes through one is held back, and the next stage starts from there.
            stage = _stage(path, first, dim)
            start = end
            exposed = _expose(nearby, count, start, stage.end, reach)
            end = _slide(nearby, exposed, start, stage.end, backoff)
            if start != stage.start or end != stage.end:
                stage = Knots(start, moved(start, 0.5, minus(end, start)), end)
            _measure_gaps(nearby, exposed, start, end)

            previous_first_row = first_row
            first_row = rows.counts[plan]
            for _ in range(max_planes):
                if exposed == 0:
                    break
                stage_padding = _stage(path_padding, first, dim)
                normal, offset = _nearest_plane(nearby, exposed, stage, stage_padding)
                exposed = _hide_behind(nearby, exposed, normal, offset, backoff)
                # A safe robot may always stand where it is: it may have no reverse.
                room = dot(normal, position) - offset
                extra = min(room, backoff) if room >= TOUCH else backoff
                for knot in range(first, first + 3):
                    row = rows.counts[plan]
                    is_control = knot == first + 1
                    rows.bounds[plan, row] = offset + (
                        min(extra, backoff / 2) if is_control else extra
                    )
                    rows.slack_indices[plan, row] = first // 2
                    entry = (knot * len(clearances) + sphere) * knots.shape[3]
                    for axis in range(dim):
                        rows.entries[plan, row, axis] = entry + axis
                        rows.slopes[plan, row, axis] = normal[axis]
                    # The stage before may have the same row on the knot that they share.
                    if knot > first or not _is_repeat(rows, plan, row, previous_first_row):
                        rows.counts[plan] += 1


@compiled
def distances(starts: Array, ends: Array, walls: Array) -> Array:
    """Return the distances (K, M) of the lines from `starts` to `ends` (K, d) from the walls."""
    dim = walls.shape[2]
    gaps = np.empty((len(starts), len(walls)))
    for line in range(len(starts)):
        start = point(starts, line, dim)
        end = point(ends, line, dim)
        for index in range(len(walls)):
            gaps[line, index] = distance(segment(walls, index, dim), start, end).gap
    return gaps


# Finding the walls that are nearby


@compiled
def search_box(path: Array, padding: Array, radius: float, box: Array) -> float:
    """Write the `box` (2, d) in which walls can matter to a sphere, and return its reach.

    The box reaches that many metres past the knots `path` (K, d), which have `padding` (K, d). It
    allows for the next iterate, which is seldom further from the path than half its extent.
    """
    extent = largest_padding = 0.0
    for axis in range(box.shape[1]):
        low, high = math.inf, -math.inf
        for knot in range(len(path)):
            low = min(low, path[knot, axis])
            high = max(high, path[knot, axis])
            largest_padding = max(largest_padding, padding[knot, axis])
        box[0, axis] = low
        box[1, axis] = high
        extent = max(extent, high - low)
    reach = 2 * radius + 2 * largest_padding + extent / 2
    for axis in range(box.shape[1]):
        box[0, axis] -= reach
        box[1, axis] += reach
    return reach


@helper
def _allocate(count: int) -> _Nearby:
    return _Nearby(
        np.empty((count, 2, 3)), np.empty(count), np.empty(count, INDEX), np.empty(count)
    )


@helper
def _largest(clearances: Array) -> float:
    largest = 0.0
    for clearance in clearances:
        largest = max(largest, clearance)
    return largest


@compiled
def _gather(walls: Array, clearances: Array, box: Array, nearby: _Nearby) -> int:
    """Copy to `nearby` the walls that count and that may meet `box`, and return how many."""
    dim = box.shape[1]
    high = point(box, 1, dim)
    corners = Knots(point(box, 0, dim), high, high)
    count = 0
    for index in range(INDEX(len(walls))):
        clearance = clearances[index if len(clearances) > 1 else INDEX(0)]
        wall = segment(walls, index, dim)
        if clearance >= 0 and _may_be_within(0.0, wall, corners):
            for axis in range(3):
                nearby.walls[count, 0, axis] = wall.start[axis]
                nearby.walls[count, 1, axis] = wall.end[axis]
            nearby.clearances[count] = clearance
            count += 1
    return count


@helper
def _may_be_within(reach: float, wall: Segment, knots: Knots) -> bool:
    """Return false if some axis has the wall further than `reach` from all three knots."""
    for axis in range(3):
        start, end = wall.start[axis], wall.end[axis]
        if min(start, end) > max(knots.start[axis], knots.control[axis], knots.end[axis]) + reach:
            return False
        if max(start, end) < min(knots.start[axis], knots.control[axis], knots.end[axis]) - reach:
            return False
    return True


@helper
def _stage(path: Array, first: int, dim: int) -> Knots:
    return Knots(point(path, first, dim), point(path, first + 1, dim), point(path, first + 2, dim))


# The planes of one stage. `exposed` counts the entries of `nearby.exposed` that are in use.


@helper
def _expose(nearby: _Nearby, count: int, start: Point, end: Point, reach: float) -> int:
    """List as exposed the walls that may be within `reach` of the line, and return how many."""
    exposed = 0
    for index in range(INDEX(count)):
        nearby.exposed[exposed] = index
        exposed += _may_be_within(reach, segment(nearby.walls, index, 3), Knots(start, end, end))
    return exposed


@helper
def _slide(nearby: _Nearby, exposed: int, start: Point, end: Point, backoff: float) -> Point:
    """Return `end`, moved along each wall that the line from `start` would go into."""
    for _ in range(_SLIDES):
        # Each contact shortens the line, so the last one that is found is the first on the way.
        blocked = False
        reached = normal = end
        offset = 0.0
        for entry in range(INDEX(exposed)):
            index = nearby.exposed[entry]
            wall = segment(nearby.walls, index, 3)
            clearance = nearby.clearances[index]
            if _may_be_within(clearance + TOUCH, wall, Knots(start, reached, reached)):
                touches, place, wall_normal = contact(wall, start, reached, clearance + TOUCH)
                if touches:
                    blocked = True
                    reached = place
                    normal = wall_normal
                    offset = _offset(nearby, index, normal)
        if not blocked:
            return end
        end = moved(end, max(offset + backoff - dot(normal, end), 0.0), normal)
    return start


@helper
def _measure_gaps(nearby: _Nearby, exposed: int, start: Point, end: Point) -> None:
    for entry in range(INDEX(exposed)):
        index = nearby.exposed[entry]
        gap = rough_distance(segment(nearby.walls, index, 3), start, end)
        nearby.gaps[entry] = gap - nearby.clearances[index]


@helper
def _nearest_plane(
    nearby: _Nearby, exposed: int, stage: Knots, padding: Knots
) -> tuple[Point, float]:
    """Return the normal and offset of the plane between the stage and the nearest exposed wall."""
    nearest = 0
    for entry in range(exposed):
        if nearby.gaps[entry] < nearby.gaps[nearest]:
            nearest = entry
    index = nearby.exposed[nearest]
    normal = separate(segment(nearby.walls, index, 3), stage, padding).normal
    return normal, _offset(nearby, index, normal)


@helper
def _hide_behind(
    nearby: _Nearby, exposed: int, normal: Point, offset: float, backoff: float
) -> int:
    """Drop the exposed walls that are behind this plane, and return how many are left."""
    left = 0
    for entry in range(INDEX(exposed)):
        index = nearby.exposed[left] = nearby.exposed[entry]
        gap = nearby.gaps[left] = nearby.gaps[entry]
        overhang = backoff / 4 + _OVERHANG * max(gap, 0.0)
        left += _offset(nearby, index, normal) > offset + overhang
    return left


@helper
def _offset(nearby: _Nearby, index: int, normal: Point) -> float:
    """Return the offset of the plane with this `normal` that keeps the clearance from a wall."""
    return support(segment(nearby.walls, index, 3), normal) + nearby.clearances[index]


@helper
def _is_repeat(rows: Rows, plan: int, row: int, first_row: int) -> bool:
    """Return whether `row` is the same as an earlier row from `first_row` on."""
    is_repeat = False
    for other in range(first_row, row):
        same = rows.entries[plan, other, 0] == rows.entries[plan, row, 0]
        same &= abs(rows.bounds[plan, other] - rows.bounds[plan, row]) < TOUCH
        for axis in range(rows.slopes.shape[2]):
            same &= abs(rows.slopes[plan, other, axis] - rows.slopes[plan, row, axis]) < _SAME_SLOPE
        is_repeat |= same
    return is_repeat
