"""One scan: how far it shows free space in each direction, and where it hit something.

Ranges are in the map's cells.
"""

import math
from typing import NamedTuple

import numpy as np

from ccmpc_gym.checks import Array
from ccmpc_gym.compiled import compiled, helper

DIRECTIONS = 4096  # round the circle
WIDEST_SPACING = math.radians(30)
TURN = 2 * math.pi
_BRIDGED = 4.5, math.radians(5), math.radians(15)  # invalid beams: in spacings, at least, at most
_SMOOTHED = 4  # beams on each side, at most
_STEEPEST = 5.0  # a surface faces the lidar if its range changes by less than this across
_NOISE = 0.6  # between two beams on one surface


class Fan(NamedTuple):
    """What follows from a lidar's angles alone."""

    order: np.ndarray  # of the beams, anticlockwise from one edge of the field
    angles: Array  # in that order, rising
    ways: Array  # (K, 2) as unit vectors
    spacing: float

    @staticmethod
    def of(angles: Array) -> "Fan":
        order = np.argsort(angles % TURN, kind="stable")
        gaps = np.diff(angles[order] % TURN, append=angles[order[0]] % TURN + TURN)
        order = np.roll(order, -1 - int(gaps.argmax()))
        rising = angles[order[0]] + (angles[order] - angles[order[0]]) % TURN
        steps = np.diff(rising)
        ways = np.column_stack([np.cos(rising), np.sin(rising)])
        return Fan(order, rising, ways, float(np.median(steps[steps > 0])) if steps.any() else TURN)

    @property
    def widest_gap(self) -> float:
        """Between two beams, for what lies between them to count as seen."""
        return max(
            min(max(_BRIDGED[0] * self.spacing, _BRIDGED[1]), _BRIDGED[2]), 1.5 * self.spacing
        )


@helper
def direction(angle: float) -> int:
    return math.floor(angle * (DIRECTIONS / TURN))


@compiled
def in_cells(ranges: Array, order: np.ndarray, least: float, most: float, cell: float) -> Array:
    """In that `order`, with NaN for a beam that says nothing, and 0 for one that is blocked."""
    result = np.empty(len(order))
    for beam in range(len(order)):
        metres = ranges[order[beam]]
        result[beam] = min(metres, most) / cell if metres > least else math.nan
        result[beam] = 0.0 if metres == -math.inf else result[beam]
    return result


@compiled
def free_ranges(ranges: Array, angles: Array, heading: float, widest_gap: float) -> Array:
    """For each direction, the shorter of the valid beams on its two sides; NaN is not valid."""
    free, last = np.full(DIRECTIONS, math.inf), -1
    for beam in range(len(ranges)):
        last = last if math.isnan(ranges[beam]) else beam
    if last < 0:
        return np.zeros(DIRECTIONS)
    before = angles[last] - TURN
    for beam in range(len(ranges)):
        if not math.isnan(ranges[beam]):
            least = min(ranges[beam], ranges[last]) * (angles[beam] - before <= widest_gap)
            for index in range(direction(heading + before), direction(heading + angles[beam]) + 1):
                free[index % DIRECTIONS] = min(free[index % DIRECTIONS], least)
            last, before = beam, angles[beam]
    return free


@helper
def smoothed(ranges: Array, spacing: float) -> Array:
    """Each as the mean of the beams that hit the same cell. Noise would thicken walls."""
    means = np.empty(len(ranges))
    for beam in range(len(ranges)):
        own = total = ranges[beam]
        side, most = 1, min(_SMOOTHED, beam, len(ranges) - 1 - beam)
        while side <= most and side * spacing * own < 0.5:
            left, right = ranges[beam - side], ranges[beam + side]
            if not (abs(left - own) < 1 and abs(right - own) < 1):
                break
            total, side = total + left + right, side + 1
        means[beam] = total / (2 * side - 1)
    return means


@helper
def face_depth(ranges: Array, beam: int, spacing: float) -> float:
    """How much the range changes across a cell of the surface that it hit; inf if edge-on.

    What seems to be that surface may be another wall, close behind a thin one.
    """
    own, steepest = ranges[beam], _STEEPEST * spacing * ranges[beam]
    side, depth = math.ceil(min(1 / (spacing * own), len(ranges))), -1.0
    for way in (-1, 1):
        if 0 <= beam + way * side < len(ranges):
            change, jump = abs(ranges[beam + way * side] - own), abs(ranges[beam + way] - own)
            if change < side * steepest and jump < max(steepest, _NOISE):
                depth = max(depth, change)
    return depth if depth >= 0 else math.inf
