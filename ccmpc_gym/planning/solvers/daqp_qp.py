"""Subproblems handed straight to DAQP, in workspaces that keep the Hessian's factor."""

import threading
from collections.abc import Hashable
from typing import Any
from weakref import WeakValueDictionary

import daqp
import numpy as np

from ccmpc_gym.checks import Array
from ccmpc_gym.planning.convex import ConvexIterations
from ccmpc_gym.planning.model import Model
from ccmpc_gym.planning.problem import Optimiser
from ccmpc_gym.planning.subproblem import UNBOUNDED, Subproblem

_OPTIMAL, _INFEASIBLE = 1, -1
_SETTINGS = {"iter_limit": 5000}
# DAQP's own cure for a nearly singular Hessian starts from the workspace's last answer, so one
# episode would depend on another. It is kept for `_afresh`, which has no workspace.
_NO_MEMORY = {"eps_prox": 0.0}
_FINER = {"sing_tol": 1e-14}


def optimiser(model: Model, robots: int) -> Optimiser:
    return ConvexIterations(model, robots, solve)


def solve(subproblem: Subproblem, count: int) -> bool:
    if (workspace := subproblem.workspaces.get(count)) is None:
        workspace = subproblem.workspaces[count] = _workspace(subproblem, count)
    factored, data, multipliers = workspace
    if not factored.ready:
        return _afresh(subproblem, count)
    with factored.lock:
        if (status := factored.model.update(*data)) >= 0:
            minimiser, _, status, info = factored.model.solve()
    if status == _OPTIMAL:
        subproblem.answer.minimiser[:], multipliers[:] = minimiser, info["lam"]
        return True
    return (status != _INFEASIBLE or subproblem.relaxed) and _afresh(subproblem, count)


class _Factored:
    """DAQP's own memory. A solve overwrites all that the last one left, so filters can share it."""

    def __init__(self, hessian: Array, capacity: int) -> None:
        size, self.model, self.lock = len(hessian), daqp.Model(), threading.Lock()
        ones, sense = np.ones(size + capacity), np.zeros(size + capacity, dtype=np.intc)
        # Set up on a blank problem, so that the first solve takes the same path as later ones.
        blank = (np.zeros(size), np.zeros((capacity, size)), ones, -ones, sense)
        self.model.settings = _SETTINGS | _NO_MEMORY
        self.ready = self.model.setup(hessian.copy(), *blank)[0] >= 0


# A filter meets hundreds of shapes, and the other filters of a process meet the same ones.
_in_use = WeakValueDictionary[Hashable, _Factored]()


def _workspace(subproblem: Subproblem, count: int) -> tuple[_Factored, tuple[Any, ...], Array]:
    """With the arguments of its `update`, and where its multipliers go."""
    # A blank row costs nearly as much as a real one, but DAQP takes them four at a time anyway.
    capacity = max(count + -count % (4 if count < 64 else 16), 4)
    (_, multipliers, sides), hessian = subproblem.answer, subproblem.hessian
    key, used = (subproblem.cost_key, capacity, *_SETTINGS.values()), len(hessian) + capacity
    first, later = (hessian, None) if subproblem.constant_cost else (np.eye(len(hessian)), hessian)
    factored = _in_use[key] = _in_use.get(key) or _Factored(first, capacity)
    bounds = subproblem.upper[:used], subproblem.lower[:used], sides[:used]
    data = later, subproblem.gradient, subproblem.rows[:capacity], *bounds
    return factored, data, multipliers[:used]


def _afresh(subproblem: Subproblem, count: int) -> bool:
    """From a cold start, in units that give each variable the same curvature.

    A stale active set can be singular. Steep prices beside a fast robot's long plan can pass for
    a singular Hessian, or for rows that contradict each other.
    """
    used, units = subproblem.size + count, np.diag(subproblem.hessian) ** -0.5
    divisors = np.append(units, np.ones(count))
    upper, lower = (side[:used] / divisors for side in (subproblem.upper, subproblem.lower))
    minimiser, _, status, info = daqp.solve(
        subproblem.hessian * np.outer(units, units), subproblem.gradient * units,
        subproblem.rows[:count] * units, upper.clip(max=UNBOUNDED), lower,
        np.zeros(used, dtype=np.intc), **_SETTINGS, **_FINER,
    )  # fmt: skip
    if status >= _OPTIMAL:  # or nearly so, which will do: each plan faces the exact test
        subproblem.answer.minimiser[:] = minimiser * units
        subproblem.answer.multipliers[:used] = info["lam"]
    elif status != _INFEASIBLE or subproblem.relaxed:
        raise RuntimeError(f"DAQP stopped with exit flag {status}")
    return status >= _OPTIMAL
