"""An occupancy grid: which points are in its solid cells, and its outline as few segments."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ccmpc_gym.checks import Array, Mask
from ccmpc_gym.compiled import compiled

MAX_CELLS = 200_000_000
RODS_PER_FACE = 4  # the parallel segments that stand for one face of a voxel


class Grid(NamedTuple):
    """Holds the solid cells behind some walls."""

    occupied: Mask  # (layers, rows, columns), with one layer in the plane
    origin: Array  # (d,) the lowest corner of the first cell, in metres
    to_cells: Array  # (d, d) an offset from the origin, times this, is in cells with x first

    def centre_of_cell(self, point: Array) -> Array:
        """Return the centre (d,) of the cell that holds `point` (d,), in metres."""
        cell = np.floor((point - self.origin) @ self.to_cells)
        return self.origin + np.linalg.solve(self.to_cells.T, cell + 0.5)

    def starts_in_cells(self, knots: Array) -> list[list[int]]:
        """Return each [plan, sphere] of the `knots` (B, K, S, d) that starts in a solid cell."""
        if self.occupied.size:
            inside = np.empty((len(knots), knots.shape[2]), bool)
            if _mark_inside(knots, self.occupied, self.origin, self.to_cells, inside):
                return np.argwhere(inside).tolist()
        return []


NO_GRID = Grid(np.zeros((0, 0, 0), bool), np.zeros(2), np.eye(2))


@compiled
def _mark_inside(
    knots: Array, occupied: Mask, origin: Array, to_cells: Array, inside: Mask
) -> bool:
    """Write which spheres (B, S) start in a solid cell, and return whether any does."""
    for plan, sphere in np.ndindex(inside.shape):
        flat_index = 0
        on_grid = True
        for axis in range(len(origin) - 1, -1, -1):
            cell = 0.0
            for k in range(len(origin)):
                cell += (knots[plan, 0, sphere, k] - origin[k]) * to_cells[k, axis]
            size = occupied.shape[2 - axis]
            on_grid &= 0 <= cell < size
            if on_grid:
                flat_index = flat_index * size + int(cell)
        inside[plan, sphere] = on_grid and occupied.flat[flat_index]
    return bool(inside.any())


def checked_grid(occupied: ArrayLike) -> Mask:
    """Return a user's 2D or 3D grid as booleans, or raise `ValueError`."""
    try:
        grid = np.asarray(occupied)
    except (TypeError, ValueError) as error:
        raise ValueError(f"occupied must be a regular array: {error}") from None
    if grid.ndim not in (2, 3) or not 0 < grid.size <= MAX_CELLS:
        raise ValueError(
            f"occupied must have shape (rows, columns) or (layers, rows, columns), and 1 to "
            f"{MAX_CELLS:,} cells; got shape {grid.shape}"
        )
    if grid.dtype != bool and (grid.dtype.kind not in "fiu" or ((grid != 0) & (grid != 1)).any()):
        raise ValueError(
            "occupied must hold only True and False, or 1 and 0. Say which values are walls, "
            "unknown cells included: for the data of a ROS OccupancyGrid message, "
            "(data > 50) | (data < 0). In a saved map's image white is free and the rows run the "
            "other way, so read that with Walls.from_map"
        )
    return grid.astype(bool)


def outline(grid: Mask, max_segments: int) -> Array:
    """Return the segments (M, 2, d) between solid and free cells, in cells and with x first.

    Neighbouring edges are joined. In 3D, each strip of faces becomes `RODS_PER_FACE` parallel rods.
    """
    dim = grid.ndim
    segments = []
    for across in range(dim):
        along = (across + 1) % dim
        faces = np.diff(grid.T, axis=across, prepend=False, append=False)
        ends = np.diff(faces, axis=along, prepend=False, append=False)
        if np.count_nonzero(ends) > 2 * max_segments:  # refuse it before it fills the memory
            raise ValueError(
                f"the grid's outline has over {max_segments:,} segments; use larger cells"
            )
        # With `along` last, the two ends of each strip come one after the other.
        order = [axis for axis in range(dim) if axis != along] + [along]
        strips = np.argwhere(ends.transpose(order))[:, np.argsort(order)].reshape(-1, 2, dim)
        if dim == 2:
            segments.append(strips)
        else:
            sideways = np.eye(3)[(across + 2) % 3]
            for rod in range(RODS_PER_FACE):
                segments.append(strips + sideways * (rod + 0.5) / RODS_PER_FACE)
    return np.concatenate(segments, dtype=float)
