"""Quadratic programmes handed straight to DAQP, an active-set solver. This is the quick path."""

from bisect import bisect_left
from typing import Any

import daqp
import numpy as np

from ccmpc_gym.checks import Array
from ccmpc_gym.planning.objective import Cost
from ccmpc_gym.planning.solvers.base import QP, QPSolver
from ccmpc_gym.robots.actuators.polytope import NO_SLACK

# DAQP's own constants.
_OPTIMAL = 1
_INFEASIBLE = -1
_OUT_OF_TIME = -7
_AT_LOWER = 3
_UNBOUNDED = 1e30

_SETTINGS = {"iter_limit": 5000}
# DAQP's own cure for a nearly singular Hessian starts from the workspace's last answer, so one
# episode would depend on another. It is kept for `_afresh`, which has no workspace.
_NO_MEMORY = {"eps_prox": 0.0}
_CAPACITIES = 4, 8, 12, 16, 24, 32, 48, 64, 96, 128, 160, 200, 256  # a blank row takes time too
_MOST_COSTS = 64  # a policy may change its weights at every step


class DAQP(QPSolver):
    """Keeps a workspace for each Hessian that comes again, and for each of a few sizes."""

    name = "daqp"

    def __init__(self) -> None:
        self._workspaces: dict[tuple[Cost, int], dict[int, _Workspace]] = {}  # by capacity
        self._warmed_up = False

    def __reduce__(self) -> tuple[Any, ...]:
        return DAQP, ()

    def warm_up(self, *arguments: Any) -> None:
        if not self._warmed_up:
            self._workspaces.clear()  # they lack some capacities
        self._warmed_up = True
        super().warm_up(*arguments)

    def minimise(self, qp: QP, seconds: float) -> Array | None:
        count, size = qp.matrix.shape
        if qp.cost is not None and qp.prices is None and count <= _CAPACITIES[-1]:
            capacity = _CAPACITIES[bisect_left(_CAPACITIES, count)]
            known = self._workspaces.get((qp.cost, size), {}).get(capacity)
            answer, status = (known or self._set_up(qp.cost, qp.hessian, capacity)).solve(qp)
            if status in (_OPTIMAL, _INFEASIBLE):
                return answer if status == _OPTIMAL else None
        return _afresh(qp, seconds)

    def _set_up(self, cost: Cost, hessian: Array, capacity: int) -> "_Workspace":
        """Set up all capacities at once for a real-time loop. A short-lived copy needs few."""
        if len(self._workspaces) >= _MOST_COSTS:
            self._workspaces.clear()
        known = self._workspaces.setdefault((cost, len(hessian)), {})
        for rows in _CAPACITIES if self._warmed_up else (capacity,):
            known[rows] = _Workspace(hessian, rows)
        return known[capacity]


make_solver = DAQP


class _Workspace:
    """Holds DAQP's memory, which keeps one Hessian's factor. A solve overwrites all the rest."""

    def __init__(self, hessian: Array, capacity: int) -> None:
        size = len(hessian)
        self._matrix = np.zeros((capacity, size))
        # DAQP takes the variables' limits and then the rows' in one array.
        self._lower = np.full(size + capacity, -_UNBOUNDED)
        self._upper = np.full(size + capacity, _UNBOUNDED)
        self._rows = self._matrix, self._upper, self._lower, np.zeros(size + capacity, np.intc)
        self._model = daqp.Model()
        self._model.settings = _SETTINGS | _NO_MEMORY
        status, _ = self._model.setup(hessian.copy(), np.zeros(size), *self._rows)
        self._ready = status >= 0

    def solve(self, qp: QP) -> tuple[Array, int]:
        count, size = qp.matrix.shape
        self._lower[:size] = qp.lower
        self._upper[:size] = qp.upper
        self._matrix[:count] = qp.matrix
        self._matrix[count:] = 0.0
        self._lower[size : size + count] = qp.bounds
        self._lower[size + count :] = -1.0
        if not (self._ready and self._model.update(None, qp.gradient, *self._rows) >= 0):
            return qp.gradient, 0
        answer, _, status, _ = self._model.solve()
        return answer, status


def _afresh(qp: QP, seconds: float) -> Array | None:
    """Solve with the slacks as further variables, in units that give each the same curvature.

    Else steep prices beside a fast robot's long plan can pass for a singular Hessian, or for rows
    that contradict each other.
    """
    size = len(qp.gradient)
    hessian = qp.hessian
    gradient = qp.gradient
    matrix = qp.matrix
    slacks = 0
    if qp.prices:
        (soft,) = (qp.slack_indices != NO_SLACK).nonzero()
        used, columns = np.unique(qp.slack_indices[soft], return_inverse=True)
        slacks = len(used)
        hessian = np.diag(np.concatenate([gradient, qp.prices.quadratic[used]]))
        hessian[:size, :size] = qp.hessian
        gradient = np.concatenate([gradient, qp.prices.linear[used]])
        matrix = np.zeros((len(matrix), size + slacks))
        matrix[:, :size] = qp.matrix
        matrix[soft, size + columns] = 1.0
    units = hessian.diagonal() ** -0.5
    input_units = units[:size]
    lower = np.concatenate([qp.lower / input_units, np.zeros(slacks), qp.bounds])
    upper = np.zeros(len(lower)) + _UNBOUNDED
    upper[:size] = qp.upper / input_units
    sense = np.zeros(len(lower), np.intc)
    sense[size : size + slacks] = _AT_LOWER  # most slacks stay at zero
    answer, _, status, _ = daqp.solve(
        units[:, None] * hessian * units,
        gradient * units,
        matrix * units,
        upper,
        lower,
        sense,
        time_limit=min(seconds, _UNBOUNDED),
        sing_tol=1e-14,
        **_SETTINGS,
    )
    if status >= _OPTIMAL:  # or nearly so, which will do: each plan is checked
        return answer[:size] * input_units
    if status == _OUT_OF_TIME or (status == _INFEASIBLE and not slacks):
        return None
    raise RuntimeError(f"DAQP stopped with exit flag {status}")
