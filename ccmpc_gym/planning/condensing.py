"""Condensing: rows on the knots become rows on a QP's variables, by the chain rule."""

from typing import NamedTuple

import numpy as np

from ccmpc_gym.checks import Array, Integers
from ccmpc_gym.compiled import vectorised
from ccmpc_gym.constraints.interface import INDEX, Rows
from ccmpc_gym.robots.actuators.polytope import Polytope
from ccmpc_gym.robots.motion import Motion, Sensitivity

NO_STAGE = 10**9  # later than any
PADDING_ALLOWANCE = 1.25  # rows allow for more padding than a plan has, as the next plan's differs


class FlatMotion(NamedTuple):
    """Holds a `Motion` and its `Sensitivity`, with one axis for the E entries of all knots."""

    knots: Array  # (B, E)
    padding: Array  # (B, E)
    slopes: Array  # (B or 1, E, V)
    span: Array  # (B or 1, E)
    knot_size: int  # the entries of one knot


def flattened(motion: Motion, sensitivity: Sensitivity) -> FlatMotion:
    """Return the motion and its sensitivity as `condense` reads them."""
    knots = motion.knots.reshape(len(motion.knots), -1)
    entries = knots.shape[1]
    return FlatMotion(
        knots,
        motion.padding.reshape(knots.shape),
        sensitivity.slopes.reshape(len(sensitivity.slopes), entries, -1),
        sensitivity.span.reshape(-1, entries),
        entries // motion.knots.shape[1],
    )


@vectorised
def condense(
    rows: Rows,
    motion: FlatMotion,
    aims: Array,
    slacks: tuple[int, int],
    near: float,
    reach_tolerance: float,
    polytope: Polytope,
    out_of_reach: Integers,
) -> None:
    """Add to `polytope` those of one constraint's `rows` that may come to bind.

    Args:
        aims: (B, V) the change that would take the plans to their targets.
        slacks: the constraint's first and last, among those of all constraints.
        near: a row is kept if it can fail within about this share of the box, from the plan or
            from its target. Early inputs change most, so early rows count from further off.
        reach_tolerance: a row that the whole box misses by more metres than this is out of reach.
        out_of_reach: (B,) is lowered to the stage of each such row.
    """
    first_slack, last_slack = slacks
    lower, upper = polytope.lower, polytope.upper
    matrix = polytope.matrix
    size = INDEX(aims.shape[1])
    moved = np.empty(motion.knots.shape[1])  # what the aims do to each entry
    for plan in range(len(aims)):
        entries = rows.entries[plan % len(rows.entries)]
        slopes = rows.slopes[plan % len(rows.slopes)]
        bounds = rows.bounds[plan % len(rows.bounds)]
        effects = motion.slopes[plan % len(motion.slopes)]
        span = motion.span[plan % len(motion.span)]
        knots, padding = motion.knots[plan], motion.padding[plan]
        for entry in range(INDEX(len(knots))):
            total = 0.0
            for v in range(size):
                total += effects[entry, v] * aims[plan, v]
            moved[entry] = total

        count = polytope.counts[plan]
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
            share = min(near * len(knots) / (entries[row, -1] + 1), 1.0)
            if spare >= share * swing * (1 + share) / 2:  # a quick, rough cut first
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
                knot = entries[row, -1] // motion.knot_size
                out_of_reach[plan] = min(out_of_reach[plan], (knot - 1) // 2)
            slack = first_slack + rows.slack_indices[plan % len(rows.slack_indices), row]
            polytope.slack_indices[plan, count] = min(slack, last_slack)
            polytope.bounds[plan, count] = -room
            count += 1
        polytope.counts[plan] = count
