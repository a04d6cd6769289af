"""What the solvers share: a batch is solved plan by plan, and a failure stops only that plan."""

import logging
from abc import ABC, abstractmethod
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ccmpc_gym.checks import Array
from ccmpc_gym.compiled import running_time
from ccmpc_gym.planning.objective import Cost, Objective
from ccmpc_gym.planning.problem import Prices, Problem, Search, Trajectory
from ccmpc_gym.planning.stages import stage_lengths
from ccmpc_gym.planning.subproblem import Subproblem, subproblem

_log = logging.getLogger("ccmpc_gym")
_MOST_BLOCKS = 20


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
        _log.debug("the %s solver failed", self.name, exc_info=True)
        reason = " ".join(f"{type(error).__name__}: {error}".split())
        self.trouble = f"the {self.name} solver failed with {reason:.300}"


class QPSolver(Guarded, ABC):
    """A `Solver` whose step is one quadratic programme for each plan."""

    @abstractmethod
    def minimise(self, qp: QP, seconds: float) -> Array | None:
        """None if there is no solution, or no more time. Raises if the solver gives up."""

    def warm_up(self, problem: Problem, objective: Objective, about: Trajectory) -> None:
        self.step(problem, objective, about, Search(), 0)

    def step(
        self, problem: Problem, objective: Objective, about: Trajectory, search: Search, iteration: int
    ) -> tuple[Array, np.ndarray, bool]:
        model, batch = problem.model, subproblem(problem, objective, about, search, iteration)
        steps, solved = np.zeros((len(about.inputs), model.size)), np.zeros(len(about.inputs), bool)
        in_blocks = model.shortcuts and model.horizon > _MOST_BLOCKS
        for plan, count in enumerate(batch.counts.tolist()):
            if count < 0 or (seconds := problem.deadline - running_time()) <= 0:
                continue
            qp, answer = _one_of(batch, plan, count, objective.cost, search.prices), None
            try:
                if in_blocks:
                    answer = self._in_blocks(qp, about.inputs[plan], seconds)
                if answer is None:
                    answer = self.minimise(qp, seconds)
                if answer is not None:
                    if not answer.dot(answer) < np.inf:
                        raise FloatingPointError("the solver returned NaN or infinity")
                    steps[plan], solved[plan] = answer[: model.size], True
            except Exception as error:
                self.note(error)
        return about.inputs + steps.reshape(about.inputs.shape), solved, False

    def _in_blocks(self, qp: QP, inputs: Array, seconds: float) -> Array | None:
        """A long plan's inputs held over blocks of stages. Every stage keeps its constraints."""
        spread, firsts = _blocks(*inputs.shape, qp.slacks)
        # With the blocks' variables at zero, each stage has the input of its block's first.
        start = np.append(inputs, np.zeros(qp.slacks))
        start = spread @ start[firsts] - start
        lower = np.append(qp.lower[firsts], qp.lower[len(start) :] - qp.matrix @ start)
        gradient = (qp.gradient + qp.hessian @ start) @ spread
        hessian = spread.T @ qp.hessian @ spread
        smaller = QP(hessian, gradient, qp.matrix @ spread, lower, qp.upper[firsts], *qp[5:])
        answer = self.minimise(smaller, seconds)
        return None if answer is None else start + spread @ answer


def _one_of(batch: Subproblem, plan: int, count: int, cost: Cost, prices: Prices | None) -> QP:
    hessians, gradients, _, constant = batch.cost
    hessian, gradient, upper = hessians[plan % len(hessians)], gradients[plan], batch.upper[plan]
    if prices is not None:
        by_inputs, size = hessian, len(gradient)
        hessian = np.diag(np.concatenate([gradient, prices.quadratic]))
        hessian[:size, :size], gradient = by_inputs, np.concatenate([gradient, prices.linear])
    matrix, lower = batch.matrix[plan, :count], batch.lower[plan, : len(upper) + count]
    shared = cost if constant and prices is None else None
    return QP(hessian, gradient, matrix, lower, upper, shared, len(gradient) - hessians.shape[1])


@lru_cache(maxsize=16)
def _blocks(stages: int, width: int, slacks: int) -> tuple[Array, np.ndarray]:
    """The matrix from the blocks' variables to the stages', and the first of each's stages."""
    blocks = np.arange(_MOST_BLOCKS).repeat(stage_lengths(_MOST_BLOCKS, stages))[:stages]
    variables = (width * blocks[:, None] + range(width)).ravel()
    variables = np.append(variables, variables[-1] + 1 + np.arange(slacks))
    return np.eye(variables[-1] + 1)[variables], np.unique(variables, return_index=True)[1]
