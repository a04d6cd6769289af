"""The exact check of a plan against walls, and its rows.

A stage is clear of a wall if a plane has the wall behind it and the stage's three knots in front,
by the radius. Rows are those planes: for each stage, the nearest wall's, then the nearest's that
is not yet behind one, and so on. So a thousand points along one wall cost two or three planes.
"""

import math

import numpy as np

from ccmpc_gym.checks import Array
from ccmpc_gym.compiled import compiled, helper
from ccmpc_gym.constraints.interface import INDEX, TOUCH, Rows
from ccmpc_gym.constraints.walls import geometry
from ccmpc_gym.constraints.walls.geometry import Knots, Point, Segment, dot, plus, point, top

BACKOFF = 1e-3  # of the robot's length; rows ask for this much more, so that answers pass the check
PLANES = {2: 6, 3: 8}  # at most, for each stage, by dimension
_SLIDES = 3
_HIDDEN = 0.25  # a wall may stick out of a nearer wall's plane by this share of its own gap
_KEEP, _COLUMNS = 6, 7  # a nearby wall is a row: its two ends in 3D, and the metres to keep

Open = tuple[np.ndarray, Array]  # the nearby walls that are behind no plane yet, and their gaps


@compiled
def surround(knots: Array, padding: Array, radius: float, box: Array) -> float:
    """Write the `box` (2, d) of the walls that can matter to these knots (K, d), and give how far
    it reaches past them. The next iterate is seldom further from them than half their length."""
    extent, play = 0.0, 0.0
    for k in range(box.shape[1]):
        box[0, k], box[1, k] = math.inf, -math.inf
        for knot in range(len(knots)):
            box[0, k], box[1, k] = min(box[0, k], knots[knot, k]), max(box[1, k], knots[knot, k])
            play = max(play, padding[knot, k])
        extent = max(extent, box[1, k] - box[0, k])
    lookout = 2 * radius + 2 * play + extent / 2
    for k in range(box.shape[1]):
        box[0, k], box[1, k] = box[0, k] - lookout, box[1, k] + lookout
    return lookout


@compiled
def _meeting(walls: Array, keep: Array, box: Array, nearby: Array) -> int:
    """Copy the walls that may meet `box` to `nearby`, and count them."""
    count, dim = 0, box.shape[1]
    low, high = point(box, 0, dim), point(box, 1, dim)
    for wall in range(INDEX(len(walls))):
        start, end = _ends(walls, wall)
        least = keep[wall if len(keep) > 1 else INDEX(0)]
        if least >= 0 and not _apart((start, end), (low, high, high), 0.0):
            for k in range(3):
                nearby[count, k], nearby[count, 3 + k] = start[k], end[k]
            nearby[count, _KEEP], count = least, count + 1
    return count


@helper
def _ends(walls: Array, wall: int) -> Segment:
    """Of one of `walls` (M, 2, d)."""
    last = walls.shape[2] - 1
    return (
        (walls[wall, 0, 0], walls[wall, 0, 1], walls[wall, 0, last] * (last - 1)),
        (walls[wall, 1, 0], walls[wall, 1, 1], walls[wall, 1, last] * (last - 1)),
    )


@helper
def _segment(walls: Array, wall: int) -> Segment:
    return (
        (walls[wall, 0], walls[wall, 1], walls[wall, 2]),
        (walls[wall, 3], walls[wall, 4], walls[wall, 5]),
    )


@helper
def _stage(points: Array, start: int, dim: int) -> Knots:
    return point(points, start, dim), point(points, start + 1, dim), point(points, start + 2, dim)


@helper
def _apart(wall: Segment, knots: Knots, by: float) -> bool:
    """Whether some axis has the wall further than `by` from all three knots."""
    for k in range(3):
        if min(wall[0][k], wall[1][k]) > max(knots[0][k], knots[1][k], knots[2][k]) + by:
            return True
        if max(wall[0][k], wall[1][k]) < min(knots[0][k], knots[1][k], knots[2][k]) - by:
            return True
    return False


@compiled
def mark_occupied(
    knots: Array, occupied: np.ndarray, origin: Array, to_cells: Array, inside: np.ndarray
) -> bool:
    """Which spheres (B, S) start in a solid cell of a `Grid`. Gives whether any does."""
    found = False
    for plan, sphere in np.ndindex(inside.shape):
        flat, within = 0, True
        for axis in range(len(origin) - 1, -1, -1):
            index = 0.0
            for k in range(len(origin)):
                index += (knots[plan, 0, sphere, k] - origin[k]) * to_cells[k, axis]
            within &= 0 <= index < occupied.shape[2 - axis]
            flat = flat * occupied.shape[2 - axis] + int(index) if within else 0
        inside[plan, sphere] = within and occupied.flat[flat]
        found |= inside[plan, sphere]
    return found


@compiled
def distances(starts: Array, ends: Array, walls: Array) -> Array:
    """(K, M) from the lines between `starts` and `ends` (K, d) to the walls' centre lines."""
    found, dim = np.empty((len(starts), len(walls))), walls.shape[2]
    for line in range(len(starts)):
        start, end = point(starts, line, dim), point(ends, line, dim)
        for wall in range(len(walls)):
            found[line, wall] = geometry.shortest_way(_ends(walls, wall), start, end)[0]
    return found


@compiled
def check(knots: Array, padding: Array, walls: Array, keep: Array, safe: np.ndarray) -> None:
    """`keep` (S, M or 1) are the metres between the spheres' centres and the walls' centre lines.

    A wall with a negative one is left out.
    """
    dim, ones = walls.shape[2], (1.0, 1.0, 1.0)
    box, nearby = np.empty((2, dim)), np.empty((len(walls), _COLUMNS))
    for plan, sphere in np.ndindex(len(knots), len(keep)):
        if not safe[plan]:
            continue
        points, play = knots[plan, :, sphere], padding[plan, :, sphere]
        surround(points, play, _largest(keep[sphere]) + TOUCH, box)
        count = _meeting(walls, keep[sphere], box, nearby)
        for start in range(0, len(points) - 1, 2):
            own, own_padding = _stage(points, start, dim), _stage(play, start, dim)
            reach = (
                dot(ones, own_padding[0]) + dot(ones, own_padding[1]) + dot(ones, own_padding[2])
            )
            for wall in range(count if safe[plan] else 0):
                segment, least = _segment(nearby, wall), nearby[wall, _KEEP] + TOUCH
                if not _apart(segment, own, least + reach):
                    safe[plan] &= geometry.separate(segment, own, own_padding)[0] >= least


@compiled
def linearise(
    knots: Array, padding: Array, walls: Array, keep: Array, planes: int, backoff: float, rows: Rows
) -> None:
    """With up to so many `planes` for each stage."""
    dim, (counts, at, slopes, bounds, slacks) = walls.shape[2], rows
    box, nearby = np.empty((2, dim)), np.empty((len(walls), _COLUMNS))
    open_ = np.empty(len(walls), INDEX), np.empty(len(walls))
    for plan, sphere in np.ndindex(len(knots), len(keep)):
        points, play = knots[plan, :, sphere], padding[plan, :, sphere]
        lookout = surround(points, play, _largest(keep[sphere]) + 5 * backoff, box)
        count, said = _meeting(walls, keep[sphere], box, nearby), counts[plan]
        end = present = point(points, 0, dim)
        for start in range(0, len(points) - 1, 2):
            # Planes about knots on both sides of a wall would contradict each other.
            own, first = _stage(points, start, dim), end
            left = _list_near(nearby, count, first, own[2], lookout, open_)
            end = _slide(nearby, open_[0][:left], first, own[2], backoff)
            if first != own[0] or end != own[2]:
                own = first, plus(first, 0.5, plus(end, -1.0, first)), end
            _measure_gaps(nearby, left, first, end, open_)
            before, said = said, counts[plan]
            for _ in range(planes):
                if left == 0:
                    break
                own_padding = _stage(play, start, dim)
                level, normal, left = _next_plane(nearby, left, open_, own, own_padding, backoff)
                # A safe robot may always stand where it is: it may have no reverse.
                room = dot(normal, present) - level
                spare = min(room, backoff) if room >= TOUCH else backoff
                for knot in range(start, start + 3):
                    entry, row = (knot * len(keep) + sphere) * knots.shape[3], counts[plan]
                    bounds[plan, row] = level + (min(spare, backoff / 2) if knot % 2 else spare)
                    slacks[plan, row] = start // 2
                    for k in range(dim):
                        at[plan, row, k], slopes[plan, row, k] = entry + k, normal[k]
                    # The stage before may have said it of the knot that they share.
                    counts[plan] += knot > start or not _repeats(
                        at, slopes, bounds, plan, before, row
                    )


@helper
def _largest(keep: Array) -> float:
    largest = 0.0
    for one in keep:
        largest = max(largest, one)
    return largest


@helper
def _slide(walls: Array, chosen: np.ndarray, start: Point, end: Point, backoff: float) -> Point:
    """`end`, moved along each wall that the line to it would go into."""
    for _ in range(_SLIDES + 1):
        first, reached, normal = -1, end, end
        for wall in chosen:
            segment, least = _segment(walls, wall), walls[wall, _KEEP] + TOUCH
            if not _apart(segment, (start, reached, reached), least):
                found = geometry.contact(segment, start, reached, least)
                if found[0]:
                    first, reached, normal = int(wall), found[1], found[2]
        if first < 0:
            return end
        level = top(normal, _segment(walls, first)) + walls[first, _KEEP] + backoff
        end = plus(end, max(level - dot(normal, end), 0.0), normal)
    return start


@helper
def _list_near(
    walls: Array, count: int, start: Point, end: Point, lookout: float, open_: Open
) -> int:
    """Those that may be within `lookout` of the line; gives how many."""
    left = 0
    for wall in range(INDEX(count)):
        open_[0][left] = wall
        left += not _apart(_segment(walls, wall), (start, end, end), lookout)
    return left


@helper
def _measure_gaps(walls: Array, left: int, start: Point, end: Point, open_: Open) -> None:
    for entry in range(INDEX(left)):
        wall = open_[0][entry]
        open_[1][entry] = (
            geometry.rough_distance(_segment(walls, wall), start, end) - walls[wall, _KEEP]
        )


@helper
def _next_plane(
    walls: Array, count: int, open_: Open, knots: Knots, padding: Knots, backoff: float
) -> tuple[float, Point, int]:
    """The least height along the nearest open wall's normal, that, and how many stay open."""
    (numbers, gaps), best, left = open_, 0, 0
    for entry in range(count):
        best = entry if gaps[entry] < gaps[best] else best
    nearest = numbers[best]
    normal = geometry.separate(_segment(walls, nearest), knots, padding)[1]
    level = top(normal, _segment(walls, nearest)) + walls[nearest, _KEEP]
    for entry in range(INDEX(count)):
        wall, gap = numbers[entry], gaps[entry]
        allowed = backoff / 4 + _HIDDEN * max(gap, 0.0)
        numbers[left], gaps[left] = wall, gap
        left += top(normal, _segment(walls, wall)) + walls[wall, _KEEP] > level + allowed
    return level, normal, left


@helper
def _repeats(at: np.ndarray, slopes: Array, bounds: Array, plan: int, first: int, row: int) -> bool:
    """Whether `row` is the same as an earlier one from `first` on."""
    repeats = False
    for other in range(first, row):
        same = at[plan, other, 0] == at[plan, row, 0]
        same &= abs(bounds[plan, other] - bounds[plan, row]) < TOUCH
        for k in range(at.shape[2]):
            same &= abs(slopes[plan, other, k] - slopes[plan, row, k]) < 1e-9
        repeats |= same
    return repeats
