"""The status of a step, which says whether the filter promises anything."""

import numpy as np

from ccmpc_gym.checks import Array, Integers, Mask
from ccmpc_gym.compiled import compiled

PASSED, CORRECTED, RELAXED, FALLBACK = range(4)  # from the best to the worst
UNPROMISED = ("relaxed", "fallback")
STATUSES = ("passed", "corrected", *UNPROMISED)


@compiled
def classify(promised: Mask, solved: Mask, changed: Mask) -> Integers:
    """Return each robot's status (B,), as an index into `STATUSES`. Nothing else writes one.

    Args:
        promised: whether its plan passed the check, and nothing else voids the promise.
        solved: whether its plan comes from a search, and not from the solver's failure.
        changed: whether the plan starts with another input than the proposed one.
    """
    status = np.empty(len(promised), np.int64)
    for robot in range(len(status)):
        if promised[robot]:
            status[robot] = CORRECTED if changed[robot] else PASSED
        else:
            status[robot] = RELAXED if solved[robot] else FALLBACK
    return status


@compiled
def is_changed(plans: Array, proposed: Array) -> Mask:
    """Return which `plans` (B, N, m) start with another input than the `proposed` one (B, m)."""
    changed = np.zeros(len(plans), np.bool_)
    for robot, k in np.ndindex(proposed.shape):
        changed[robot] |= plans[robot, 0, k] != proposed[robot, k]
    return changed
