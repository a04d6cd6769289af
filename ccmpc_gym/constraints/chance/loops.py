"""`maths.py` at each sample, and `sweep.py` between them: compiled, and linearised.

With `r = sqrt(d'Wd)`, the distance in obstacle radii, a stage's condition reads

    r_next >= sqrt((1 - gamma) r_now^2 + gamma + zeta - tr(WS) + quantile * sd) =: needed.

Rows linearise `r_next - needed` and scale it to metres: unlike the square, the distance keeps
a slope near the centre. Each obstacle and step has that row, then one for each of its knots.
"""

import math
from functools import lru_cache

import numpy as np

from ccmpc_gym.checks import Array
from ccmpc_gym.compiled import compiled, inlined, vectorised
from ccmpc_gym.constraints.chance.sweep import NORMAL, hold_back, inner, separate, tangent_toward
from ccmpc_gym.constraints.interface import (
    INDEX,
    TOUCH,
    Indices,
)

BACKOFF = 1e-3  # radii; rows ask for this much more than needed, so that answers pass the test
ROWS_PER_STEP = 4
_NUDGE = 0.02  # radii
_GRAZE = 1.02  # radii; a step that stays further out needs no rows for its knots
_TINY = 1e-12
# The last columns of a table.
_GAMMA, _ZETA, _PACE, _CORNER, _TRACE, _FLOOR, _RADIUS, _SHORTEST, _LONGEST = range(-9, 0)

Constants = tuple[float, float]  # the quantile, and the first stage to steer
Paths = tuple[Array, Array]  # the centres and bends of `stager`
# The tables, the position's indices, the constants, and scratch for the offsets and for `sweep.py`.
Packed = tuple[Array, Indices, Constants, Array, Array]


def tabulate(shapes: Array, noise: Array, rates: Array, axes: Array) -> Array:
    """For each obstacle and stage: W, WSW, the four `rates`, tr(WS), 2 tr(WSWS), a typical
    radius, and the shortest and longest of the body's `axes`."""
    count, stages, dim, _ = shapes.shape
    table = np.zeros((count, stages, 2 * dim * dim - _GAMMA))
    _fill_table(shapes, noise, rates, axes, np.empty((dim, dim)), table)
    return table


@compiled
def _fill_table(
    shapes: Array, noise: Array, rates: Array, axes: Array, scaled: Array, table: Array
) -> None:
    count, stages, dim, _ = shapes.shape
    for obstacle, stage in np.ndindex(count, stages):
        shape, row, trace = shapes[obstacle, stage], table[obstacle, stage], 0.0
        for i, j in np.ndindex(dim, dim):
            scaled[i, j] = 0.0
            for k in range(dim):
                scaled[i, j] += shape[i, k] * noise[obstacle, stage, k, j]
        row[_SHORTEST] = math.inf
        for i in range(dim):
            trace += shape[i, i]
            row[_TRACE] += scaled[i, i]
            row[_SHORTEST] = min(row[_SHORTEST], axes[obstacle, i])
            row[_LONGEST] = max(row[_LONGEST], axes[obstacle, i])
            for j in range(dim):
                row[i * dim + j] = shape[i, j]
                row[_FLOOR] += 2 * scaled[i, j] * scaled[j, i]
                for k in range(dim):
                    row[(dim + i) * dim + j] += scaled[i, k] * shape[k, j]
        for column in range(rates.shape[1]):
            row[_GAMMA + column] = rates[stage, column]
        row[_RADIUS] = math.sqrt(dim / trace)


@lru_cache(maxsize=32)
def layout(count: int, horizon: int, size: int, position: Indices) -> tuple[np.ndarray, np.ndarray]:
    """`at` and `slack` of the rows. Each row reads the position at two knots."""
    knots = 2 * np.arange(horizon)[:, None, None] + [(0, 2), (0, 0), (1, 1), (2, 2)]
    at = (size * knots[..., None] + position).reshape(-1, 2 * len(position)).astype(INDEX)
    return np.tile(at, (count, 1)), np.tile(np.arange(horizon).repeat(ROWS_PER_STEP), count)


@inlined
def _fill_offsets(knots: Array, centres: Array, position: Indices, offsets: Array) -> None:
    for knot in range(len(knots)):
        for k in range(len(position)):
            centre = 0.5 * (centres[knot // 2, k] + centres[(knot + 1) // 2, k])
            offsets[knot, k] = knots[knot, position[k]] - centre


@inlined
def _squares(
    points: Array, point: int, table: Array, stage: int, position: Indices
) -> tuple[float, float]:
    """d'Wd and d'WSWd."""
    dim = len(position)
    distance, spread = 0.0, 0.0
    for i in range(dim):
        for j in range(dim):
            product = points[point, i] * points[point, j]
            distance += product * table[stage, i * dim + j]
            spread += product * table[stage, (dim + i) * dim + j]
    return distance, spread


@inlined
def _needed_squared(
    before: float, spread: float, table: Array, stage: int, constants: Constants
) -> tuple[float, float, float]:
    """`needed^2`, the condition's standard deviation, and the share of its fall that is allowed."""
    quantile, gamma, zeta = constants[0], table[stage, _GAMMA], table[stage, _ZETA]
    sd = math.sqrt(max(4 * spread + table[stage, _FLOOR], 0.0))
    needed = (1 - gamma) * before + gamma + zeta - table[stage, _TRACE] + quantile * sd
    pace = table[stage, _PACE] if needed < before else 1.0
    return needed + (1 - pace) * (before - needed), sd, pace


@inlined
def _corner_room(table: Array, stage: int, present: float) -> float:
    """The metres to keep within a stage, but less than the robot has at `present` d'Wd."""
    if table[stage, _CORNER] == 0:
        return 0.0
    radii = min(math.sqrt(1 + table[stage, _CORNER]), math.sqrt(present) - 2 * BACKOFF)
    return table[0, _SHORTEST] * max(radii - 1, 0.0)


@inlined
def _plainly_clear(
    offsets: Array, slop: Array, start: int, position: Indices, radius: float
) -> bool:
    """Whether a plane across the start's direction keeps the step beyond a ball of `radius`."""
    squared, to_control, to_end = 0.0, 0.0, 0.0
    for k in range(len(position)):
        squared += offsets[start, k] ** 2
        to_control += offsets[start, k] * offsets[start + 1, k]
        to_end += offsets[start, k] * offsets[start + 2, k]
        radius += slop[start + 1, position[k]] + slop[start + 2, position[k]]
    least = min(squared, to_control, to_end)
    return least > 0 and least**2 > radius**2 * squared


@compiled
def test(
    knots: Array, slop: Array, paths: Paths, bodies: Packed, depth: Array, hasty: bool
) -> bool:
    """Stages that no input can move are spared the condition, but must still not touch.

    If `hasty`, it ends at the first failure.
    """
    (tables, position, constants, offsets, work), (means, bends) = bodies, paths
    failed = False
    for obstacle in range(len(tables)):
        table = tables[obstacle]
        _fill_offsets(knots, means[obstacle], position, offsets)
        present, _ = _squares(offsets, 0, table, 0, position)
        before = present
        for stage in range(1, len(table)):
            distance, spread = _squares(offsets, 2 * stage, table, stage, position)
            needed, _, _ = _needed_squared(before, spread, table, stage, constants)
            if stage > constants[1] and not distance - needed >= 0:
                if hasty:
                    return False
                failed = True
            before, start = distance, 2 * stage - 2
            touch = TOUCH + bends[obstacle, stage - 1]
            least = touch + _corner_room(table, stage, present)
            if not _plainly_clear(offsets, slop, start, position, table[0, _LONGEST] + least):
                gap, _ = separate(offsets, slop, start, table[0], position, work)
                if not gap >= least:
                    failed, depth[0] = True, depth[0] + max(touch - gap, 0.0)
    return not failed


@vectorised
def write_rows(
    knots: Array, slop: Array, paths: Paths, bodies: Packed, slopes: Array, bounds: Array
) -> None:
    (tables, position, constants, offsets, work), (means, bends) = bodies, paths
    horizon = tables.shape[1] - 1
    out = slopes, bounds
    for obstacle in range(len(tables)):
        table, centres, entered = tables[obstacle], means[obstacle], False
        _fill_offsets(knots, centres, position, offsets)
        present, _ = _squares(offsets, 0, table, 0, position)
        backoff = _backoff(offsets, table, position, constants)
        for step in range(horizon):
            row, start = ROWS_PER_STEP * (obstacle * horizon + step), 2 * step
            for unused in range(row, row + ROWS_PER_STEP):
                bounds[unused] = -math.inf
            bend = bends[obstacle, step] + _corner_room(table, step + 1, present)
            graze = _GRAZE * table[0, _LONGEST] + bend
            if not _plainly_clear(offsets, slop, start, position, graze):
                _, nearest = tangent_toward(offsets, (start, start + 2), table[0], position, work)
                if nearest < 1 and not entered:
                    hold_back(offsets, start, table[0], position, work)
                    entered = True
                _knot_rows(bodies, table[0], slop, (centres, bend), step, out, row + 1)
            if step >= constants[1]:
                _points_to_linearise(offsets, step, position, table[step + 1, _RADIUS], work)
                place = step, row
                _condition_row(work, centres, table, position, constants, backoff, out, place)


@inlined
def _backoff(offsets: Array, table: Array, position: Indices, constants: Constants) -> float:
    """Less than `BACKOFF` if that would forbid a safe robot to stand: it may have no reverse."""
    present, spread = _squares(offsets, 0, table, 1, position)
    needed, _, pace = _needed_squared(present, spread, table, 1, constants)
    room = (math.sqrt(present) - math.sqrt(max(needed, 0.0))) / pace
    return min(0.9 * room, BACKOFF) if room >= 0 else BACKOFF


@inlined
def _points_to_linearise(
    offsets: Array, step: int, position: Indices, radius: float, pair: Array
) -> None:
    """The offsets now and next, nudged sideways if they point through the centre.

    There the slope has no sideways part, and iterating would never find the way round.
    """
    dim = len(position)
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


@inlined
def _condition_row(
    pair: Array,
    centres: Array,
    table: Array,
    position: Indices,
    constants: Constants,
    backoff: float,
    out: tuple[Array, Array],
    place: tuple[int, int],
) -> None:
    (slopes, bounds), (step, row), dim, stage = out, place, len(position), place[0] + 1
    quantile, gamma = constants[0], table[stage, _GAMMA]
    before, _ = _squares(pair, 0, table, step, position)
    distance, spread = _squares(pair, 1, table, stage, position)
    needed, sd, pace = _needed_squared(before, spread, table, stage, constants)
    distance, needed, radius = math.sqrt(distance), math.sqrt(needed), table[stage, _RADIUS]
    bound = -radius * (distance - needed - table[stage, _PACE] * backoff)
    by_now, by_next = radius * (1 - pace * gamma) / needed, radius / distance
    by_spread = radius * 2 * pace * quantile / (max(sd, _TINY) * needed)
    for i in range(dim):
        now, following = 0.0, 0.0
        for j in range(dim):
            now -= by_now * table[step, i * dim + j] * pair[0, j]
            following += pair[1, j] * (
                by_next * table[stage, i * dim + j] - by_spread * table[stage, (dim + i) * dim + j]
            )
        slopes[row, i], slopes[row, dim + i] = now, following
        bound += now * (pair[0, i] + centres[step, i]) + following * (
            pair[1, i] + centres[stage, i]
        )
    bounds[row] = bound if needed**2 > _TINY else -math.inf


@compiled
def _knot_rows(
    bodies: Packed,
    shape: Array,
    slop: Array,
    path: tuple[Array, float],
    step: int,
    out: tuple[Array, Array],
    row: int,
) -> None:
    """Put the step's knots beyond one plane, if it comes near between two clear samples."""
    (_, position, _, offsets, work), (slopes, bounds), start = bodies, out, 2 * step
    centres, bend = path
    for sample in (start, start + 2):
        if inner(offsets, sample, sample, shape, position) < 1:  # the condition's row comes first
            return
    gap, distance = separate(offsets, slop, start, shape, position, work)
    if not distance + gap <= _GRAZE * distance + bend:
        return
    for knot in range(3):
        bounds[row + knot] = distance * (1 + BACKOFF / (2 if knot == 1 else 1)) + bend + 2 * TOUCH
        for k in range(len(position)):
            centre = centres[step, k] + knot / 2 * (centres[step + 1, k] - centres[step, k])
            slopes[row + knot, k], slopes[row + knot, len(position) + k] = work[NORMAL, k], 0.0
            bounds[row + knot] += work[NORMAL, k] * centre
