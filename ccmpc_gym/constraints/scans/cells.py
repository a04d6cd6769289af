"""The compiled loops of a scan map. Lengths are in cells, from the corner of its square grid.

The *frontier* is the unseen cells beside free ones. A cell is free once its centre has been seen.
A *hit* is a short segment that spans the returns in one cell.
"""

import math

import numpy as np

from ccmpc_gym.checks import Array
from ccmpc_gym.compiled import compiled, helper
from ccmpc_gym.constraints.scans.beams import DIRECTIONS, TURN, direction, face_depth, smoothed

UNSEEN, FRONTIER, FREE = range(3)
NO_HIT = -1
# A hit's columns, after its two ends: its bearing and the lidar's heading when it was last seen,
# its `face_depth` then, whether it ever faced the lidar, and the bearing at which beams first went
# past it.
_SEEN, _HEADING, _DEPTH, _EVER_FACED, _PASSED, HIT_COLUMNS = range(4, 10)
_SEEDS = 8  # cells about the lidar, from which free space grows
_BEYOND, _ASIDE = 1.5, 0.5  # how far beams must go past a hit, and on each side of it
_SAME_SIDE = 0.6  # of the turn after which a face would be edge-on
_OTHER_SIDE, _SAME_BEAM = math.radians(10), 1e-4
_SLANT = 12.0  # along a wall for each unit across the beams, at most: it is then 5 degrees off them
_BEHIND = 2, 9  # the cells behind a hit in which more of an edge-on wall is sought
_FAR_PART = 2 / 3  # of its range: enough for a wall that is 1.5 spacings off the line of sight
_NEIGHBOURS = (1, 0), (-1, 0), (0, 1), (0, -1)

Pose = tuple[float, float, float]


@helper
def _is_seen(x: int, y: int, pose: Pose, free: Array, furthest: float) -> bool:
    east, north = x + 0.5 - pose[0], y + 0.5 - pose[1]
    squared = east * east + north * north
    return (
        squared < furthest**2
        and squared < free[direction(math.atan2(north, east)) % DIRECTIONS] ** 2
    )


@compiled
def grow_free_space(grid: np.ndarray, frontier: np.ndarray, pose: Pose, free: Array) -> np.ndarray:
    """Gives the new `frontier` (F, 2). So a scan costs as much as the frontier, not as the area."""
    queue, count, furthest = np.empty((grid.size, 2), np.int32), len(frontier), free.max()
    for entry in range(count):
        queue[entry, 0], queue[entry, 1] = frontier[entry, 0], frontier[entry, 1]
    for x in range(int(pose[0]) - _SEEDS, int(pose[0]) + _SEEDS + 1):
        for y in range(int(pose[1]) - _SEEDS, int(pose[1]) + _SEEDS + 1):
            if grid[x, y] == UNSEEN and _is_seen(x, y, pose, free, furthest):
                grid[x, y], queue[count, 0], queue[count, 1], count = FRONTIER, x, y, count + 1
    entry = kept = 0
    while entry < count:
        x, y, entry = queue[entry, 0], queue[entry, 1], entry + 1
        if not _is_seen(x, y, pose, free, furthest):
            queue[kept, 0], queue[kept, 1], kept = x, y, kept + 1
            continue
        grid[x, y] = FREE
        for east, north in _NEIGHBOURS:
            if grid[x + east, y + north] == UNSEEN:
                grid[x + east, y + north] = FRONTIER
                queue[count, 0], queue[count, 1], count = x + east, y + north, count + 1
    return queue[:kept].copy()


@helper
def _middle(hits: Array, hit: int) -> tuple[float, float]:
    return (hits[hit, 0] + hits[hit, 2]) / 2, (hits[hit, 1] + hits[hit, 3]) / 2


@helper
def _between(one: float, other: float) -> float:
    return abs((one - other + math.pi) % TURN - math.pi)


@helper
def _extremes(free: Array, bearing: float, aside: float) -> tuple[float, float]:
    least, most = math.inf, 0.0
    for index in range(direction(bearing - aside), direction(bearing + aside) + 1):
        least, most = min(least, free[index % DIRECTIONS]), max(most, free[index % DIRECTIONS])
    return least, most


@helper
def _is_gone(hits: Array, hit: int, pose: Pose, free: Array, spacing: float) -> bool:
    """Beams go past a thin wall that is edge-on, but not from two sides, or from where it faced."""
    x, y = _middle(hits, hit)
    distance, bearing = (
        math.sqrt((x - pose[0]) ** 2 + (y - pose[1]) ** 2),
        math.atan2(y - pose[1], x - pose[0]),
    )
    if not free[direction(bearing) % DIRECTIONS] > distance + _BEYOND:
        return False
    aside, turned = _ASIDE / max(distance, _ASIDE), _between(bearing, hits[hit, _SEEN])
    least = _extremes(free, bearing, aside)[0]
    if not least > distance + _BEYOND:
        return False
    if max(turned, _between(pose[2], hits[hit, _HEADING])) < _SAME_BEAM:
        return True
    # Other beams may straddle a slanted wall's end: one hits further along, and the next misses.
    slant = min(_extremes(free, bearing, aside + spacing)[1] - least, _SLANT * spacing * distance)
    if not least > distance + slant:
        return False
    if math.isnan(hits[hit, _PASSED]):
        hits[hit, _PASSED] = bearing
    two_sides = _OTHER_SIDE < _between(bearing, hits[hit, _PASSED]) < math.pi - _OTHER_SIDE
    depth = hits[hit, _DEPTH]
    still_faces = turned < _SAME_SIDE * math.atan2(1, depth)
    return two_sides or (still_faces and least > distance + depth + _BEYOND)


@compiled
def renew_hits(
    hits: Array, numbers: np.ndarray, pose: Pose, free: Array, spacing: float, ranges: Array,
    ways: Array, max_range: float,
) -> Array:  # fmt: skip
    """Gives those that are left, and the new ones. `numbers` has each cell's row in them."""
    renewed, count = np.empty((len(hits) + len(ranges), HIT_COLUMNS)), 0
    for hit in range(len(hits)):
        for column in range(HIT_COLUMNS):
            renewed[count, column] = hits[hit, column]
        gone = _is_gone(renewed, count, pose, free, spacing)
        numbers[int(hits[hit, 0]), int(hits[hit, 1])] = NO_HIT if gone else count
        count += 0 if gone else 1
    last, means, cos, sin = NO_HIT, smoothed(ranges, spacing), math.cos(pose[2]), math.sin(pose[2])
    for beam in range(len(ranges)):
        if not 0 < ranges[beam] < max_range:
            continue
        x = pose[0] + means[beam] * (cos * ways[beam, 0] - sin * ways[beam, 1])
        y = pose[1] + means[beam] * (sin * ways[beam, 0] + cos * ways[beam, 1])
        if numbers[int(x), int(y)] == NO_HIT:
            renewed[count, 0], renewed[count, 1], renewed[count, 2], renewed[count, 3] = x, y, x, y
            renewed[count, _EVER_FACED], numbers[int(x), int(y)], count = False, count, count + 1
        hit = numbers[int(x), int(y)]
        if _span(renewed, hit, x, y) or hit != last:
            x, y = _middle(renewed, hit)
            renewed[hit, _SEEN] = math.atan2(y - pose[1], x - pose[0])
            renewed[hit, _DEPTH] = depth = face_depth(ranges, beam, spacing)
            renewed[hit, _EVER_FACED] = max(renewed[hit, _EVER_FACED], depth < math.inf)
        renewed[hit, _HEADING], renewed[hit, _PASSED], last = pose[2], math.nan, hit
    return renewed[:count]


@helper
def _span(hits: Array, hit: int, x: float, y: float) -> bool:
    """Move its nearer end to this point, if that makes it longer."""
    length = (hits[hit, 0] - hits[hit, 2]) ** 2 + (hits[hit, 1] - hits[hit, 3]) ** 2
    first = (hits[hit, 0] - x) ** 2 + (hits[hit, 1] - y) ** 2
    second = (hits[hit, 2] - x) ** 2 + (hits[hit, 3] - y) ** 2
    if max(first, second) > length:
        end = 2 if first > second else 0
        hits[hit, end], hits[hit, end + 1] = x, y
    return max(first, second) > length


@compiled
def hidden_ends(
    hits: Array, numbers: np.ndarray, pose: Pose, ranges: Array, ways: Array, max_range: float
) -> Array:
    """Points (K, 2) on the far part of each beam that is the first to graze a wall.

    A thin wall that has only been seen edge-on may start much nearer, between two beams.
    """
    grazing, count, cos, sin = np.empty((len(ranges), 3)), 0, math.cos(pose[2]), math.sin(pose[2])
    for beam in range(len(ranges)):
        own, before, after = ranges[beam], ranges[beam - 1], ranges[(beam + 1) % len(ranges)]
        if not 0 < own < max_range or before < own or after < own:
            continue
        east = cos * ways[beam, 0] - sin * ways[beam, 1]
        north = sin * ways[beam, 0] + cos * ways[beam, 1]
        x, y = pose[0] + own * east, pose[1] + own * north
        if _never_faced(hits, numbers, x, y) and _goes_on(hits, numbers, x, y, east, north):
            grazing[count, 0], grazing[count, 1], grazing[count, 2] = own, east, north
            count += 1
    return _far_parts(grazing[:count], pose)


@helper
def _far_parts(beams: Array, pose: Pose) -> Array:
    """A point to each cell, for `beams` (K, 3) of a range and a way."""
    points, count = np.empty((int(_FAR_PART * beams[:, 0].sum()) + 1, 2)), 0
    for beam in range(len(beams)):
        for back in range(1, int(_FAR_PART * beams[beam, 0]) + 1):
            for k in range(2):
                points[count, k] = pose[k] + (beams[beam, 0] - back) * beams[beam, 1 + k]
            count += 1
    return points[:count]


@helper
def _goes_on(
    hits: Array, numbers: np.ndarray, x: float, y: float, east: float, north: float
) -> bool:
    """Whether more such hits lie that way, as they do not behind a pole."""
    for on in range(*_BEHIND):
        for aside in (-_ASIDE, _ASIDE):
            if _never_faced(
                hits, numbers, x + on * east - aside * north, y + on * north + aside * east
            ):
                return True
    return False


@helper
def _never_faced(hits: Array, numbers: np.ndarray, x: float, y: float) -> bool:
    hit = numbers[int(x), int(y)]
    return hit != NO_HIT and not hits[hit, _EVER_FACED]


@compiled
def in_metres(hits: Array, corner: Array, cell: float) -> Array:
    """Their ends (H, 2, 2)."""
    ends = np.empty((len(hits), 2, 2))
    for hit in range(len(hits)):
        for column in range(4):
            ends[hit, column // 2, column % 2] = corner[column % 2] + cell * hits[hit, column]
    return ends


@compiled
def open_frontier(grid: np.ndarray, numbers: np.ndarray, frontier: np.ndarray) -> Array:
    """The centres (K, 2) of the cells that hits do not already shut off."""
    centres, count = np.empty((len(frontier), 2)), 0
    for entry in range(len(frontier)):
        x, y, is_open = frontier[entry, 0], frontier[entry, 1], False
        for east, north in _NEIGHBOURS:
            is_open |= grid[x + east, y + north] == FREE and numbers[x + east, y + north] == NO_HIT
        centres[count, 0], centres[count, 1] = x + 0.5, y + 0.5
        count += is_open and numbers[x, y] == NO_HIT
    return centres[:count]
