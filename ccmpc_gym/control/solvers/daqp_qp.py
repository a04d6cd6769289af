"""Subproblems handed straight to DAQP."""

import daqp
import numpy as np

from ccmpc_gym.control.convex import Subproblem
from ccmpc_gym.model.checks import Array

_OPTIMAL, _INFEASIBLE = 1, -1
_ITERATION_LIMIT = 5000


def solve(subproblem: Subproblem) -> Array | None:
    used = subproblem.size + subproblem.count
    labels, known = subproblem.labels[:used], subproblem.multipliers
    data = (
        subproblem.hessian,
        subproblem.gradient,
        subproblem.rows[: subproblem.count],
        subproblem.upper[:used],
        subproblem.lower[:used],
    )
    for hint in (known[labels], None):  # a stale active set can be singular: then start cold
        sense = np.zeros(used, dtype=np.intc)
        solution, _, status, info = daqp.solve(
            *data, sense, dual_start=hint, iter_limit=_ITERATION_LIMIT
        )
        if status == _OPTIMAL:
            known.fill(0.0)
            known[labels] = info["lam"]
            return solution
        if status == _INFEASIBLE:
            return None
    raise RuntimeError(f"DAQP stopped with exit flag {status}")
