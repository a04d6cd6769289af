"""Subproblems handed straight to DAQP, in workspaces that keep the Hessian's factor."""

import daqp
import numpy as np

from ccmpc_gym.checks import Array
from ccmpc_gym.compiled import compiled
from ccmpc_gym.planning.convex import Subproblem

_OPTIMAL, _INFEASIBLE = 1, -1
_ACTIVE_AT_UPPER, _ACTIVE_AT_LOWER = 1, 3
_SETTINGS = {"iter_limit": 5000}


def solve(subproblem: Subproblem) -> Array | None:
    return subproblem.workspace(_Workspace).solve(subproblem)


class _Workspace:
    def __init__(self, subproblem: Subproblem, capacity: int) -> None:
        used = subproblem.size + capacity
        self.sense = np.zeros(used, dtype=np.intc)
        rows, upper, lower = (
            subproblem.rows[:capacity],
            subproblem.upper[:used],
            subproblem.lower[:used],
        )
        self.data = (subproblem.gradient, rows, upper, lower, self.sense)
        # Set up on a blank problem, so that the first solve takes the same path as later ones.
        self.model = daqp.Model()
        blank = (np.zeros(subproblem.size), np.zeros_like(rows), np.ones(used), -np.ones(used))
        status, _ = self.model.setup(subproblem.hessian, *blank, self.sense)
        if status < 0:
            raise RuntimeError(f"DAQP refused the problem with exit flag {status}")
        self.model.settings = _SETTINGS

    def solve(self, subproblem: Subproblem) -> Array | None:
        used = subproblem.size + subproblem.count
        hessian = None if subproblem.constant_hessian else subproblem.hessian
        for _ in range(2):
            _warm_active_set(subproblem.multipliers, subproblem.labels, used, self.sense)
            status = self.model.update(hessian, *self.data)
            if status >= 0:
                solution, _, status, info = self.model.solve()
                if status == _OPTIMAL:
                    _remember(info["lam"], subproblem.labels, used, subproblem.multipliers)
                    return solution
            if status == _INFEASIBLE:
                return None
            subproblem.multipliers.fill(0.0)  # a stale active set can be singular: start cold
        raise RuntimeError(f"DAQP stopped with exit flag {status}")


@compiled
def _warm_active_set(multipliers: Array, labels: np.ndarray, used: int, sense: np.ndarray) -> None:
    for row in range(len(sense)):
        last = multipliers[labels[row]] if row < used else 0.0
        sense[row] = _ACTIVE_AT_UPPER if last > 0 else _ACTIVE_AT_LOWER if last < 0 else 0


@compiled
def _remember(found: Array, labels: np.ndarray, used: int, multipliers: Array) -> None:
    for label in range(len(multipliers)):
        multipliers[label] = 0.0
    for row in range(used):
        multipliers[labels[row]] = found[row]
