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
from ccmpc_gym.constraints.interface import TOUCH, Constraint, Nearest
from ccmpc_gym.constraints.layout import PlanLayout
from ccmpc_gym.constraints.walls.condition import Walls
from ccmpc_gym.constraints.walls.constraint import Nearby, WallConstraint, nearest_walls
from ccmpc_gym.constraints.walls.geometry import shortest_way
from ccmpc_gym.constraints.walls.grid import NO_GRID
from ccmpc_gym.constraints.walls.index import SegmentIndex
from ccmpc_gym.fixed import fix

_HIT_PAD, _UNSEEN_PAD = 0.6, 0.75  # cells
_PAD_BEYOND_MARGIN = 0.25  # cells, at least
_RUNGS = 4  # a pad shrinks by whole ones, so that a policy cannot wear it away

Lane = tuple[float, float, float, float, float]


class Unseen(NamedTuple):
    frontier: Array  # (K, 2) unseen cells that free space leads to, and where thin walls may end
    near: np.ndarray  # which of the cells about the lidar are unseen
    corner: Array  # of those
    lane: Lane  # of the first scan: its place, its field's middle direction, and cot(field / 2)


class ScannedWalls(Walls):
    unseen: Unseen
    cell: float

    def __init__(self, hits: Array, unseen: Unseen, cell: float) -> None:
        fix(self, segments=hits, radius=0.0, unseen=unseen, cell=cell)

    @cached_property
    def _index(self) -> SegmentIndex:  # type: ignore[override]
        return SegmentIndex(self.segments)

    def bind(self, layout: PlanLayout) -> Constraint:
        if layout.dynamics.dim not in (2, 3):
            raise ValueError(
                f"a scan is in 2D, but the robot's position is in {layout.dynamics.dim}D"
            )
        solid = _ScanConstraint(layout, self, 0.0)
        return _ScanConstraint(layout, self, layout.margin, solid) if layout.margin else solid


_NO_INDEX = SegmentIndex(np.empty((0, 2, 2)))


class _ScanConstraint(WallConstraint):
    """It holds no reference to the `ScannedWalls`, so that both go when the user drops those."""

    def __init__(
        self, layout: PlanLayout, walls: ScannedWalls, margin: float, core: Constraint | None = None
    ) -> None:
        pad = max(_HIT_PAD * walls.cell - margin, _PAD_BEYOND_MARGIN * walls.cell)
        furthest = max(margin + pad, _UNSEEN_PAD * walls.cell)
        super().__init__(layout, _NO_INDEX, NO_GRID, layout.body.radii + furthest, core)
        self._few, self._body, self._selected = None, layout.body.radii, dict[bytes, Nearby]()
        self._given: Any = walls.segments, *walls.unseen, walls.cell, margin, pad

    def _nearby(self, robot: int, centres: Array, box: Array) -> Nearby:
        if (key := centres.tobytes()) not in self._selected:
            self._selected = {key: _select(centres.copy(), self._body, *self._given)}
        return self._selected[key]

    def nearest(self, steps: np.ndarray, states: Array, centres: Array) -> list[Nearest]:
        """Of the hits, and of what is unseen."""
        (walls, keep), hits, each = self._nearby(0, centres[0], centres), len(self._given[0]), []
        bare = np.where(keep < 0, keep, self._body[:, None])
        if hits:
            each.append(Nearest(*nearest_walls(centres, walls[:hits], bare[:, :hits]), hits))
        if (bare[:, hits:] >= 0).any():
            gaps, found, places = nearest_walls(centres, walls[hits:], bare[:, hits:])
            each.append(Nearest(gaps, np.full_like(found, -1), places, 0))
        return each


@compiled
def _select(
    centres: Array, radii: Array, hits: Array, frontier: Array, near: np.ndarray,
    corner: Array, lane: Lane, cell: float, margin: float, pad: float,
) -> Nearby:  # fmt: skip
    """The hits, and then unseen cells: those of the frontier, and those round the body.

    An unseen cell that lies inside the body is left out, by a negative distance to keep.
    """
    ring, first_unseen, count = radii.max() + 2 * cell, len(hits), len(hits) + len(frontier)
    across, up = _extent(centres, 0, corner, ring, cell), _extent(centres, 1, corner, ring, cell)
    most = min((across[1] - across[0]) * (up[1] - up[0]), near.size)
    walls = np.empty((count + most, 2, 2))
    for wall in range(first_unseen):
        for k in range(2):
            walls[wall, 0, k], walls[wall, 1, k] = hits[wall, 0, k], hits[wall, 1, k]
    for wall in range(first_unseen, count):
        for k in range(2):
            walls[wall, 0, k] = walls[wall, 1, k] = frontier[wall - first_unseen, k]
    for column in range(max(across[0], 0), min(across[1], near.shape[0])):
        for row in range(max(up[0], 0), min(up[1], near.shape[1])):
            walls[count, 0, 0] = walls[count, 1, 0] = corner[0] + cell * (column + 0.5)
            walls[count, 0, 1] = walls[count, 1, 1] = corner[1] + cell * (row + 0.5)
            count += 1 if near[column, row] else 0

    keep = np.empty((len(radii), count))
    for sphere in range(len(radii)):
        centre = centres[sphere, 0], centres[sphere, 1], 0.0
        for wall in range(count):
            unseen, end = wall >= first_unseen, (walls[wall, 0, 0], walls[wall, 0, 1], 0.0)
            least = radii[sphere] + (0.0 if unseen else margin)
            extra = _UNSEEN_PAD * cell if unseen else pad
            keep[sphere, wall] = least + extra
            if max(abs(end[0] - centre[0]), abs(end[1] - centre[1])) < least + extra + cell:
                other = walls[wall, 1, 0], walls[wall, 1, 1], 0.0
                room = shortest_way((end, other), centre, centre)[0] - least - 2 * TOUCH
                rungs = min(max(math.floor(_RUNGS * room / extra), 0), _RUNGS)
                keep[sphere, wall] = -1.0 if unseen and room < 0 else least + extra * rungs / _RUNGS
            if unseen and _in_lane(end, centre, lane, least + extra):
                keep[sphere, wall] = -1.0
    return walls[:count], keep


@helper
def _extent(centres: Array, axis: int, corner: Array, ring: float, cell: float) -> tuple[int, int]:
    """The cells along `axis` that are within `ring` of the centres."""
    low, high = centres[:, axis].min() - ring, centres[:, axis].max() + ring
    return int((low - corner[axis]) / cell), int((high - corner[axis]) / cell) + 1


@helper
def _in_lane(point: Any, centre: Any, lane: Lane, half_width: float) -> bool:
    """A narrow field leaves blind corners ahead of where the robot was put down. If they counted,
    it could never set off."""
    east, north = lane[2], lane[3]
    ahead = east * (point[0] - centre[0]) + north * (point[1] - centre[1]) > 0
    along = east * (point[0] - lane[0]) + north * (point[1] - lane[1])
    aside = east * (point[1] - lane[1]) - north * (point[0] - lane[0])
    return (
        ahead and abs(aside) < half_width and -half_width < along < half_width * max(lane[4], 0.0)
    )
