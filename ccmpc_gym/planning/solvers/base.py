"""What the solvers share: a batch is solved plan by plan, and a failure stops only that plan."""

import logging
from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from ccmpc_gym.batch import update
from ccmpc_gym.checks import Array, Integers, Mask
from ccmpc_gym.planning.condensing import NO_STAGE
from ccmpc_gym.planning.objective import Cost, Objective
from ccmpc_gym.planning.problem import Iterate, Prices, Problem, Search, Trajectory
from ccmpc_gym.planning.stages import Blocks
from ccmpc_gym.planning.subproblem import Subproblem, subproblem

_log = logging.getLogger("ccmpc_gym")


class QP(NamedTuple):
    """Asks for the `x` with `lower <= x <= upper` and `matrix @ x >= bounds` that costs least.

    The cost is `x'Hx / 2 + g'x`. With `prices`, each row may add its slack `s >= 0` to its left
    side, for `linear * s + quadratic * s^2 / 2`. There is then always a solution.
    """

    hessian: Array  # (V, V)
    gradient: Array  # (V,)
    lower: Array  # (V,)
    upper: Array  # (V,)
    matrix: Array  # (R, V)
    bounds: Array  # (R,)
    slack_indices: Integers  # (R,)
    prices: Prices | None = None
    cost: Cost | None = None  # if the Hessian is the same for every QP of this size with that cost


class Guarded:
    """Keeps the reason why a solver failed, so that the episode can go on."""

    name: str
    trouble = ""

    def note(self, error: Exception) -> None:
        """Record the error as `trouble`, or raise if the user pressed Ctrl-C."""
        cause: BaseException | None = error
        while cause is not None:  # compiled code can turn Ctrl-C into the cause of another error
            if isinstance(cause, KeyboardInterrupt):
                raise KeyboardInterrupt from None
            cause = cause.__cause__
        _log.debug("the %s solver failed", self.name, exc_info=error)
        reason = " ".join(f"{type(error).__name__}: {error}".split())
        self.trouble = f"the {self.name} solver failed with {reason:.300}"


class QPSolver(Guarded, ABC):
    """Is a `Solver` whose step is one quadratic programme for each plan."""

    @abstractmethod
    def minimise(self, qp: QP, seconds: float) -> Array | None:
        """Return `x` (V,), or None if there is none or the `seconds` run out. Raise on failure."""

    def warm_up(self, problem: Problem, objective: Objective, about: Trajectory) -> None:
        for blocks in (problem.model.blocks, problem.model.unblocked):
            self._step(problem, objective, about, Search(), 0, blocks)

    def step(
        self,
        problem: Problem,
        objective: Objective,
        about: Trajectory,
        search: Search,
        iteration: int,
    ) -> Iterate:
        """Solve in the model's blocks; if `thorough`, stage by stage where that is infeasible."""
        model = problem.model
        result = self._step(problem, objective, about, search, iteration, model.blocks)
        answer, infeasible = result
        if model.blocks is not model.unblocked and search.thorough:
            answer, _ = update(
                infeasible,
                result,
                self._step,
                problem,
                objective,
                about,
                search,
                iteration,
                model.unblocked,
            )
        return answer

    def _step(
        self,
        problem: Problem,
        objective: Objective,
        about: Trajectory,
        search: Search,
        iteration: int,
        blocks: Blocks,
    ) -> tuple[Iterate, Mask]:
        """Return the answer, and the plans for which smaller blocks might have a solution."""
        batch = subproblem(problem, objective, about, search, iteration, blocks)
        changes = np.zeros(batch.cost.gradients.shape)
        solved = np.zeros(len(changes), bool)
        infeasible = solved.copy()
        for plan, stage in enumerate(batch.out_of_reach.tolist()):
            if stage < blocks.single_stages:
                continue
            if (seconds := problem.seconds_left()) <= 0:
                break
            if stage != NO_STAGE:
                infeasible[plan] = True
                continue
            try:
                change = self.minimise(qp_of(batch, plan, objective.cost, search.prices), seconds)
                if change is None:
                    infeasible[plan] = True
                else:
                    changes[plan] = change
                    solved[plan] = True
            except Exception as error:
                self.note(error)
        if not np.vdot(changes, changes) < np.inf:
            self.note(FloatingPointError("the solver returned NaN or infinity"))
            solved &= np.isfinite(changes).all(axis=1)
        inputs = about.inputs + changes.take(blocks.variables, axis=1)
        return Iterate(inputs, solved, solved if batch.exact else None), infeasible


def qp_of(batch: Subproblem, plan: int, cost: Cost, prices: Prices | None) -> QP:
    """Return the QP of one plan of a batch."""
    hessians = batch.cost.hessians
    polytope = batch.polytope
    count = polytope.counts.item(plan)
    return QP(
        hessians[plan % len(hessians)],
        batch.cost.gradients[plan],
        polytope.lower[plan],
        polytope.upper[plan],
        polytope.matrix[plan, :count],
        polytope.bounds[plan, :count],
        polytope.slack_indices[plan, :count],
        prices,
        cost if batch.cost.constant else None,
    )
