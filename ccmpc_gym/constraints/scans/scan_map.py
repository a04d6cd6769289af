"""`ScanMap`, which remembers what a lidar has seen about the robot."""

import math

import numpy as np
from numpy.typing import ArrayLike

from ccmpc_gym import checks
from ccmpc_gym.checks import Array, Integers
from ccmpc_gym.constraints.scans import hits
from ccmpc_gym.constraints.scans.beams import Fan, Scan, fan_of, free_ranges, ranges_in_cells
from ccmpc_gym.constraints.scans.cells import FREE, FRONTIER, UNSEEN, grow_free_space, open_frontier
from ccmpc_gym.constraints.scans.constraint import Lane, ScannedWalls, Unseen
from ccmpc_gym.constraints.walls.condition import Walls
from ccmpc_gym.fixed import FixedSettings, fix

MAX_BEAMS = 100_000
MAX_SPACING = math.radians(30)  # between neighbouring beams
MAX_CELLS_IN_RANGE = 2000
_DEFAULT_CELL = 0.05  # metres, unless that would cut the range into too few cells or too many:
_FEWEST_DEFAULT_CELLS = 160
_MOST_DEFAULT_CELLS = 600
_NO_RETURN = 0.99  # of `max_range`, which some drivers send, with noise, for a beam with no return
_BORDER = 16  # cells of the grid beyond the range, at least
_HALF_WINDOW = 64  # cells on each side of the lidar, which hold any robot's body


class ScanMap(FixedSettings):
    """Turns a planar lidar's scans into walls, so that the robot goes only where beams have been.

    It keeps a hit until later beams go through it, and forgets what lies far behind the robot.

    Args:
        max_range: the lidar's range in metres. A beam with no return shows free space this far.
        min_range: returns from fewer metres are ignored, such as those from the robot's own mast.
        cell: the map's resolution in metres. The default is 5 cm, for a range of 8 to 30 m.

    Example:
        >>> scans = ScanMap(max_range=8)
        >>> angles = np.radians(np.arange(-60, 61))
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
            cell = max(_DEFAULT_CELL, max_range / _MOST_DEFAULT_CELLS)
            cell = min(cell, max_range / _FEWEST_DEFAULT_CELLS)
        cell = checks.number(
            "cell, for this range,", cell, max_range / MAX_CELLS_IN_RANGE, max_range / 10
        )
        min_range = checks.number("min_range", min_range, 0, max_range)
        fix(self, max_range=max_range, min_range=min_range, cell=cell)

        # The grid follows the lidar. These two lengths are in cells.
        cells_in_range = math.ceil(max_range / cell)
        self._max_off_centre = cells_in_range // 2
        self._half_size = cells_in_range + self._max_off_centre + _BORDER
        self._fans: dict[bytes, Fan] = {}  # for the last angles only
        self.reset()

    def reset(self) -> None:
        """Forget all that was seen."""
        size = 2 * self._half_size
        self._grid = np.full((size, size), UNSEEN, np.uint8)
        self._corner = np.zeros(2)  # of the grid, in cells from the origin
        self._frontier = np.empty((0, 2), np.int32)
        self._hits = np.empty(0, hits.HIT)
        self._hit_indices = np.full((size, size), hits.NO_HIT, np.int32)
        self._scan: Scan | None = None  # the last one
        self._walls: Walls | None = None  # built on demand, once for each scan

    def update(self, pose: ArrayLike, ranges: ArrayLike, angles: ArrayLike) -> None:
        """Take in one scan. If it is refused, the map does not change.

        Args:
            pose: the lidar's (x, y, heading) in metres and radians, in a frame that stands still.
            ranges: (K,) in metres. inf, or `max_range` and more, means no return. NaN and 0 say
                nothing, and -inf says that something is too close.
            angles: (K,) in radians, anticlockwise from the heading, in any order.
        """
        pose = checks.finite("pose, as (x, y, heading),", pose, (3,)).tolist()
        ranges = checks.numbers("ranges", ranges)
        checks.number("each entry of pose", max(pose, key=abs), -checks.LARGEST)
        fan = self._checked_fan(checks.numbers("angles", angles), ranges)

        x, y, heading = pose
        if self._scan is None:
            self._lane = _lane_ahead(x, y, heading, fan)
        x /= self.cell
        y /= self.cell
        self._follow(x, y)
        ranges = ranges_in_cells(ranges, fan.order, self.min_range, self.max_range, self.cell)
        self._scan = scan = Scan(
            x=x - self._corner.item(0),
            y=y - self._corner.item(1),
            heading=heading,
            cos=math.cos(heading),
            sin=math.sin(heading),
            ranges=ranges,
            no_return=_NO_RETURN * self.max_range / self.cell,
            directions=fan.directions,
            spacing=fan.spacing,
            free=free_ranges(ranges, fan.angles, heading, fan.widest_gap),
        )
        self._frontier = grow_free_space(self._grid, self._frontier, scan)
        self._hits = hits.renew(self._hits, self._hit_indices, scan)
        self._walls = None

    def walls(self) -> Walls:
        """Return the map as it now is, for `constraints=`. The walls' `segments` are the hits."""
        scan = self._scan
        if scan is None:
            raise ValueError(
                "the ScanMap has had no scan yet, so nothing is free; call update first"
            )
        if self._walls is None:
            cell = self.cell
            corner = cell * self._corner
            frontier = open_frontier(self._grid, self._hit_indices, self._frontier)
            hidden_ends = hits.hidden_ends(self._hits, self._hit_indices, scan)
            x = max(int(scan.x) - _HALF_WINDOW, 0)
            y = max(int(scan.y) - _HALF_WINDOW, 0)
            unseen = Unseen(
                frontier=corner + cell * np.concatenate([frontier, hidden_ends]),
                window=self._grid[x : x + 2 * _HALF_WINDOW, y : y + 2 * _HALF_WINDOW] != FREE,
                corner=corner + np.array([cell * x, cell * y]),
                lane=self._lane,
            )
            self._walls = ScannedWalls(hits.segments_of(self._hits, corner, cell), unseen, cell)
        return self._walls

    def _checked_fan(self, angles: Array, ranges: Array) -> Fan:
        if angles.ndim != 1 or angles.shape != ranges.shape or not 2 <= len(angles) <= MAX_BEAMS:
            raise ValueError(
                f"ranges and angles must each have one entry for each of 2 to {MAX_BEAMS:,} beams, "
                f"got shapes {ranges.shape} and {angles.shape}"
            )
        key = angles.tobytes()
        if key not in self._fans:
            fan = fan_of(checks.finite("angles", angles))
            if np.ptp(angles) > 2.1 * math.pi or fan.spacing > MAX_SPACING + 1e-6:
                raise ValueError(
                    f"angles must be in radians, within one turn, and at most "
                    f"{MAX_SPACING:.2f} apart; they go from {angles.min():g} to {angles.max():g}"
                )
            self._fans = {key: fan}
        return self._fans[key]

    def _follow(self, x: float, y: float) -> None:
        """Centre the grid on the lidar, so many cells from the origin, if that has strayed."""
        dx = x - self._corner.item(0) - self._half_size
        dy = y - self._corner.item(1) - self._half_size
        if max(abs(dx), abs(dy)) > self._max_off_centre:
            self._move_grid(np.array([round(dx), round(dy)]))

    def _move_grid(self, shift: Integers) -> None:
        """Move the grid by `shift` (2,) cells, and forget what falls off it."""
        size = len(self._grid)
        free = np.zeros((size, size), bool)
        # Two rings stay unseen, so that each cell of the frontier has all its neighbours.
        low, high = np.clip([-shift, size - shift], 2, size - 2)
        if (low < high).all():
            free[_block(low, high)] = self._grid[_block(low + shift, high + shift)] == FREE
        frontier = np.zeros_like(free)
        frontier[1:-1, 1:-1] = free[2:, 1:-1] | free[:-2, 1:-1] | free[1:-1, 2:] | free[1:-1, :-2]
        frontier &= ~free

        self._grid.fill(UNSEEN)
        self._grid[free] = FREE
        self._grid[frontier] = FRONTIER
        self._frontier = np.column_stack(divmod(np.flatnonzero(frontier), size)).astype(np.int32)
        self._hits = hits.shifted(self._hits, shift, size)
        self._hit_indices.fill(hits.NO_HIT)  # the next `renew` indexes the hits again
        self._corner = self._corner + shift


def _block(low: Integers, high: Integers) -> tuple[slice, ...]:
    return tuple(map(slice, low, high))


def _lane_ahead(x: float, y: float, heading: float, fan: Fan) -> Lane:
    middle = heading + (fan.angles[-1] + fan.angles[0]) / 2
    half_field = min(np.ptp(fan.angles) / 2, 3.0)  # short of pi, where the tangent is zero
    return Lane(x, y, np.cos(middle), np.sin(middle), 1 / np.tan(half_field))
