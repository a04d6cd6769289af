"""The compiled check and rows: the condition of `maths.py` at each sample, and `sweep.py` between.

With `r = sqrt(d'Wd)`, the distance in obstacle radii, a stage's condition reads

    r_next >= sqrt((1 - gamma) r_now^2 + gamma + zeta - tr(WS) + quantile * sd) =: needed.

A very short stage may use only the share `pace` of the fall from `r_now^2` to `needed^2`.

Rows linearise `r_next - needed` and scale it to metres: unlike the square, the distance keeps
a slope near the centre. Each obstacle and stage has that row, and near it one for each knot.

Both kernels take B plans: their `robots` (B,), and the `knots` and `padding` (B, 2 N + 1, S, d)
of their spheres' centres, in metres. Then come the fields of a `ChanceConstraint`, one by one, as
Numba is slow to take them in a named tuple. `chosen` is empty if all pairs count.

A `table` has one obstacle's ellipsoids for one sphere. The first, the `solid`, is not inflated, and
is the one that must not be touched.
"""

import math
from typing import NamedTuple

import numpy as np

from ccmpc_gym.checks import Array, Integers, Mask
from ccmpc_gym.compiled import compiled, helper
from ccmpc_gym.constraints.chance import sweep
from ccmpc_gym.constraints.chance.tables import Ellipsoid, Table
from ccmpc_gym.constraints.interface import TOUCH, Axes, Rows

ROWS_PER_STAGE = 4  # one for the condition, and one for each knot
BACKOFF = 1e-3  # radii; rows ask for this much more than needed, so that answers pass the check
_LATE_BACKOFF = 2.0  # so many times more at the plan's end, where the rows err most
_NUDGE = 0.02  # radii; how far a head-on approach is moved aside
_GRAZE = 1.02  # radii; a stage that stays further out needs no rows for its knots
_TINY = 1e-12
_NOW, _NEXT = range(2)  # the vectors of `work` about which a condition is linearised


class _Place(NamedTuple):
    """Says where a sphere's rows go, and which entries of the plan's flattened knots they read."""

    plan: int
    first_entry: int  # the sphere's, within a knot
    knot_size: int


@compiled
def check(
    robots: Integers,
    knots: Array,
    padding: Array,
    counts: Integers,
    chosen: Mask,
    centres: Array,
    bends: Array,
    tables: Table,
    first_stage: int,
    axes: Axes,
    safe: Mask,
) -> None:
    """Clear `safe` (B,) for each plan that breaks the condition or touches an obstacle.

    Stages before `first_stage` are spared the condition, but must still not touch.
    """
    offsets = np.empty((2 * bends.shape[2] + 1, len(axes)))
    work = np.empty((sweep.WORK_VECTORS, len(axes)))
    for plan, robot in enumerate(robots):
        for obstacle, sphere in np.ndindex(counts[robot], knots.shape[2]):
            if not safe[plan] or (chosen.size and not chosen[robot, obstacle, sphere]):
                continue
            _fill_offsets(knots[plan], sphere, centres[robot, obstacle], axes, offsets)
            sphere_padding = padding[plan, :, sphere]
            table = tables[robot % len(tables), sphere, obstacle]
            solid = table[0]
            present = _quadratic(offsets, 0, solid.W, axes)
            for stage in range(bends.shape[2]):
                start = 2 * stage
                end = table[stage + 1]
                squared_now = _moved_out(_quadratic(offsets, start, end.W, axes), end)
                squared_next = _quadratic(offsets, start + 2, end.W, axes)
                needed, _, _ = _needed_squared(squared_now, offsets, start + 2, end, axes)
                holds = stage < first_stage or squared_next - needed >= 0

                least_gap = TOUCH + bends[robot, obstacle, stage] + _corner_gap(solid, end, present)
                radius = solid.longest + least_gap
                if holds and not _is_plainly_clear(offsets, sphere_padding, start, radius, axes):
                    gap, _ = sweep.separate(offsets, sphere_padding, start, solid.W, axes, work)
                    holds = gap >= least_gap
                if not holds:
                    safe[plan] = False
                    break


@compiled
def linearise(
    robots: Integers,
    knots: Array,
    padding: Array,
    counts: Integers,
    chosen: Mask,
    centres: Array,
    bends: Array,
    tables: Table,
    first_stage: int,
    axes: Axes,
    most_pairs: int,
    rows: Rows,
) -> None:
    """Add each plan's `rows`, for the `most_pairs` nearest pairs at each stage.

    They must have room for `ROWS_PER_STAGE` for each of those pairs.
    """
    dim = len(axes)
    spheres = knots.shape[2]
    offsets = np.empty((2 * bends.shape[2] + 1, dim))
    work = np.empty((sweep.WORK_VECTORS, dim))
    near = np.empty((centres.shape[1], spheres, bends.shape[2]), np.bool_)
    for plan, robot in enumerate(robots):
        near[:] = False
        for obstacle, sphere in np.ndindex(counts[robot], spheres):
            near[obstacle, sphere] = not chosen.size or chosen[robot, obstacle, sphere]
        if counts[robot] * spheres > most_pairs:
            _keep_nearest(
                knots[plan], centres[robot], tables[robot % len(tables)], most_pairs, axes, near
            )
        for obstacle, sphere in np.ndindex(counts[robot], spheres):
            stages = near[obstacle, sphere]
            if True not in stages:
                continue
            path = centres[robot, obstacle]
            table = tables[robot % len(tables), sphere, obstacle]
            solid = table[0]
            _fill_offsets(knots[plan], sphere, path, axes, offsets)
            if solid.shortest < solid.longest or dim == 1:
                sweep.hold_back(offsets, solid.W, axes, work)
            place = _Place(plan, first_entry=sphere * dim, knot_size=spheres * dim)
            sphere_padding = padding[plan, :, sphere]
            path_bends = bends[robot, obstacle]
            _add_planes(
                offsets, sphere_padding, path, path_bends, table, stages, axes, work, place, rows
            )
            _add_conditions(offsets, path, table, stages, first_stage, axes, work, place, rows)


@compiled
def lower_rooms(
    spheres: Array,
    counts: Integers,
    chosen: Mask,
    centres: Array,
    tables: Table,
    axes: Axes,
    rooms: Array,
) -> None:
    """Lower `rooms` (B,) to the metres that the `spheres` (B, S, d) have beyond what is needed.

    What is needed is the distance r at which a plan could end at rest. With equal r now and next,
    the condition is a quadratic in r, once the small constant part of the variance is dropped.
    """
    offset = np.empty((1, len(axes)))
    for robot in range(len(rooms)):
        for obstacle, sphere in np.ndindex(counts[robot], spheres.shape[1]):
            if chosen.size and not chosen[robot, obstacle, sphere]:
                continue
            for k in range(len(axes)):
                offset[0, k] = spheres[robot, sphere, k] - centres[robot, obstacle, 0, k]
            end = tables[robot % len(tables), sphere, obstacle, -1]
            gamma = max(end.gamma, 0.01)
            radii = math.sqrt(max(_quadratic(offset, 0, end.W, axes), _TINY))
            linear = end.quantile * math.sqrt(_quadratic(offset, 0, end.WSW, axes)) / radii / gamma
            needed = linear + math.sqrt(linear**2 + 1 + end.zeta / gamma)
            rooms[robot] = min(rooms[robot], end.shortest * (radii - needed))


@compiled
def _keep_nearest(
    knots: Array, paths: Array, tables: Table, most_pairs: int, axes: Axes, near: Mask
) -> None:
    """At each stage, keep only the `most_pairs` nearest of those marked in `near` (M, S, N)."""
    obstacles, spheres, horizon = near.shape
    offsets = np.empty((2, len(axes)))  # at a stage's control point and end
    least_gaps = np.empty(most_pairs)  # in rising order
    pairs = np.empty(most_pairs, np.int64)
    for stage in range(horizon):
        least_gaps[:] = np.inf
        for obstacle in range(obstacles):
            for sphere in range(spheres):
                if not near[obstacle, sphere, stage]:
                    continue
                near[obstacle, sphere, stage] = False
                for k in range(len(axes)):
                    centre = paths[obstacle, stage + 1, k]
                    halfway = (paths[obstacle, stage, k] + centre) / 2
                    offsets[0, k] = knots[2 * stage + 1, sphere, k] - halfway
                    offsets[1, k] = knots[2 * stage + 2, sphere, k] - centre
                end = tables[sphere, obstacle, stage + 1]
                squared = min(
                    _quadratic(offsets, 0, end.W, axes), _quadratic(offsets, 1, end.W, axes)
                )
                gap = end.radius * (math.sqrt(squared) - 1)
                place = most_pairs - 1
                if gap < least_gaps[place]:
                    while place and gap < least_gaps[place - 1]:
                        least_gaps[place] = least_gaps[place - 1]
                        pairs[place] = pairs[place - 1]
                        place -= 1
                    least_gaps[place] = gap
                    pairs[place] = obstacle * spheres + sphere
        for place in range(most_pairs):
            if least_gaps[place] < np.inf:
                near[pairs[place] // spheres, pairs[place] % spheres, stage] = True


@helper
def _fill_offsets(knots: Array, sphere: int, path: Array, axes: Axes, offsets: Array) -> None:
    """Fill in the `offsets` (2 N + 1, d) from an obstacle's `path` (N + 1, d) to a sphere."""
    for knot in range(len(offsets)):
        for k in range(len(axes)):
            centre = 0.5 * (path[knot // 2, k] + path[(knot + 1) // 2, k])
            offsets[knot, k] = knots[knot, sphere, k] - centre


@helper
def _add_conditions(
    offsets: Array,
    path: Array,
    table: Table,
    stages: Mask,
    first_stage: int,
    axes: Axes,
    work: Array,
    place: _Place,
    rows: Rows,
) -> None:
    """Add a row for each stage's condition, with terms for the sphere at the stage's two ends."""
    plan, first_entry, knot_size = place
    dim = len(axes)
    horizon = len(table) - 1
    most_backoff = _room_to_stand(offsets, table[1], axes)
    for stage in range(first_stage, horizon):
        if not stages[stage]:
            continue
        end = table[stage + 1]
        radius = end.radius
        _fill_ends(offsets, 2 * stage, _NUDGE * radius, axes, work)
        unmoved = _quadratic(work, _NOW, end.W, axes)
        squared_now = _moved_out(unmoved, end)
        needed_squared, sd, pace = _needed_squared(squared_now, work, _NEXT, end, axes)
        needed = np.sqrt(needed_squared)
        distance = np.sqrt(_quadratic(work, _NEXT, end.W, axes))
        backoff = min(BACKOFF * (1 + _LATE_BACKOFF * stage / horizon), most_backoff)
        bound = -radius * (distance - needed - end.pace * backoff)

        # The chain rule's factors on W d_now, W d_next and WSW d_next.
        by_now = radius * (1 - pace * end.gamma) / needed
        by_now *= 1 + end.growth / math.sqrt(max(unmoved, _TINY))
        by_next = radius / distance
        by_spread = radius * 2 * pace * end.quantile / (max(sd, _TINY) * needed)
        row = rows.counts[plan]
        for i in range(dim):
            slope_now = slope_next = 0.0
            for j in range(dim):
                slope_now -= by_now * end.W[i, j] * work[_NOW, j]
                slope_next += by_next * end.W[i, j] * work[_NEXT, j]
                slope_next -= by_spread * end.WSW[i, j] * work[_NEXT, j]
            entry = first_entry + 2 * stage * knot_size + i
            rows.entries[plan, row, i] = entry
            rows.entries[plan, row, dim + i] = entry + 2 * knot_size
            rows.slopes[plan, row, i] = slope_now
            rows.slopes[plan, row, dim + i] = slope_next
            position_now = work[_NOW, i] + path[stage, i]
            position_next = work[_NEXT, i] + path[stage + 1, i]
            bound += slope_now * position_now + slope_next * position_next
        if needed_squared > _TINY:  # else the condition holds anywhere
            _finish_row(rows, plan, bound, stage)


@helper
def _add_planes(
    offsets: Array,
    padding: Array,
    path: Array,
    bends: Array,
    table: Table,
    stages: Mask,
    axes: Axes,
    work: Array,
    place: _Place,
    rows: Rows,
) -> None:
    """Add rows that put a stage's knots beyond one plane, if it comes near between samples."""
    plan, first_entry, knot_size = place
    dim = len(axes)
    solid = table[0]
    present = _quadratic(offsets, 0, solid.W, axes)
    for stage in range(len(bends)):
        if not stages[stage]:
            continue
        start = 2 * stage
        least_gap = bends[stage] + _corner_gap(solid, table[stage + 1], present)
        if _is_plainly_clear(offsets, padding, start, _GRAZE * solid.longest + least_gap, axes):
            continue
        squared_now = _quadratic(offsets, start, solid.W, axes)
        if min(squared_now, _quadratic(offsets, start + 2, solid.W, axes)) < 1:
            continue  # a sample is inside, and the condition's row must first lead it out
        gap, distance = sweep.separate(offsets, padding, start, solid.W, axes, work)
        if distance + gap <= _GRAZE * distance + least_gap:
            for knot, backoff in enumerate((BACKOFF, BACKOFF / 2, BACKOFF)):
                row = rows.counts[plan]
                bound = distance * (1 + backoff) + least_gap + 2 * TOUCH
                for k in range(dim):
                    normal = work[sweep.BEST_NORMAL, k]
                    entry = first_entry + (start + knot) * knot_size + k
                    rows.entries[plan, row, k] = rows.entries[plan, row, dim + k] = entry
                    rows.slopes[plan, row, k] = normal
                    rows.slopes[plan, row, dim + k] = 0.0  # these rows need only half of the terms
                    centre = path[stage, k]
                    bound += normal * (centre + knot / 2 * (path[stage + 1, k] - centre))
                _finish_row(rows, plan, bound, stage)


@helper
def _finish_row(rows: Rows, plan: int, bound: float, stage: int) -> None:
    row = rows.counts[plan]
    rows.bounds[plan, row] = bound
    rows.slack_indices[plan, row] = stage
    rows.counts[plan] += 1


@helper
def _quadratic(offsets: Array, index: int, matrix: Array, axes: Axes) -> float:
    """Return `d' matrix d` for the offset d at this `index`."""
    total = 0.0
    for i in range(len(axes)):
        for j in range(len(axes)):
            total += offsets[index, i] * offsets[index, j] * matrix[i, j]
    return total


@helper
def _moved_out(squared: float, end: Ellipsoid) -> float:
    """Return a stage's first d'Wd, with the robot moved out as in `maths.starting_barrier`."""
    return squared + end.growth * (2 * math.sqrt(squared) + end.growth) if end.growth else squared


@helper
def _needed_squared(
    squared_now: float, offsets: Array, index: int, end: Ellipsoid, axes: Axes
) -> tuple[float, float, float]:
    """Return `needed^2` for a stage that ends at `offsets[index]`, the condition's standard
    deviation, and the share of the barrier's fall that is allowed."""
    variance = 4 * _quadratic(offsets, index, end.WSW, axes) + end.noise_variance
    sd = math.sqrt(max(variance, 0.0))
    gamma = end.gamma
    needed = (1 - gamma) * squared_now + gamma + end.zeta - end.noise_mean + end.quantile * sd
    pace = end.pace if needed < squared_now else 1.0
    return needed + (1 - pace) * (squared_now - needed), sd, pace


@helper
def _corner_gap(solid: Ellipsoid, end: Ellipsoid, present: float) -> float:
    """Return the metres to keep from the `solid` within a long stage, so as not to cut a corner.

    They are less than the robot has now, when its d'Wd is `present`.
    """
    if end.least_barrier == 0:
        return 0.0
    radii = min(math.sqrt(1 + end.least_barrier), math.sqrt(present) - 2 * BACKOFF)
    return solid.shortest * max(radii - 1, 0.0)


@helper
def _is_plainly_clear(
    offsets: Array, padding: Array, start: int, radius: float, axes: Axes
) -> bool:
    """Return whether the plane that faces a stage's `start` keeps it out of a ball of `radius`."""
    squared = to_control = to_end = 0.0
    for k in range(len(axes)):
        offset = offsets[start, k]
        squared += offset**2
        to_control += offset * offsets[start + 1, k]
        to_end += offset * offsets[start + 2, k]
        radius += padding[start + 1, k] + padding[start + 2, k]
    least = min(squared, to_control, to_end)
    return least > 0 and least**2 > radius**2 * squared


@helper
def _room_to_stand(offsets: Array, end: Ellipsoid, axes: Axes) -> float:
    """Return the most backoff that lets a safe robot stand where it is: it may have no reverse."""
    present = _quadratic(offsets, 0, end.W, axes)
    needed, _, pace = _needed_squared(present, offsets, 0, end, axes)
    room = (np.sqrt(present) - np.sqrt(max(needed, 0.0))) / pace
    return 0.9 * room if room >= 0 else math.inf


@helper
def _fill_ends(offsets: Array, start: int, nudge: float, axes: Axes, work: Array) -> None:
    """Copy a stage's two ends to `work`, and `nudge` them aside if they point through the centre.

    There the slope has no sideways part, and iterating would never find the way round.
    """
    squared_now = squared_next = mixed = squared_move = 0.0
    for k in range(len(axes)):
        now = work[_NOW, k] = offsets[start, k]
        following = work[_NEXT, k] = offsets[start + 2, k]
        squared_now += now**2
        squared_next += following**2
        mixed += now * following
        squared_move += (following - now) ** 2
    too_near = (nudge / 2) ** 2
    squared_area = squared_now * squared_next - mixed**2  # the line's miss times its length
    has_sides = len(axes) > 1
    is_head_on = has_sides and mixed < squared_now and squared_area < squared_move * too_near
    if not (squared_next < too_near or is_head_on):
        return

    x = y = 0.0  # to the right of the move
    if has_sides:
        x = work[_NEXT, 1] - work[_NOW, 1]
        y = work[_NOW, 0] - work[_NEXT, 0]
    length = math.hypot(x, y)
    for end in (_NOW, _NEXT):
        if length < _TINY:
            work[end, 0] += nudge
        else:
            work[end, 0] += x * nudge / length
            work[end, 1] += y * nudge / length
