"""Rows on a body's spheres become rows on the states, by the chain rule.

Neighbouring spheres say nearly the same, and a QP's time grows with its rows. So each stage keeps
only its most pressing ones. The check still covers all.
"""

import numpy as np

from ccmpc_gym.checks import Array, Integers, Mask
from ccmpc_gym.compiled import compiled
from ccmpc_gym.constraints.interface import Rows, empty_rows
from ccmpc_gym.planning.condensing import row_value
from ccmpc_gym.robots.motion import Motion

_ROWS_PER_STAGE = 12


def on_states(rows: Rows, spheres: Motion, states: Array, slopes: Array, steerable: Mask) -> Rows:
    """Return the most pressing of the `rows` on `spheres`, as rows on the states.

    They allow for the spheres' padding already.

    Args:
        states: (B, K, n) the knots of the states.
        slopes: (B, K, S, d, n) of the centres by the states, at each stage's ends and middle.
        steerable: (K, S, d) the entries of the spheres' knots that any input can change.
    """
    plans, knots, size = states.shape
    slopes = slopes.reshape(plans, knots, -1, size)
    rooms = np.full((plans, knots // 2, _ROWS_PER_STAGE), np.inf)
    chosen = np.empty(rooms.shape, np.int64)
    values, padding = spheres.knots.reshape(plans, -1), spheres.padding.reshape(plans, -1)
    _choose(rows, values, padding, steerable.ravel(), slopes.shape[2], rooms, chosen)
    result = empty_rows(plans, rooms[0].size, 3 * size)
    _convert(rows, rooms, chosen, states.reshape(plans, -1), slopes, result)
    return result


@compiled
def _choose(
    rows: Rows,
    knots: Array,
    padding: Array,
    steerable: Mask,
    knot_size: int,
    rooms: Array,
    chosen: Integers,
) -> None:
    """Fill in each stage's least `rooms` in order, and the rows that have them."""
    for plan in range(len(knots)):
        entries = rows.entries[plan % len(rows.entries)]
        slopes = rows.slopes[plan % len(rows.slopes)]
        motion = knots[plan], padding[plan], steerable
        for row in range(rows.counts[plan % len(rows.counts)]):
            bound = rows.bounds[plan % len(rows.bounds), row]
            room, can_move = row_value(-bound, entries, slopes, row, motion)
            stage = max(entries[row, -1] // knot_size - 1, 0) // 2
            place = _ROWS_PER_STAGE - 1
            if can_move and room < rooms[plan, stage, place]:
                while place and room < rooms[plan, stage, place - 1]:
                    rooms[plan, stage, place] = rooms[plan, stage, place - 1]
                    chosen[plan, stage, place] = chosen[plan, stage, place - 1]
                    place -= 1
                rooms[plan, stage, place] = room
                chosen[plan, stage, place] = row


@compiled
def _convert(
    rows: Rows, rooms: Array, chosen: Integers, states: Array, slopes: Array, result: Rows
) -> None:
    """Write each chosen row as one on the three knots of its stage."""
    knot_size, size = slopes.shape[2:]
    for plan, stage, place in np.ndindex(rooms.shape):
        if rooms[plan, stage, place] == np.inf:
            continue
        row = chosen[plan, stage, place]
        new = result.counts[plan]
        by_states = result.slopes[plan, new]
        by_states[:] = 0.0
        for term in range(rows.entries.shape[2]):
            factor = rows.slopes[plan % len(rows.slopes), row, term]
            if factor == 0:
                continue
            knot, entry = divmod(rows.entries[plan % len(rows.entries), row, term], knot_size)
            for k in range(size):
                slope = factor * slopes[plan, knot, entry, k]
                by_states[(knot - 2 * stage) * size + k] += slope
                if knot == 2 * stage + 1:  # a control point is twice the middle less the ends' mean
                    at_start = factor * slopes[plan, knot - 1, entry, k]
                    at_end = factor * slopes[plan, knot + 1, entry, k]
                    by_states[k] += (slope - at_start) / 2
                    by_states[2 * size + k] += (slope - at_end) / 2
        bound = -rooms[plan, stage, place]
        for term in range(3 * size):
            entry = 2 * stage * size + term
            result.entries[plan, new, term] = entry
            bound += by_states[term] * states[plan, entry]
        result.bounds[plan, new] = bound
        result.slack_indices[plan, new] = rows.slack_indices[plan % len(rows.slack_indices), row]
        result.counts[plan] += 1
