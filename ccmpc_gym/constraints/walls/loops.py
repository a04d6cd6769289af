"""The exact test of a plan against walls, and its rows.

A step is clear of a wall if a plane has the wall behind it and the step's three knots in front,
by the radius. Rows are those planes: for each step, the nearest wall's, then the nearest's that
is not yet behind one, and so on. So a thousand points along one wall cost two or three planes.
"""

import math

import numpy as np

from ccmpc_gym.checks import Array
from ccmpc_gym.compiled import compiled, inlined
from ccmpc_gym.constraints.interface import TOUCH, Indices
from ccmpc_gym.constraints.stopping import Braking, through_the_stop, way_to_rest
from ccmpc_gym.constraints.walls.geometry import (
    FROM,
    NORMAL,
    TO,
    cut_at_contact,
    distance,
    height,
    separate,
    top,
)
from ccmpc_gym.constraints.walls.index import FEW

BACKOFF = 1e-3  # metres; rows ask for this much more than needed, so that answers pass the test
HOLDS, FAILS, NEEDS_WALLS, INSIDE = range(4)  # what a loop reports
_SLIDES = 3
_HIDDEN = 0.25  # a wall may stick out of a nearer wall's plane by this share of its own gap

# The walls (M, 2, d) near the robot; the box (2, d) that they are complete for, then the one that
# a plan needs; and scratch for the numbers (M,) of some walls, and for their gaps (M,).
Nearby = tuple[Array, Array, np.ndarray, Array]
# Scratch for a plan's positions and their slop (2, K, d), with two more knots if it must stop
# afterwards; scratch for `geometry.py`; the robot; and the distance to keep from centre lines.
Robot = tuple[Array, Array, Braking, float]
Grid = tuple[np.ndarray, Array]  # occupied (layers, rows, columns); the origin, then the cell


@compiled
def _load(knots: Array, slop: Array, robot: Robot, nearby: Nearby) -> tuple[int, float]:
    """Take one plan in, and list the walls near it. Gives their count and how near that is.

    The count is negative if `nearby` does not cover the plan, or covers far too much.
    """
    (plan, _, braking, radius), (walls, boxes, numbers, _) = robot, nearby
    position, last, extent, play = braking[0], len(knots) - 1, 0.0, 0.0
    for k in range(len(position)):
        low, high = math.inf, -math.inf
        for knot in range(plan.shape[1]):
            value = knots[min(knot, last), position[k]]
            if knot > last:
                value += way_to_rest(knots, braking, k)
            plan[0, knot, k], plan[1, knot, k] = value, slop[min(knot, last), position[k]]
            low, high, play = min(low, value), max(high, value), max(play, plan[1, knot, k])
        boxes[2, k], boxes[3, k], extent = low, high, max(extent, high - low)
    # The next iterate is seldom further from this one than half its length.
    lookout, covered, wasteful = 2 * radius + 2 * play + extent / 2 + 10 * BACKOFF, True, False
    for k in range(len(position)):
        boxes[2, k], boxes[3, k] = boxes[2, k] - lookout, boxes[3, k] + lookout
        covered = covered and boxes[0, k] <= boxes[2, k] and boxes[3, k] <= boxes[1, k]
        wasteful = wasteful or boxes[1, k] - boxes[0, k] > 4 * (extent + 2 * lookout)
    if not covered or (wasteful and len(walls) > FEW):
        return -1, lookout
    count = 0
    for wall in range(len(walls)):
        if not _apart(walls, wall, boxes, 2, 3, 3, 0.0, position):
            numbers[count] = wall
            count += 1
    return count, lookout


@inlined
def _apart(
    walls: Array, wall: int, points: Array, a: int, b: int, c: int, by: float, axes: Indices
) -> bool:
    """Whether some axis has the wall further than `by` from three of the points."""
    apart = False
    for k in range(len(axes)):
        low, high = (
            min(walls[wall, 0, k], walls[wall, 1, k]),
            max(walls[wall, 0, k], walls[wall, 1, k]),
        )
        apart |= low - by > max(points[a, k], points[b, k], points[c, k])
        apart |= high + by < min(points[a, k], points[b, k], points[c, k])
    return apart


@compiled
def _is_occupied(point: Array, grid: Grid) -> bool:
    (occupied, placing), flat = grid, 0
    for k in range(len(point) - 1, -1, -1):
        index = (point[k] - placing[k]) / placing[-1]
        if not 0 <= index < occupied.shape[2 - k]:
            return False
        flat = flat * occupied.shape[2 - k] + int(index)
    return occupied.reshape(-1)[flat]


@compiled
def test(knots: Array, slop: Array, robot: Robot, nearby: Nearby, grid: Grid, depth: Array) -> int:
    (plan, work, braking, radius), (walls, _, numbers, _) = robot, nearby
    points, play, axes = plan[0], plan[1], braking[0]
    count, _ = _load(knots, slop, robot, nearby)
    if count < 0:
        return NEEDS_WALLS
    failed = _is_occupied(points[0], grid)
    depth[0] += grid[1][-1] if failed else 0.0
    for start in range(0, len(points) - 1 if count else 0, 2):
        reach, least = radius + TOUCH, math.inf
        for k in range(len(axes)):
            reach += play[start, k] + play[start + 1, k] + play[start + 2, k]
        for wall in numbers[:count]:
            if not _apart(walls, wall, points, start, start + 1, start + 2, reach, axes):
                least = min(least, separate(points, play, start, walls[wall], axes, work))
        if least < radius + TOUCH:
            failed = True
            depth[0] += radius + TOUCH - least if start < len(knots) - 1 else 0.0
    return FAILS if failed else HOLDS


@compiled
def write_rows(
    knots: Array,
    slop: Array,
    robot: Robot,
    nearby: Nearby,
    grid: Grid,
    all_slopes: Array,
    all_bounds: Array,
) -> int:
    """Rows go by step, plane and knot. Their slopes are by the position; the stop has more."""
    plan, _, braking, _ = robot
    dim, steps = len(braking[0]), plan.shape[1] // 2
    slopes = all_slopes.reshape(steps, -1, 3, 2 * dim)
    bounds = all_bounds.reshape(steps, -1, 3)
    count, lookout = _load(knots, slop, robot, nearby)
    if count < 0:
        return NEEDS_WALLS
    report = INSIDE if _is_occupied(plan[0, 0], grid) else HOLDS
    slid = False
    for step in range(steps):
        slid = _slide(robot, nearby, count, 2 * step, slid)
        _planes(robot, nearby, count, lookout, step, slopes, bounds)
    for plane in range(bounds.shape[1] if plan.shape[1] > len(knots) else 0):
        row, bounds[-1, plane, 1] = slopes[-1, plane, 2], -math.inf
        bounds[-1, plane, 2] += through_the_stop(knots, braking, row)
    return report


@compiled
def _slide(robot: Robot, nearby: Nearby, count: int, start: int, slid_before: bool) -> bool:
    """Move a step's end along each wall that it would go into, and say whether there was one.

    Planes about knots on both sides of a wall would contradict each other.
    """
    (plan, work, braking, radius), (walls, _, numbers, _) = robot, nearby
    points, axes, end, slid = plan[0], braking[0], start + 2, False
    for slide in range(_SLIDES + 1):
        for k in range(len(axes)):
            work[FROM, k], work[TO, k] = points[start, k], points[end, k]
        first = -1
        for wall in numbers[:count]:
            near = not _apart(walls, wall, work, FROM, TO, TO, radius + TOUCH, axes)
            if near and cut_at_contact(walls[wall], radius + TOUCH, axes, work):
                first = wall
        if first < 0:
            break
        level = top(work, NORMAL, walls[first], axes) + radius + BACKOFF
        push, slid = max(level - height(work, NORMAL, points, end, axes), 0.0), True
        for k in range(len(axes)):
            moved = points[end, k] + push * work[NORMAL, k]
            points[end, k] = moved if slide < _SLIDES else points[start, k]
    for k in range(len(axes) if slid or slid_before else 0):
        points[start + 1, k] = (points[start, k] + points[end, k]) / 2
    return slid


@compiled
def _planes(
    robot: Robot,
    nearby: Nearby,
    count: int,
    lookout: float,
    step: int,
    slopes: Array,
    bounds: Array,
) -> None:
    (plan, work, braking, radius), (walls, _, numbers, gaps) = robot, nearby
    points, axes, start = plan[0], braking[0], 2 * step
    for index in range(count):
        gaps[index] = math.inf
        if not _apart(walls, numbers[index], points, start, start + 1, start + 2, lookout, axes):
            gaps[index] = distance(points, (start, start + 2), walls[numbers[index]], axes, work)
    for plane in range(bounds.shape[1]):
        nearest, least = -1, lookout
        for index in range(count):
            if gaps[index] < least:
                nearest, least = index, gaps[index]
        if nearest < 0:
            for unused in range(plane, bounds.shape[1]):
                for knot in range(3):
                    bounds[step, unused, knot] = -math.inf
            return
        separate(points, plan[1], start, walls[numbers[nearest]], axes, work)
        level = top(work, NORMAL, walls[numbers[nearest]], axes)
        for index in range(count):
            allowed = BACKOFF / 4 + _HIDDEN * max(gaps[index] - radius, 0.0)
            if (
                gaps[index] < lookout
                and top(work, NORMAL, walls[numbers[index]], axes) <= level + allowed
            ):
                gaps[index] = math.inf
        _write_plane(work, level + radius, step, plane, axes, slopes, bounds)


@inlined
def _write_plane(
    work: Array, level: float, step: int, plane: int, axes: Indices, slopes: Array, bounds: Array
) -> None:
    for knot in range(3):
        bounds[step, plane, knot] = level + (BACKOFF / 2 if knot == 1 else BACKOFF)
        for k in range(len(axes)):
            slopes[step, plane, knot, k] = work[NORMAL, k]
    for earlier in range(bounds.shape[1] if step else 0):  # the step before may have said it
        same = abs(bounds[step - 1, earlier, 2] - bounds[step, plane, 0]) < TOUCH
        for k in range(len(axes)):
            same &= abs(slopes[step - 1, earlier, 2, k] - work[NORMAL, k]) < 1e-9
        if same:
            bounds[step, plane, 0] = -math.inf
            break
