"""An occupancy grid, and its outline as few segments."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ccmpc_gym.checks import Array

MAX_CELLS = 200_000_000
RODS = 4  # across one face of a voxel


class Grid(NamedTuple):
    occupied: np.ndarray  # (layers, rows, columns)
    origin: Array  # (d,)
    to_cells: Array  # (d, d) an offset from the origin, times this, is in cells with x first

    def centre_of_cell(self, point: Array) -> Array:
        index = np.floor((point - self.origin) @ self.to_cells)
        return self.origin + np.linalg.solve(self.to_cells.T, index + 0.5)


NO_GRID = Grid(np.zeros((0, 0, 0), bool), np.zeros(2), np.eye(2))


def checked_grid(occupied: ArrayLike) -> np.ndarray:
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


def outline(grid: np.ndarray, most: int) -> Array:
    """Segments (M, 2, d) between occupied and free cells, in cells, with x first.

    Neighbouring edges are joined. In 3D, each strip of faces becomes `RODS` parallel rods.
    """
    cells, dim, parts = grid.T, grid.ndim, []
    for across in range(dim):
        along = (across + 1) % dim
        faces = np.diff(cells, axis=across, prepend=False, append=False)
        ends = np.diff(faces, axis=along, prepend=False, append=False)
        if np.count_nonzero(ends) > 2 * most:  # before it fills the memory
            raise ValueError(f"the grid's outline has over {most:,} segments; use larger cells")
        # With `along` last, the two ends of each run come one after the other.
        order = [axis for axis in range(dim) if axis != along] + [along]
        runs = np.argwhere(ends.transpose(order))[:, np.argsort(order)].reshape(-1, 2, dim)
        if dim == 2:
            parts.append(runs.astype(np.float64))
        else:
            sideways = np.eye(3)[(across + 2) % 3]
            parts += [runs + sideways * (rod + 0.5) / RODS for rod in range(RODS)]
    return np.concatenate(parts)
