"""The non-convex problem, solved by IPOPT through CasADi: sparse, with exact derivatives.

The cost, the dynamics and a round robot's chance constraints are exact. The other constraints come
as their nearest linear rows. All data are parameters of a few programmes of fixed size, so memory
and the time of a solve do not grow with the obstacles. What is left out still faces the check.
"""

import signal
import threading
from collections.abc import Hashable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, NamedTuple

import casadi
import numpy as np

from ccmpc_gym.batch import Subset
from ccmpc_gym.checks import Array
from ccmpc_gym.compiled import compiling
from ccmpc_gym.constraints.interface import Formula
from ccmpc_gym.planning.model import Model
from ccmpc_gym.planning.objective import Objective, input_weights
from ccmpc_gym.planning.problem import Problem, Search, Step, Trajectory, rollout
from ccmpc_gym.planning.solvers.base import Guarded
from ccmpc_gym.planning.subproblem import NO_STAGE, norms_about, pull, subproblem

_OPTIONS = {
    "print_time": False,
    "show_eval_warnings": False,
    "calc_lam_p": False,
    "ipopt.print_level": 0,
    "ipopt.sb": "yes",
    "ipopt.max_iter": 200,
    "ipopt.tol": 1e-6,
    "ipopt.constr_viol_tol": 1e-6,
    "ipopt.mu_init": 1e-3,  # the start is the last plan, so it is near the answer
}
_NO_PLAN = ("Infeasible_Problem_Detected", "Maximum_WallTime_Exceeded")
_LONGEST_EXPANDED = 64  # steps of a non-linear robot; written out, more take long to differentiate
_one_at_a_time = threading.Lock()  # IPOPT's linear solver has global state


class _Size(NamedTuple):
    """For each stage."""

    conditions: int
    rows: int


_SIZES = _Size(2, 0), _Size(2, 1), _Size(5, 4), _Size(5, 12)


class Ipopt(Guarded):
    name = "ipopt"

    def __init__(self) -> None:
        self._built: dict[Hashable, Any] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return Ipopt, ()  # a copy would share the programmes

    def warm_up(self, problem: Problem, objective: Objective, about: Trajectory) -> None:
        formula, _, _ = _split(problem, about)
        for size in _SIZES:
            self._programme(problem.model, objective, formula, size)

    def step(
        self,
        problem: Problem,
        objective: Objective,
        about: Trajectory,
        search: Search,
        iteration: int,
    ) -> Step:
        inputs, (solved, final) = about.inputs.copy(), np.zeros((2, len(about.inputs)), bool)
        for plan in range(len(inputs)):
            one = Subset(np.array([plan])).take(problem, objective, about)
            try:
                if problem.seconds_left() > 0 and (answer := self._solve(*one, search, iteration)):
                    (inputs[plan], final[plan]), solved[plan] = answer, True
            except Exception as error:
                self.note(error)
        return Step(inputs, solved, final)

    def _programme(
        self, model: Model, objective: Objective, formula: Formula | None, size: _Size
    ) -> Any:
        lyapunov = bool(objective.cost.lyapunov_weight)
        if (key := (model, lyapunov, formula and formula.value, size)) not in self._built:
            with compiling():
                self._built[key] = _build(model, lyapunov, formula, size)
        return self._built[key]

    def _solve(
        self,
        problem: Problem,
        objective: Objective,
        about: Trajectory,
        search: Search,
        iteration: int,
    ) -> tuple[Array, bool] | None:
        """For one plan: its inputs, and whether no linear row holds them back."""
        model, stages, start = problem.model, problem.model.horizon, about.inputs.ravel()
        formula, first_slack, linear = _split(problem, about)
        qp = subproblem(linear, objective, about, search, iteration, model.stages)
        if qp.out_of_reach.item() != NO_STAGE:
            return None
        count, conditions = qp.counts.item(), 0 if formula is None else formula.parameters.shape[1]
        fits = (
            one for one in _SIZES if one.conditions >= conditions and one.rows * stages >= count
        )
        size = next(fits, _SIZES[-1])

        # The rows with least room here or at the targets, padded with blank ones.
        bounds = qp.lower[0, qp.matrix.shape[2] :][:count]
        aimed = (
            qp.matrix[0, :count, : model.size] @ (objective.input_targets - about.inputs).ravel()
        )
        chosen = np.argsort(aimed.clip(max=0) * pull(iteration) - bounds)[: size.rows * stages]
        rows, least = (
            np.zeros((size.rows * stages, qp.matrix.shape[2])),
            np.full(size.rows * stages, -1.0),
        )
        rows[: len(chosen)] = qp.matrix[0, chosen]
        least[: len(chosen)] = bounds[chosen] + rows[: len(chosen), : model.size] @ start

        table, floors = np.empty(0), np.empty(0)
        if formula is not None:
            slots = np.arange(size.conditions)
            table = formula.parameters[:, np.minimum(slots, conditions - 1)]
            used = (np.arange(stages)[:, None] >= formula.first_stage) & (slots < conditions)
            floors = np.where(used, 0.0, -np.inf)

        prices, most_slack = np.zeros((2, stages + len(rows))), np.zeros(stages + len(rows))
        if search.prices is not None:
            given = np.array(search.prices)
            prices[:, stages:] = given @ rows[:, model.size :].T
            prices[:, :stages] = given[:, first_slack:][:, :stages] if formula else 0.0
            most_slack[prices[0] > 0] = np.inf

        # IPOPT stays on a line of symmetry if it starts there. The states follow the nudge.
        nudged = about.inputs + 1e-3 * model.half_range * np.sin(1 + np.arange(len(model.rest)))
        moved = rollout(problem, nudged)
        future = (moved if moved.finite[0] else about).states[0, 1:]
        free, zeros = np.full(future.size, np.inf), np.zeros(future.size)
        squares = (norms := norms_about(problem, about))[np.isfinite(norms)] ** 2
        cost, scale, share = objective.cost, qp.cost.scales.item(), pull(iteration)
        parameters = (
            problem.states, about.states + share * (objective.state_targets - about.states),
            about.inputs + share * (objective.input_targets - about.inputs), cost.state_weights,
            input_weights(problem, cost), scale, cost.lyapunov_rate, cost.lyapunov_weight, prices,
            search.prices is not None, table, rows[:, : model.size],
        )  # fmt: skip
        programme = self._programme(model, objective, formula, size)
        with _one_at_a_time, _ctrl_c_after():
            result = programme(
                x0=_join(nudged, future, most_slack.clip(max=0.1)),
                p=_join(*parameters),
                lbx=_join(start + qp.lower[0, : model.size], -free, np.zeros(len(most_slack))),
                ubx=_join(start + qp.upper[0, : model.size], free, most_slack),
                lbg=_join(least, floors, zeros, np.full(len(squares), -np.inf)),
                ubg=_join(np.full(len(least) + floors.size, np.inf), zeros, squares),
            )
        if (stats := programme.stats())["return_status"] in _NO_PLAN:
            return None
        inputs = result["x"].full()[: model.size, 0]
        if not (stats["success"] and np.isfinite(inputs).all()):
            raise RuntimeError(f"IPOPT stopped with status {stats['return_status']}")
        rooms = rows[:, : model.size] @ inputs - least
        return inputs.reshape(stages, -1), bool((rooms > 1e-3).all())


make_solver = Ipopt


def _split(problem: Problem, about: Trajectory) -> tuple[Formula | None, int, Problem]:
    """The first formula that a constraint has, its first slack, and the problem of all the rest."""
    layout, constraints, first_slack = problem.model.layout, list(problem.constraints), 0
    box = replace(problem.limits, norms=np.full(problem.model.horizon, np.inf))
    for index, constraint in enumerate(constraints):
        motion = layout.sweep(about.motion) if constraint.on_spheres else about.motion
        if formula := constraint.formula(problem.robots.item(0), motion):
            constraints[index] = formula.others
            break
        first_slack += constraint.slack_count
    else:
        formula = None
    return formula, first_slack, problem._replace(constraints=constraints, limits=box)


@contextmanager
def _ctrl_c_after() -> Iterator[None]:
    """Hold Ctrl-C back until the block ends. CasADi would turn it into a failed solve."""
    handler = signal.getsignal(signal.SIGINT)
    if not callable(handler) or threading.current_thread() is not threading.main_thread():
        yield
        return
    presses: list[Any] = []
    signal.signal(signal.SIGINT, lambda *press: presses.append(press))
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, handler)
        for press in presses:
            handler(*press)


def _join(*parts: Any) -> Array:
    return np.concatenate([np.ravel(part) for part in parts], dtype=np.float64)


def _build(model: Model, lyapunov: bool, formula: Formula | None, size: _Size) -> Any:
    """The constraints are the rows, the conditions, the dynamics, and any round limit."""
    dynamics, stages = model.dynamics, model.horizon
    kind = casadi.SX if dynamics.linear or model.steps <= _LONGEST_EXPANDED else casadi.MX
    n, m, symbol = dynamics.state_dim, dynamics.input_dim, kind.sym
    inputs, future, present = symbol("u", m, stages), symbol("x", n, stages), symbol("x0", n)
    slack, states = symbol("slack", stages * (1 + size.rows)), casadi.horzcat(present, future)

    targets = symbol("xt", n, stages + 1), symbol("ut", m, stages)
    weights = symbol("Q", n, stages), symbol("R", m, stages)
    scale, rate, lyapunov_weight, relaxed = (symbol(name) for name in ("scale", "a", "w", "soft"))
    squared_errors = (states - targets[0]) ** 2
    total = casadi.dot(weights[0], squared_errors[:, 1:])
    total += casadi.dot(weights[1], (inputs - targets[1]) ** 2)
    if lyapunov:
        values = weights[0][:, -1].T @ squared_errors
        total += lyapunov_weight * casadi.sumsqr(
            casadi.fmax(values[1:] - (1 - rate) * values[:-1], 0)
        )
    prices = symbol("prices", slack.numel(), 2)
    total = scale * total / 2 + casadi.dot(prices[:, 0] + prices[:, 1] * slack / 2, slack)

    rows = symbol("rows", model.size, size.rows * stages)
    values = [rows.T @ casadi.vec(inputs) + slack[stages:, 0]]
    table = symbol("table", formula.parameters.shape[2] if formula else 0, size.conditions * stages)
    if formula is not None:
        given = [casadi.SX.sym("given", count) for count in (n, n, table.size1(), 1)]
        condition = casadi.Function("condition", given, [formula.value(model.layout, *given)])
        at = np.arange(stages).repeat(size.conditions).tolist()
        rooms = condition.map(len(at))(states[:, at], future[:, at], table, relaxed)
        values.append(rooms.T + slack[at, 0])
    for now, stage in enumerate(model.layout.stages):
        values.append(future[:, now] - stage.following(states[:, now], inputs[:, now]))
    if dynamics.max_input_norm is not None:
        values.append(casadi.sum1(inputs**2).T)
    numbers = scale, rate, lyapunov_weight, prices, relaxed
    nlp = {
        "x": casadi.veccat(inputs, future, slack),
        "p": casadi.veccat(present, *targets, *weights, *numbers, table, rows),
        "f": total,
        "g": casadi.densify(casadi.vertcat(*values)),
    }
    limit = model.settings.time_limit
    options = _OPTIONS | ({"ipopt.max_wall_time": limit} if limit else {})
    return casadi.nlpsol("planner", "ipopt", nlp, options)
