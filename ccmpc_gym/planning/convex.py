"""The `Optimiser` for any QP solver: it gathers what `iterations.py` works with."""

from functools import cached_property, partial

import numpy as np

from ccmpc_gym.hooks import Hook, Rebound, bound, nothing
from ccmpc_gym.planning.ball import ball_rows, write_ball
from ccmpc_gym.planning.cost import Cost
from ccmpc_gym.planning.iterations import Job, Rules, Sources, search
from ccmpc_gym.planning.model import Model
from ccmpc_gym.planning.problem import NOT_FOUND, Problem, Relaxation
from ccmpc_gym.planning.quadratic import Quadratic
from ccmpc_gym.planning.rows import append
from ccmpc_gym.planning.stages import stage_lengths
from ccmpc_gym.planning.subproblem import Hint, QPSolver

_NEARBY_ROWS = 0.03  # a last row is far if it holds for this share of the way to any input
_MOST_BLOCKS = 20
_MOST_COSTS = 16  # a policy may change its weights at every step


class ConvexIterations(Rebound):
    """With `shortcuts`, a long plan's inputs are first sought in blocks of stages."""

    def __init__(self, model: Model, robots: int, solve: QPSolver) -> None:
        self.model, self.solve = model, solve
        self._stages = self._blocks = np.arange(model.horizon + 1)
        self.shortcuts = model.shortcuts
        if self.shortcuts and model.horizon > _MOST_BLOCKS:
            edges = np.cumsum((0, *stage_lengths(_MOST_BLOCKS, model.horizon)))
            self._blocks = np.unique(edges.clip(max=model.horizon))
        self._kept = _no_hint(robots, 2, (len(self._blocks) - 1) * model.dynamics.input_dim + 1)
        self._with_linear = np.zeros(robots, dtype=bool)

    def reset(self, robot: int) -> None:
        self._kept[0][robot, :, 0], self._with_linear[robot] = -1, False

    @cached_property
    def _quadratics(self) -> dict[tuple[Cost, Relaxation | None, int], Quadratic]:
        return {}

    def searcher(self, problem: Problem, cost: Cost, relaxation: Relaxation | None) -> Hook:
        by_stage = partial(self._bind, problem, cost, relaxation, self._stages)
        if self._blocks is self._stages or cost.lyapunov_weight:
            return by_stage()
        by_block = self._bind(problem, cost, relaxation, self._blocks)

        def both(robot: int, aim: int) -> int:
            outcome = by_block(robot, aim)
            return by_stage()(robot, aim) if outcome == NOT_FOUND else outcome

        return both

    def _bind(
        self, problem: Problem, cost: Cost, relaxation: Relaxation | None, edges: np.ndarray
    ) -> Hook:
        model, round_limit = self.model, self.model.dynamics.max_input_norm is not None
        first_label = ball_rows(len(edges) - 1, model.dynamics.input_dim) * round_limit
        capacity = first_label + sum([len(rows.at) for rows, _ in problem.row_writers])
        quadratic = self._quadratics.get(key := (cost, relaxation, len(edges)))
        if quadratic is None or len(quadratic.subproblem.rows) <= capacity:
            if len(self._quadratics) > _MOST_COSTS:
                self._quadratics.clear()
            quadratic = self._quadratics[key] = Quadratic(model, cost, relaxation, edges, capacity)
        subproblem = quadratic.subproblem
        rules, solve = _rules(problem, quadratic), partial(self.solve, subproblem)
        job = Job(
            model.bench, problem.trials, rules, quadratic.terms,
            _sources(problem, quadratic, first_label), subproblem.table, solve, subproblem.answer,
            np.empty(model.full.box.shape), _no_hint(subproblem.size + 1), self._with_linear,
        )  # fmt: skip
        # The rows that were active in the last step's search mostly still are.
        kept = self._kept if relaxation is None and edges is self._blocks else _no_hint(0, 0, 0)
        return bound(search, job, kept, numbers=2)


def _no_hint(*shape: int) -> Hint:
    return np.full(shape, -1), np.zeros(shape)


def _rules(problem: Problem, quadratic: Quadratic) -> Rules:
    model, shares, subproblem = problem.model, problem.shares, quadratic.subproblem
    constant = subproblem.constant_cost and model.dynamics.linear
    reach = half_range = model.half_range[: model.dynamics.input_dim]
    if shares is not None:
        reach = np.where(shares < 1, shares * half_range, np.inf)
    return Rules(
        iterations=int(model.settings.max_iterations),
        tolerance=float(model.settings.tolerance),
        stops_short=model.shortcuts and constant and not subproblem.relaxed,
        relaxed=subproblem.relaxed,
        scaled=shares is not None,
        loose_rows=any(constraint.loose_rows for constraint in problem.constraints),
        constant=constant,
        position=model.position,
        half_range=half_range,
        reach=reach,
    )


def _sources(problem: Problem, quadratic: Quadratic, first_label: int) -> Sources:
    model, terms, table = problem.model, quadratic.terms, quadratic.subproblem.table
    flat = (part.reshape(-1) for part in (terms.point, *model.trial_motion))
    about = *flat, terms.slopes.reshape(-1, terms.point.size), quadratic.span.reshape(-1)
    ball, appenders, label, slack = nothing, [], first_label, 0
    if first_label:
        ball = bound(write_ball, terms.point, terms.edges, model.bench.limits.norms, table)
    for constraint, (rows, _) in zip(problem.constraints, problem.row_writers, strict=True):
        place = label, slack, _NEARBY_ROWS
        appenders.append(bound(append, rows, about, table, place, numbers=2))
        label, slack = label + len(rows.at), slack + constraint.slacks
    linear = np.array([constraint.linear for constraint in problem.constraints], dtype=bool)
    writers = [write for _, write in problem.row_writers]
    counts = [len(rows.at) for rows, _ in problem.row_writers]
    local = np.repeat([False, True, *~linear], [quadratic.subproblem.size, first_label, *counts])
    return Sources(quadratic.follow_trial, ball, writers, appenders, linear, local)
