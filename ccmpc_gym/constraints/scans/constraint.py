"""A scan map's walls, as a constraint.

The robot keeps a *pad* from hits and from unseen cells, for what lies between beams and between
cells. Where it has less than that, it comes no nearer. So noise does not cost it its promise.
"""

import math
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ccmpc_gym.checks import Array
from ccmpc_gym.compiled import compiled, helper
from ccmpc_gym.constraints.frame import Frame
from ccmpc_gym.constraints.interface import TOUCH, Constraint
from ccmpc_gym.constraints.walls.condition import Walls
from ccmpc_gym.constraints.walls.constraint import Nearby, WallConstraint
from ccmpc_gym.constraints.walls.geometry import shortest_way
from ccmpc_gym.constraints.walls.grid import NO_GRID
from ccmpc_gym.constraints.walls.index import SegmentIndex
from ccmpc_gym.fixed import fix

_HIT_PAD, _UNSEEN_PAD = 0.6, 0.75  # cells
_PAD_BEYOND_MARGIN = 0.25  # cells, at least
_RUNGS = 4  # a pad shrinks by whole ones, so that a policy cannot wear it away
NO_LANE = np.array([0, 0, 0, math.pi])


class Unseen(NamedTuple):
    frontier: Array  # (K, 2) the centres of the unseen cells that free space leads to
    near: np.ndarray  # which of the cells about the lidar are unseen
    corner: Array  # of those
    lane: Array  # of the first scan: its place, the middle of its field, and half of that field


class ScannedWalls(Walls):
    def __init__(self, hits: Array, unseen: Unseen, cell: float) -> None:
        fix(self, segments=hits, radius=0.0, unseen=unseen, cell=cell)

    unseen: Unseen
    cell: float

    @cached_property
    def _index(self) -> SegmentIndex:  # type: ignore[override]
        return SegmentIndex(self.segments)

    def bind(self, frame: Frame) -> Constraint:
        if frame.dynamics.dim not in (2, 3):
            raise ValueError(
                f"a scan is in 2D, but the robot's position is in {frame.dynamics.dim}D"
            )
        solid = _ScanConstraint(frame, self, 0.0)
        return _ScanConstraint(frame, self, frame.margin, solid) if frame.margin else solid


_NO_INDEX = SegmentIndex(np.empty((0, 2, 2)))


class _ScanConstraint(WallConstraint):
    """It holds no reference to the `ScannedWalls`, so that both go when the user drops those."""

    def __init__(
        self, frame: Frame, walls: ScannedWalls, margin: float, core: Constraint | None = None
    ) -> None:
        pad = max(_HIT_PAD * walls.cell - margin, _PAD_BEYOND_MARGIN * walls.cell)
        furthest = max(margin + pad, _UNSEEN_PAD * walls.cell)
        super().__init__(frame, _NO_INDEX, NO_GRID, frame.body.radii + furthest, core)
        self._few, self._body = None, frame.body.radii
        self._given: Any = walls.segments, *walls.unseen, walls.cell, margin, pad

    def _nearby(self, robot: int, centres: Array, box: Array) -> Nearby:
        return _select(np.ascontiguousarray(centres), self._body, box, *self._given)


@compiled
def _select(
    centres: Array, radii: Array, box: Array, hits: Array, frontier: Array, near: np.ndarray,
    corner: Array, lane: Array, cell: float, margin: float, pad: float,
) -> Nearby:  # fmt: skip
    """The hits in `box`, and then unseen cells: those of the frontier, and those round the body."""
    walls, count = np.empty((len(hits) + len(frontier) + near.size, 2, 2)), 0
    for hit in range(len(hits)):
        x, y = hits[hit, 0, 0], hits[hit, 0, 1]
        count = _add(walls, count, box, cell, x, y, hits[hit, 1, 0], hits[hit, 1, 1])
    first_unseen, ring = count, radii.max() + 2 * cell
    for entry in range(len(frontier)):
        x, y = frontier[entry, 0], frontier[entry, 1]
        count = _add(walls, count, box, cell, x, y, x, y)
    low, high = _extent(centres, 0, corner, ring, cell), _extent(centres, 1, corner, ring, cell)
    for column in range(max(low[0], 0), min(low[1], near.shape[0])):
        for row in range(max(high[0], 0), min(high[1], near.shape[1])):
            if near[column, row]:
                x, y = corner[0] + cell * (column + 0.5), corner[1] + cell * (row + 0.5)
                count = _add(walls, count, box, cell, x, y, x, y)

    keep = np.empty((len(radii), count))
    for sphere, wall in np.ndindex(keep.shape):
        centre, radius = (centres[sphere, 0], centres[sphere, 1], 0.0), radii[sphere]
        ends = (
            (walls[wall, 0, 0], walls[wall, 0, 1], 0.0),
            (walls[wall, 1, 0], walls[wall, 1, 1], 0.0),
        )
        least, extra = (
            (radius + margin, pad) if wall < first_unseen else (radius, _UNSEEN_PAD * cell)
        )
        room = math.inf
        if max(abs(ends[0][0] - centre[0]), abs(ends[0][1] - centre[1])) < least + extra + cell:
            room = shortest_way(ends, centre, centre)[0] - least - 2 * TOUCH
        keep[sphere, wall] = least + extra * min(
            max(np.floor(_RUNGS * room / extra), 0) / _RUNGS, 1
        )
        if wall >= first_unseen and (room < 0 or _in_lane(ends[0], centre, lane, least + extra)):
            keep[sphere, wall] = -math.inf
    return walls[:count], keep


@helper
def _add(
    walls: Array, count: int, box: Array, cell: float, x: float, y: float, to_x: float, to_y: float
) -> int:
    walls[count, 0, 0], walls[count, 0, 1], walls[count, 1, 0], walls[count, 1, 1] = (
        x,
        y,
        to_x,
        to_y,
    )
    return count + (
        box[0, 0] - cell < x < box[1, 0] + cell and box[0, 1] - cell < y < box[1, 1] + cell
    )


@helper
def _extent(centres: Array, axis: int, corner: Array, ring: float, cell: float) -> tuple[int, int]:
    """The cells along `axis` that are within `ring` of the centres."""
    low, high = centres[:, axis].min() - ring, centres[:, axis].max() + ring
    return int((low - corner[axis]) / cell), int((high - corner[axis]) / cell) + 1


@helper
def _in_lane(point: Any, centre: Any, lane: Array, half_width: float) -> bool:
    """A narrow field leaves blind corners ahead of where the robot was put down. If they counted,
    it could never set off."""
    if (
        lane[3] > 0.8 * math.pi
        or abs(point[0] - lane[0]) + abs(point[1] - lane[1]) > 20 * half_width
    ):
        return False
    east, north = math.cos(lane[2]), math.sin(lane[2])
    ahead = east * (point[0] - centre[0]) + north * (point[1] - centre[1]) > 0
    along = east * (point[0] - lane[0]) + north * (point[1] - lane[1])
    aside = east * (point[1] - lane[1]) - north * (point[0] - lane[0])
    return (
        ahead and abs(aside) < half_width and -half_width < along < half_width / math.tan(lane[3])
    )
