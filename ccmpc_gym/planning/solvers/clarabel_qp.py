"""Subproblems as parametrised CVXPY problems, solved by Clarabel."""

import threading
import warnings

import cvxpy as cp
import numpy as np
import scipy.sparse

from ccmpc_gym.checks import Array
from ccmpc_gym.planning.convex import ConvexIterations
from ccmpc_gym.planning.problem import Model, Optimiser
from ccmpc_gym.planning.rows import padded
from ccmpc_gym.planning.subproblem import UNBOUNDED, Subproblem

# The tail of a plan weighs little in the cost, so pinning it down takes a small gap.
_OPTIONS = {"tol_gap_abs": 1e-11, "tol_gap_rel": 1e-11, "max_iter": 100}
_one_at_a_time = threading.Lock()  # CVXPY compiles with global state, as `warnings` filters


def optimiser(model: Model) -> Optimiser:
    return ConvexIterations(model, solve)


def solve(subproblem: Subproblem) -> Array | None:
    with _one_at_a_time:
        return subproblem.workspace(_Parametrised, padded(subproblem.count)).solve(subproblem)


class _Parametrised:
    def __init__(self, subproblem: Subproblem, capacity: int) -> None:
        size = subproblem.size
        self.bounded = int((subproblem.upper[:size] < UNBOUNDED).sum())  # slacks come last
        self.x = cp.Variable(size)
        self.gradient, self.low = cp.Parameter(size), cp.Parameter(size)
        self.high = cp.Parameter(self.bounded)
        self.rows, self.lower = cp.Parameter((capacity, size)), cp.Parameter(capacity)
        if subproblem.constant_cost:
            self.factor = None
            hessian = scipy.sparse.csc_array(subproblem.hessian)
            curvature = cp.quad_form(self.x, hessian, assume_PSD=True)
        else:
            self.factor = cp.Parameter((size, size))
            curvature = cp.sum_squares(self.factor @ self.x)
        self.problem = cp.Problem(
            cp.Minimize(curvature / 2 + self.gradient @ self.x),
            [
                self.rows @ self.x >= self.lower,
                self.x >= self.low,
                self.x[: self.bounded] <= self.high,
            ],
        )

    def solve(self, subproblem: Subproblem) -> Array | None:
        size, capacity = subproblem.size, self.lower.size
        self.rows.value = subproblem.rows[:capacity]
        self.lower.value = subproblem.lower[size : size + capacity]
        self.gradient.value = subproblem.gradient
        self.low.value, self.high.value = subproblem.lower[:size], subproblem.upper[: self.bounded]
        if self.factor is not None:
            self.factor.value = np.linalg.cholesky(subproblem.hessian).T
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # the status below says the same
            # A warm start would make the result depend on earlier episodes.
            self.problem.solve(cp.CLARABEL, enforce_dpp=True, warm_start=False, **_OPTIONS)
        if self.problem.status in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE):
            return self.x.value
        if self.problem.status in (cp.INFEASIBLE, cp.INFEASIBLE_INACCURATE):
            return None
        raise RuntimeError(f"Clarabel stopped with status {self.problem.status}")
