"""`ScanMap`: what a lidar has seen about the robot."""

import math

import numpy as np
from numpy.typing import ArrayLike

from ccmpc_gym import checks
from ccmpc_gym.checks import Array
from ccmpc_gym.constraints.scans import cells
from ccmpc_gym.constraints.scans.beams import WIDEST_SPACING, Fan, free_ranges, in_cells
from ccmpc_gym.constraints.scans.constraint import ScannedWalls, Unseen
from ccmpc_gym.constraints.walls.condition import Walls
from ccmpc_gym.fixed import FixedSettings, fix

MAX_BEAMS = 100_000
MAX_CELLS_IN_RANGE = 2000
_USUAL_CELL, _CELLS_IN_RANGE = 0.05, (160, 600)
_NO_RETURN = 0.99  # of `max_range`, which some drivers send for that, with noise
_BORDER = 16  # cells beyond the range, at least
_ABOUT_THE_ROBOT = 64  # cells on each side of the lidar, which hold any robot's body


class ScanMap(FixedSettings):
    """Turns a planar lidar's scans into walls. The robot may go only where beams have been.

    It keeps a hit until later beams go through it, and forgets what lies far behind the robot.

    Args:
        max_range: in metres. A beam with no return shows free space this far.
        min_range: nearer returns are ignored, such as those from the robot's own mast.
        cell: the map's resolution in metres. By default 5 cm, for a range of 8 to 30 m.

    >>> scans, angles = ScanMap(max_range=8), np.radians(np.arange(-60, 61))
    >>> scans.update((0, 0, 0), 2 / np.cos(angles), angles)
    >>> scans.walls().segments[..., 0].mean().round(2).item()
    2.0
    """

    max_range: float
    min_range: float
    cell: float

    def __init__(
        self, max_range: float, *, min_range: float = 0.0, cell: float | None = None
    ) -> None:
        max_range = checks.number("max_range", max_range, 1e-3, 1e6)
        if cell is None:
            cell = sorted([_USUAL_CELL, *(max_range / count for count in _CELLS_IN_RANGE)])[1]
        cell = checks.number(
            "cell, for this range,", cell, max_range / MAX_CELLS_IN_RANGE, max_range / 10
        )
        min_range = checks.number("min_range", min_range, 0, max_range)
        fix(self, max_range=max_range, min_range=min_range, cell=cell)
        self._reach = math.ceil(max_range / self.cell)
        self._half = self._reach + self._reach // 2 + _BORDER
        self._fan: tuple[bytes, Fan] | None = None
        self.reset()

    def reset(self) -> None:
        """Forget all that was seen."""
        self._grid = np.full((2 * self._half,) * 2, cells.UNSEEN, np.uint8)
        self._numbers = np.full(self._grid.shape, cells.NO_HIT, np.int32)
        self._frontier, self._hits = np.empty((0, 2), np.int32), np.empty((0, cells.HIT_COLUMNS))
        self._corner, self._lane = np.zeros(2), (0.0, 0.0, 0.0, 0.0, 0.0)  # the first in cells
        self._lidar: Array | None = None  # in cells from the corner
        self._walls: Walls | None = None

    def update(self, pose: ArrayLike, ranges: ArrayLike, angles: ArrayLike) -> None:
        """Take in one scan. If it is refused, nothing has changed.

        Args:
            pose: the lidar's (x, y, heading), in a frame that stands still.
            ranges: (K,) metres. inf, or `max_range` and more, is no return. NaN and 0 say nothing,
                and -inf says that something is too close.
            angles: (K,) radians, anticlockwise from the heading, in any order.
        """
        pose = checks.finite("pose, as (x, y, heading),", pose, (3,))
        ranges = checks.numbers("ranges", ranges)
        checks.number("each entry of pose", max(pose.tolist(), key=abs), -checks.LARGEST)
        fan = self._fan_of(checks.numbers("angles", angles), ranges.shape)
        if self._lidar is None:
            middle, half = (fan.angles[-1] + fan.angles[0]) / 2, np.ptp(fan.angles) / 2
            ahead = np.cos(pose[2] + middle), np.sin(pose[2] + middle)
            self._lane = pose[0], pose[1], *ahead, 1 / np.tan(min(half, 3.0))
        self._lidar, self._walls = self._in_grid(pose[:2] / self.cell), None
        at, cell = (self._lidar.item(0), self._lidar.item(1), pose.item(2)), self.cell
        ranges = in_cells(ranges, fan.order, self.min_range, self.max_range, cell)
        free = free_ranges(ranges, fan.angles, at[2], fan.widest_gap)
        self._frontier = cells.grow_free_space(self._grid, self._frontier, at, free)
        scan = ranges, fan.ways, _NO_RETURN * self.max_range / cell
        self._hits = cells.renew_hits(self._hits, self._numbers, at, free, fan.spacing, *scan)
        self._hidden = cells.hidden_ends(self._hits, self._numbers, at, *scan)

    def walls(self) -> Walls:
        """As the map now is, for `constraints=`. Its `segments` are the hits."""
        if self._lidar is None:
            raise ValueError(
                "the ScanMap has had no scan yet, so nothing is free; call update first"
            )
        if self._walls is None:
            x, y = (max(int(one) - _ABOUT_THE_ROBOT, 0) for one in self._lidar.tolist())
            near = (
                self._grid[x : x + 2 * _ABOUT_THE_ROBOT, y : y + 2 * _ABOUT_THE_ROBOT] != cells.FREE
            )
            edge = cells.open_frontier(self._grid, self._numbers, self._frontier)
            edge, corner = np.concatenate([edge, self._hidden]), self.cell * self._corner
            unseen = Unseen(
                corner + self.cell * edge, near, corner + self.cell * np.array([x, y]), self._lane
            )
            self._walls = ScannedWalls(
                cells.in_metres(self._hits, corner, self.cell), unseen, self.cell
            )
        return self._walls

    def _fan_of(self, angles: Array, shape: tuple[int, ...]) -> Fan:
        if angles.ndim != 1 or angles.shape != shape or not 2 <= len(angles) <= MAX_BEAMS:
            raise ValueError(
                f"ranges and angles must each have one entry for each of 2 to {MAX_BEAMS:,} beams, "
                f"got shapes {shape} and {angles.shape}"
            )
        if self._fan is None or self._fan[0] != angles.tobytes():
            fan = Fan.of(checks.finite("angles", angles))
            if np.ptp(angles) > 2.1 * math.pi or fan.spacing > WIDEST_SPACING + 1e-6:
                raise ValueError(
                    f"angles must be in radians, within one turn, and at most "
                    f"{WIDEST_SPACING:.2f} apart; they go from {angles.min():g} to {angles.max():g}"
                )
            self._fan = angles.tobytes(), fan
        return self._fan[1]

    def _in_grid(self, position: Array) -> Array:
        """The grid moves with the robot, by whole cells."""
        off_centre = position - self._corner - self._half
        if max(map(abs, off_centre.tolist())) > self._reach // 2:
            self._move(np.rint(off_centre).astype(np.int64))
        return position - self._corner

    def _move(self, by: np.ndarray) -> None:
        size, free = len(self._grid), np.zeros(self._grid.shape, bool)
        # Two rings stay unseen, so that each cell of the frontier has all its neighbours.
        low, high = (np.clip(end, 2, size - 2) for end in (-by, size - by))
        if (low < high).all():
            old = self._grid[low[0] + by[0] : high[0] + by[0], low[1] + by[1] : high[1] + by[1]]
            free[low[0] : high[0], low[1] : high[1]] = old == cells.FREE
        beside = np.zeros_like(free)
        beside[1:-1, 1:-1] = free[2:, 1:-1] | free[:-2, 1:-1] | free[1:-1, 2:] | free[1:-1, :-2]
        self._grid = np.where(free, np.uint8(cells.FREE), beside * np.uint8(cells.FRONTIER))
        places = np.unravel_index(np.flatnonzero(beside & ~free), free.shape)
        self._frontier = np.column_stack(places).astype(np.int32)
        hits = self._hits.copy()
        hits[:, :4] -= np.tile(by, 2)
        self._hits = hits[((hits[:, :4] >= 0) & (hits[:, :4] < size)).all(axis=1)]
        self._numbers.fill(cells.NO_HIT)
        self._corner = self._corner + by
