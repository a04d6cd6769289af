"""`maths.py` at each sample, and `sweep.py` between them: compiled, and linearised.

With `r = sqrt(d'Wd)`, the distance in obstacle radii, a stage's condition reads

    r_next >= sqrt((1 - gamma) r_now^2 + gamma + zeta - tr(WS) + quantile * sd) =: needed.

Rows linearise `r_next - needed` and scale it to metres: unlike the square, the distance keeps
a slope near the centre. Each obstacle and stage has that row, and near it one for each knot.
"""

import math

import numpy as np

from ccmpc_gym.checks import Array
from ccmpc_gym.compiled import compiled, helper
from ccmpc_gym.constraints.chance import sweep
from ccmpc_gym.constraints.chance.tables import (
    CORNER,
    FLOOR,
    GAMMA,
    LONGEST,
    PACE,
    RADIUS,
    SHORTEST,
    TRACE,
    ZETA,
)
from ccmpc_gym.constraints.interface import TOUCH, Axes, Rows

BACKOFF = 1e-3  # radii; rows ask for this much more than needed, so that answers pass the check
_LATE_BACKOFF = 2.0  # so many times more at the plan's end, where the rows err most
ROWS_PER_STAGE = 4
_NUDGE = 0.02  # radii
_GRAZE = 1.02  # radii; a stage that stays further out needs no rows for its knots
_TINY = 1e-12

Place = tuple[int, int, int]  # a plan, its sphere's first entry in a knot, and a knot's entries


@helper
def _fill_offsets(knots: Array, sphere: int, centres: Array, axes: Axes, offsets: Array) -> None:
    for knot in range(len(offsets)):
        for k in range(len(axes)):
            centre = 0.5 * (centres[knot // 2, k] + centres[(knot + 1) // 2, k])
            offsets[knot, k] = knots[knot, sphere, k] - centre


@helper
def _squares(
    points: Array, point: int, table: Array, stage: int, axes: Axes
) -> tuple[float, float]:
    """d'Wd and d'WSWd."""
    dim = len(axes)
    distance, spread = 0.0, 0.0
    for i in range(dim):
        for j in range(dim):
            product = points[point, i] * points[point, j]
            distance += product * table[stage, i * dim + j]
            spread += product * table[stage, (dim + i) * dim + j]
    return distance, spread


@helper
def _needed_squared(
    before: float, spread: float, table: Array, stage: int, quantile: float
) -> tuple[float, float, float]:
    """`needed^2`, the condition's standard deviation, and the share of its fall that is allowed."""
    gamma, zeta = table[stage, GAMMA], table[stage, ZETA]
    sd = math.sqrt(max(4 * spread + table[stage, FLOOR], 0.0))
    needed = (1 - gamma) * before + gamma + zeta - table[stage, TRACE] + quantile * sd
    pace = table[stage, PACE] if needed < before else 1.0
    return needed + (1 - pace) * (before - needed), sd, pace


@helper
def _corner(table: Array, stage: int, present: float) -> float:
    """The metres to keep within a stage, but less than the robot has at `present` d'Wd."""
    if table[stage, CORNER] == 0:
        return 0.0
    radii = min(math.sqrt(1 + table[stage, CORNER]), math.sqrt(present) - 2 * BACKOFF)
    return table[0, SHORTEST] * max(radii - 1, 0.0)


@helper
def _plainly_clear(offsets: Array, padding: Array, start: int, axes: Axes, radius: float) -> bool:
    """Whether a plane across the start's direction keeps the step beyond a ball of `radius`."""
    squared, to_control, to_end = 0.0, 0.0, 0.0
    for k in range(len(axes)):
        squared += offsets[start, k] ** 2
        to_control += offsets[start, k] * offsets[start + 1, k]
        to_end += offsets[start, k] * offsets[start + 2, k]
        radius += padding[start + 1, k] + padding[start + 2, k]
    least = min(squared, to_control, to_end)
    return least > 0 and least**2 > radius**2 * squared


@compiled
def check(
    robots: np.ndarray,
    knots: Array,
    padding: Array,
    counts: np.ndarray,
    chosen: np.ndarray,
    centres: Array,
    bends: Array,
    tables: Array,
    quantile: float,
    first_stage: int,
    axes: Axes,
    safe: np.ndarray,
) -> None:
    """Stages before `first_stage` are spared the condition, but must still not touch."""
    offsets = np.empty((2 * bends.shape[2] + 1, len(axes)))
    work = np.empty((sweep.WORK_ROWS, len(axes)))
    for plan in range(len(robots)):
        robot = robots[plan]
        for pair in range(counts[robot] * knots.shape[2] if safe[plan] else 0):
            obstacle, sphere = divmod(pair, knots.shape[2])
            if chosen.size and not chosen[robot, obstacle, sphere]:
                continue
            table, play = tables[robot % len(tables), sphere, obstacle], padding[plan, :, sphere]
            _fill_offsets(knots[plan], sphere, centres[robot, obstacle], axes, offsets)
            before = present = _squares(offsets, 0, table, 0, axes)[0]
            for stage in range(bends.shape[2]):
                distance, spread = _squares(offsets, 2 * stage + 2, table, stage + 1, axes)
                needed = _needed_squared(before, spread, table, stage + 1, quantile)[0]
                holds, before = stage < first_stage or distance - needed >= 0, distance
                least = TOUCH + bends[robot, obstacle, stage] + _corner(table, stage + 1, present)
                reach = table[0, LONGEST] + least
                if holds and not _plainly_clear(offsets, play, 2 * stage, axes, reach):
                    holds = (
                        sweep.separate(offsets, play, 2 * stage, table[0], axes, work)[0] >= least
                    )
                if not holds:
                    safe[plan] = False
                    break


@compiled
def linearise(
    robots: np.ndarray,
    knots: Array,
    padding: Array,
    counts: np.ndarray,
    chosen: np.ndarray,
    centres: Array,
    bends: Array,
    tables: Array,
    quantile: float,
    first_stage: int,
    axes: Axes,
    rows: Rows,
) -> None:
    offsets = np.empty((2 * bends.shape[2] + 1, len(axes)))
    work = np.empty((sweep.WORK_ROWS, len(axes)))
    for plan in range(len(robots)):
        robot = robots[plan]
        for pair in range(counts[robot] * knots.shape[2]):
            obstacle, sphere = divmod(pair, knots.shape[2])
            if chosen.size and not chosen[robot, obstacle, sphere]:
                continue
            table, path = tables[robot % len(tables), sphere, obstacle], centres[robot, obstacle]
            _fill_offsets(knots[plan], sphere, path, axes, offsets)
            if table[0, SHORTEST] < table[0, LONGEST] or len(axes) == 1:
                sweep.hold_back(offsets, table[0], axes, work)
            place = plan, sphere * len(axes), knots.shape[2] * len(axes)
            play, own_bends = padding[plan, :, sphere], bends[robot, obstacle]
            _add_planes(offsets, play, path, own_bends, table, axes, work, place, rows)
            _add_conditions(offsets, path, table, quantile, first_stage, axes, work, place, rows)


@helper
def _add_conditions(
    offsets: Array,
    path: Array,
    table: Array,
    quantile: float,
    first_stage: int,
    axes: Axes,
    pair: Array,
    place: Place,
    rows: Rows,
) -> None:
    (counts, at, slopes, bounds, slacks), (plan, first_entry, knot_size) = rows, place
    dim, most_backoff = len(axes), _room_to_stand(offsets, table, axes, quantile)
    for stage in range(first_stage, len(table) - 1):
        row, end, radius = counts[plan], stage + 1, table[stage + 1, RADIUS]
        _points_to_linearise(offsets, stage, axes, radius, pair)
        before = _squares(pair, 0, table, stage, axes)[0]
        distance, spread = _squares(pair, 1, table, end, axes)
        squared, sd, pace = _needed_squared(before, spread, table, end, quantile)
        distance, needed = np.sqrt(distance), np.sqrt(squared)
        backoff = min(BACKOFF * (1 + _LATE_BACKOFF * stage / (len(table) - 1)), most_backoff)
        bound = -radius * (distance - needed - table[end, PACE] * backoff)
        by_now, by_next = radius * (1 - pace * table[end, GAMMA]) / needed, radius / distance
        by_spread = radius * 2 * pace * quantile / (max(sd, _TINY) * needed)
        for i in range(dim):
            now, then = 0.0, 0.0
            for j in range(dim):
                now -= by_now * table[stage, i * dim + j] * pair[0, j]
                then += by_next * table[end, i * dim + j] * pair[1, j]
                then -= by_spread * table[end, (dim + i) * dim + j] * pair[1, j]
            entry = first_entry + 2 * stage * knot_size + i
            at[plan, row, i], at[plan, row, dim + i] = entry, entry + 2 * knot_size
            slopes[plan, row, i], slopes[plan, row, dim + i] = now, then
            bound += now * (pair[0, i] + path[stage, i]) + then * (pair[1, i] + path[end, i])
        bounds[plan, row], slacks[plan, row] = bound, stage
        counts[plan] += squared > _TINY  # else it holds anywhere


@helper
def _add_planes(
    offsets: Array,
    padding: Array,
    path: Array,
    bends: Array,
    table: Array,
    axes: Axes,
    work: Array,
    place: Place,
    rows: Rows,
) -> None:
    """Put a stage's knots beyond one plane, if it comes near between two clear samples."""
    (counts, at, slopes, bounds, slacks), (plan, first_entry, knot_size) = rows, place
    dim, shape, present = len(axes), table[0], _squares(offsets, 0, table, 0, axes)[0]
    for stage in range(len(bends)):
        start, bend = 2 * stage, bends[stage] + _corner(table, stage + 1, present)
        if _plainly_clear(offsets, padding, start, axes, _GRAZE * table[0, LONGEST] + bend):
            continue
        ends = (
            _squares(offsets, start, table, 0, axes),
            _squares(offsets, start + 2, table, 0, axes),
        )
        if min(ends[0][0], ends[1][0]) < 1:  # the condition's row comes first
            continue
        gap, distance = sweep.separate(offsets, padding, start, shape, axes, work)
        for knot in range(3 if distance + gap <= _GRAZE * distance + bend else 0):
            row, bound = counts[plan], distance * (1 + BACKOFF / (1 + knot % 2)) + bend + 2 * TOUCH
            for k in range(dim):  # half of the terms are unused
                entry, normal = first_entry + (start + knot) * knot_size + k, work[sweep.NORMAL, k]
                at[plan, row, k] = at[plan, row, dim + k] = entry
                slopes[plan, row, k], slopes[plan, row, dim + k] = normal, 0.0
                bound += normal * (
                    path[stage, k] + knot / 2 * (path[stage + 1, k] - path[stage, k])
                )
            counts[plan], bounds[plan, row], slacks[plan, row] = row + 1, bound, stage


@helper
def _room_to_stand(offsets: Array, table: Array, axes: Axes, quantile: float) -> float:
    """The largest backoff that lets a safe robot stand where it is: it may have no reverse."""
    present, spread = _squares(offsets, 0, table, 1, axes)
    needed, _, pace = _needed_squared(present, spread, table, 1, quantile)
    room = (np.sqrt(present) - np.sqrt(max(needed, 0.0))) / pace
    return 0.9 * room if room >= 0 else math.inf


@helper
def _points_to_linearise(offsets: Array, step: int, axes: Axes, radius: float, pair: Array) -> None:
    """The offsets now and next, nudged sideways if they point through the centre.

    There the slope has no sideways part, and iterating would never find the way round.
    """
    dim = len(axes)
    now, following, mixed, motion = 0.0, 0.0, 0.0, 0.0
    for k in range(dim):
        pair[0, k], pair[1, k] = offsets[2 * step, k], offsets[2 * step + 2, k]
        now += pair[0, k] ** 2
        following += pair[1, k] ** 2
        mixed += pair[0, k] * pair[1, k]
        motion += (pair[1, k] - pair[0, k]) ** 2
    size = _NUDGE * radius
    miss_times_motion = now * following - mixed**2
    head_on = dim > 1 and mixed < now and miss_times_motion < motion * (size / 2) ** 2
    if following < (size / 2) ** 2 or head_on:
        x, y = (pair[1, 1] - pair[0, 1], pair[0, 0] - pair[1, 0]) if dim > 1 else (0.0, 0.0)
        length = math.hypot(x, y)
        if length < _TINY:
            x, y, length = 1.0, 0.0, 1.0
        for k in range(min(dim, 2)):
            for point in range(2):
                pair[point, k] += (y if k else x) * size / length
