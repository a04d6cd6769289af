"""Iterative convex optimisation: linearise about a plan, solve the QP, repeat."""

from typing import Any

import numpy as np

from ccmpc_gym.checks import Array
from ccmpc_gym.compiled import vectorised
from ccmpc_gym.constraints.interface import INDEX, Rows
from ccmpc_gym.planning.ball import ball_rows, write_ball
from ccmpc_gym.planning.inputs import clip_into, first_change, trust_region
from ccmpc_gym.planning.problem import (
    Cost,
    Model,
    Objective,
    Problem,
    Relaxation,
    Search,
    Trajectory,
)
from ccmpc_gym.planning.rows import HOPELESS, Arrays, append
from ccmpc_gym.planning.subproblem import QPSolver, Subproblem
from ccmpc_gym.robots.limits import Limits
from ccmpc_gym.robots.motion import largest_move

# The rows have no curvature, so plans can swing between two answers. After this many
# iterations, all rows are kept and each step may be at most half as long as the one before.
_FREE_ITERATIONS = 3
# Along loose rows, a far target draws the plans ever further out. A search that finds nothing safe
# starts again, and aims only this share of the way to its targets, and less at each iteration.
_FIRST_PULL, _PULL_DECAY = 0.2, 0.3
# Rows far from binding are left out. That is sound, as each iterate faces the exact test of
# every constraint, and a row that it violates is in the next subproblem.
_NEARBY_ROWS = 0.05
_SAME_FIRST_INPUT = 2e-3  # of half its range


class ConvexIterations:
    def __init__(self, model: Model, solve: QPSolver) -> None:
        self.model, self.solve = model, solve
        self._subproblems: dict[tuple[Cost, Relaxation | None], Subproblem] = {}
        round_limit = model.dynamics.max_input_norm is not None
        self._ball_rows = ball_rows(model.horizon, model.dynamics.input_dim) if round_limit else 0
        self.reset()

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_subproblems": {}}  # solvers' workspaces do not pickle

    def reset(self) -> None:
        # The rows that were active in the last step's search mostly still are. By `any_safe`.
        self._hints: dict[bool, Any] = {}
        # Linear constraints are mostly far away, so they are left out until a plan fails.
        self._with_linear = False

    def improve(
        self, problem: Problem, objective: Objective, start: Trajectory, search: Search
    ) -> Trajectory | None:
        given, most = (problem, objective, start, search), self.model.settings.max_iterations
        if not any(constraint.loose_rows for constraint in problem.constraints):
            return self._iterate(*given, most)
        plan = self._iterate(*given, min(most, _FREE_ITERATIONS + 1))
        return plan if plan and plan.safe else self._iterate(*given, most, damped=True) or plan

    def _iterate(
        self,
        problem: Problem,
        objective: Objective,
        start: Trajectory,
        search: Search,
        iterations: int,
        damped: bool = False,
    ) -> Trajectory | None:
        (limits, relaxation, any_safe), model, box = search, self.model, search.limits.box
        scaled = problem.shares is not None  # then the box is small, and every row is nearby
        share = _NEARBY_ROWS if relaxation is None and not (damped or scaled) else 1.0
        hints = self._hints if relaxation is None else {}
        current, best, region = start, None, box
        hurried = model.settings.max_iterations <= _FREE_ITERATIONS
        self._with_linear |= relaxation is not None or scaled or hurried
        for iteration in range(1, iterations + 1):
            previous = inputs, motion, _, _ = current
            rows = [constraint.rows(motion) for constraint in problem.constraints]
            about = (inputs, *motion, *model.predictor.sensitivity(motion, inputs[None]))
            if iteration == 1:
                subproblem = self._fresh_subproblem(objective.cost, relaxation, rows, about[3])
                subproblem.hint = hints.get(any_safe)
            region = problem.near(inputs, region)
            if damped:
                pull = _FIRST_PULL * _PULL_DECAY ** (iteration - 1)
                self._write_cost(subproblem, objective.part_way(current, pull), about, region)
            elif iteration == 1 or region is not box or not subproblem.constant_cost:
                self._write_cost(subproblem, objective, about, region)
            complete, approximate = self._write_rows(
                subproblem, problem, rows, about, limits, share
            )
            if subproblem.count == HOPELESS or (solution := self.solve(subproblem)) is None:
                if iteration == 1 or share == 1:
                    break
                # For want of a far row, the last plan may have jumped to where there is no way on.
                current, share = best or start, 1.0
                continue
            hints[any_safe], proposal = subproblem.hint, np.empty(inputs.shape)
            if not clip_into(solution, limits[:], proposal):
                raise FloatingPointError("the solver returned NaN or infinity")
            current = problem.judge(proposal)
            if current.safe or (current.finite and relaxation is not None):
                exact = not approximate and region is box and subproblem.constant_cost
                if any_safe or (current.safe and (damped or (exact and model.dynamics.linear))):
                    return current
                if self._settled(previous, current, previous is best):
                    return current
                best = current
            elif not current.finite or (complete and proposal.tobytes() == inputs.tobytes()):
                break  # no row can mend it
            self._with_linear |= not current.safe
            if iteration >= _FREE_ITERATIONS:
                share = 1.0
            region = box
            if iteration > _FREE_ITERATIONS:
                region = np.empty(box.shape)
                trust_region(inputs, proposal, box, region)
        return best

    def _settled(self, before: Trajectory, after: Trajectory, both_solved: bool) -> bool:
        model, tolerance = self.model, self.model.settings.tolerance
        position = model.dynamics.position_indices
        if largest_move(before.motion.knots, after.motion.knots, position) <= tolerance:
            return True
        if not (both_solved and before.safe and after.safe):
            return False
        # The tail can wander on long after the input that will be applied has stopped changing.
        change = first_change(before.inputs, after.inputs, model.half_range)
        return change <= min(_SAME_FIRST_INPUT, tolerance)

    def _fresh_subproblem(
        self, cost: Cost, relaxation: Relaxation | None, rows: list[Rows], slopes: Array
    ) -> Subproblem:
        """Built once for each cost, and cleared of all that earlier searches left in it."""
        capacity = self._ball_rows + sum([len(part.at) for part in rows])
        subproblem = self._subproblems.get((cost, relaxation))
        if subproblem is None or len(subproblem.rows) <= capacity:
            if len(self._subproblems) > 16:  # a policy may change its weights at every step
                self._subproblems.clear()
            subproblem = _build(self.model, cost, relaxation, capacity, slopes)
            self._subproblems[cost, relaxation] = subproblem
        subproblem.seen.fill(False)
        return subproblem

    def _write_cost(
        self, subproblem: Subproblem, objective: Objective, about: Arrays, box: Array
    ) -> None:
        (cost, state_targets, input_targets), size = objective, self.model.size
        inputs, knots, _, slopes, _ = about
        if not subproblem.constant_cost:
            subproblem.hessian[:size, :size], subproblem.scale = self.model.hessian(cost, slopes)
        _write_gradient_and_box(
            (inputs, knots, slopes), (cost.state_weights, cost.input_weights),
            (state_targets, input_targets), subproblem.scale, box,
            (subproblem.gradient, subproblem.lower, subproblem.upper),
        )  # fmt: skip
        if cost.lyapunov_weight:
            _add_lyapunov(subproblem, objective, inputs, knots[0, ::2], slopes[0, ::2])

    def _write_rows(
        self,
        subproblem: Subproblem,
        problem: Problem,
        rows: list[Rows],
        about: Arrays,
        limits: Limits,
        share: float,
    ) -> tuple[bool, bool]:
        """Whether every constraint was asked, and whether any row is a local approximation."""
        label, slack = self._ball_rows, 0
        count = write_ball(about[0], limits.norms, subproblem.arrays) if label else 0
        complete, approximate, self._with_linear = self._with_linear, count > 0, False
        for index, constraint in enumerate(problem.constraints):
            part, before = rows[index][:], count
            if count != HOPELESS and (complete or not constraint.linear):
                count = append(part, about, subproblem.arrays, (0, count, label, slack), share)
            if count != before:
                approximate |= not constraint.linear
                self._with_linear |= constraint.linear
            label, slack = label + len(part[0]), slack + constraint.slacks
        if count == 0:
            subproblem.clear_rows()
        subproblem.count = count
        return complete, approximate


def _build(
    model: Model, cost: Cost, relaxation: Relaxation | None, capacity: int, slopes: Array
) -> Subproblem:
    curvature, scale = model.hessian(cost, slopes)
    prices = np.empty(0) if relaxation is None else relaxation.quadratic
    hessian = np.diag(np.concatenate([np.zeros(model.size), prices]))
    hessian[: model.size, : model.size] = curvature
    constant = not cost.lyapunov_weight and (model.dynamics.linear or not cost.state_weights.any())
    subproblem = Subproblem(hessian, scale, capacity, constant)
    if relaxation is not None:
        subproblem.gradient[model.size :], subproblem.relaxed = relaxation.linear, True
    return subproblem


@vectorised
def _write_gradient_and_box(
    about: Arrays, weights: Arrays, targets: Arrays, scale: float, box: Array, qp: Arrays
) -> None:
    """Write the linear term of the cost, as a quadratic in the flattened inputs, and their box."""
    (inputs, knots, slopes), (gradient, lower, upper) = about, qp
    (state_weights, input_weights), (state_targets, input_targets) = weights, targets
    (horizon, width), plan = inputs.shape, inputs.reshape(-1)
    for stage in range(horizon):
        for k in range(width):
            v = stage * width + k
            gradient[v] = -scale * input_weights[stage, k] * input_targets[stage, k]
            lower[v], upper[v] = box[0, stage, k], box[1, stage, k]
    for stage in range(1, horizon + 1):
        for index in range(knots.shape[2]):
            weight = scale * state_weights[stage - 1, index]
            if weight != 0:
                error = knots[0, 2 * stage, index] - state_targets[stage, index]
                for v in range(INDEX(stage * width)):
                    error -= slopes[0, 2 * stage, index, v] * plan[v]
                for v in range(INDEX(stage * width)):
                    gradient[v] += weight * error * slopes[0, 2 * stage, index, v]


def _add_lyapunov(
    subproblem: Subproblem, objective: Objective, inputs: Array, states: Array, sensitivity: Array
) -> None:
    """Add a convex model of the price of the Lyapunov slack."""
    cost, size = objective.cost, inputs.size
    weights, keep = cost.state_weights[-1], 1 - cost.lyapunov_rate
    errors = states - objective.state_targets
    values = errors**2 @ weights
    slopes = 2 * np.einsum("sn,snv->sv", errors * weights, sensitivity)
    slack = (values[1:] - keep * values[:-1]).clip(min=0)
    rows = (slopes[1:] - keep * slopes[:-1]) * (slack > 0)[:, None]
    # V(next) is convex, so its curvature is kept; that of -V(now) is dropped.
    flat = sensitivity[1:].reshape(-1, size)
    curvature = rows.T @ rows + 2 * flat.T @ (np.outer(slack, weights).reshape(-1, 1) * flat)
    price = subproblem.scale * cost.lyapunov_weight
    subproblem.hessian[:size, :size] += price * curvature
    subproblem.gradient[:size] += price * (rows.T @ slack - curvature @ inputs.ravel())
