"""Iterative convex optimisation: linearise about a plan, solve the QP, repeat."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ccmpc_gym.checks import Array
from ccmpc_gym.constraints import kernels
from ccmpc_gym.planning.problem import Cost, Problem, Relaxation, Trajectory

# The rows have no curvature, so plans can swing between two answers. After this many
# iterations, all rows are kept and each step may be at most half as long as the one before.
_FREE_ITERATIONS = 3
# Rows far from binding are left out. That is sound, as each iterate faces the exact test of
# every constraint, and a row that it violates is in the next subproblem.
_NEARBY_ROWS = 0.2


class Subproblem:
    """Minimise `x'Hx / 2 + f'x` with `lower <= [x; rows @ x] <= upper`, in reused buffers.

    Only the first `count` rows are in use, and no row has an upper bound. Up to
    `padded_count`, the others are zero and always hold.
    """

    def __init__(self, hessian: Array, scale: float, capacity: int, constant: bool) -> None:
        capacity = _padded(capacity)
        self.hessian, self.scale, self.constant_hessian = hessian, scale, constant
        self.size, self.count = len(hessian), 0
        self.gradient = np.zeros(self.size)
        self.rows = np.empty((capacity, self.size))
        self.lower = np.zeros(self.size + capacity)
        self.upper = np.full(self.size + capacity, 1e30)
        self.labels = np.arange(self.size + capacity)
        # By label, the last solution's multipliers: a solver's hint at the active set.
        self.multipliers = np.zeros(self.size + capacity)
        self.seen = np.zeros(capacity, dtype=bool)
        self._workspaces: dict[int, Any] = {}  # the solver's own, by padded row count

    def padded_count(self) -> int:
        """The row count rounded up, so that a solver needs few shapes of workspace."""
        return _padded(self.count)

    def workspace(self, build: Callable[["Subproblem", int], Any]) -> Any:
        """The solver's workspace for the present row count, built on first use."""
        capacity = self.padded_count()
        if capacity not in self._workspaces:
            self._workspaces[capacity] = build(self, capacity)
        return self._workspaces[capacity]


def _padded(count: int) -> int:
    return max(16, 1 << (count - 1).bit_length())


# Returns the minimiser, or None if there is none. Raises if the solver gives up.
QPSolver = Callable[[Subproblem], Array | None]


class ConvexIterations:
    def __init__(self, problem: Problem, solve: QPSolver) -> None:
        self.problem, self.solve = problem, solve
        self._subproblems: dict[tuple[Cost, Relaxation | None], Subproblem] = {}

    def improve(
        self, start: Trajectory, box: Array, relaxation: Relaxation | None, any_safe: bool
    ) -> Trajectory | None:
        problem, settings = self.problem, self.problem.settings
        position, shape = problem.dynamics.position_indices, start.inputs.shape
        subproblem = self._subproblem(start, relaxation)
        subproblem.multipliers.fill(0.0)
        subproblem.seen.fill(False)
        share = _NEARBY_ROWS if relaxation is None else 1.0
        one_qp_is_exact = subproblem.constant_hessian and len(problem.means) == 0
        current, best, region = start, None, box
        for iteration in range(1, settings.max_iterations + 1):
            self._fill(subproblem, current, region, share)
            solution = self.solve(subproblem)
            if solution is None:
                break
            inputs = np.empty(shape)
            if not kernels.clip_into(solution, box, inputs):
                raise FloatingPointError("the solver returned NaN or infinity")
            previous, current = current, problem.judge(inputs)
            if current.safe or relaxation is not None:
                best = current
                moved = kernels.largest_move(previous.states, current.states, position)
                if any_safe or one_qp_is_exact or moved <= settings.tolerance:
                    break
            if iteration >= _FREE_ITERATIONS:
                share = 1.0
            if iteration > _FREE_ITERATIONS:
                region = kernels.trust_region(previous.inputs, inputs, box)
        return best

    def _subproblem(self, start: Trajectory, relaxation: Relaxation | None) -> Subproblem:
        problem = self.problem
        capacity = len(problem.means) * problem.horizon + len(problem.limits.where)
        subproblem = self._subproblems.get((problem.cost, relaxation))
        if subproblem is None or len(subproblem.rows) < capacity:
            curvature, scale = problem.hessian(
                problem.dynamics.sensitivity(problem.state, start.inputs)
            )
            prices = np.empty(0) if relaxation is None else relaxation.quadratic
            hessian = np.diag(np.concatenate([np.zeros(problem.size), prices]))
            hessian[: problem.size, : problem.size] = curvature
            constant = not problem.cost.lyapunov_weight and (
                problem.dynamics.linear or not problem.cost.state_weights.any()
            )
            subproblem = Subproblem(hessian, scale, capacity, constant)
            if relaxation is not None:
                subproblem.gradient[problem.size :] = relaxation.linear
            if len(self._subproblems) > 16:  # a policy may change its weights at every step
                self._subproblems.clear()
            self._subproblems[problem.cost, relaxation] = subproblem
        return subproblem

    def _fill(self, subproblem: Subproblem, about: Trajectory, box: Array, share: float) -> None:
        problem, cost, size = self.problem, self.problem.cost, self.problem.size
        inputs, states, _ = about
        sensitivity = problem.dynamics.sensitivity(problem.state, inputs)
        if not subproblem.constant_hessian:
            subproblem.hessian[:size, :size], subproblem.scale = problem.hessian(sensitivity)
        kernels.cost_gradient(
            inputs, states, sensitivity, cost.state_weights, cost.input_weights,
            problem.state_targets, problem.input_targets, subproblem.scale, subproblem.gradient,
        )  # fmt: skip
        if cost.lyapunov_weight:
            self._add_lyapunov(subproblem, about, sensitivity)
        subproblem.count = kernels.linearise(
            inputs, states, sensitivity, box, problem.dynamics.position_indices, problem.means,
            problem.table, problem.constants, *problem.limits,
            subproblem.rows, subproblem.lower, subproblem.upper, subproblem.labels,
            subproblem.seen, share,
        )  # fmt: skip
        count, padded = subproblem.count, subproblem.padded_count()
        subproblem.rows[count:padded] = 0.0
        subproblem.lower[subproblem.size + count : subproblem.size + padded] = -1.0

    def _add_lyapunov(self, subproblem: Subproblem, about: Trajectory, sensitivity: Array) -> None:
        """Add a convex model of the price of the Lyapunov slack."""
        problem, cost, size = self.problem, self.problem.cost, self.problem.size
        weights, keep = cost.state_weights[-1], 1 - cost.lyapunov_rate
        errors = about.states - problem.state_targets
        values = errors**2 @ weights
        slopes = 2 * np.einsum("sn,snv->sv", errors * weights, sensitivity)
        slack = (values[1:] - keep * values[:-1]).clip(min=0)
        rows = (slopes[1:] - keep * slopes[:-1]) * (slack > 0)[:, None]
        # V(next) is convex, so its curvature is kept; that of -V(now) is dropped.
        flat = sensitivity[1:].reshape(-1, size)
        curvature = rows.T @ rows + 2 * flat.T @ (np.outer(slack, weights).reshape(-1, 1) * flat)
        price = subproblem.scale * cost.lyapunov_weight
        subproblem.hessian[:size, :size] += price * curvature
        subproblem.gradient[:size] += price * (rows.T @ slack - curvature @ about.inputs.ravel())
