"""Subproblems handed straight to DAQP, in workspaces that keep the Hessian's factor."""

import threading
from collections.abc import Hashable
from hashlib import sha256
from weakref import WeakValueDictionary

import daqp
import numpy as np

from ccmpc_gym.checks import Array
from ccmpc_gym.compiled import compiled
from ccmpc_gym.planning.convex import ConvexIterations
from ccmpc_gym.planning.problem import Model, Optimiser
from ccmpc_gym.planning.rows import padded
from ccmpc_gym.planning.subproblem import UNBOUNDED, Subproblem

_OPTIMAL, _INFEASIBLE = 1, -1
_ACTIVE_AT_UPPER, _ACTIVE_AT_LOWER = 1, 3
_SETTINGS = {"iter_limit": 5000}
# DAQP's own cure for a nearly singular Hessian starts from the workspace's last answer, so one
# episode would depend on another. It is kept for `_afresh`, which has no workspace.
_NO_MEMORY = {"eps_prox": 0.0}
_FINER = {"sing_tol": 1e-14}


def optimiser(model: Model) -> Optimiser:
    return ConvexIterations(model, solve)


def solve(subproblem: Subproblem) -> Array | None:
    # A workspace is quick to build, and a blank row costs as much as a real one.
    count = subproblem.count
    capacity = max(count + count % 2, 2) if count < 64 else padded(count)
    return subproblem.workspace(_Workspace, capacity).solve(subproblem)


class _Factored:
    """DAQP's own memory. A solve overwrites all that the last one left, so filters can share it."""

    def __init__(self, hessian: Array, capacity: int) -> None:
        size, self.model, self.lock = len(hessian), daqp.Model(), threading.Lock()
        ones, sense = np.ones(size + capacity), np.zeros(size + capacity, dtype=np.intc)
        # Set up on a blank problem, so that the first solve takes the same path as later ones.
        blank = (np.zeros(size), np.zeros((capacity, size)), ones, -ones, sense)
        self.model.settings = _SETTINGS | _NO_MEMORY
        self.ready = self.model.setup(hessian.copy(), *blank)[0] >= 0


# A filter meets hundreds of shapes, and each robot of a vector environment meets the same ones.
_in_use = WeakValueDictionary[Hashable, _Factored]()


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
        cost = sha256(subproblem.hessian.tobytes()).digest() if subproblem.constant_cost else None
        first = subproblem.hessian if subproblem.constant_cost else np.eye(subproblem.size)
        key = (subproblem.size, capacity, cost, *_SETTINGS.values())
        self.factored = _in_use[key] = _in_use.get(key) or _Factored(first, capacity)

    def solve(self, subproblem: Subproblem) -> Array | None:
        used, hint, model = subproblem.size + subproblem.count, subproblem.hint, self.factored.model
        hessian = None if subproblem.constant_cost else subproblem.hessian
        if not self.factored.ready:
            return _afresh(subproblem)
        if hint is None:
            self.sense.fill(0)
        else:
            _warm_active_set(hint, subproblem.labels, used, self.sense)
        with self.factored.lock:
            if (status := model.update(hessian, *self.data)) >= 0:
                solution, _, status, info = model.solve()
                if status == _OPTIMAL:
                    subproblem.hint = info["lam"], subproblem.labels[:used].copy()
                    return solution
        return None if status == _INFEASIBLE and not subproblem.relaxed else _afresh(subproblem)


def _afresh(subproblem: Subproblem) -> Array | None:
    """From a cold start, in units that give each variable the same curvature.

    A stale active set can be singular. Steep prices beside a fast robot's long plan can pass for
    a singular Hessian, or for rows that contradict each other.
    """
    size, count, units = subproblem.size, subproblem.count, np.diag(subproblem.hessian) ** -0.5
    divisors = np.append(units, np.ones(count))
    upper, lower = (
        side[: size + count] / divisors for side in (subproblem.upper, subproblem.lower)
    )
    solution, _, status, info = daqp.solve(
        subproblem.hessian * np.outer(units, units), subproblem.gradient * units,
        subproblem.rows[:count] * units, upper.clip(max=UNBOUNDED), lower,
        np.zeros(size + count, dtype=np.intc), **_SETTINGS, **_FINER,
    )  # fmt: skip
    if status >= _OPTIMAL:  # or nearly so, which will do: each plan faces the exact test
        subproblem.hint = info["lam"], subproblem.labels[: size + count].copy()
        return solution * units
    if status == _INFEASIBLE and not subproblem.relaxed:
        return None
    raise RuntimeError(f"DAQP stopped with exit flag {status}")


@compiled
def _warm_active_set(
    hint: tuple[Array, np.ndarray], labels: np.ndarray, used: int, sense: np.ndarray
) -> None:
    """Mark the rows that were active in the last solution. Labels are in rising order."""
    (multipliers, old_labels), old = hint, 0
    for row in range(len(sense)):
        while row < used and old < len(old_labels) - 1 and old_labels[old] < labels[row]:
            old += 1
        last = multipliers[old] if row < used and old_labels[old] == labels[row] else 0.0
        sense[row] = _ACTIVE_AT_UPPER if last > 0 else _ACTIVE_AT_LOWER if last < 0 else 0
