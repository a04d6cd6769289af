"""The kernels that keep track of free space in a scan map's square grid.

A cell is free once its centre has been seen. The *frontier* is the unseen cells beside free ones.
Lengths are in cells, from the grid's corner.
"""

import math

import numpy as np

from ccmpc_gym.checks import Array, Integers
from ccmpc_gym.compiled import compiled, helper
from ccmpc_gym.constraints.scans.beams import SECTORS, Scan, sector
from ccmpc_gym.constraints.scans.hits import NO_HIT

UNSEEN, FRONTIER, FREE = range(3)  # what a cell of the grid can be
_SEED_RADIUS = 8  # free space starts to grow from the seen cells that are this near the lidar
_NEIGHBOURS = (1, 0), (-1, 0), (0, 1), (0, -1)


@compiled
def grow_free_space(grid: Integers, frontier: Integers, scan: Scan) -> Integers:
    """Mark in `grid` the cells that the scan frees, and return the new frontier (F, 2).

    This is a flood fill from the old `frontier`, so it costs as much as that, and not as the area.
    """
    queue = np.empty((grid.size, 2), np.int32)
    count = len(frontier)
    for entry in range(count):
        _put(queue, entry, frontier[entry, 0], frontier[entry, 1])
    furthest = scan.free.max()
    for x in range(int(scan.x) - _SEED_RADIUS, int(scan.x) + _SEED_RADIUS + 1):
        for y in range(int(scan.y) - _SEED_RADIUS, int(scan.y) + _SEED_RADIUS + 1):
            if grid[x, y] == UNSEEN and _is_seen(scan, x, y, furthest):
                grid[x, y] = FRONTIER
                _put(queue, count, x, y)
                count += 1

    # The cells that stay unseen are collected at the front of the queue, which has been read.
    entry = unseen = 0
    while entry < count:
        x, y = queue[entry, 0], queue[entry, 1]
        entry += 1
        if not _is_seen(scan, x, y, furthest):
            _put(queue, unseen, x, y)
            unseen += 1
            continue
        grid[x, y] = FREE
        for dx, dy in _NEIGHBOURS:
            if grid[x + dx, y + dy] == UNSEEN:
                grid[x + dx, y + dy] = FRONTIER
                _put(queue, count, x + dx, y + dy)
                count += 1
    return queue[:unseen].copy()


@helper
def _put(points: Array | Integers, index: int, x: float, y: float) -> None:
    points[index, 0] = x
    points[index, 1] = y


@helper
def _is_seen(scan: Scan, x: int, y: int, furthest: float) -> bool:
    dx = x + 0.5 - scan.x
    dy = y + 0.5 - scan.y
    squared = dx * dx + dy * dy
    return squared < furthest**2 and squared < scan.free[sector(math.atan2(dy, dx)) % SECTORS] ** 2


@compiled
def open_frontier(grid: Integers, hit_indices: Integers, frontier: Integers) -> Array:
    """Return the centres (K, 2) of the cells of the `frontier` that hits do not already shut off.

    `hit_indices` has the shape of `grid`, and holds the index of each cell's hit, or `NO_HIT`.
    """
    centres = np.empty((len(frontier), 2))
    count = 0
    for entry in range(len(frontier)):
        x, y = frontier[entry, 0], frontier[entry, 1]
        is_open = False
        for dx, dy in _NEIGHBOURS:
            is_open |= grid[x + dx, y + dy] == FREE and hit_indices[x + dx, y + dy] == NO_HIT
        if is_open and hit_indices[x, y] == NO_HIT:
            _put(centres, count, x + 0.5, y + 0.5)
            count += 1
    return centres[:count]
