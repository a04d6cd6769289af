"""The compiled check of plans against their planes, and their rows.

Both kernels take B plans, whose stages are single steps:

- `robots` (B,) says whose plan each is.
- `knots` and `padding` (B, 2 N + 1, S, d) are those of the spheres' centres, in metres.
- `setbacks` (sides,) are the metres by which each side's planes are moved back. A side with
  infinity is left out.
- `delay` is the number of steps before the plans start.
"""

import math

import numpy as np

from ccmpc_gym.checks import Array, Integers, Mask
from ccmpc_gym.compiled import compiled, helper
from ccmpc_gym.constraints.interface import INDEX, ROUNDING, Rows
from ccmpc_gym.filtering.team.paths import moving_stages
from ccmpc_gym.filtering.team.planes import LEVEL, Planes

_RANKS = 4  # so many of the most pressing planes give rows, for each stage and sphere
ROWS_PER_STAGE = 3 * _RANKS  # for each sphere
_PRESSING = np.dtype((np.record, [("room", float), ("plane", int), ("side", int)]), align=True)


@compiled
def check(
    robots: Integers,
    knots: Array,
    padding: Array,
    planes: Planes,
    setbacks: Array,
    delay: int,
    stays: bool,
    safe: Mask,
) -> None:
    """Clear `safe` (B,) for each plan that crosses a plane.

    If a robot `stays` in its last stage for ever, that stage must keep all later planes too.
    """
    table = planes.table
    for plan, sphere in np.ndindex(len(robots), knots.shape[2]):
        if not safe[plan]:
            continue
        path = knots[plan, :, sphere]
        path_padding = padding[plan, :, sphere]
        moving = moving_stages(path, path_padding)
        index = robots[plan] * knots.shape[2] + sphere
        for side in range(planes.first_sides[index], planes.first_sides[index + 1]):
            first = planes.first_planes[side] + delay
            last = planes.first_planes[side + 1] - 1
            for step in range(max(moving, last + 1 - first) if stays else len(path) // 2):
                plane = min(first + step, last)
                room = _room(path, path_padding, min(step, moving - 1), table, plane)
                safe[plan] &= room + setbacks[side] >= -ROUNDING
            if not safe[plan]:
                break


@compiled
def linearise(
    robots: Integers,
    knots: Array,
    padding: Array,
    planes: Planes,
    setbacks: Array,
    delay: int,
    backoff: float,
    rows: Rows,
) -> None:
    """Add `rows` that keep each stage's knots `backoff` metres beyond its most pressing planes."""
    plans, knot_count, spheres, dim = knots.shape
    table = planes.table
    pressing = np.empty((knot_count // 2, _RANKS), _PRESSING)
    for plan, sphere in np.ndindex(plans, spheres):
        path = knots[plan, :, sphere]
        index = robots[plan] * spheres + sphere
        _rank_planes(path, padding[plan, :, sphere], planes, index, setbacks, delay, pressing)
        for (stage, _), ranked in np.ndenumerate(pressing):
            if ranked.room == math.inf:
                continue
            plane = ranked.plane
            level = table[plane, LEVEL] - setbacks[ranked.side]
            height = 0.0
            for k in range(dim):
                height += table[plane, k] * path[0, k]
            # A safe robot may always stand where it is: it may have no reverse.
            room_now = height - level
            level += min(room_now, backoff) if room_now >= -ROUNDING else backoff

            first_knot = 2 * stage
            if stage > 0 and _is_ranked(pressing, stage - 1, plane):
                first_knot += 1  # the stage before has given the row for the knot that they share
            for knot in range(first_knot, 2 * stage + 3):
                row = rows.counts[plan]
                for k in range(dim):
                    rows.entries[plan, row, k] = (knot * spheres + sphere) * dim + k
                    rows.slopes[plan, row, k] = table[plane, k]
                rows.bounds[plan, row] = level
                rows.slack_indices[plan, row] = stage
                rows.counts[plan] += 1


@helper
def _rank_planes(
    path: Array,
    padding: Array,
    planes: Planes,
    index: int,
    setbacks: Array,
    delay: int,
    pressing: np.ndarray,
) -> None:
    """Fill in the `pressing` planes (N, _RANKS) of the sphere at `index`, the least room first.

    A rank that no plane takes has infinite room.
    """
    for ranked in pressing.flat:
        ranked.room = math.inf
    for side in range(planes.first_sides[index], planes.first_sides[index + 1]):
        first = planes.first_planes[side] + delay
        last = planes.first_planes[side + 1] - 1
        for step in range(max(len(pressing), last + 1 - first)):
            stage = min(step, len(pressing) - 1)
            plane = min(first + step, last)
            room = _room(path, padding, stage, planes.table, plane) + setbacks[side]
            rank = _RANKS - 1
            if room < pressing[stage, rank].room:
                while rank and room < pressing[stage, rank - 1].room:
                    pressing[stage, rank] = pressing[stage, rank - 1]
                    rank -= 1
                ranked = pressing[stage, rank]
                ranked.room = room
                ranked.plane = plane
                ranked.side = side


@helper
def _is_ranked(pressing: np.ndarray, stage: int, plane: int) -> bool:
    is_found = False
    for rank in range(_RANKS):
        ranked = pressing[stage, rank]
        is_found |= ranked.room < math.inf and ranked.plane == plane
    return is_found


@helper
def _room(path: Array, padding: Array, stage: int, table: Array, plane: int) -> float:
    """Return the metres from a plane to a stage, wherever the padding moves its knots."""
    row = INDEX(plane)
    least = math.inf
    for knot in range(INDEX(2 * stage), INDEX(2 * stage + 3)):
        height = 0.0
        for k in range(INDEX(path.shape[1])):
            normal = table[row, k]
            height += normal * path[knot, k] - abs(normal) * padding[knot, k]
        least = min(least, height)
    return least - table[row, LEVEL]
