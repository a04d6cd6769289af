"""The non-convex problem, solved by IPOPT through CasADi: sparse, with exact derivatives."""

import signal
import threading
from collections.abc import Hashable, Iterator
from contextlib import contextmanager
from functools import partial
from itertools import accumulate
from typing import Any

import casadi
import numpy as np

from ccmpc_gym.checks import Array
from ccmpc_gym.constraints.interface import Statement
from ccmpc_gym.hooks import Hook
from ccmpc_gym.planning.bench import TRIAL, Trajectory
from ccmpc_gym.planning.cost import Cost, Objective
from ccmpc_gym.planning.model import Model
from ccmpc_gym.planning.problem import (
    ANY_SAFE,
    FOUND,
    NOT_FOUND,
    Optimiser,
    Problem,
    Relaxation,
    Search,
)
from ccmpc_gym.robots.motion import largest_move

_OPTIONS = {
    "print_time": False,
    "show_eval_warnings": False,
    "calc_lam_p": False,
    "detect_simple_bounds": True,  # IPOPT handles a bound on one variable fastest
    "ipopt.print_level": 0,
    "ipopt.sb": "yes",
    "ipopt.max_iter": 500,
    "ipopt.tol": 1e-6,
    "ipopt.constr_viol_tol": 1e-6,
    "ipopt.mu_init": 1e-3,  # the start is the last plan, so it is near the answer
}
# The second is what bounds on one variable that contradict each other give.
_NO_PLAN = ("Infeasible_Problem_Detected", "Invalid_Problem_Definition")
_one_at_a_time = threading.Lock()  # IPOPT's linear solver has global state


def optimiser(model: Model, robots: int) -> Optimiser:
    return IpoptNLP(model)


class IpoptNLP:
    """Builds a solver once for each cost and each set of statements.

    One solve is enough, unless a constraint could state itself only near a plan.
    """

    shortcuts = False

    def __init__(self, model: Model) -> None:
        self.model = model
        self._built: dict[Hashable, Any] = {}
        # IPOPT stays on a line of symmetry if it starts there.
        shape = model.resting.shape
        self._tie_break = 1e-3 * model.half_range.reshape(shape) * np.sin(np.arange(shape[1]) + 1)

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_built": {}}  # a copy would share the solvers

    def reset(self, robot: int) -> None:
        """Every solve starts from its plan alone."""

    def searcher(self, problem: Problem, cost: Cost, relaxation: Relaxation | None) -> Hook:
        return partial(self._search, problem, cost, relaxation)

    def _search(
        self, problem: Problem, cost: Cost, relaxation: Relaxation | None, robot: int, aim: int
    ) -> int:
        plans, *targets, limits = self.model.bench
        search = Search(limits, relaxation, aim)
        if plan := self._improve(problem, Objective(cost, *targets), plans.take(TRIAL), search):
            plans.put(plan)
        return FOUND if plan else NOT_FOUND

    def _improve(
        self, problem: Problem, objective: Objective, start: Trajectory, search: Search
    ) -> Trajectory | None:
        settings, position = self.model.settings, self.model.position
        current, best, told = start, None, np.full(1, np.nan)
        for _ in range(settings.max_iterations):
            statements = _statements(problem, current)
            news = _join(*(part for one in statements for part in (one.parameters, one.lower)))
            if np.array_equal(news, told):
                break
            with _one_at_a_time, _ctrl_c_after():
                inputs = self._solve(problem, objective, current, search, statements)
            if inputs is None:
                break
            previous, current, told = current, problem.judge(inputs), news
            if not current.finite:
                break
            if current.safe or search.relaxation is not None:
                best = current
                moved = largest_move(previous.motion.knots, current.motion.knots, position)
                final = current.safe and not any(one.local for one in statements)
                if search.aim == ANY_SAFE or final or moved <= settings.tolerance:
                    break
        return best

    def _solve(
        self,
        problem: Problem,
        objective: Objective,
        start: Trajectory,
        search: Search,
        statements: list[Statement],
    ) -> Array | None:
        model, (limits, relaxation, _), box = self.model, search, search.limits.box
        key = (objective.cost, relaxation, *((one.key, one.slack.tobytes()) for one in statements))
        if key not in self._built:
            if len(self._built) > 32:
                self._built.clear()
            self._built[key] = _build(model, objective.cost, relaxation, statements)
        solver = self._built[key]
        slopes = model.sensitivity(start.inputs, start.motion).slopes
        parameters = (problem.state, *objective[1:], objective.cost.hessian(model, slopes)[1])
        slack = np.empty(0) if relaxation is None else problem.shortfalls(start)
        # The states follow the tie-break, which also takes them off any kink at rest.
        inputs = start.inputs + self._tie_break
        future = model.predictor.predict(problem.state, inputs[None])[0].knots[0, 2::2]
        future = np.where(np.isfinite(future), future, start.states[1:])
        lower, free = _join(*(one.lower for one in statements)), np.full(future.size, np.inf)
        squares = limits.norms[np.isfinite(limits.norms)] ** 2
        result = solver(
            x0=_join(inputs, future, slack),
            p=_join(*parameters, *(one.parameters for one in statements)),
            lbx=_join(box[0], -free, np.zeros(len(slack))),
            ubx=_join(box[1], free, np.full(len(slack), np.inf)),
            lbg=_join(lower, np.zeros(future.size), np.full(len(squares), -np.inf)),
            ubg=_join(np.full(len(lower), np.inf), np.zeros(future.size), squares),
        )
        stats = solver.stats()
        if stats["return_status"] in _NO_PLAN:
            return None
        inputs.flat = result["x"].full()[: inputs.size]
        if not (stats["success"] and np.isfinite(inputs).all()):
            raise RuntimeError(f"IPOPT stopped with status {stats['return_status']}")
        return limits.clip(inputs)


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


def _statements(problem: Problem, about: Trajectory) -> list[Statement]:
    """With their slacks numbered as in a `Relaxation`."""
    firsts = accumulate((constraint.slacks for constraint in problem.constraints), initial=0)
    return [
        statement._replace(slack=statement.slack + first)
        for constraint, first in zip(problem.constraints, firsts, strict=False)
        for statement in constraint.statements(about.motion)
    ]


def _join(*parts: Any) -> Array:
    return np.concatenate([np.empty(0), *(np.ravel(part) for part in parts)])


def _build(
    model: Model, cost: Cost, relaxation: Relaxation | None, statements: list[Statement]
) -> Any:
    """The constraints are the statements in turn, the dynamics, and any round limit."""
    dynamics, horizon, symbol = model.dynamics, model.horizon, casadi.SX.sym
    n, m = dynamics.state_dim, dynamics.input_dim
    inputs, future, present = symbol("u", m, horizon), symbol("x", n, horizon), symbol("x0", n)
    slack = symbol("slack", 0 if relaxation is None else len(relaxation.linear))
    state_targets, input_targets = symbol("xt", n, horizon + 1), symbol("ut", m, horizon)
    scale, states = symbol("scale"), casadi.horzcat(present, future)

    total = scale * _cost(cost, states - state_targets, inputs - input_targets) / 2
    if relaxation is not None:
        total += casadi.dot(relaxation.linear + relaxation.quadratic * slack / 2, slack)

    knots, defects = [present], []
    for now, stage in enumerate(model.frame.stages):
        knots += [stage.control_point(states[:, now], inputs[:, now]), future[:, now]]
        defects.append(future[:, now] - stage.following(states[:, now], inputs[:, now]))
    squares = [] if dynamics.max_input_norm is None else [casadi.sum1(inputs**2).T]
    parameters = [symbol("p", len(one.parameters)) for one in statements]
    values = []
    for statement, own in zip(statements, parameters, strict=True):
        value = statement.build(casadi.vertcat(*knots), own, relaxation is not None)
        values.append(value if relaxation is None else value + slack[statement.slack.tolist(), 0])
    nlp = {
        "x": casadi.veccat(inputs, future, slack),
        "p": casadi.veccat(present, state_targets, input_targets, scale, *parameters),
        "f": total,
        "g": casadi.densify(casadi.vertcat(*values, *defects, *squares)),
    }
    return casadi.nlpsol("planner", "ipopt", nlp, _OPTIONS)


def _cost(cost: Cost, state_errors: Any, input_errors: Any) -> Any:
    total = casadi.dot(casadi.DM(cost.state_weights.T), state_errors[:, 1:] ** 2)
    total += casadi.dot(casadi.DM(cost.input_weights.T), input_errors**2)
    if cost.lyapunov_weight:
        values = casadi.DM(cost.state_weights[-1]).T @ state_errors**2
        slack = casadi.fmax(values[1:] - (1 - cost.lyapunov_rate) * values[:-1], 0)
        total += cost.lyapunov_weight * casadi.sumsqr(slack)
    return total
