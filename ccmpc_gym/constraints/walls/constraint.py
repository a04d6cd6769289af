"""`Walls`, and the constraint that one filter makes of them."""

import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ccmpc_gym import checks
from ccmpc_gym.checks import Array
from ccmpc_gym.constraints.frame import Frame
from ccmpc_gym.constraints.interface import TOUCH, Condition, Constraint, Rank, Rows, no_rows
from ccmpc_gym.constraints.walls import loops
from ccmpc_gym.constraints.walls.grid import RODS, checked_grid, outline
from ccmpc_gym.constraints.walls.index import SegmentIndex
from ccmpc_gym.fixed import fix
from ccmpc_gym.robots.motion import Motion

MAX_SEGMENTS = 2_000_000

Grid = tuple[np.ndarray, Array]  # occupied (layers, rows, columns); the origin, then the cell


class Walls(Condition):
    """Fixed segments that the robot's body must not touch; see docs/walls-and-barriers.md.

    Args:
        segments: their ends, shape (M, 2, d), in metres. Planar ones stand upright for a 3D
            robot, and 3D ones are rods.
        radius: half their thickness. The robot's own radius is added for you.

    >>> Walls.from_grid([[1, 1, 0]], cell=0.5, origin=(0, 0)).segments.max(axis=(0, 1)).tolist()
    [1.0, 0.5]
    """

    segments: Array
    radius: float

    def __init__(self, segments: ArrayLike, radius: float = 0.0) -> None:
        ends = _coordinates("segments", segments, (2,))
        fix(self, segments=ends, radius=checks.number("radius", radius, 0))
        self._index = SegmentIndex(self.segments)
        self._grid: Grid = np.zeros((0, 0, 0), dtype=bool), np.ones(3)

    def __deepcopy__(self, memo: dict[int, Any]) -> "Walls":
        return self  # never changed, large, and copied with every environment's spec

    @classmethod
    def from_polygon(cls, vertices: ArrayLike, radius: float = 0.0) -> "Walls":
        """The closed outline through `vertices` (K, d). The robot stays on the side it is on."""
        corners = _coordinates("vertices", vertices, ())
        if len(np.unique(corners, axis=0)) < 3:
            raise ValueError("a polygon needs 3 or more different vertices; for a line, use Walls")
        return cls(np.stack([corners, np.roll(corners, -1, axis=0)], axis=1), radius)

    @classmethod
    def from_points(cls, points: ArrayLike, radius: float = 0.0) -> "Walls":
        """A ball of `radius` at each of `points` (K, d), such as a lidar's returns."""
        return cls(_coordinates("points", points, ())[:, None].repeat(2, axis=1), radius)

    @classmethod
    def from_grid(
        cls, occupied: ArrayLike, cell: float, origin: ArrayLike | None = None, radius: float = 0.0
    ) -> "Walls":
        """The solid cells of `occupied[row, column]`, or of `occupied[layer, row, column]`.

        As in a ROS map, x grows with the column, y with the row and z with the layer, and
        `origin` is the lowest corner of the first cell. `cell` is a cell's side, in metres.
        """
        grid, cell = checked_grid(occupied), checks.number("cell", cell, 1e-6)
        corner = checks.finite(
            "origin", np.zeros(grid.ndim) if origin is None else origin, (grid.ndim,)
        )
        rods = cell / (2 * RODS) if grid.ndim == 3 else 0.0
        walls = cls(
            corner + cell * outline(grid, MAX_SEGMENTS), checks.number("radius", radius, 0) + rods
        )
        Walls._fill(walls, grid, np.append(corner, cell))
        return walls

    def _fill(self, grid: np.ndarray, placing: Array) -> None:
        """The outline alone would call a robot safe that is deep inside a block."""
        self._grid = np.ascontiguousarray(grid.reshape(-1, *grid.shape[-2:])), placing

    def within(self, box: Array) -> Array:
        """The segments that meet `box` (2, d), and perhaps some others."""
        return self._index.within(box)

    def bind(self, frame: Frame) -> Constraint:
        dim, own = frame.dynamics.dim, self.segments.shape[2]
        if not own <= dim <= 3:
            raise ValueError(f"these walls are in {own}D, but the robot's position is in {dim}D")
        radii, segments = self.radius + frame.body.radii, self.segments
        thin = radii.min() + frame.margin == 0 and len(segments)
        if thin and (own == 3 or (segments[:, 0] == segments[:, 1]).all()):
            warnings.warn(
                "a robot with no radius slips past points and rods with none; give one a radius",
                stacklevel=2,
            )
        solid = _WallConstraint(frame, self._index, self._grid, radii)
        if not frame.margin:
            return solid
        return _WallConstraint(frame, self._index, self._grid, radii + frame.margin, solid)


def _coordinates(name: str, given: ArrayLike, inner: tuple[int, ...]) -> Array:
    """Checked, with shape (count, *inner, d). An empty list means no walls."""
    values = checks.numbers(name, given)
    values = values.reshape(0, *inner, 2) if values.shape == (0,) else values
    if values.ndim < 2 or values.shape[1:-1] != inner or values.shape[-1] not in (2, 3):
        wanted = ", ".join(map(str, ("count", *inner, "2 or 3")))
        raise ValueError(f"{name} must have shape ({wanted}), got {values.shape}")
    if len(values) > MAX_SEGMENTS:
        raise ValueError(f"walls may have at most {MAX_SEGMENTS:,} {name}, got {len(values):,}")
    if not (fine := np.abs(values) <= checks.LARGEST).all():
        row = int(np.argwhere(~fine)[0, 0])
        hint = "; leave out the beams that hit nothing" * (name == "points")
        raise ValueError(
            f"{name} must be finite and within {checks.LARGEST:g} m, but row {row} is "
            f"{values[row].tolist()}{hint}"
        )
    return values


class _WallConstraint(Constraint):
    """With a `core`, these are the walls grown by the margin, which gives way stage by stage."""

    on_spheres = True

    def __init__(
        self,
        frame: Frame,
        index: SegmentIndex,
        grid: Grid,
        radii: Array,
        core: Constraint | None = None,
    ) -> None:
        self._index, self._grid, self._radii, self._core = index, grid, radii, core
        self.rank, self.slacks = (Rank.MARGIN, frame.horizon) if core else (Rank.SOLID, 1)
        self.needs_stop, self._horizon = frame.stop is not None, frame.horizon
        self._fetched: dict[int, tuple[Array, Array]] = {}  # by robot: a box, and the walls in it

    def core(self) -> Constraint | None:
        return self._core

    def check(self, robots: np.ndarray, motion: Motion, candidates: np.ndarray) -> np.ndarray:
        safe, given = candidates.copy(), (*self._grid, self._radii)
        if self._index.few is not None:
            loops.check(*motion, self._index.few, *given, safe)
        for plan, walls in self._nearby(robots, motion):
            loops.check(motion.knots[plan], motion.slop[plan], walls, *given, safe[plan])
        return safe

    def linearise(self, robots: np.ndarray, motion: Motion) -> Rows:
        (knots, slop), planes = motion, loops.PLANES[self._index.dim]
        capacity = 3 * planes * (knots.shape[1] // 2) * len(self._radii)
        rows = no_rows(len(robots), capacity, self._index.dim)
        if self._index.few is not None:
            loops.linearise(knots, slop, self._index.few, self._radii, planes, rows)
        for one, walls in self._nearby(robots, motion):
            own = Rows(*(part[one] for part in rows))
            loops.linearise(knots[one], slop[one], walls, self._radii, planes, own)
        for plan in range(len(robots) if self._grid[0].size else 0):
            for sphere in range(len(self._radii)):
                if loops.is_occupied(knots[plan, 0, sphere], *self._grid):
                    self._lead_out(rows, plan, sphere, knots[plan])
        return rows

    def _nearby(self, robots: np.ndarray, motion: Motion) -> Iterator[tuple[slice, Array]]:
        """Unless the walls are few: each plan, with all those that can matter to it."""
        if self._index.few is not None:
            return
        needed, dim = np.empty((2, self._index.dim)), motion.knots.shape[-1]
        for plan, robot in enumerate(robots.tolist()):
            knots, slop = (part[plan].reshape(-1, dim) for part in motion)
            loops.surround(knots, slop, self._radii.max() + TOUCH, needed)
            self._fetched[robot] = self._index.covering(needed, self._fetched.get(robot))
            yield slice(plan, plan + 1), self._fetched[robot][1]

    def _lead_out(self, rows: Rows, plan: int, sphere: int, knots: Array) -> None:
        """From inside a solid cell, its walls' own planes would keep the robot in."""
        *corner, cell = self._grid[1]
        position, stages = knots[0, sphere, : len(corner)], np.arange(self._horizon)
        exit_ = self._index.nearest_point(position)
        off_centre = (exit_ - corner) - cell * (np.floor((position - corner) / cell) + 0.5)
        way = exit_ - position + 1e-6 * off_centre  # the second part decides on the wall itself
        way /= np.linalg.norm(way)
        entries = np.arange(knots.size).reshape(knots.shape)[2 * stages + 2, sphere, : len(way)]
        rows.counts[plan], rows.at[plan, stages], rows.slopes[plan, stages] = (
            len(stages),
            entries,
            way,
        )
        rows.bounds[plan, stages] = way @ exit_ + self._radii[sphere] + loops.BACKOFF
        rows.slacks[plan, stages] = stages
