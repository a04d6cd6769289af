"""The status of a step, which says whether the filter promises anything."""

import numpy as np

from ccmpc_gym.checks import Integers, Mask

PASSED, CORRECTED, RELAXED, FALLBACK = range(4)  # from the best to the worst
UNPROMISED = ("relaxed", "fallback")
STATUSES = ("passed", "corrected", *UNPROMISED)


def classify(promised: Mask, solved: Mask, changed: Mask) -> Integers:
    """Return each robot's status (B,), as an index into `STATUSES`. Nothing else writes one.

    Args:
        promised: whether its plan passed the check, and nothing else voids the promise.
        solved: whether its plan comes from a search, and not from the solver's failure.
        changed: whether the plan starts with another input than the proposed one.
    """
    with_promise = np.where(changed, CORRECTED, PASSED)
    if all(promised.tolist()):  # the usual case
        return with_promise
    return np.where(promised, with_promise, np.where(solved, RELAXED, FALLBACK))
