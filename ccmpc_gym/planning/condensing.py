"""Condensing: rows on the knots become rows on a QP's variables, by the chain rule."""

import numpy as np

from ccmpc_gym.checks import Array, Integers, Mask
from ccmpc_gym.compiled import helper, vectorised
from ccmpc_gym.constraints.interface import INDEX, Rows
from ccmpc_gym.robots.actuators.polytope import Polytope
from ccmpc_gym.robots.bodies.spheres import Ball, Spheres
from ccmpc_gym.robots.motion import Sensitivity

NO_STAGE = 10**9  # later than any
PADDING_ALLOWANCE = 1.25  # rows allow for more padding than a plan has, as the next plan's differs


class Slopes:
    """Holds the `sensitivity` of the states' knots, and each form of it that was asked for."""

    def __init__(self, sensitivity: Sensitivity, body: Spheres) -> None:
        self.sensitivity = sensitivity
        self._body = body
        self._flat: dict[bool, tuple[Array, Array]] = {}

    def flat(self, on_spheres: bool) -> tuple[Array, Array]:
        """Return the slopes (B or 1, E, V) and spans (B or 1, E) of the E entries of all knots."""
        if on_spheres not in self._flat:
            slopes, span = self.sensitivity
            # A ball's knots are some of the states'. A body's rows are converted to the states.
            if on_spheres and isinstance(self._body, Ball):
                slopes, span = self._body.sensitivity(self.sensitivity)
            span = span.reshape(len(span), -1)
            self._flat[on_spheres] = slopes.reshape(*span.shape, -1), span
        return self._flat[on_spheres]


@helper
def row_value(
    start: float, entries: Integers, slopes: Array, row: int, motion: tuple[Array, Array, Mask]
) -> tuple[float, bool]:
    """Return `start` plus a row's left side, less its padding, and whether any input can move it.

    Args:
        motion: (E,) each of one plan's knots, their padding, and which of them are steerable.
    """
    knots, padding, steerable = motion
    can_move = False
    for term in range(entries.shape[1]):
        slope, entry = slopes[row, term], entries[row, term]
        start += slope * knots[entry] - PADDING_ALLOWANCE * abs(slope) * padding[entry]
        can_move |= slope != 0 and steerable[entry]
    return start, can_move


@vectorised
def condense(
    rows: Rows,
    all_knots: Array,
    all_padding: Array,
    all_effects: Array,
    all_spans: Array,
    knot_count: int,
    aims: Array,
    first_slack: int,
    last_slack: int,
    near: float,
    reach_tolerance: float,
    polytope: Polytope,
    out_of_reach: Integers,
) -> None:
    """Add to `polytope` those of one constraint's `rows` that may come to bind.

    Args:
        all_knots: (B, E) the entries of the `knot_count` knots that the rows read.
        all_padding: (B, E) of those entries.
        all_effects: (B or 1, E, V) their slopes by the variables.
        all_spans: (B or 1, E) the most that they change across the input bounds.
        aims: (B, V) the change that would take the plans to their targets.
        first_slack: the constraint's first, among those of all constraints.
        last_slack: and its last.
        near: a row is kept if it can fail within about this share of the box, from the plan or
            from its target. Early inputs change most, so early rows count from further off.
        reach_tolerance: a row that the whole box misses by more metres than this is out of reach.
        out_of_reach: (B,) is lowered to the stage of each such row.
    """
    lower, upper, matrix, least, slack_indices, counts = polytope
    size = INDEX(aims.shape[1])
    moved = np.empty(all_knots.shape[1])  # what the aims do to each entry
    for plan in range(len(aims)):
        entries = rows.entries[plan % len(rows.entries)]
        slopes = rows.slopes[plan % len(rows.slopes)]
        bounds = rows.bounds[plan % len(rows.bounds)]
        slacks = rows.slack_indices[plan % len(rows.slack_indices)]
        effects = all_effects[plan % len(all_effects)]
        span = all_spans[plan % len(all_spans)]
        knots, padding = all_knots[plan], all_padding[plan]
        for entry in range(INDEX(len(knots))):
            total = 0.0
            for v in range(size):
                total += effects[entry, v] * aims[plan, v]
            moved[entry] = total

        count = counts[plan]
        for row in range(INDEX(rows.counts[plan % len(rows.counts)])):
            room = -bounds[row]  # by which the row holds at the plan
            swing = 0.0  # a rough bound on its change across the box
            aimed = 0.0  # its change on the way to the target
            for term in range(INDEX(entries.shape[1])):
                slope, entry = slopes[row, term], entries[row, term]
                room += slope * knots[entry] - PADDING_ALLOWANCE * abs(slope) * padding[entry]
                swing += abs(slope) * span[entry]
                aimed += slope * moved[entry]
            if room >= swing or swing == 0:
                continue
            spare = room + min(aimed, 0.0)
            # Entries are in the order of time, so this is `near` over the share of the plan.
            share = min(near * len(knots) / (entries[row, -1] + 1), 1.0)
            if spare >= share * swing * (1 + share) / 2:  # a rough cut, before the chain rule
                continue

            for v in range(size):
                matrix[plan, count, v] = 0.0
            for term in range(entries.shape[1]):
                slope, entry = slopes[row, term], entries[row, term]
                if slope != 0:
                    for v in range(size):
                        matrix[plan, count, v] += slope * effects[entry, v]
            middle = reach = weight = 0.0  # across the box, it changes by `middle` +- `reach`
            for v in range(size):
                slope = matrix[plan, count, v]
                middle += slope * (lower[plan, v] + upper[plan, v]) / 2
                reach += abs(slope) * (upper[plan, v] - lower[plan, v]) / 2
                weight += abs(slope)
            if max(spare / share, room) >= reach - middle or weight == 0:
                continue

            if room + middle + reach < -reach_tolerance:
                knot = entries[row, -1] * knot_count // len(knots)
                out_of_reach[plan] = min(out_of_reach[plan], (knot - 1) // 2)
            slack_indices[plan, count] = min(first_slack + slacks[row], last_slack)
            least[plan, count] = -room
            count += 1
        counts[plan] = count
