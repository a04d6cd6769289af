"""Solving the CVXPY problem of cvxpy_problem.py: by Clarabel, or by any solver that is installed.

CVXPY compiles the problem once for each size, with its data as parameters. Rows and slacks are
padded to a few sizes, so memory stays flat as obstacles come and go.
"""

import itertools
import threading
from functools import lru_cache
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from ccmpc_gym.checks import Array, Integers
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


class CVXPY(QPSolver):
    """Sets the problem's parameters, and solves it with CVXPY's solver of this name.

    Args:
        parametrised: false for a solver that takes only linear costs. CVXPY must then factor the
            Hessian, which cannot be a parameter, so the problem is stated anew for each solve.
    """

    def __init__(self, solver: str, parametrised: bool = True) -> None:
        self.name = f"cvxpy:{solver}"
        self._solver = solver
        self._most_parameters = _MOST_PARAMETERS if parametrised else 0

    def warm_up(self, problem: Problem, objective: Objective, about: Trajectory) -> None:
        for blocks in (problem.model.blocks, problem.model.unblocked):
            for rows, slacks in _sizes(blocks.size, self._most_parameters):
                _template(self._solver, blocks.size, rows, slacks)
        super().warm_up(problem, objective, about)

    def minimise(self, qp: QP, seconds: float) -> Array | None:
        deadline = running_time() + seconds
        data, units = scaled_data(qp)
        form = self._in_the_solvers_form(data)
        options = {}
        if self._solver == cp.CLARABEL:
            options = _CLARABEL_OPTIONS | {"time_limit": max(deadline - running_time(), 0.0)}
        status, change = form.solve(options)
        if status in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE):  # each plan is checked
            return change * units
        if status in (cp.INFEASIBLE, cp.INFEASIBLE_INACCURATE) or running_time() >= deadline:
            return None
        raise RuntimeError(f"{self._solver} stopped with status {status}")

    def _in_the_solvers_form(self, data: Data) -> "_SolverForm":
        """Fill the smallest template that holds the data, or else state the problem anew."""
        variables = len(data.gradient)
        count, used = data.relaxations.shape
        for rows, slacks in _sizes(variables, self._most_parameters):
            if rows >= count and slacks >= used:
                template = _template(self._solver, variables, rows, slacks)
                return self._fill(template, template.padded(data))
        with _one_at_a_time:
            return _SolverForm.of(*state_problem(data), self._solver)

    def _fill(self, template: "_Template", data: Data) -> "_SolverForm":
        return template.with_parameters(data)


class Clarabel(CVXPY):
    """Is the default. It refills the data that CVXPY has compiled, which is twice as quick."""

    def __init__(self) -> None:
        super().__init__(cp.CLARABEL)
        self.name = "clarabel"

    def _fill(self, template: "_Template", data: Data) -> "_SolverForm":
        return template.refilled(data)


make_solver = Clarabel


def named_solver(name: str) -> CVXPY:
    """Return the solver "cvxpy:NAME", or raise `ValueError` if CVXPY cannot solve QPs with it."""
    installed = cp.installed_solvers()
    if name.upper() not in installed:
        raise ValueError(
            f"the solver 'cvxpy:{name}' is unknown; CVXPY has these installed: "
            f"{', '.join(installed)}"
        )
    try:
        with _one_at_a_time:
            _SolverForm.of(*state_problem(blank_data(2, 1, 1)), name.upper())
        _template(name.upper(), 2, 1, 1)
    except cp.error.DPPError:
        return CVXPY(name.upper(), parametrised=False)
    except cp.SolverError:
        raise ValueError(
            f"the solver 'cvxpy:{name}' cannot solve quadratic programmes; try 'cvxpy:CLARABEL'"
        ) from None
    return CVXPY(name.upper())


@lru_cache
def _sizes(variables: int, most_parameters: int) -> list[tuple[int, int]]:
    """Return the numbers of rows and slacks that are compiled, the smallest first."""
    return [
        (rows, slacks)
        for rows, slacks in itertools.product(_ROWS, _SLACKS)
        if rows * (variables + slacks) + variables**2 <= most_parameters
    ]


@lru_cache(maxsize=2048)  # enough for every length of plan of a mixed team
def _template(solver: str, variables: int, rows: int, slacks: int) -> "_Template":
    with compiling(), _one_at_a_time:
        return _Template(solver, blank_data(variables, rows, slacks))


class _SolverForm(NamedTuple):
    """Holds a problem as CVXPY hands it to a solver: `of` and `solve` are `problem.solve()`."""

    data: dict[str, Any]
    chain: Any  # CVXPY's reductions, which end with the solver
    inverse: Any  # what they need to map its answer back
    change: cp.Variable

    @staticmethod
    def of(problem: cp.Problem, change: cp.Variable, solver: str) -> "_SolverForm":
        data, chain, inverse = problem.get_problem_data(solver, enforce_dpp=True, solver_opts={})
        return _SolverForm(data, chain, inverse, change)

    def solve(self, options: dict[str, Any]) -> tuple[str, Any]:
        """Return CVXPY's status, and the change to the inputs if there is an answer."""
        # A warm start would make the result depend on earlier episodes.
        answer = self.chain.solver.solve_via_data(
            self.data, warm_start=False, verbose=False, solver_opts=options, solver_cache={}
        )
        solution = self.chain.invert(answer, self.inverse)
        return solution.status, solution.primal_vars.get(self.change.id)


class _Trace(NamedTuple):
    """Says that one of Clarabel's arrays is `constants + signs * all_parameters[sources]`."""

    constants: Array
    signs: Array
    sources: Integers


class _Template:
    """Holds the parametrised problem of one size, which CVXPY has compiled for one solver."""

    def __init__(self, solver: str, blank: Data) -> None:
        self._solver = solver
        self._blank = blank
        self._parameters = Data._make(cp.Parameter(part.shape) for part in blank)
        self._problem, self._change = state_problem(self._parameters)
        # Numbered from 1, each entry of the parameters can be found again in the solver's data.
        numbers = itertools.count(1.0)
        numbered = Data._make(
            np.fromiter(numbers, float, part.size).reshape(part.shape) for part in blank
        )
        numbered = numbered._replace(hessian=np.minimum(numbered.hessian, numbered.hessian.T))
        self._form = self.with_parameters(numbered)
        if solver == cp.CLARABEL:
            self._traces = self._traced(numbered)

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

    def with_parameters(self, data: Data) -> _SolverForm:
        """Set the parameters to `data`, and let CVXPY work out the solver's data from them."""
        with _one_at_a_time:
            for parameter, value in zip(self._parameters, data, strict=True):
                parameter.value = value
            return _SolverForm.of(self._problem, self._change, self._solver)

    def refilled(self, data: Data) -> _SolverForm:
        """Return the same as `with_parameters`, by putting each number where CVXPY would."""
        parameters = np.concatenate(data, axis=None)
        arrays = {
            key: trace.constants + trace.signs * parameters[trace.sources]
            for key, trace in self._traces.items()
        }
        constraints = self._form.data["A"].copy()
        constraints.data = arrays["A"]
        constraints.eliminate_zeros()
        return self._form._replace(data=self._form.data | arrays | {"A": constraints})

    def _traced(self, numbered: Data) -> dict[str, _Trace]:
        """Find where the `numbered` entries have gone in each of Clarabel's arrays.

        Each entry there is a constant, or plus or minus one of them. So when they are doubled, it
        changes by zero, or by plus or minus that number.
        """
        doubled = _clarabels_arrays(self.with_parameters(Data._make(2 * part for part in numbered)))
        traces = {}
        for key, entries in _clarabels_arrays(self._form).items():
            changes = doubled[key] - entries
            traces[key] = _Trace(
                entries - changes, np.sign(changes), np.abs(changes).astype(int) - 1
            )
        return traces


def _clarabels_arrays(form: _SolverForm) -> dict[str, Array]:
    """Return the numbers in the problem `minimise x'Px / 2 + c'x with Ax <= b`, by those names."""
    return {
        "P": form.data["P"].toarray(),  # CVXPY takes its upper triangle quicker if it is dense
        "c": form.data["c"],
        "A": form.data["A"].data,  # only the entries that the sparse matrix stores
        "b": form.data["b"],
    }
