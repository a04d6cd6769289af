"""One scan: how far it shows free space in each direction, and where it hit something."""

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


class Fan(NamedTuple):
    """What follows from a lidar's angles alone."""

    order: np.ndarray  # of the beams, anticlockwise from one edge of the field
    angles: Array  # in that order, rising
    spacing: float

    @staticmethod
    def of(angles: Array) -> "Fan":
        order = np.argsort(angles % TURN, kind="stable")
        gaps = np.diff(angles[order] % TURN, append=angles[order[0]] % TURN + TURN)
        order = np.roll(order, -1 - int(gaps.argmax()))
        rising = angles[order[0]] + (angles[order] - angles[order[0]]) % TURN
        steps = np.diff(rising)
        return Fan(order, rising, float(np.median(steps[steps > 0])) if steps.any() else TURN)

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
def free_ranges(ranges: Array, angles: Array, widest_gap: float) -> Array:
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
            for index in range(direction(before), direction(angles[beam]) + 1):
                free[index % DIRECTIONS] = min(free[index % DIRECTIONS], least)
            last, before = beam, angles[beam]
    return free


@helper
def smoothed(ranges: Array, beam: int, spacing: float, cell: float) -> float:
    """The mean of the beams about this one that hit the same spot. Noise would thicken walls."""
    total, count = ranges[beam], 1
    for side in range(1, min(_SMOOTHED, beam, len(ranges) - 1 - beam) + 1):
        left, right = ranges[beam - side], ranges[beam + side]
        alike = abs(left - ranges[beam]) < cell and abs(right - ranges[beam]) < cell
        if not (alike and side * spacing * ranges[beam] < cell / 2):
            break
        total, count = total + left + right, count + 2
    return total / count


@helper
def faces_the_lidar(ranges: Array, beam: int, spacing: float, cell: float) -> bool:
    """Whether the surface that it hit goes on to one side, and is not seen nearly edge-on."""
    across = spacing * ranges[beam]
    side, faces = math.ceil(min(cell / across, len(ranges))), False
    for other in (beam - side, beam + side):
        if 0 <= other < len(ranges):
            faces |= abs(ranges[other] - ranges[beam]) < _STEEPEST * side * across
    return faces
