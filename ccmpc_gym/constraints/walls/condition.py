"""`Walls`, as users build them."""

import os
import warnings
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ccmpc_gym import checks
from ccmpc_gym.checks import Array
from ccmpc_gym.constraints.interface import Condition, Constraint
from ccmpc_gym.constraints.layout import PlanLayout
from ccmpc_gym.constraints.walls.constraint import WallConstraint
from ccmpc_gym.constraints.walls.grid import NO_GRID, RODS, Grid, checked_grid, outline
from ccmpc_gym.constraints.walls.index import SegmentIndex
from ccmpc_gym.fixed import fix

MAX_SEGMENTS = 2_000_000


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
        self._index, self._grid = SegmentIndex(self.segments), NO_GRID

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

        As in ROS's `OccupancyGrid` message, x grows with the column, y with the row and z with the
        layer. `origin` is the lowest corner of the first cell, and `cell` its side, in metres.
        """
        grid, cell = checked_grid(occupied), checks.number("cell", cell, 1e-6)
        corner = checks.finite(
            "origin", np.zeros(grid.ndim) if origin is None else origin, (grid.ndim,)
        )
        rods = cell / (2 * RODS) if grid.ndim == 3 else 0.0
        thickness = checks.number("radius", radius, 0) + rods
        return cls._of_cells(grid, corner, cell * np.eye(grid.ndim), thickness)

    @classmethod
    def from_map(
        cls, path: str | os.PathLike[str], *, unknown: str = "solid", radius: float = 0.0
    ) -> "Walls":
        """The map that ROS saved, from its YAML file.

        Args:
            unknown: "solid" or "free", for the cells that were never seen.
        """
        from ccmpc_gym.constraints.walls.ros_map import read_map

        if not isinstance(path, str | os.PathLike):
            raise ValueError(f"path must name a map's YAML file, got {path!r:.80}")
        solid = checks.choice("unknown", unknown, ("solid", "free")) == "solid"
        grid, cell, origin, yaw = read_map(Path(path).expanduser(), solid)
        sides = cell * np.array([[np.cos(yaw), np.sin(yaw)], [-np.sin(yaw), np.cos(yaw)]])
        return cls._of_cells(grid, np.array(origin), sides, radius)

    @classmethod
    def _of_cells(cls, grid: np.ndarray, corner: Array, sides: Array, radius: float) -> "Walls":
        """The rows of `sides` (d, d) are a cell's edges."""
        walls = cls(corner + outline(grid, MAX_SEGMENTS) @ sides, radius)
        layers = np.ascontiguousarray(grid.reshape(-1, *grid.shape[-2:]))
        vars(walls).update(_grid=Grid(layers, corner, np.linalg.inv(sides).astype(float)))
        return walls

    def within(self, box: Array) -> Array:
        """The segments that meet `box` (2, d), and perhaps some others."""
        return self._index.within(box)

    def bind(self, layout: PlanLayout) -> Constraint:
        dim, own = layout.dynamics.dim, self.segments.shape[2]
        if not own <= dim <= 3:
            raise ValueError(f"these walls are in {own}D, but the robot's position is in {dim}D")
        radii, segments = self.radius + layout.body.radii, self.segments
        thin = radii.min() + layout.margin == 0 and len(segments)
        if thin and (own == 3 or (segments[:, 0] == segments[:, 1]).all()):
            warnings.warn(
                "a robot with no radius slips past points and rods with none; give one a radius",
                stacklevel=2,
            )
        solid = WallConstraint(layout, self._index, self._grid, radii)
        if not layout.margin:
            return solid
        return WallConstraint(layout, self._index, self._grid, radii + layout.margin, solid)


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
