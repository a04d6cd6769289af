"""The exact check of plans against their planes, and their rows.

A plan's stages are single steps, and start after `delay` of them. `back` (sides,) are the metres by
which each side's planes are moved back; a side with infinity is left out.
"""

import math

import numpy as np

from ccmpc_gym.checks import Array
from ccmpc_gym.compiled import compiled, helper
from ccmpc_gym.constraints.interface import INDEX, ROUNDING, Rows
from ccmpc_gym.constraints.team.paths import moving_stages
from ccmpc_gym.constraints.team.planes import Planes

PLANES = 4  # that give rows, for each stage and sphere


@compiled
def check(
    robots: np.ndarray,
    knots: Array,
    padding: Array,
    planes: Planes,
    back: Array,
    delay: int,
    stays: bool,
    safe: np.ndarray,
) -> None:
    """If a robot `stays` in its last stage, that must keep all later planes too."""
    first_sides, _, _, first_planes, table = planes
    for plan, sphere in np.ndindex(len(robots), knots.shape[2]):
        if not safe[plan]:
            continue
        points, play = knots[plan, :, sphere], padding[plan, :, sphere]
        moving, place = moving_stages(points, play), robots[plan] * knots.shape[2] + sphere
        for side in range(first_sides[place], first_sides[place + 1]):
            first, last = first_planes[side] + delay, first_planes[side + 1] - 1
            stages = max(moving, last + 1 - first) if stays else len(points) // 2
            for stage in range(stages if safe[plan] else 0):
                room = _room(points, play, min(stage, moving - 1), table, min(first + stage, last))
                safe[plan] &= room + back[side] >= -ROUNDING


@compiled
def linearise(
    robots: np.ndarray,
    knots: Array,
    padding: Array,
    planes: Planes,
    back: Array,
    delay: int,
    backoff: float,
    rows: Rows,
) -> None:
    """For each stage, the planes that it has least room from."""
    (counts, at, slopes, bounds, slacks), (_, size, spheres, dim) = rows, knots.shape
    table, shape = planes.table, (size // 2, PLANES)
    rooms, chosen = np.empty(shape), np.empty((*shape, 2), np.int64)
    for plan, sphere in np.ndindex(len(robots), spheres):
        points, place = knots[plan, :, sphere], robots[plan] * spheres + sphere
        _most_pressing(points, padding[plan, :, sphere], planes, place, back, delay, rooms, chosen)
        for stage, rank in np.ndindex(shape):
            if rooms[stage, rank] == math.inf:
                continue
            plane, side = chosen[stage, rank]
            level = table[plane, 3] - back[side]
            # A safe robot may always stand where it is: it may have no reverse.
            present = _height(points, 0, table, plane) - level
            level += min(present, backoff) if present >= -ROUNDING else backoff
            said = False  # of the knot that it shares with the stage before
            for before in range(PLANES if stage else 0):
                said |= (
                    rooms[stage - 1, before] < math.inf and chosen[stage - 1, before, 0] == plane
                )
            for knot in range(2 * stage + said, 2 * stage + 3):
                row, entry = counts[plan], (knot * spheres + sphere) * dim
                for k in range(dim):
                    at[plan, row, k], slopes[plan, row, k] = entry + k, table[plane, k]
                bounds[plan, row], slacks[plan, row], counts[plan] = level, stage, row + 1


@helper
def _most_pressing(
    points: Array,
    play: Array,
    planes: Planes,
    place: int,
    back: Array,
    delay: int,
    rooms: Array,
    chosen: np.ndarray,
) -> None:
    """Fill in each stage's least `rooms` in order, with their planes and sides."""
    first_sides, _, _, first_planes, table = planes
    rooms[:] = math.inf
    for side in range(first_sides[place], first_sides[place + 1]):
        first, last = first_planes[side] + delay, first_planes[side + 1] - 1
        for later in range(max(len(rooms), last + 1 - first)):
            stage, plane, rank = min(later, len(rooms) - 1), min(first + later, last), PLANES - 1
            room = _room(points, play, stage, table, plane) + back[side]
            if room < rooms[stage, rank]:
                while rank and room < rooms[stage, rank - 1]:
                    rooms[stage, rank] = rooms[stage, rank - 1]
                    for k in range(2):
                        chosen[stage, rank, k] = chosen[stage, rank - 1, k]
                    rank -= 1
                rooms[stage, rank], chosen[stage, rank, 0], chosen[stage, rank, 1] = (
                    room,
                    plane,
                    side,
                )


@helper
def _height(points: Array, knot: int, table: Array, plane: int) -> float:
    height = 0.0
    for k in range(INDEX(points.shape[1])):
        height += table[INDEX(plane), k] * points[INDEX(knot), k]
    return height


@helper
def _room(points: Array, play: Array, stage: int, table: Array, plane: int) -> float:
    """Of a stage from a plane, wherever the padding moves its knots."""
    least, row = math.inf, INDEX(plane)
    for knot in range(INDEX(2 * stage), INDEX(2 * stage + 3)):
        height = 0.0
        for k in range(INDEX(points.shape[1])):
            height += table[row, k] * points[knot, k] - abs(table[row, k]) * play[knot, k]
        least = min(least, height)
    return least - table[row, 3]
