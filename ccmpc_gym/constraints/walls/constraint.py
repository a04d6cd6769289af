"""`Walls`, and the constraint that one filter makes of them."""

import warnings
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ccmpc_gym import checks
from ccmpc_gym.checks import Array
from ccmpc_gym.constraints.interface import (
    INDEX,
    Condition,
    Constraint,
    Frame,
    Rank,
    Rows,
    Statement,
    stated_rows,
    unused_rows,
)
from ccmpc_gym.constraints.stopping import braking_of, read_by_stop
from ccmpc_gym.constraints.walls import loops
from ccmpc_gym.constraints.walls.geometry import WORK_ROWS
from ccmpc_gym.constraints.walls.grid import RODS, checked_grid, outline
from ccmpc_gym.constraints.walls.index import SegmentIndex
from ccmpc_gym.fixed import fix
from ccmpc_gym.robots.motion import Motion

MAX_SEGMENTS = 2_000_000
_FAR = 1e100  # a plan that has run away this far fails, unasked
_PLANES = {2: 6, 3: 8}  # for each step, by dimension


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
        self._grid: loops.Grid = np.zeros((0, 0, 0), dtype=bool), np.ones(4)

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
        radius, segments = self.radius + frame.dynamics.radius, self.segments
        thin = radius + frame.margin == 0 and len(segments)
        if thin and (own == 3 or (segments[:, 0] == segments[:, 1]).all()):
            warnings.warn(
                "a robot with no radius slips past points and rods with none; give one a radius",
                stacklevel=2,
            )
        kind = _WallMargin if frame.margin else _WallConstraint
        return kind(frame, self._index, self._grid, own, radius)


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
    rank, slacks = Rank.SOLID, 1

    def __init__(
        self, frame: Frame, index: SegmentIndex, grid: loops.Grid, dim: int, radius: float
    ) -> None:
        self._frame, self._index, self._grid = frame, index, grid
        braking, stops = braking_of(frame, dim)
        steps = frame.horizon + stops
        self._robot = np.zeros((2, 2 * steps + 1, dim)), np.zeros((WORK_ROWS, dim)), braking, radius
        knots = (2 * np.arange(steps)[:, None] + range(3)).clip(max=2 * frame.horizon)
        at = frame.dynamics.state_dim * knots[:, None, :, None] + (2 * braking[0])
        at[frame.horizon :] = read_by_stop(braking, frame)
        at = at.repeat(_PLANES[dim], axis=1).reshape(-1, 2 * dim).astype(INDEX)
        self._rows = unused_rows(at, np.zeros(len(at), np.int64))
        everywhere = np.repeat([[-np.inf], [np.inf]], dim, axis=1)
        if index.few:
            self._keep(everywhere, index.within(everywhere))
        else:
            self._keep(-everywhere, np.empty((0, 2, dim)))

    def test(self, motion: Motion, depth: Array) -> bool:
        return self._run(loops.test, motion, depth) == loops.HOLDS

    def rows(self, about: Motion) -> Rows:
        rows = self._rows
        if self._run(loops.write_rows, about, rows.slopes, rows.bounds) == loops.INSIDE:
            self._lead_out(about.knots[0, list(self._robot[2][0])], rows.slopes, rows.bounds)
        return rows

    def statements(self, about: Motion) -> list[Statement]:
        return [stated_rows(self.rows(about), about, self._frame)]

    def _keep(self, box: Array, walls: Array) -> None:
        scratch = np.empty(len(walls), np.int64), np.empty(len(walls))
        self._nearby = walls, np.vstack([box, box]), *scratch

    def _run(self, loop: Any, motion: Motion, *results: Array) -> int:
        """Run a compiled loop, and fetch the walls near the plan if it asks for them."""
        report = loop(*motion, self._robot, self._nearby, self._grid, *results)
        if report != loops.NEEDS_WALLS:
            return report
        needed = np.nan_to_num(self._nearby[1][2:]).clip(-_FAR, _FAR)
        box = needed + np.ptp(needed, axis=0).max() * np.array([[-0.25], [0.25]])
        self._keep(box, self._index.within(box))
        return loop(*motion, self._robot, self._nearby, self._grid, *results)

    def _lead_out(self, position: Array, slopes: Array, bounds: Array) -> None:
        """From inside a solid cell, its walls' own planes would keep the robot in."""
        *corner, cell = self._grid[1]
        exit_ = self._index.nearest_point(position)
        off_centre = (exit_ - corner) - cell * (np.floor((position - corner) / cell) + 0.5)
        way = exit_ - position + 1e-6 * off_centre  # the second part decides on the wall itself
        way /= np.linalg.norm(way)
        ends = slice(2, 3 * _PLANES[len(way)] * self._frame.horizon, 3 * _PLANES[len(way)])
        bounds[:], slopes[ends, : len(way)] = -np.inf, way
        bounds[ends] = way @ exit_ + self._robot[3] + loops.BACKOFF


class _WallMargin(_WallConstraint):
    """The walls grown by the margin. It gives way stage by stage, while its core holds."""

    rank = Rank.MARGIN

    def __init__(
        self, frame: Frame, index: SegmentIndex, grid: loops.Grid, dim: int, radius: float
    ) -> None:
        super().__init__(frame, index, grid, dim, radius + frame.margin)
        self._core, self.slacks = _WallConstraint(frame, index, grid, dim, radius), frame.horizon
        stages = np.arange(len(self._rows.at)) // (3 * _PLANES[dim])
        self._rows = self._rows._replace(slack=stages.clip(max=frame.horizon - 1))

    def core(self) -> Constraint:
        return self._core
