"""Solving the CVXPY problem of cvxpy_problem.py: by Clarabel, or by any solver that is installed.

CVXPY compiles the problem once for each size, with its data as parameters. Rows and slacks are
padded to a few sizes, so memory stays flat as obstacles come and go.
"""

import itertools
import threading
import warnings
from functools import lru_cache
from typing import Any

import cvxpy as cp
import numpy as np

from ccmpc_gym.checks import Array
from ccmpc_gym.compiled import compiling, running_time
from ccmpc_gym.planning.objective import Objective
from ccmpc_gym.planning.problem import Problem, Trajectory
from ccmpc_gym.planning.solvers.base import QP, QPSolver
from ccmpc_gym.planning.solvers.cvxpy_problem import Data, blank_data, scaled_data, state_problem

# The tail of a plan weighs little in the cost, so pinning it down takes a small gap.
_CLARABEL_OPTIONS = {"tol_gap_abs": 1e-11, "tol_gap_rel": 1e-11, "max_iter": 100}
_ROWS = 8, 16, 32, 64, 128, 256, 512, 1024
_SLACKS = 1, 32, 128
# Past so many parameters the solve takes far longer than to state the problem anew.
_MOST_PARAMETERS = 100_000
_one_at_a_time = threading.RLock()  # CVXPY has global state, and filters share compiled problems

Answer = tuple[str, Any]  # CVXPY's status, and any change to the inputs


class CVXPY(QPSolver):
    """Sets the parameters and calls `problem.solve()`, with CVXPY's solver of that name."""

    def __init__(self, solver: str) -> None:
        self.name = f"cvxpy:{solver}"
        self._solver = solver

    def warm_up(self, problem: Problem, objective: Objective, about: Trajectory) -> None:
        for blocks in (problem.model.blocks, problem.model.unblocked):
            for rows, slacks in _sizes(blocks.size):
                _compiled(self._solver, blocks.size, rows, slacks)
        super().warm_up(problem, objective, about)

    def minimise(self, qp: QP, seconds: float) -> Array | None:
        deadline = running_time() + seconds
        data, units = scaled_data(qp)
        options = _CLARABEL_OPTIONS | {"time_limit": seconds} if self._solver == cp.CLARABEL else {}
        count, used = data.relaxations.shape
        for rows, slacks in _sizes(len(units)):
            if rows >= count and slacks >= used:
                compiled = _compiled(self._solver, len(units), rows, slacks)
                status, change = self._solve(compiled, compiled.padded(data), options)
                break
        else:
            status, change = _solve_plainly(*state_problem(data), self._solver, options)

        if status in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE):  # each plan is checked
            return change * units
        if status in (cp.INFEASIBLE, cp.INFEASIBLE_INACCURATE) or running_time() >= deadline:
            return None
        raise RuntimeError(f"{self._solver} stopped with status {status}")

    def _solve(self, compiled: "_Compiled", data: Data, options: dict[str, Any]) -> Answer:
        with _one_at_a_time:
            compiled.assign(data)
            return _solve_plainly(compiled.problem, compiled.change, self._solver, options)


class Clarabel(CVXPY):
    """Is the default. It refills the data that CVXPY has compiled, which is twice as quick."""

    def __init__(self) -> None:
        super().__init__(cp.CLARABEL)
        self.name = "clarabel"

    def _solve(self, compiled: "_Compiled", data: Data, options: dict[str, Any]) -> Answer:
        return compiled.solve_refilled(data, options)


make_solver = Clarabel


def named_solver(name: str) -> CVXPY:
    """Return the solver "cvxpy:NAME", or raise `ValueError` if CVXPY cannot solve QPs with it."""
    installed = f"CVXPY has these installed: {', '.join(cp.installed_solvers())}"
    if name.upper() not in cp.installed_solvers():
        raise ValueError(f"the solver 'cvxpy:{name}' is unknown; {installed}")
    try:
        _compiled(name.upper(), 1, 1, 1)
    except cp.SolverError:
        raise ValueError(
            f"the solver 'cvxpy:{name}' cannot solve quadratic programmes; {installed}"
        ) from None
    return CVXPY(name.upper())


def _solve_plainly(
    problem: cp.Problem, change: cp.Variable, solver: str, options: dict[str, Any]
) -> Answer:
    with _one_at_a_time, warnings.catch_warnings(action="ignore"):  # the status says the same
        # A warm start would make the result depend on earlier episodes.
        problem.solve(solver, warm_start=False, enforce_dpp=True, **options)
        return problem.status, change.value


@lru_cache
def _sizes(variables: int) -> list[tuple[int, int]]:
    """Return the numbers of rows and slacks that are compiled, the smallest first."""
    return [
        (rows, slacks)
        for rows, slacks in itertools.product(_ROWS, _SLACKS)
        if rows * (variables + slacks) + variables**2 <= _MOST_PARAMETERS
    ]


@lru_cache(maxsize=512)
def _compiled(solver: str, variables: int, rows: int, slacks: int) -> "_Compiled":
    with compiling(), _one_at_a_time:
        return _Compiled(solver, blank_data(variables, rows, slacks))


class _Compiled:
    """Holds the parametrised problem of one size, which CVXPY has compiled for one solver."""

    def __init__(self, solver: str, blank: Data) -> None:
        self._blank = blank
        self._parameters = Data._make(cp.Parameter(part.shape) for part in blank)
        self.problem, self.change = state_problem(self._parameters)
        self._solver = solver
        self._solver_data(blank)
        if solver == cp.CLARABEL:
            self._trace_parameters()

    def padded(self, data: Data) -> Data:
        """Return `data` with blank rows and slacks added, up to this problem's size."""
        count, used = data.relaxations.shape
        blank = self._blank
        rows, bounds = blank.rows.copy(), blank.bounds.copy()
        relaxations, prices = blank.relaxations.copy(), blank.prices.copy()
        rows[:count] = data.rows
        bounds[:count] = data.bounds
        relaxations[:count, :used] = data.relaxations
        prices[:used] = data.prices
        return data._replace(rows=rows, bounds=bounds, relaxations=relaxations, prices=prices)

    def assign(self, data: Data) -> None:
        for parameter, value in zip(self._parameters, data, strict=True):
            parameter.value = value

    def solve_refilled(self, data: Data, options: dict[str, Any]) -> Answer:
        """Do what `problem.solve()` does, with each number put straight where CVXPY puts it."""
        values = np.concatenate(data, axis=None)
        filled = self._form.copy()
        for key, (constants, signs, sources) in self._traces.items():
            entries = constants + signs * values[sources]
            if isinstance(filled[key], np.ndarray):
                filled[key] = entries
            else:
                filled[key] = matrix = filled[key].copy()
                matrix.data = entries
                matrix.eliminate_zeros()
        answer = self._chain.solve_via_data(self.problem, filled, solver_opts=options)
        solution = self._chain.invert(answer, self._inverse)
        return solution.status, solution.primal_vars.get(self.change.id)

    def _solver_data(self, data: Data) -> dict[str, Any]:
        self.assign(data)
        self._form, self._chain, self._inverse = self.problem.get_problem_data(
            self._solver, enforce_dpp=True, solver_opts={}
        )
        return self._form

    def _trace_parameters(self) -> None:
        """Find where each parameter's entries go in Clarabel's data, by numbering them.

        Each entry there is a constant, or plus or minus one of them. CVXPY would work that out
        again at each solve, which takes longer than the solve.
        """
        numbers = itertools.count(1.0)
        tags = Data._make(
            np.fromiter(numbers, float, part.size).reshape(part.shape) for part in self._blank
        )
        tags = tags._replace(hessian=np.minimum(tags.hessian, tags.hessian.T))
        once = self._solver_data(tags)
        twice = self._solver_data(Data._make(2 * part for part in tags))
        self._traces = {}
        for key in ("P", "c", "A", "b"):
            entries = np.asarray(once[key].data)
            marks = twice[key].data - entries
            self._traces[key] = entries - marks, np.sign(marks), np.abs(marks).astype(int) - 1
