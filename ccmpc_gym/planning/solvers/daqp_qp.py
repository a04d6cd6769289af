"""Quadratic programmes handed to DAQP, an active-set solver."""

from bisect import bisect_left
from typing import Any

import daqp
import numpy as np

from ccmpc_gym.checks import Array
from ccmpc_gym.planning.objective import Cost
from ccmpc_gym.planning.solvers.base import QP, QPSolver
from ccmpc_gym.planning.subproblem import UNBOUNDED

_OPTIMAL, _INFEASIBLE, _OUT_OF_TIME = 1, -1, -7
_AT_LOWER = 3
_SETTINGS = {"iter_limit": 5000}
# DAQP's own cure for a nearly singular Hessian starts from the workspace's last answer, so one
# episode would depend on another. It is kept for `_afresh`, which has no workspace.
_NO_MEMORY = {"eps_prox": 0.0}
_FINER = {"sing_tol": 1e-14}
# In rows; a blank one costs as much as any.
_CAPACITIES = 4, 8, 12, 16, 24, 32, 48, 64, 96, 128, 160, 200, 256
_MOST_COSTS = 64  # a policy may change its weights at every step


class _Workspace:
    """DAQP's own memory, which keeps one Hessian's factor. A solve overwrites all the rest."""

    def __init__(self, hessian: Array, capacity: int) -> None:
        size, self._model = len(hessian), daqp.Model()
        self._matrix, self._sense = np.zeros((capacity, size)), np.zeros(size + capacity, np.intc)
        self._lower, self._upper = np.full((2, size + capacity), [[-UNBOUNDED], [UNBOUNDED]])
        self._model.settings = _SETTINGS | _NO_MEMORY
        blank = np.zeros(size), self._matrix, self._upper, self._lower, self._sense
        self._ready = self._model.setup(hessian.copy(), *blank)[0] >= 0

    def solve(self, qp: QP) -> tuple[Array, int]:
        (count, size), used = qp.matrix.shape, len(qp.lower)
        self._matrix[:count], self._lower[:used], self._upper[:size] = qp[2:5]
        self._matrix[count:], self._lower[used:] = 0.0, -1.0
        data = qp.gradient, self._matrix, self._upper, self._lower, self._sense
        if not (self._ready and self._model.update(None, *data) >= 0):
            return qp.gradient, 0
        answer, _, status, _ = self._model.solve()
        return answer, status


class DAQP(QPSolver):
    name = "daqp"

    def __init__(self) -> None:
        self._workspaces: dict[tuple[Cost, int], dict[int, _Workspace]] = {}  # by capacity
        self._warmed_up = False

    def __reduce__(self) -> tuple[Any, ...]:
        return DAQP, ()

    def warm_up(self, *arguments: Any) -> None:
        self._workspaces, self._warmed_up = self._workspaces if self._warmed_up else {}, True
        super().warm_up(*arguments)

    def minimise(self, qp: QP, seconds: float) -> Array | None:
        count, size = qp.matrix.shape
        if qp.cost is not None and count <= _CAPACITIES[-1]:
            capacity = _CAPACITIES[bisect_left(_CAPACITIES, count)]
            known = self._workspaces.get((qp.cost, size), {}).get(capacity)
            answer, status = (known or self._set_up(qp.cost, qp.hessian, capacity)).solve(qp)
            if status in (_OPTIMAL, _INFEASIBLE):
                return answer if status == _OPTIMAL else None
        return _afresh(qp, seconds)

    def _set_up(self, cost: Cost, hessian: Array, capacity: int) -> _Workspace:
        """For a real-time loop, all capacities at once. A short-lived copy needs only a few."""
        if len(self._workspaces) >= _MOST_COSTS:
            self._workspaces.clear()
        known = self._workspaces.setdefault((cost, len(hessian)), {})
        for one in _CAPACITIES if self._warmed_up else (capacity,):
            known[one] = _Workspace(hessian, one)
        return known[capacity]


def _afresh(qp: QP, seconds: float) -> Array | None:
    """In units that give each variable the same curvature. Steep prices beside a fast robot's
    long plan can else pass for a singular Hessian, or for rows that contradict each other."""
    size, units = len(qp.gradient), qp.hessian.diagonal() ** -0.5
    lower, upper = qp.lower.copy(), np.full(len(qp.lower), UNBOUNDED)
    lower[:size] /= units
    upper[:size] = np.minimum(qp.upper / units, UNBOUNDED)
    sense = np.zeros(len(lower), np.intc)
    sense[size - qp.slacks : size] = _AT_LOWER  # most slacks stay at zero
    answer, _, status, _ = daqp.solve(
        units[:, None] * qp.hessian * units, qp.gradient * units, qp.matrix * units, upper, lower,
        sense, time_limit=min(seconds, UNBOUNDED), **_SETTINGS, **_FINER,
    )  # fmt: skip
    if status >= _OPTIMAL:  # or nearly so, which will do: each plan is checked
        return answer * units
    if status == _OUT_OF_TIME or (status == _INFEASIBLE and not qp.slacks):
        return None
    raise RuntimeError(f"DAQP stopped with exit flag {status}")


make_solver = DAQP
