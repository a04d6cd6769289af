"""Subproblems as parametrised CVXPY problems, solved by Clarabel. Each shape is compiled once."""

import threading
import warnings
from collections.abc import Hashable
from weakref import WeakValueDictionary

import cvxpy as cp
import numpy as np
import scipy.sparse

from ccmpc_gym.checks import Array
from ccmpc_gym.planning.convex import ConvexIterations
from ccmpc_gym.planning.model import Model
from ccmpc_gym.planning.problem import Optimiser
from ccmpc_gym.planning.rows import padded
from ccmpc_gym.planning.subproblem import UNBOUNDED, Subproblem

# The tail of a plan weighs little in the cost, so pinning it down takes a small gap.
_OPTIONS = {"tol_gap_abs": 1e-11, "tol_gap_rel": 1e-11, "max_iter": 100}
_one_at_a_time = threading.Lock()  # CVXPY compiles with global state, as `warnings` filters


def optimiser(model: Model, robots: int) -> Optimiser:
    return ConvexIterations(model, robots, solve)


def solve(subproblem: Subproblem, count: int) -> bool:
    with _one_at_a_time:
        if (capacity := padded(count)) not in subproblem.workspaces:
            bounded = int((subproblem.upper[: subproblem.size] < UNBOUNDED).sum())
            key = subproblem.cost_key, capacity, bounded
            _in_use[key] = compiled = _in_use.get(key) or _Parametrised(subproblem, *key[1:])
            subproblem.workspaces[capacity] = compiled
        return subproblem.workspaces[capacity].solve(subproblem)


class _Compiled:
    """A problem in the solver's form, and where each of its parameter's entries went.

    CVXPY would work the second out again at each solve, which takes longer than the solve.
    """

    def __init__(self, problem: cp.Problem, parameter: cp.Parameter) -> None:
        probes, self._problem = [], problem
        for factor in (2, 1):
            parameter.value = factor * np.arange(1.0, parameter.size + 1)
            self._form, self._chain, self._inverse = problem.get_problem_data(
                cp.CLARABEL, enforce_dpp=True, solver_opts=_OPTIONS
            )
            probes.append(np.concatenate([self._form["c"], self._form["b"], self._form["A"].data]))
        marks = probes[0] - probes[1]  # plus or minus the entry's number, or zero for a constant
        self._constants, self._signs = probes[1] - marks, np.sign(marks)
        self._sources = np.abs(marks).astype(int) - 1

    def solve(self, values: Array) -> str:
        """The status. The variables and constraints get their values."""
        entries, form = self._constants + self._signs * values[self._sources], self._form
        first, second, matrix = len(form["c"]), len(form["c"]) + len(form["b"]), form["A"].copy()
        matrix.data = entries[second:]
        matrix.eliminate_zeros()
        data = form | {"c": entries[:first], "b": entries[first:second], "A": matrix}
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # the status says the same
            # A warm start would make the result depend on earlier episodes.
            solution = self._chain.solve_via_data(self._problem, data, False, solver_opts=_OPTIONS)
            self._problem.unpack_results(solution, self._chain, self._inverse)
        return self._problem.status


class _Parametrised:
    """All data are one parameter. The first `bounded` variables have an upper bound."""

    def __init__(self, subproblem: Subproblem, capacity: int, bounded: int) -> None:
        size, self._capacity, self._bounded = subproblem.size, capacity, bounded
        factor_size = 0 if subproblem.constant_cost else size**2
        ends = np.cumsum([size, size + capacity + bounded, capacity * size, factor_size]).tolist()
        self._x, data = cp.Variable(size), cp.Parameter(ends[-1])
        if subproblem.constant_cost:
            hessian = scipy.sparse.csc_array(subproblem.hessian)
            curvature = cp.quad_form(self._x, hessian, assume_PSD=True)
        else:
            factor = cp.reshape(data[ends[2] :], (size, size), order="F")
            curvature = cp.sum_squares(factor @ self._x)
        rows = cp.reshape(data[ends[1] : ends[2]], (capacity, size), order="C")
        values = cp.hstack([self._x, rows @ self._x, -self._x[:bounded]])
        self._holds = values >= data[size : ends[1]]
        cost = cp.Minimize(curvature / 2 + data[:size] @ self._x)
        self._compiled = _Compiled(cp.Problem(cost, [self._holds]), data)

    def solve(self, subproblem: Subproblem) -> bool:
        used, rows = subproblem.size + self._capacity, subproblem.rows[: self._capacity]
        least = np.append(subproblem.lower[:used], -subproblem.upper[: self._bounded])
        factor = () if subproblem.constant_cost else np.linalg.cholesky(subproblem.hessian).ravel()
        status = self._compiled.solve(
            np.concatenate([subproblem.gradient, least, rows.ravel(), factor])
        )
        if status in (cp.INFEASIBLE, cp.INFEASIBLE_INACCURATE):
            return False
        if status not in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE):
            raise RuntimeError(f"Clarabel stopped with status {status}")
        (minimiser, multipliers, _), prices = subproblem.answer, self._holds.dual_value
        minimiser[:] = self._x.value
        # An interior point leaves each bound a little room and a little price. The smaller is zero.
        room = np.concatenate([minimiser, rows @ minimiser, -minimiser[: self._bounded]]) - least
        prices = np.where(prices > room, prices, 0.0)
        multipliers[:used] = -prices[:used]
        multipliers[: self._bounded] += prices[used:]
        return True


_in_use = WeakValueDictionary[Hashable, _Parametrised]()  # filters share what they have compiled
