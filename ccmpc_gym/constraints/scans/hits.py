"""The kernels that remember what a lidar hit, and forget what its beams have since gone through.

A *hit* is a short segment that spans the returns in one cell of a scan map's grid. Lengths are in
cells, from the grid's corner. The kernels share these arguments:

    hits          (H,) records of the type `HIT`
    hit_indices   the index of the hit in each cell of the grid, or `NO_HIT`
"""

import math
from typing import Any

import numpy as np

from ccmpc_gym.checks import Array, Integers
from ccmpc_gym.compiled import compiled, helper
from ccmpc_gym.constraints.scans.beams import (
    SECTORS,
    TURN,
    Scan,
    beam_direction,
    face_depth,
    sector,
    smoothed,
)

_FIELDS = (
    "x0",  # one end
    "y0",
    "x1",  # the other end
    "y1",
    "bearing",  # from the lidar, when it was last seen
    "heading",  # the lidar's, at that time
    "depth",  # its `face_depth`, at that time
    "ever_faced",  # 1 if it has ever faced the lidar, else 0
    "passed_from",  # the bearing at which beams first went past it since then, or NaN
)
HIT = np.dtype((np.record, [(name, float) for name in _FIELDS]))
Hit = Any  # one record of that type
Hits = np.ndarray  # an array of them
NO_HIT = -1

_BEYOND = 1.5  # cells that beams must go past a hit, for it to be forgotten
_ASIDE = 0.5  # cells on each side of it, across which they must do so
_SAME_BEAM = 1e-4  # radians; if the bearing and the heading change by less, the beams are the same
_SAME_SIDE = 0.6  # of the turn after which a face would be edge-on; until then it faces the lidar
_OTHER_SIDE = math.radians(10)  # between two bearings that count as two sides
_MAX_SLANT = 12.0  # along a wall for each unit across the beams; it is then 5 degrees off them
_FIRST_BEHIND = 2  # more of an edge-on wall is sought from this many cells behind a hit,
_LAST_BEHIND = 8  # up to this many
_FAR_PART = 2 / 3  # of a beam; enough for a wall that is 1.5 spacings off the line of sight


@compiled
def renew(hits: Hits, hit_indices: Integers, scan: Scan) -> Hits:
    """Return the hits that the scan leaves standing and those that it adds, and index them."""
    renewed = np.empty(len(hits) + len(scan.ranges), HIT)
    count = 0
    for hit in hits:
        cell = int(hit.x0), int(hit.y0)
        dx, dy = _offset(hit, scan)
        if _is_gone(hit, dx, dy, scan.heading, scan.free, scan.spacing):
            hit_indices[cell] = NO_HIT
        else:
            hit_indices[cell] = count
            renewed[count] = hit
            count += 1

    means = smoothed(scan.ranges, scan.spacing)
    previous_index = NO_HIT
    for beam, length in enumerate(scan.ranges):
        if not 0 < length < scan.no_return:
            continue
        dx, dy = beam_direction(scan, beam)
        x = scan.x + means[beam] * dx
        y = scan.y + means[beam] * dy
        cell = int(x), int(y)
        if hit_indices[cell] == NO_HIT:
            hit = renewed[count]
            hit.x0 = hit.x1 = x
            hit.y0 = hit.y1 = y
            hit.ever_faced = 0.0
            hit_indices[cell] = count
            count += 1
        index = hit_indices[cell]
        hit = renewed[index]
        if _stretch(hit, x, y) or index != previous_index:
            dx, dy = _offset(hit, scan)
            hit.bearing = math.atan2(dy, dx)
            hit.depth = face_depth(scan.ranges, scan.spacing, beam)
            if hit.depth < math.inf:
                hit.ever_faced = 1.0
        hit.heading = scan.heading
        hit.passed_from = math.nan
        previous_index = index
    return renewed[:count]


@helper
def _is_gone(hit: Hit, dx: float, dy: float, heading: float, free: Array, spacing: float) -> bool:
    """Return whether the beams show that nothing is there, and note on the hit if they go past it.

    Beams go past a thin wall that is edge-on, but not from two sides, or from a side that it faced.
    (dx, dy) is the hit's `_offset`, and the last three arguments are fields of the `Scan`.
    """
    distance = math.sqrt(dx**2 + dy**2)
    bearing = math.atan2(dy, dx)
    if not free[sector(bearing) % SECTORS] > distance + _BEYOND:
        return False
    half_angle = _ASIDE / max(distance, _ASIDE)
    shortest, _ = _free_extremes(free, bearing, half_angle)
    if not shortest > distance + _BEYOND:
        return False
    turned = _angle_between(bearing, hit.bearing)
    if max(turned, _angle_between(heading, hit.heading)) < _SAME_BEAM:
        return True

    # Other beams may straddle a slanted wall's end: one hits further along, and the next misses.
    _, longest = _free_extremes(free, bearing, half_angle + spacing)
    slant = min(longest - shortest, _MAX_SLANT * spacing * distance)
    if not shortest > distance + slant:
        return False

    if math.isnan(hit.passed_from):
        hit.passed_from = bearing
    from_two_sides = _OTHER_SIDE < _angle_between(bearing, hit.passed_from) < math.pi - _OTHER_SIDE
    still_faces = turned < _SAME_SIDE * math.atan2(1, hit.depth)
    return from_two_sides or (still_faces and shortest > distance + hit.depth + _BEYOND)


@helper
def _offset(hit: Hit, scan: Scan) -> tuple[float, float]:
    """Return the vector from the lidar to the middle of the hit."""
    return (hit.x0 + hit.x1) / 2 - scan.x, (hit.y0 + hit.y1) / 2 - scan.y


@helper
def _angle_between(first: float, second: float) -> float:
    return abs((first - second + math.pi) % TURN - math.pi)


@helper
def _free_extremes(free: Array, bearing: float, half_angle: float) -> tuple[float, float]:
    """Return the shortest and the longest free range within `half_angle` of `bearing`."""
    shortest = math.inf
    longest = 0.0
    for index in range(sector(bearing - half_angle), sector(bearing + half_angle) + 1):
        shortest = min(shortest, free[index % SECTORS])
        longest = max(longest, free[index % SECTORS])
    return shortest, longest


@helper
def _stretch(hit: Hit, x: float, y: float) -> bool:
    """Move the hit's nearer end to this point if that makes it longer, and return if it did."""
    to_start = (hit.x0 - x) ** 2 + (hit.y0 - y) ** 2
    to_end = (hit.x1 - x) ** 2 + (hit.y1 - y) ** 2
    if max(to_start, to_end) <= (hit.x0 - hit.x1) ** 2 + (hit.y0 - hit.y1) ** 2:
        return False
    if to_start > to_end:
        hit.x1 = x
        hit.y1 = y
    else:
        hit.x0 = x
        hit.y0 = y
    return True


@compiled
def hidden_ends(hits: Hits, hit_indices: Integers, scan: Scan) -> Array:
    """Return points (K, 2), a cell apart, on the far part of each beam that first grazes a wall.

    A thin wall that has only been seen edge-on may start much nearer, between two beams.
    """
    ranges = scan.ranges
    grazing = []
    count = 0
    for beam, length in enumerate(ranges):
        neighbour_is_nearer = ranges[beam - 1] < length or ranges[(beam + 1) % len(ranges)] < length
        if neighbour_is_nearer or not 0 < length < scan.no_return:
            continue
        dx, dy = beam_direction(scan, beam)
        if _starts_edge_on_wall(
            hits, hit_indices, scan.x + length * dx, scan.y + length * dy, dx, dy
        ):
            grazing.append((length, dx, dy))
            count += int(_FAR_PART * length)

    points = np.empty((count, 2))
    index = 0
    for length, dx, dy in grazing:
        for back in range(1, int(_FAR_PART * length) + 1):
            points[index, 0] = scan.x + (length - back) * dx
            points[index, 1] = scan.y + (length - back) * dy
            index += 1
    return points


@helper
def _starts_edge_on_wall(
    hits: Hits, hit_indices: Integers, x: float, y: float, dx: float, dy: float
) -> bool:
    """Return whether a hit here never faced the lidar, and more of those lie along (dx, dy).

    A pole never faces the lidar either, but has no hits behind it.
    """
    if _never_faced(hits, hit_indices, x, y):
        for behind in range(_FIRST_BEHIND, _LAST_BEHIND + 1):
            for aside in (-_ASIDE, _ASIDE):
                if _never_faced(
                    hits, hit_indices, x + behind * dx - aside * dy, y + behind * dy + aside * dx
                ):
                    return True
    return False


@helper
def _never_faced(hits: Hits, hit_indices: Integers, x: float, y: float) -> bool:
    index = hit_indices[int(x), int(y)]
    return index != NO_HIT and not hits[index].ever_faced


@compiled
def segments_of(hits: Hits, corner: Array, cell: float) -> Array:
    """Return the hits' ends (H, 2, 2) in metres, given the grid's `corner` (2,) and `cell` side."""
    segments = np.empty((len(hits), 2, 2))
    for index, hit in enumerate(hits):
        for end, (x, y) in enumerate(((hit.x0, hit.y0), (hit.x1, hit.y1))):
            segments[index, end, 0] = corner[0] + cell * x
            segments[index, end, 1] = corner[1] + cell * y
    return segments


def shifted(hits: Hits, shift: Integers, size: int) -> Hits:
    """Return the hits that stay on a grid of `size` cells a side, if it moves by `shift` (2,)."""
    table = hits.view(float).reshape(-1, len(_FIELDS)).copy()
    ends = table[:, :4]
    ends -= np.tile(shift, 2)
    return table[((ends >= 0) & (ends < size)).all(axis=1)].view(HIT).ravel()
