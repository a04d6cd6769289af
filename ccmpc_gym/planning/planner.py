"""The ladder from a safe plan down to the least bad one, and to braking."""

import logging
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ccmpc_gym import checks
from ccmpc_gym.checks import Array
from ccmpc_gym.planning.problem import Problem, Relaxation, Trajectory
from ccmpc_gym.planning.settings import SOLVERS
from ccmpc_gym.planning.solvers import Optimiser, make_optimiser

_log = logging.getLogger("ccmpc_gym")

# Prices of a metre of slack, against a cost of order one.
_FIRST_STAGE_PRICE = 1e3
_LAST_STAGE_PRICE = 10.0
_KEPT_LIMITS_PRICE = 1e6
_DROPPED_LIMITS_PRICE = 0.1


class Outcome(NamedTuple):
    trajectory: Trajectory
    status: str  # "optimal", "relaxed" or "fallback"


class Planner:
    """Solves a `Problem` step after step, each time starting from the last plan."""

    def __init__(self, problem: Problem, solver: str) -> None:
        self.problem, self.solver = problem, checks.choice("solver", solver, SOLVERS)
        self._optimiser: Optimiser | None = make_optimiser(solver, problem)
        stage_prices = np.geomspace(_FIRST_STAGE_PRICE, _LAST_STAGE_PRICE, problem.horizon)
        self._within_limits, self._past_limits = (
            Relaxation(prices, 10 * prices)
            for prices in (
                np.append(stage_prices, _KEPT_LIMITS_PRICE),
                np.append(stage_prices, _DROPPED_LIMITS_PRICE),
            )
        )
        self.reset()

    def __getstate__(self) -> dict[str, Any]:
        # Solver objects do not pickle, and hold nothing that changes a result.
        return {**self.__dict__, "_optimiser": None}

    def reset(self) -> None:
        self.last_inputs = np.tile(self.problem.dynamics.rest_input, (self.problem.horizon, 1))
        self._steps_left = 0

    def shifted(self) -> Array:
        """The last plan one step on, ending at rest."""
        inputs = np.empty_like(self.last_inputs)
        inputs[:-1] = self.last_inputs[1:]
        inputs[-1] = self.problem.dynamics.rest_input
        return inputs

    def keep(self, outcome: Outcome) -> None:
        """Remember the plan whose first input is being applied."""
        self.last_inputs = outcome.trajectory.inputs
        failed = outcome.status == "fallback"
        self._steps_left = self._steps_left - 1 if failed else self.problem.horizon - 1

    def attempt(
        self,
        start: Trajectory,
        box: Array,
        relaxation: Relaxation | None = None,
        any_safe: bool = False,
    ) -> Trajectory | None:
        """One run of the solver. Whatever goes wrong in it, the episode must go on."""
        if self._optimiser is None:
            self._optimiser = make_optimiser(self.solver, self.problem)
        try:
            return self._optimiser.improve(start, box, relaxation, any_safe)
        except Exception:
            _log.debug("the %s solver failed", self.solver, exc_info=True)
            return None

    def solve(self, start: Trajectory) -> Outcome:
        box = self.problem.reserved_box
        plan = self.attempt(start, box)
        if plan is not None:
            return Outcome(plan, "optimal")
        relaxed = self._least_bad(start)
        if relaxed is None:
            return Outcome(self._fall_back(), "fallback")
        if relaxed.safe:
            # The start may only have been a poor point to linearise about.
            plan = self.attempt(relaxed, box)
            if plan is not None:
                return Outcome(plan, "optimal")
            if ((box[0] <= relaxed.inputs) & (relaxed.inputs <= box[1])).all():
                return Outcome(relaxed, "optimal")
        return Outcome(relaxed, "relaxed")

    def _least_bad(self, start: Trajectory) -> Trajectory | None:
        problem, box = self.problem, self.problem.full_box
        plan = self.attempt(start, box, self._within_limits)
        if plan is None or problem.closest_approach(plan.states) >= 0:
            return plan
        # Iterations stay on the side of an obstacle that they start on, so try another side.
        kept, dropped = (
            partial(self._violation, r) for r in (self._within_limits, self._past_limits)
        )
        escape = min(self._escapes(), key=dropped)
        other = self.attempt(escape, box, self._within_limits)
        if other is not None and kept(other) < kept(plan):
            plan = other
        touch = problem.closest_approach(plan.states)
        if touch < 0 and len(problem.limits.where):
            unbounded = self.attempt(min(plan, escape, key=dropped), box, self._past_limits)
            if unbounded is not None and problem.closest_approach(unbounded.states) > touch + 1e-3:
                return unbounded
        return plan

    def _escapes(self) -> list[Trajectory]:
        """Plans that hold one input at one of its limits."""
        problem, plans = self.problem, []
        for index in range(problem.dynamics.input_dim):
            for limit in problem.full_box:
                inputs = np.tile(problem.dynamics.rest_input, (problem.horizon, 1))
                inputs[:, index] = limit[:, index]
                plans.append(problem.judge(inputs))
        return plans

    def _violation(self, prices: Relaxation, plan: Trajectory) -> float:
        slack = self.problem.shortfalls(plan.states)
        return float(slack @ (prices.linear + prices.quadratic * slack / 2))

    def _fall_back(self) -> Trajectory:
        """What is left of the last good plan, and then braking."""
        problem, inputs = self.problem, self.shifted()
        for stage in range(max(self._steps_left, 0), problem.horizon):
            state = problem.dynamics.rollout(problem.state, inputs)[stage]
            inputs[stage] = problem.dynamics.brake(state)
        return problem.judge(inputs)
