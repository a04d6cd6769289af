"""The constraint that one filter makes of some walls."""

import copy
from collections.abc import Iterator
from enum import Enum, auto

import numpy as np

from ccmpc_gym.checks import Array, Integers, Mask
from ccmpc_gym.constraints.interface import (
    ROUNDING,
    TOUCH,
    Constraint,
    Nearest,
    Priority,
    Rows,
    empty_rows,
)
from ccmpc_gym.constraints.layout import PlanLayout
from ccmpc_gym.constraints.walls import loops
from ccmpc_gym.constraints.walls.grid import Grid
from ccmpc_gym.constraints.walls.index import Region, SegmentIndex
from ccmpc_gym.constraints.walls.loops import IGNORED
from ccmpc_gym.robots.motion import Motion

_ALL_PLANS = slice(None)
_BACKOFF = 1e-3  # of the robot's length; rows ask for this much more than the check does
_MAX_PLANES = {2: 6, 3: 8}  # for each stage and sphere, by the walls' dimension

NearbyWalls = tuple[Array, Array]  # walls (M, 2, d), and the clearances (S, M or 1) from them


class _Part(Enum):
    """Selects walls by whether the robot starts inside them."""

    ALL = auto()
    CLEAR = auto()  # its rows also keep the robot from going deeper into the others
    ENTERED = auto()


class WallConstraint(Constraint):
    """Keeps the centres of the body's spheres away from the walls' centre lines.

    Args:
        layout: the robot and the shape of its plans.
        index: the walls.
        grid: the solid cells behind them, or `NO_GRID`.
        clearances: (S,) the metres that each sphere's centre must keep.
        solid: the same walls with no margin, if `clearances` include one. This constraint is then
            that margin, and gives way stage by stage.
    """

    cause = "wall"
    on_spheres = True

    def __init__(
        self,
        layout: PlanLayout,
        index: SegmentIndex,
        grid: Grid,
        clearances: Array,
        solid: Constraint | None = None,
    ) -> None:
        is_margin = solid is not None
        self.priority = Priority.MARGIN if is_margin else Priority.SOLID
        self.slack_count = layout.horizon if is_margin else 1
        self.needs_stop = layout.stop is not None
        self._index = index
        self._grid = grid
        self._clearances = clearances[:, None]
        self._solid = solid
        self._horizon = layout.horizon
        self._backoff = _BACKOFF * layout.length
        self._part = _Part.ALL
        self._shared_walls = index.few  # None if each plan needs walls of its own
        self._fetched: dict[int, Region] = {}  # the last one of each robot

    def check(self, robots: Integers, motion: Motion, candidates: Mask) -> Mask:
        knots, padding = motion
        safe = candidates.copy()
        for plans, (walls, clearances) in self._walls_by_plan(robots, motion):
            if self._part is _Part.CLEAR:
                entered = _starting_gaps(knots[plans], walls) < clearances + TOUCH
                clearances = np.where(entered, IGNORED, clearances)
            loops.check(knots[plans], padding[plans], walls, clearances, safe[plans])
        # Deep inside a block of solid cells, its outline is too far off to be touched.
        for plan, _ in self._grid.starts_in_cells(knots):
            safe[plan] = candidates[plan] and self._part is _Part.CLEAR
        return safe

    def linearise(self, robots: Integers, motion: Motion) -> Rows:
        knots, padding = motion
        planes = _MAX_PLANES[self._index.dim]
        capacity = 3 * planes * (knots.shape[1] // 2) * len(self._clearances)
        rows = empty_rows(len(robots), capacity, self._index.dim)
        for plans, (walls, clearances) in self._walls_by_plan(robots, motion):
            if self._part is not _Part.ALL:
                gaps = _starting_gaps(knots[plans], walls) - 2 * TOUCH
                if self._part is _Part.ENTERED:
                    clearances = np.where(gaps < clearances, clearances, IGNORED)
                else:
                    clearances = np.minimum(gaps, clearances)
            plan_rows = rows if plans is _ALL_PLANS else Rows._make(part[plans] for part in rows)
            loops.linearise(
                knots[plans], padding[plans], walls, clearances, planes, self._backoff, plan_rows
            )
        for plan, sphere in self._grid.starts_in_cells(knots):
            rows.counts[plan] = 0  # from inside a cell, its walls' planes would keep the robot in
            if self._part is not _Part.CLEAR:
                self._lead_out_of_cell(rows, plan, sphere, knots[plan])
        return rows

    def without_margin(self) -> Constraint | None:
        return self._solid

    def starts_inside(self, robots: Integers, motion: Motion) -> Mask:
        if self._solid:
            return self._solid.starts_inside(robots, motion)
        standing = motion.knots[:, :1].repeat(3, axis=1)
        return ~self.check(robots, Motion(standing, 0 * standing), np.ones(len(robots), bool))

    def split_for_escape(self, robots: Integers, motion: Motion) -> list[Constraint]:
        if self._solid:
            return [self._only(_Part.CLEAR, Priority.FIRM, self._horizon)]
        return [
            self._only(_Part.CLEAR, Priority.SOLID, 1),
            self._only(_Part.ENTERED, Priority.MARGIN, self._horizon),
        ]

    def nearest(self, steps: Integers, states: Array, centres: Array) -> list[Nearest]:
        index = self._index
        if not len(index.segments):
            return []
        clearance = self._clearances.max()
        points = centres.reshape(-1, centres.shape[2])[:, : index.dim]
        reach = np.linalg.norm(index.nearest_point(points[0]) - points[0]) + clearance
        nearby = index.indices_within(np.array([points.min(0) - reach, points.max(0) + reach]))
        gaps, walls, places = nearest_walls(centres, index.segments[nearby], self._clearances)
        # For a line that ends in a solid cell, the distance to the outline is a depth.
        for line in {line for line, _ in self._grid.starts_in_cells(centres[1:, None].copy())}:
            gaps[line] = -gaps[line] - 2 * clearance
        return [Nearest(gaps, nearby[walls], places, len(index.segments))]

    def _only(self, part: _Part, priority: Priority, slack_count: int) -> Constraint:
        other = copy.copy(self)
        vars(other).update(
            _part=part, _shared_walls=None, priority=priority, slack_count=slack_count
        )
        return other

    def _walls_by_plan(
        self, robots: Integers, motion: Motion
    ) -> Iterator[tuple[slice, NearbyWalls]]:
        """Yield each plan with the walls that can matter to it, or all at once if they share."""
        if self._shared_walls is not None:
            yield _ALL_PLANS, (self._shared_walls, self._clearances)
            return
        for plan, robot in enumerate(robots.tolist()):
            yield slice(plan, plan + 1), self._walls_near(robot, motion, plan)

    def _walls_near(self, robot: int, motion: Motion, plan: int) -> NearbyWalls:
        dim = motion.knots.shape[3]
        knots = motion.knots[plan].reshape(-1, dim)
        padding = motion.padding[plan].reshape(-1, dim)
        radius = self._clearances.max() + loops.SEARCH_BACKOFFS * self._backoff
        box = np.empty((2, self._index.dim))
        loops.search_box(knots, padding, radius, box)
        region = self._fetched[robot] = self._index.region_around(box, self._fetched.get(robot))
        return region.segments, self._clearances

    def _lead_out_of_cell(self, rows: Rows, plan: int, sphere: int, knots: Array) -> None:
        """Write rows that put the end of every stage beyond the nearest point of the outline."""
        dim = self._index.dim
        position = knots[0, sphere, :dim]
        way_out = self._index.nearest_point(position)
        # The second term decides the direction for a sphere that is on the outline itself.
        normal = way_out - position + 1e-6 * (way_out - self._grid.centre_of_cell(position))
        normal /= np.linalg.norm(normal)
        entries = np.arange(knots.size).reshape(knots.shape)
        stages = np.arange(self._horizon)
        rows.counts[plan] = self._horizon
        rows.entries[plan, stages] = entries[2 * stages + 2, sphere, :dim]
        rows.slopes[plan, stages] = normal
        rows.bounds[plan, stages] = normal @ way_out + self._clearances[sphere] + self._backoff
        rows.slack_indices[plan, stages] = stages


def _starting_gaps(knots: Array, walls: Array) -> Array:
    """Return the distances (S, M) from the walls at the start of one plan (1, K, S, d)."""
    centres = knots[0, 0]
    return loops.distances(centres, centres, walls)


def nearest_walls(centres: Array, walls: Array, clearances: Array) -> tuple[Array, Integers, Array]:
    """Find the nearest wall along each of the P lines of a path. Lengths are in metres.

    Args:
        centres: (P + 1, S, d) the path of the centres of the body's spheres.
        walls: (M, 2, d) the ends of the walls' centre lines.
        clearances: (S, M or 1) what each sphere's centre must keep from each of those.

    Returns:
        The least gap (P,) beyond the clearance, the index (P,) of its wall, and a point (P, d) on
        that wall.
    """
    spheres = len(clearances)
    points = centres.reshape(-1, centres.shape[2]).copy()
    gaps = loops.distances(points[:-spheres], points[spheres:], walls)
    gaps = gaps.reshape(-1, spheres, len(walls))
    # A robot with no radius crosses a wall at a gap of zero, which must count as a touch.
    gaps = (gaps - clearances - ROUNDING).min(axis=1)
    nearest = gaps.argmin(axis=1)

    dim = walls.shape[2]
    starts = walls[nearest, 0]
    spans = walls[nearest, 1] - starts
    places = centres[1:, 0].copy()
    along = np.vecdot(places[:, :dim] - starts, spans) / np.vecdot(spans, spans).clip(1e-300)
    places[:, :dim] = starts + along.clip(0, 1)[:, None] * spans
    return gaps.min(axis=1), nearest, places
