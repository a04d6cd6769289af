"""One lidar scan: how far it shows free space in each direction, and what its beams hit.

Lengths are in cells of the map, and angles in radians.
"""

import math
from typing import NamedTuple

import numpy as np

from ccmpc_gym.checks import Array, Integers
from ccmpc_gym.compiled import compiled, helper

TURN = 2 * math.pi
SECTORS = 4096  # into which the circle round the lidar is cut

# A gap of invalid beams counts as seen if it is no wider than this many spacings, within limits.
_GAP_SPACINGS = 4.5
_MIN_GAP = math.radians(5)
_MAX_GAP = math.radians(15)

_MAX_AVERAGED = 4  # beams on each side whose ranges are averaged with a beam's own
_MAX_SLOPE = 5.0  # a surface faces the lidar if its range changes by less than this in a cell
_RANGE_NOISE = 0.6  # cells, between two neighbouring beams on one surface


class Fan(NamedTuple):
    """Holds what follows from the angles of a lidar's K beams alone."""

    order: Integers  # (K,) sorts the beams anticlockwise, from one edge of the field of view
    angles: Array  # (K,) in that order, and rising
    directions: Array  # (K, 2) those angles as unit vectors
    spacing: float  # the median angle between neighbours
    widest_gap: float  # between two valid beams, for the space between them to count as seen


class Scan(NamedTuple):
    """Holds one scan, with its K beams in the order of their `Fan`."""

    x: float  # the lidar's position, from the corner of the map's grid
    y: float
    heading: float
    cos: float  # of the heading
    sin: float
    ranges: Array  # (K,) NaN for a beam that says nothing, and 0 for one that is blocked
    no_return: float  # a range from here on hit nothing
    directions: Array  # (K, 2) as in the fan
    spacing: float  # likewise
    free: Array  # (SECTORS,) how far each sector is seen to be free


def fan_of(angles: Array) -> Fan:
    """Return the fan of beams at these `angles` (K,), which may be in any order."""
    wrapped = angles % TURN
    order = wrapped.argsort(kind="stable")
    gaps = np.diff(wrapped[order], append=wrapped.min() + TURN)
    order = np.roll(order, -1 - gaps.argmax())  # the field of view starts after the widest gap
    first = angles[order[0]]
    rising = first + (angles[order] - first) % TURN
    steps = np.diff(rising)
    spacing = float(np.median(steps[steps > 0])) if steps.any() else TURN
    widest_gap = max(min(max(_GAP_SPACINGS * spacing, _MIN_GAP), _MAX_GAP), 1.5 * spacing)
    directions = np.column_stack([np.cos(rising), np.sin(rising)])
    return Fan(order, rising, directions, spacing, widest_gap)


@compiled
def ranges_in_cells(
    ranges: Array, order: Integers, min_range: float, max_range: float, cell: float
) -> Array:
    """Return the ranges (K,) of a `Scan`. The arguments but the fan's `order` are in metres."""
    result = np.full(len(order), math.nan)
    for beam in range(len(order)):
        metres = ranges[order[beam]]
        if metres > min_range:
            result[beam] = min(metres, max_range) / cell
        elif metres == -math.inf:
            result[beam] = 0.0
    return result


@helper
def sector(angle: float) -> int:
    """Return the index of the sector that holds `angle`, before it is wrapped to `SECTORS`."""
    return math.floor(angle * (SECTORS / TURN))


@compiled
def free_ranges(ranges: Array, angles: Array, heading: float, widest_gap: float) -> Array:
    """Return how far each sector (SECTORS,) is free: the shorter of the valid beams beside it.

    `ranges` and `heading` are those of a `Scan`, and `angles` and `widest_gap` those of its `Fan`.
    """
    previous = len(ranges) - 1  # the circle closes, so the last valid beam comes before the first
    while math.isnan(ranges[previous]):
        if previous == 0:
            return np.zeros(SECTORS)
        previous -= 1
    previous_angle = angles[previous] - TURN
    free = np.full(SECTORS, math.inf)
    for beam, angle in enumerate(angles):
        if math.isnan(ranges[beam]):
            continue
        seen = min(ranges[beam], ranges[previous]) if angle - previous_angle <= widest_gap else 0.0
        for index in range(sector(heading + previous_angle), sector(heading + angle) + 1):
            free[index % SECTORS] = min(free[index % SECTORS], seen)
        previous = beam
        previous_angle = angle
    return free


@helper
def beam_direction(scan: Scan, beam: int) -> tuple[float, float]:
    """Return the unit vector along one beam, in the map's frame."""
    forward = scan.directions[beam, 0]
    left = scan.directions[beam, 1]
    return scan.cos * forward - scan.sin * left, scan.sin * forward + scan.cos * left


@helper
def smoothed(ranges: Array, spacing: float) -> Array:
    """Return each range as the mean of those that hit the same cell. Noise would thicken walls."""
    means = np.empty(len(ranges))
    for beam, centre in enumerate(ranges):
        total = centre
        count = 1
        for side in range(1, min(_MAX_AVERAGED, beam, len(ranges) - 1 - beam) + 1):
            before = ranges[beam - side]
            after = ranges[beam + side]
            in_cell = side * spacing * centre < 0.5
            if not (in_cell and abs(before - centre) < 1 and abs(after - centre) < 1):
                break
            total = total + before + after
            count += 2
        means[beam] = total / count
    return means


@helper
def face_depth(ranges: Array, spacing: float, beam: int) -> float:
    """Return how much the range changes across a cell of the surface that this beam hit.

    That is infinite if the surface is edge-on. What seems to be the same surface may be another
    wall, close behind a thin one.
    """
    centre = ranges[beam]
    max_jump = _MAX_SLOPE * spacing * centre  # from one beam to the next
    beams_in_cell = math.ceil(min(1 / (spacing * centre), len(ranges)))
    depth = 0.0
    faces_lidar = False
    for side in (-1, 1):
        other = beam + side * beams_in_cell
        if 0 <= other < len(ranges):
            change = abs(ranges[other] - centre)
            jump = abs(ranges[beam + side] - centre)
            if change < beams_in_cell * max_jump and jump < max(max_jump, _RANGE_NOISE):
                depth = max(depth, change)
                faces_lidar = True
    return depth if faces_lidar else math.inf
