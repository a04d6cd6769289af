"""What the solvers share: a batch is solved plan by plan, and a failure stops only that plan."""

import logging
from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from ccmpc_gym.batch import Subset
from ccmpc_gym.checks import Array
from ccmpc_gym.planning.objective import Cost, Objective
from ccmpc_gym.planning.problem import Prices, Problem, Search, Step, Trajectory
from ccmpc_gym.planning.stages import Blocks
from ccmpc_gym.planning.subproblem import NO_STAGE, Subproblem, subproblem

_log = logging.getLogger("ccmpc_gym")


class QP(NamedTuple):
    """Minimise `x'Hx / 2 + g'x`, with `lower <= [x; matrix @ x]` and `x <= upper`."""

    hessian: Array
    gradient: Array
    matrix: Array
    lower: Array
    upper: Array
    cost: Cost | None  # if the Hessian is the same for every QP of this size with that cost
    slacks: int  # the last variables; with any, there is always a solution


class Guarded:
    """Whatever goes wrong in a solver, the episode goes on."""

    name: str
    trouble = ""

    def note(self, error: Exception) -> None:
        cause: BaseException | None = error
        while cause is not None:  # compiled code can turn Ctrl-C into the cause of another error
            if isinstance(cause, KeyboardInterrupt):
                raise KeyboardInterrupt from None
            cause = cause.__cause__
        _log.debug("the %s solver failed", self.name, exc_info=error)
        reason = " ".join(f"{type(error).__name__}: {error}".split())
        self.trouble = f"the {self.name} solver failed with {reason:.300}"


class QPSolver(Guarded, ABC):
    """A `Solver` whose step is one quadratic programme for each plan."""

    @abstractmethod
    def minimise(self, qp: QP, seconds: float) -> Array | None:
        """None if there is no solution, or no more time. Raises if the solver gives up."""

    def warm_up(self, problem: Problem, objective: Objective, about: Trajectory) -> None:
        for blocks in (problem.model.blocks, problem.model.stages):
            self._step(problem, objective, about, Search(), 0, blocks)

    def step(
        self,
        problem: Problem,
        objective: Objective,
        about: Trajectory,
        search: Search,
        iteration: int,
    ) -> Step:
        """In the model's blocks; if `thorough`, stage by stage where those leave no solution."""
        model = problem.model
        step, infeasible = self._step(problem, objective, about, search, iteration, model.blocks)
        if infeasible and model.blocks is not model.stages and search.thorough:
            rest = Subset(np.array(infeasible), whole=len(infeasible) == len(step.solved))
            given = rest.take(problem, objective, about)
            step = rest.put(step, self._step(*given, search, iteration, model.stages)[0])
        return step

    def _step(
        self,
        problem: Problem,
        objective: Objective,
        about: Trajectory,
        search: Search,
        iteration: int,
        blocks: Blocks,
    ) -> tuple[Step, list[int]]:
        """The step, and the plans for which smaller blocks might have a solution."""
        batch, size = subproblem(problem, objective, about, search, iteration, blocks), blocks.size
        changes, solved = np.zeros((len(batch.counts), size)), np.zeros(len(batch.counts), bool)
        infeasible = []
        for plan, stage in enumerate(batch.out_of_reach.tolist()):
            if stage < blocks.single_stages:
                continue
            if (seconds := problem.seconds_left()) <= 0:
                break
            try:
                qp = _one_of(batch, plan, objective.cost, search.prices)
                if stage != NO_STAGE or (answer := self.minimise(qp, seconds)) is None:
                    infeasible.append(plan)
                else:
                    changes[plan], solved[plan] = answer[:size], True
            except Exception as error:
                self.note(error)
        if not np.vdot(changes, changes) < np.inf:
            self.note(FloatingPointError("the solver returned NaN or infinity"))
            solved &= np.isfinite(changes).all(axis=1)
        inputs = about.inputs + changes.take(blocks.variables, axis=1)
        return Step(inputs, solved, solved if batch.exact else None), infeasible


def _one_of(batch: Subproblem, plan: int, cost: Cost, prices: Prices | None) -> QP:
    (hessians, gradients, _, constant), count = batch.cost, batch.counts.item(plan)
    hessian, gradient, upper = hessians[plan % len(hessians)], gradients[plan], batch.upper[plan]
    if prices is not None:
        by_inputs, size = hessian, len(gradient)
        hessian = np.diag(np.concatenate([gradient, prices.quadratic]))
        hessian[:size, :size], gradient = by_inputs, np.concatenate([gradient, prices.linear])
    matrix, lower = batch.matrix[plan, :count], batch.lower[plan, : len(upper) + count]
    shared = cost if constant and prices is None else None
    return QP(hessian, gradient, matrix, lower, upper, shared, len(gradient) - hessians.shape[1])
