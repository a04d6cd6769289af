"""`Walls`, as users build them."""

import os
import warnings
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ccmpc_gym import checks
from ccmpc_gym.checks import Array, Mask
from ccmpc_gym.constraints.interface import Condition, Constraint
from ccmpc_gym.constraints.layout import PlanLayout
from ccmpc_gym.constraints.walls.constraint import WallConstraint
from ccmpc_gym.constraints.walls.grid import NO_GRID, RODS_PER_FACE, Grid, checked_grid, outline
from ccmpc_gym.constraints.walls.index import SegmentIndex
from ccmpc_gym.fixed import fix

MAX_SEGMENTS = 2_000_000


class Walls(Condition):
    """Holds fixed segments that the robot's body must not touch.

    Args:
        segments: (M, 2, d) their ends, in metres. Planar segments stand upright for a 3D robot,
            and 3D segments are rods.
        radius: half their thickness, in metres. The robot's own radius is added for you.

    Example:
        >>> block = Walls.from_grid([[1, 1, 0]], cell=0.5, origin=(0, 0))
        >>> block.segments.max(axis=(0, 1)).tolist()
        [1.0, 0.5]
    """

    segments: Array
    radius: float

    def __init__(self, segments: ArrayLike, radius: float = 0.0) -> None:
        fix(
            self,
            segments=_checked_coordinates("segments", segments, inner_shape=(2,)),
            radius=checks.number("radius", radius, 0),
        )
        self._index = SegmentIndex(self.segments)
        self._grid = NO_GRID

    def __deepcopy__(self, memo: dict[int, Any]) -> "Walls":
        return self  # they never change, may be large, and are copied with every environment's spec

    @classmethod
    def from_polygon(cls, vertices: ArrayLike, radius: float = 0.0) -> "Walls":
        """Return the closed outline of a polygon. The robot stays on the side that it is on.

        Args:
            vertices: (K, d) its corners in order, in metres.
            radius: half the outline's thickness, in metres.
        """
        corners = _checked_coordinates("vertices", vertices)
        if len(np.unique(corners, axis=0)) < 3:
            raise ValueError("a polygon needs 3 or more different vertices; for a line, use Walls")
        return cls(np.stack([corners, np.roll(corners, -1, axis=0)], axis=1), radius)

    @classmethod
    def from_points(cls, points: ArrayLike, radius: float = 0.0) -> "Walls":
        """Return a ball at each of some points, such as a lidar's returns.

        Args:
            points: (K, d) the balls' centres, in metres.
            radius: their radius, in metres.
        """
        return cls(_checked_coordinates("points", points)[:, None].repeat(2, axis=1), radius)

    @classmethod
    def from_grid(
        cls, occupied: ArrayLike, cell: float, origin: ArrayLike | None = None, radius: float = 0.0
    ) -> "Walls":
        """Return the solid cells of an occupancy grid.

        As in ROS's `OccupancyGrid` message, x grows with the column, y with the row and z with the
        layer.

        Args:
            occupied: (rows, columns) or (layers, rows, columns), true where a cell is solid.
            cell: the side of a cell, in metres.
            origin: (d,) the lowest corner of the first cell, in metres. The default is zero.
            radius: the metres by which to grow the solid cells.
        """
        grid = checked_grid(occupied)
        cell = checks.number("cell", cell, 1e-6)
        if origin is None:
            origin = np.zeros(grid.ndim)
        corner = checks.finite("origin", origin, (grid.ndim,))
        radius = checks.number("radius", radius, 0)
        if grid.ndim == 3:
            radius += cell / (2 * RODS_PER_FACE)  # so that the rods of a face touch each other
        return cls._from_cells(grid, corner, cell * np.eye(grid.ndim), radius)

    @classmethod
    def from_map(
        cls, path: str | os.PathLike[str], *, unknown: str = "solid", radius: float = 0.0
    ) -> "Walls":
        """Return the solid cells of a map that ROS saved.

        Args:
            path: the map's YAML file.
            unknown: "solid" or "free", for the cells that were never seen.
            radius: the metres by which to grow the solid cells.
        """
        from ccmpc_gym.constraints.walls.ros_map import read_map

        if not isinstance(path, str | os.PathLike):
            raise ValueError(f"path must name a map's YAML file, got {path!r:.80}")
        checks.choice("unknown", unknown, ("solid", "free"))
        grid, corner, edges = read_map(Path(path).expanduser(), unknown == "solid")
        return cls._from_cells(grid, corner, edges, radius)

    @classmethod
    def _from_cells(cls, grid: Mask, corner: Array, edges: Array, radius: float) -> "Walls":
        """Return the outline of `grid`. The rows of `edges` (d, d) are a cell's edge vectors."""
        walls = cls(corner + outline(grid, MAX_SEGMENTS) @ edges, radius)
        layers = np.ascontiguousarray(grid.reshape(-1, *grid.shape[-2:]))
        vars(walls).update(_grid=Grid(layers, corner, np.linalg.inv(edges).astype(float)))
        return walls

    def within(self, box: Array) -> Array:
        """Return the segments (M, 2, d) that meet a box, and perhaps some others.

        Args:
            box: (2, d) its lowest and highest corner, in metres.
        """
        return self._index.within(box)

    def bind(self, layout: PlanLayout) -> Constraint:
        dim = self._index.dim
        robot_dim = layout.dynamics.dim
        if not dim <= robot_dim <= 3:
            raise ValueError(
                f"these walls are in {dim}D, but the robot's position is in {robot_dim}D"
            )
        segments = self.segments
        clearances = self.radius + layout.body.radii
        margin = layout.margins.walls
        needs_no_gap = clearances.min() + margin == 0
        if needs_no_gap and len(segments) and (dim == 3 or not np.diff(segments, axis=1).any()):
            warnings.warn(
                "a robot with no radius slips past points and rods with none; give one a radius",
                stacklevel=2,
            )
        solid = WallConstraint(layout, self._index, self._grid, clearances)
        if not margin:
            return solid
        return WallConstraint(layout, self._index, self._grid, clearances + margin, solid)


def _checked_coordinates(name: str, value: ArrayLike, inner_shape: tuple[int, ...] = ()) -> Array:
    """Return `value` with shape (count, *inner_shape, d). An empty list means no walls."""
    values = checks.numbers(name, value)
    if values.shape == (0,):
        return values.reshape(0, *inner_shape, 2)
    if values.shape[1:] not in ((*inner_shape, 2), (*inner_shape, 3)):
        wanted = ", ".join(map(str, ("count", *inner_shape, "2 or 3")))
        raise ValueError(f"{name} must have shape ({wanted}), got {values.shape}")
    if len(values) > MAX_SEGMENTS:
        raise ValueError(f"walls may have at most {MAX_SEGMENTS:,} {name}, got {len(values):,}")
    in_range = np.abs(values) <= checks.LARGEST
    if not in_range.all():
        row = np.argwhere(~in_range)[0, 0]
        hint = "; leave out the beams that hit nothing" if name == "points" else ""
        raise ValueError(
            f"{name} must be finite and within {checks.LARGEST:g} m, but row {row} is "
            f"{values[row].tolist()}{hint}"
        )
    return values
