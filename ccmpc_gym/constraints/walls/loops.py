"""The exact check of a plan against walls, and its rows.

A stage is clear of a wall if a plane has the wall behind it and the stage's three knots in front,
by the radius. Rows are those planes: for each stage, the nearest wall's, then the nearest's that
is not yet behind one, and so on. So a thousand points along one wall cost two or three planes.
"""

import math

import numpy as np

from ccmpc_gym.checks import Array
from ccmpc_gym.compiled import compiled, helper
from ccmpc_gym.constraints.interface import TOUCH, Rows
from ccmpc_gym.constraints.walls import geometry
from ccmpc_gym.constraints.walls.geometry import Knots, Point, Segment, dot, plus, point, top

BACKOFF = 1e-3  # metres; rows ask for this much more than needed, so that answers pass the check
PLANES = {2: 6, 3: 8}  # at most, for each stage, by dimension
_SLIDES = 3
_HIDDEN = 0.25  # a wall may stick out of a nearer wall's plane by this share of its own gap


@compiled
def surround(knots: Array, slop: Array, radius: float, box: Array) -> float:
    """Write the `box` (2, d) of the walls that can matter to these knots (K, d), and give how far
    it reaches past them. The next iterate is seldom further from them than half their length."""
    extent, play = 0.0, 0.0
    for k in range(box.shape[1]):
        box[0, k], box[1, k] = math.inf, -math.inf
        for knot in range(len(knots)):
            box[0, k], box[1, k] = min(box[0, k], knots[knot, k]), max(box[1, k], knots[knot, k])
            play = max(play, slop[knot, k])
        extent = max(extent, box[1, k] - box[0, k])
    lookout = 2 * radius + 2 * play + extent / 2 + 10 * BACKOFF
    for k in range(box.shape[1]):
        box[0, k], box[1, k] = box[0, k] - lookout, box[1, k] + lookout
    return lookout


@compiled
def _meeting(walls: Array, box: Array, nearby: Array) -> int:
    """Copy the walls that may meet `box` to `nearby` (M, 2, 3), and count them."""
    count, dim = 0, box.shape[1]
    for wall in range(len(walls)):
        meets = True
        for k in range(dim):
            ends = walls[wall, 0, k], walls[wall, 1, k]
            meets &= min(ends) <= box[1, k] and max(ends) >= box[0, k]
        for k in range(6 if meets else 0):
            nearby[count, k // 3, k % 3] = walls[wall, k // 3, k % 3] if k % 3 < dim else 0.0
        count += meets
    return count


@helper
def _segment(walls: Array, wall: int) -> Segment:
    return (
        (walls[wall, 0, 0], walls[wall, 0, 1], walls[wall, 0, 2]),
        (walls[wall, 1, 0], walls[wall, 1, 1], walls[wall, 1, 2]),
    )


@helper
def _stage(points: Array, start: int, dim: int) -> Knots:
    return point(points, start, dim), point(points, start + 1, dim), point(points, start + 2, dim)


@helper
def _apart(wall: Segment, knots: Knots, by: float) -> bool:
    """Whether some axis has the wall further than `by` from all three knots."""
    apart = False
    for k in range(3):
        apart |= min(wall[0][k], wall[1][k]) - by > max(knots[0][k], knots[1][k], knots[2][k])
        apart |= max(wall[0][k], wall[1][k]) + by < min(knots[0][k], knots[1][k], knots[2][k])
    return apart


@compiled
def is_occupied(point: Array, occupied: np.ndarray, placing: Array) -> bool:
    """`occupied` is (layers, rows, columns), and `placing` its origin and then the cell's side."""
    flat = 0
    for k in range(len(placing) - 2, -1, -1):
        index = (point[k] - placing[k]) / placing[-1]
        if not 0 <= index < occupied.shape[2 - k]:
            return False
        flat = flat * occupied.shape[2 - k] + int(index)
    return occupied.flat[flat]


@compiled
def check(
    knots: Array,
    slop: Array,
    walls: Array,
    occupied: np.ndarray,
    placing: Array,
    radii: Array,
    safe: np.ndarray,
) -> None:
    """`radii` (S,) are the distances that the spheres' centres keep from the centre lines."""
    dim, ones = walls.shape[2], (1.0, 1.0, 1.0)
    box, nearby = np.empty((2, dim)), np.empty((len(walls), 2, 3))
    for plan, sphere in np.ndindex(len(knots), len(radii)):
        points, play = knots[plan, :, sphere], slop[plan, :, sphere]
        least = float(radii[sphere]) + TOUCH
        if not safe[plan] or is_occupied(points[0], occupied, placing):
            safe[plan] = False
            continue
        surround(points, play, least, box)
        count = _meeting(walls, box, nearby)
        for start in range(0, len(points) - 1, 2):
            own, own_slop = _stage(points, start, dim), _stage(play, start, dim)
            reach = least + dot(ones, own_slop[0]) + dot(ones, own_slop[1]) + dot(ones, own_slop[2])
            for wall in range(count if safe[plan] else 0):
                if not _apart(_segment(nearby, wall), own, reach):
                    safe[plan] &= (
                        geometry.separate(_segment(nearby, wall), own, own_slop)[0] >= least
                    )


@compiled
def linearise(
    knots: Array, slop: Array, walls: Array, radii: Array, planes: int, rows: Rows
) -> None:
    """With up to so many `planes` for each stage."""
    dim, (counts, at, slopes, bounds, slacks) = walls.shape[2], rows
    box, nearby, gaps = np.empty((2, dim)), np.empty((len(walls), 2, 3)), np.empty(len(walls))
    for plan, sphere in np.ndindex(len(knots), len(radii)):
        points, play, radius = knots[plan, :, sphere], slop[plan, :, sphere], float(radii[sphere])
        lookout = surround(points, play, radius, box)
        count, end, said = _meeting(walls, box, nearby), point(points, 0, dim), counts[plan]
        for start in range(0, len(points) - 1, 2):
            # Planes about knots on both sides of a wall would contradict each other.
            own, first = _stage(points, start, dim), end
            end = _slide(nearby, count, first, own[2], radius)
            if first != own[0] or end != own[2]:
                own = first, plus(first, 0.5, plus(end, -1.0, first)), end
            for wall in range(count):
                gaps[wall] = math.inf
                if not _apart(_segment(nearby, wall), own, lookout):
                    gaps[wall] = geometry.shortest_way(_segment(nearby, wall), first, end)[0]
            before, said = said, counts[plan]
            for _ in range(planes):
                own_slop = _stage(play, start, dim)
                level, normal = _next_plane(nearby, count, gaps, own, own_slop, radius, lookout)
                if level == -math.inf:
                    break
                for knot in range(start, start + 3):
                    entry = (knot * len(radii) + sphere) * knots.shape[3]
                    bound = level + radius + (BACKOFF / 2 if knot % 2 else BACKOFF)
                    row = counts[plan]
                    bounds[plan, row], slacks[plan, row] = bound, start // 2
                    for k in range(dim):
                        at[plan, row, k], slopes[plan, row, k] = entry + k, normal[k]
                    # The stage before may have said it of the knot that they share.
                    counts[plan] += knot > start or not _repeats(
                        at, slopes, bounds, plan, before, row
                    )


@helper
def _slide(walls: Array, count: int, start: Point, end: Point, radius: float) -> Point:
    """`end`, moved along each wall that the line to it would go into."""
    for _ in range(_SLIDES + 1):
        first, reached, normal = -1, end, end
        for wall in range(count):
            if not _apart(_segment(walls, wall), (start, reached, reached), radius + TOUCH):
                found = geometry.contact(_segment(walls, wall), start, reached, radius + TOUCH)
                if found[0]:
                    first, reached, normal = wall, found[1], found[2]
        if first < 0:
            return end
        level = top(normal, _segment(walls, first)) + radius + BACKOFF
        end = plus(end, max(level - dot(normal, end), 0.0), normal)
    return start


@helper
def _next_plane(
    walls: Array, count: int, gaps: Array, knots: Knots, slop: Knots, radius: float, lookout: float
) -> tuple[float, Point]:
    """The height and normal of the nearest wall's plane; the height is -inf if there is no wall.

    The walls behind that plane get an infinite gap.
    """
    nearest, least = -1, lookout
    for wall in range(count):
        if gaps[wall] < least:
            nearest, least = wall, gaps[wall]
    if nearest < 0:
        return -math.inf, knots[0]
    normal = geometry.separate(_segment(walls, nearest), knots, slop)[1]
    level = top(normal, _segment(walls, nearest))
    for wall in range(count):
        allowed = BACKOFF / 4 + _HIDDEN * max(gaps[wall] - radius, 0.0)
        if gaps[wall] < lookout and top(normal, _segment(walls, wall)) <= level + allowed:
            gaps[wall] = math.inf
    return level, normal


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
