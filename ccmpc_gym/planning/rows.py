"""From a constraint's rows, which read the knots, to a QP's, which read the inputs."""

import math
from typing import Any

import numpy as np
from numba.extending import register_jitable

from ccmpc_gym.checks import Array
from ccmpc_gym.compiled import compiled, inlined, vectorised
from ccmpc_gym.constraints.interface import INDEX, SLOP_ALLOWANCE, Rows
from ccmpc_gym.robots.motion import Motion

Arrays = tuple[Any, ...]

# In place of a row count: no input in the box meets one of the rows, or even comes near it.
HOPELESS, FAR_FROM_IT = -1, -2
_SOLVER_TOLERANCE = 1e-5
# Far is when the inputs could have this many times their effect, and still miss by more than the
# rows ask to spare. The error of a linearisation is seldom as large.
_AMPLE_EFFECT, _BACKOFFS = 1.25, 2e-3


@inlined
def _room(at: np.ndarray, slopes: Array, bounds: Array, knots: Any, slop: Any, row: int) -> float:
    room = -bounds[row]
    for term in range(at.shape[1]):
        slope, entry = slopes[row, term], at[row, term]
        room += slope * knots[entry] - SLOP_ALLOWANCE * abs(slope) * slop[entry]
    return room


@inlined
def _condense(
    at: np.ndarray, slopes: Array, effects: Array, row: int, matrix: Array, place: int
) -> None:
    """Write the row's slopes by the inputs to `matrix[place]`, and zeros for the slacks."""
    for v in range(INDEX(matrix.shape[1])):
        matrix[place, v] = 0.0
    for term in range(at.shape[1]):
        slope, entry = slopes[row, term], at[row, term]
        if slope != 0:
            for v in range(INDEX(effects.shape[1])):
                matrix[place, v] += slope * effects[entry, v]


@compiled
def worst_violations(rows: Rows, motion: Motion, steerable: np.ndarray, worst: Array) -> None:
    """Raise each slack in `worst` to what the steerable rows need."""
    at, slack, slopes, bounds = rows
    knots, slop, movable = motion.knots.flat, motion.slop.flat, steerable.flat
    for row in range(len(at)):
        if bounds[row] > -math.inf:
            for term in range(at.shape[1]):
                if slopes[row, term] != 0 and movable[at[row, term]]:
                    missing = -_room(at, slopes, bounds, knots, slop, row)
                    worst[slack[row]] = max(worst[slack[row]], missing)
                    break


@vectorised
def append(
    rows: Rows, about: Arrays, qp: Arrays, place: tuple[int, int, float], count: int, every: int
) -> int:
    """Add rows to the `count` of a QP, as `matrix @ variables >= lower`, and give its new count.

    `about` is the plan's variables, its knots and their slop, and their slopes and span, all flat.
    `qp` is a `Subproblem`'s `table`, with the input box already in place. `place` is this
    constraint's first label and first slack, and a share.

    A row at the plan's end is left out if going that share of the way to any input in the box
    cannot violate it. Earlier inputs change more, so earlier rows get more; those that the QP has
    had, or `every` row, the whole way. One that no input moves is left to the exact test.
    """
    (matrix, lower, upper, labels, seen), (first_label, first_slack, last_share) = qp, place
    at, slack, slopes, bounds = rows
    plan, knots, slop, effects, span = about
    size, variables, hopeless = len(plan), matrix.shape[1], False
    for row in range(len(at)):
        if bounds[row] == -math.inf:
            continue
        room, swing = _room(at, slopes, bounds, knots, slop, row), 0.0
        share = 1.0 if every else min(last_share * len(knots) / (at[row, -1] + 1), 1.0)
        spare = room if seen[first_label + row] else room / share
        for term in range(at.shape[1]):
            swing += abs(slopes[row, term]) * span[at[row, term]]
        if spare >= swing * (0.5 + share / 2) or swing == 0:  # a quick, rough cut first
            continue
        _condense(at, slopes, effects, row, matrix, count)
        at_plan, weight, middle, reach = 0.0, 0.0, 0.0, 0.0
        for v in range(INDEX(size)):
            slope = matrix[count, v]
            at_plan, weight = at_plan + slope * plan[v], weight + abs(slope)
            middle += slope * (lower[v] + upper[v]) / 2
            reach += abs(slope) * (upper[v] - lower[v]) / 2
        if spare + middle - reach - at_plan >= 0 or weight == 0:
            continue
        if variables > size:
            matrix[count, size + first_slack + slack[row]] = 1.0
        elif room + middle + reach - at_plan < -_SOLVER_TOLERANCE:
            if room + middle + _AMPLE_EFFECT * reach - at_plan < -_BACKOFFS:
                return FAR_FROM_IT
            hopeless = True
        lower[variables + count] = at_plan - room
        labels[variables + count] = variables + first_label + row
        seen[first_label + row] = True
        count += 1
    return HOPELESS if hopeless else count


@inlined
def pad(matrix: Array, lower: Array, count: int) -> None:
    """Blank the rows from `count` to `padded(count)`."""
    variables = matrix.shape[1]
    for row in range(count, padded(count)):
        lower[variables + row] = -1.0
        for v in range(variables):
            matrix[row, v] = 0.0


@register_jitable
def padded(count: int) -> int:
    """A row count rounded up to a power of two, so that a solver needs few shapes of workspace."""
    capacity = 16
    while capacity < count:
        capacity *= 2
    return capacity
