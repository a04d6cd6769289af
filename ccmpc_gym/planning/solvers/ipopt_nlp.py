"""The non-convex problem, solved by IPOPT through CasADi.

The cost, the dynamics and a round robot's chance constraints are exact. The other constraints come
as their nearest linear rows. All data are parameters of a few programmes of fixed size, so memory
and the time of a solve do not grow with the obstacles. What is left out still faces the check.
"""

import signal
import threading
from collections.abc import Hashable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np

from ccmpc_gym.batch import only
from ccmpc_gym.checks import Array, Integers
from ccmpc_gym.compiled import compiling
from ccmpc_gym.constraints.interface import Formula
from ccmpc_gym.planning.condensing import NO_STAGE
from ccmpc_gym.planning.model import Model
from ccmpc_gym.planning.objective import Objective
from ccmpc_gym.planning.problem import Iterate, Problem, Search, Trajectory, rollout, with_spheres
from ccmpc_gym.planning.quadratic import input_weights
from ccmpc_gym.planning.solvers.base import QP, Guarded, qp_of
from ccmpc_gym.planning.solvers.ipopt_programme import Parameters, Size, build_programme
from ccmpc_gym.planning.subproblem import share_of_the_way, subproblem
from ccmpc_gym.robots.actuators.polytope import NO_SLACK

_NO_PLAN = ("Infeasible_Problem_Detected", "Maximum_WallTime_Exceeded")
_SIZES = Size(2, 0), Size(2, 1), Size(5, 4), Size(5, 12)
_one_at_a_time = threading.Lock()  # IPOPT's linear solver has global state


class Ipopt(Guarded):
    """Is a `Solver` whose step is one non-linear programme for each plan."""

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
    ) -> Iterate:
        inputs = about.inputs.copy()
        solved, final = np.zeros((2, len(inputs)), bool)
        for plan in range(len(inputs)):
            if problem.seconds_left() <= 0:
                break
            try:
                alone = only(plan).take(problem, objective, about)
                if answer := self._solve(*alone, search, iteration):
                    inputs[plan], final[plan] = answer
                    solved[plan] = True
            except Exception as error:
                self.note(error)
        return Iterate(inputs, solved, final)

    def _programme(
        self, model: Model, objective: Objective, formula: Formula | None, size: Size
    ) -> Any:
        lyapunov = bool(objective.cost.lyapunov_weight)
        key = model, lyapunov, formula and formula.value, size
        if key not in self._built:
            with compiling():
                self._built[key] = build_programme(model, lyapunov, formula, size)
        return self._built[key]

    def _solve(
        self,
        problem: Problem,
        objective: Objective,
        about: Trajectory,
        search: Search,
        iteration: int,
    ) -> tuple[Array, bool] | None:
        """Return one plan's inputs (N, m) and whether no linear row holds them back, if any."""
        model = problem.model
        stages = model.horizon
        cost = objective.cost
        start = about.inputs.ravel()
        share = share_of_the_way(iteration)
        formula, first_slack, linear = _split(problem, about)
        batch = subproblem(linear, objective, about, search, iteration, model.unblocked)
        if batch.out_of_reach.item() != NO_STAGE:
            return None
        qp = qp_of(batch, 0, cost, search.prices)
        size = _size_for(formula, len(qp.bounds) / stages)
        aims = objective.input_targets - about.inputs
        rows, least, slack_indices = _pressing_rows(qp, start, aims, share, size.rows * stages)
        conditions, floors = _pressing_conditions(formula, size.conditions)

        prices = np.zeros((2, stages + len(rows)))
        if search.prices:
            given = np.array(search.prices)
            prices[:, stages:] = np.where(slack_indices == NO_SLACK, 0, given[:, slack_indices])
            prices[:, :stages] = given[:, first_slack:][:, :stages] if formula else 0.0
        most_slack = np.where(prices[0] > 0, np.inf, 0.0)
        parameters = Parameters(
            state=problem.states,
            state_targets=about.states + share * (objective.state_targets - about.states),
            input_targets=about.inputs + share * aims,
            state_weights=cost.state_weights,
            input_weights=input_weights(problem, cost),
            scale=batch.cost.scales,
            lyapunov_rate=cost.lyapunov_rate,
            lyapunov_weight=cost.lyapunov_weight,
            prices=prices,
            relaxed=search.prices is not None,
            conditions=conditions,
            rows=rows,
        )

        # IPOPT stays on a line of symmetry if it starts there. The states follow the nudge.
        nudged = about.inputs + 1e-3 * model.half_range * np.sin(1 + np.arange(len(model.rest)))
        moved = rollout(problem, nudged)
        future = (moved if moved.finite[0] else about).states[0, 1:]
        free = np.full(future.size, np.inf)
        exactly = np.zeros(future.size)
        norms = model.actuator.norms(problem.input_limits(), about.inputs)
        squares = norms[np.isfinite(norms)] ** 2
        programme = self._programme(model, objective, formula, size)
        with _one_at_a_time, _ctrl_c_after():
            result = programme(
                x0=_join(nudged, future, most_slack.clip(max=0.1)),
                p=_join(*parameters),
                lbx=_join(start + qp.lower, -free, np.zeros(len(most_slack))),
                ubx=_join(start + qp.upper, free, most_slack),
                lbg=_join(least, floors, exactly, np.full(len(squares), -np.inf)),
                ubg=_join(np.full(len(least) + floors.size, np.inf), exactly, squares),
            )
        stats = programme.stats()
        if stats["return_status"] in _NO_PLAN:
            return None
        inputs = result["x"].full()[: model.size, 0]
        if not (stats["success"] and np.isfinite(inputs).all()):
            raise RuntimeError(f"IPOPT stopped with status {stats['return_status']}")
        return inputs.reshape(stages, -1), bool((rows @ inputs - least > 1e-3).all())


make_solver = Ipopt


def _split(problem: Problem, about: Trajectory) -> tuple[Formula | None, int, Problem]:
    """Return the first formula of any constraint, its first slack, and the problem of the rest."""
    box = replace(problem.limits, norms=np.full(problem.model.horizon, np.inf))
    rest = problem._replace(limits=box, constraints=list(problem.constraints))
    motions = with_spheres(problem, about.motion)
    first_slack = 0
    for index, constraint in enumerate(problem.constraints):
        if formula := constraint.formula(problem.robots.item(0), motions.read_by(constraint)):
            rest.constraints[index] = formula.others
            return formula, first_slack, rest
        first_slack += constraint.slack_count
    return None, first_slack, rest


def _size_for(formula: Formula | None, rows_per_stage: float) -> Size:
    conditions = formula.parameters.shape[1] if formula else 0
    for size in _SIZES:
        if size.conditions >= conditions and size.rows >= rows_per_stage:
            return size
    return _SIZES[-1]


def _pressing_rows(
    qp: QP, start: Array, aims: Array, share: float, capacity: int
) -> tuple[Array, Array, Integers]:
    """Return the rows with least room at `start` or at a `share` of `aims`, padded with blanks.

    Returns:
        The rows on the inputs themselves, their least values, and their slacks' indices.
    """
    rooms = (qp.matrix @ aims.ravel()).clip(max=0) * share - qp.bounds
    chosen = np.argsort(rooms)[:capacity]
    rows = np.zeros((capacity, len(start)))
    least = np.full(capacity, -1.0)
    slack_indices = np.full(capacity, NO_SLACK)
    rows[: len(chosen)] = qp.matrix[chosen]
    least[: len(chosen)] = qp.bounds[chosen] + qp.matrix[chosen] @ start
    slack_indices[: len(chosen)] = qp.slack_indices[chosen]
    return rows, least, slack_indices


def _pressing_conditions(formula: Formula | None, capacity: int) -> tuple[Array, Array]:
    """Return the parameters of each stage's first conditions, and their least values."""
    if formula is None:
        return np.empty(0), np.empty(0)
    stages, count, _ = formula.parameters.shape
    slots = np.arange(capacity)
    used = (np.arange(stages)[:, None] >= formula.first_stage) & (slots < count)
    return formula.parameters[:, np.minimum(slots, count - 1)], np.where(used, 0.0, -np.inf)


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
    return np.concatenate(parts, axis=None, dtype=np.float64)
