"""Rows on a body's spheres, as rows on the states, by the chain rule.

Neighbouring spheres say nearly the same, and a QP's time grows with its rows. So each stage keeps
only its most pressing ones. The check still covers all.
"""

import numpy as np

from ccmpc_gym.checks import Array
from ccmpc_gym.compiled import compiled
from ccmpc_gym.constraints.interface import Rows, empty_rows
from ccmpc_gym.robots.motion import Motion

PADDING_ALLOWANCE = (
    1.25  # rows allow for more padding than the plan has, as the next plan's differs
)
_FOR_EACH_STAGE = 12


def on_states(
    rows: Rows, spheres: Motion, states: Array, slopes: Array, steerable: np.ndarray
) -> Rows:
    """They allow for the padding already.

    Args:
        states: the knots (B, K, n).
        slopes: of the centres (B, K, S, d, n), at each stage's ends and middle.
        steerable: as of `Spheres.steerable`.
    """
    plans, knots, size = states.shape
    result = empty_rows(plans, _FOR_EACH_STAGE * (knots // 2), 3 * size)
    values, padding = (part.reshape(plans, -1) for part in spheres)
    slopes = slopes.reshape(plans, knots, -1, size)
    _convert(*rows, values, padding, steerable.ravel(), states, slopes, result)
    return result


@compiled
def _convert(
    row_counts: np.ndarray,
    all_at: np.ndarray,
    all_factors: Array,
    bounds: Array,
    slacks: np.ndarray,
    values: Array,
    padding: Array,
    steerable: np.ndarray,
    states: Array,
    slopes: Array,
    result: Rows,
) -> None:
    _, knots, knot_size, size = slopes.shape
    shape = knots // 2, result.bounds.shape[1] // (knots // 2)
    rooms, kept = np.empty(shape), np.empty(shape, np.int64)  # by stage, the least room first
    for plan in range(len(states)):
        at, factors = all_at[plan % len(all_at)], all_factors[plan % len(all_factors)]
        rooms[:] = np.inf
        for row in range(row_counts[plan % len(row_counts)]):
            room, moves = -bounds[plan % len(bounds), row], False
            for term in range(at.shape[1]):
                factor, entry = factors[row, term], at[row, term]
                room += (
                    factor * values[plan, entry]
                    - PADDING_ALLOWANCE * abs(factor) * padding[plan, entry]
                )
                moves |= factor != 0 and steerable[entry]
            stage, place = max(at[row, -1] // knot_size - 1, 0) // 2, shape[1] - 1
            if moves and room < rooms[stage, place]:
                while place and room < rooms[stage, place - 1]:
                    rooms[stage, place], kept[stage, place] = (
                        rooms[stage, place - 1],
                        kept[stage, place - 1],
                    )
                    place -= 1
                rooms[stage, place], kept[stage, place] = room, row

        for stage, place in np.ndindex(shape):
            if rooms[stage, place] == np.inf:
                continue
            row, new = kept[stage, place], result.counts[plan]
            by_states = result.slopes[plan, new]
            by_states[:] = 0.0
            for term in range(at.shape[1]):
                factor = factors[row, term]
                knot, entry = at[row, term] // knot_size, at[row, term] % knot_size
                for k in range(size if factor != 0 else 0):
                    slope = factor * slopes[plan, knot, entry, k]
                    by_states[(knot - 2 * stage) * size + k] += slope
                    if knot % 2:  # a control point is twice the middle, less the mean of the ends
                        by_states[k] += (slope - factor * slopes[plan, knot - 1, entry, k]) / 2
                        by_states[2 * size + k] += (
                            slope - factor * slopes[plan, knot + 1, entry, k]
                        ) / 2
            bound = -rooms[stage, place]
            for term in range(3 * size):
                result.entries[plan, new, term] = 2 * stage * size + term
                bound += by_states[term] * states[plan, 2 * stage + term // size, term % size]
            result.bounds[plan, new], result.slack_indices[plan, new] = (
                bound,
                slacks[plan % len(slacks), row],
            )
            result.counts[plan] += 1
