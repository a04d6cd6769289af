"""The constraint that one filter makes of some walls."""

import copy
from collections.abc import Iterator
from enum import Enum, auto

import numpy as np

from ccmpc_gym.checks import Array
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
from ccmpc_gym.constraints.walls.index import SegmentIndex
from ccmpc_gym.robots.motion import Motion

Nearby = tuple[Array, Array]  # walls (M, 2, d), and the metres (S, M or 1) to keep from each


class _Part(Enum):
    """Of the walls, by whether the robot starts in them."""

    ALL = auto()
    CLEAR = auto()  # its rows also keep the robot from going deeper into the others
    ENTERED = auto()


class WallConstraint(Constraint):
    """The spheres' centres keep `radii` (S,) from the walls' centre lines.

    With a `core`, these are the walls grown by the margin, which gives way stage by stage.
    """

    on_spheres, cause = True, "wall"

    def __init__(
        self,
        layout: PlanLayout,
        index: SegmentIndex,
        grid: Grid,
        radii: Array,
        core: Constraint | None = None,
    ) -> None:
        self._index, self._grid, self._radii, self._core = index, grid, radii[:, None], core
        self.priority, self.slack_count = (
            (Priority.MARGIN, layout.horizon) if core else (Priority.SOLID, 1)
        )
        self.needs_stop, self._horizon = layout.stop is not None, layout.horizon
        self._backoff, self._part, self._few = loops.BACKOFF * layout.length, _Part.ALL, index.few
        self._fetched: dict[int, tuple[Array, Array]] = {}  # by robot: a box, and the walls in it

    def without_margin(self) -> Constraint | None:
        return self._core

    def check(self, robots: np.ndarray, motion: Motion, candidates: np.ndarray) -> np.ndarray:
        safe = candidates.copy()
        for plans, (walls, keep) in self._each(robots, motion):
            if self._part is _Part.CLEAR:
                keep = np.where(self._gaps(motion, plans, walls) < keep + TOUCH, -np.inf, keep)
            loops.check(motion.knots[plans], motion.padding[plans], walls, keep, safe[plans])
        for plan, _ in self._in_cells(motion.knots):
            safe[plan] = candidates[plan] and self._part is _Part.CLEAR
        return safe

    def linearise(self, robots: np.ndarray, motion: Motion) -> Rows:
        (knots, padding), planes = motion, loops.PLANES[self._index.dim]
        capacity = 3 * planes * (knots.shape[1] // 2) * len(self._radii)
        rows = empty_rows(len(robots), capacity, self._index.dim)
        for plans, (walls, keep) in self._each(robots, motion):
            if self._part is not _Part.ALL:
                gaps = self._gaps(motion, plans, walls) - 2 * TOUCH
                entered = np.where(gaps < keep, keep, -np.inf)
                keep = entered if self._part is _Part.ENTERED else np.minimum(gaps, keep)
            own = Rows(*[part[plans] for part in rows])
            loops.linearise(knots[plans], padding[plans], walls, keep, planes, self._backoff, own)
        for plan, sphere in self._in_cells(knots):
            rows.counts[plan] = 0  # from inside a cell, its walls' planes would keep the robot in
            if self._part is not _Part.CLEAR:
                self._lead_out(rows, plan, sphere, knots[plan])
        return rows

    def starts_inside(self, robots: np.ndarray, motion: Motion) -> np.ndarray:
        if self._core:
            return self._core.starts_inside(robots, motion)
        starts = motion.knots[:, [0, 0, 0]].copy()
        return ~self.check(robots, Motion(starts, 0 * starts), np.ones(len(robots), bool))

    def split_for_escape(self, robots: np.ndarray, motion: Motion) -> list[Constraint]:
        if self._core:
            return [self._only(_Part.CLEAR, Priority.FIRM, self._horizon)]
        entered = self._only(_Part.ENTERED, Priority.MARGIN, self._horizon)
        return [self._only(_Part.CLEAR, Priority.SOLID, 1), entered]

    def nearest(self, steps: np.ndarray, states: Array, centres: Array) -> list[Nearest]:
        if not len(self._index.segments):
            return []
        points = centres.reshape(-1, centres.shape[2])[:, : self._index.dim]
        reach = np.linalg.norm(self._index.nearest_point(points[0]) - points[0]) + self._radii.max()
        numbers = self._index.numbers_within(
            np.array([points.min(0) - reach, points.max(0) + reach])
        )
        walls = self._index.segments[numbers]
        gaps, found, places = nearest_walls(centres, walls, self._radii)
        for line in {line for line, _ in self._in_cells(centres[1:, None].copy())}:
            gaps[line] = -gaps[line] - 2 * self._radii.max()
        return [Nearest(gaps, numbers[found], places, len(self._index.segments))]

    def _only(self, part: _Part, priority: Priority, slacks: int) -> Constraint:
        other = copy.copy(self)
        vars(other).update(_part=part, _few=None, priority=priority, slack_count=slacks)
        return other

    def _each(self, robots: np.ndarray, motion: Motion) -> Iterator[tuple[slice, Nearby]]:
        """Each plan with the walls that can matter to it; or all at once, if the walls are few."""
        if self._few is not None:
            yield slice(None), (self._few, self._radii)
            return
        box, dim = np.empty((2, self._index.dim)), motion.knots.shape[-1]
        for plan, robot in enumerate(robots.tolist()):
            knots, padding = (part[plan].reshape(-1, dim) for part in motion)
            loops.surround(knots, padding, self._radii.max() + 5 * self._backoff, box)
            yield slice(plan, plan + 1), self._nearby(robot, motion.knots[plan, 0], box)

    def _nearby(self, robot: int, centres: Array, box: Array) -> Nearby:
        """Those in `box`, for a robot whose spheres start at `centres`."""
        self._fetched[robot] = self._index.covering(box, self._fetched.get(robot))
        return self._fetched[robot][1], self._radii

    def _gaps(self, motion: Motion, plan: slice, walls: Array) -> Array:
        """(S, M) from the spheres' centres at the start to the walls' centre lines."""
        centres = motion.knots[plan.start, 0]
        return loops.distances(centres, centres, walls)

    def _in_cells(self, knots: Array) -> list[list[int]]:
        """The plans and spheres that start in a solid cell, where its outline may be far off."""
        inside = np.empty(knots.shape[::2], bool)
        if self._grid.occupied.size and loops.mark_occupied(knots, *self._grid, inside):
            return np.argwhere(inside).tolist()
        return []

    def _lead_out(self, rows: Rows, plan: int, sphere: int, knots: Array) -> None:
        position, stages = knots[0, sphere, : self._index.dim], np.arange(self._horizon)
        exit_ = self._index.nearest_point(position)
        # The second part decides on the wall itself.
        way = exit_ - position + 1e-6 * (exit_ - self._grid.centre_of_cell(position))
        way /= np.linalg.norm(way)
        entries = np.arange(knots.size).reshape(knots.shape)[2 * stages + 2, sphere, : len(way)]
        rows.counts[plan], rows.slack_indices[plan, stages] = len(stages), stages
        rows.entries[plan, stages], rows.slopes[plan, stages] = entries, way
        rows.bounds[plan, stages] = way @ exit_ + self._radii[sphere] + self._backoff


def nearest_walls(centres: Array, walls: Array, keep: Array) -> tuple[Array, np.ndarray, Array]:
    """For each line of a path (P + 1, S, d): the least gap, its wall, and a point on that."""
    lines, spheres, dim = centres[1:].shape
    starts, ends = (one.reshape(-1, dim).copy() for one in (centres[:-1], centres[1:]))
    gaps = loops.distances(starts, ends, walls).reshape(lines, spheres, -1)
    gaps = np.where(keep < 0, np.inf, gaps - keep - ROUNDING).min(axis=1)  # a point crosses at 0
    found, places = gaps.argmin(axis=1), centres[1:, 0].copy()
    first, spans = walls[found, 0], walls[found, 1] - walls[found, 0]
    along = np.vecdot(places[:, : walls.shape[2]] - first, spans) / np.vecdot(spans, spans).clip(
        1e-300
    )
    places[:, : walls.shape[2]] = first + along.clip(0, 1)[:, None] * spans
    return gaps.min(axis=1), found, places
