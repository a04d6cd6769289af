"""The strategies of `robust` and `smooth`, which steer along a guess at the policy's plan."""

from typing import Any

from ccmpc_gym.batch import update
from ccmpc_gym.checks import Array, Mask
from ccmpc_gym.filtering.strategies.attempts import braking_after_the_action, by_the_nearest
from ccmpc_gym.filtering.strategies.guessing import PlanGuesser
from ccmpc_gym.filtering.strategies.intent import Intent, near_the_plans
from ccmpc_gym.filtering.strategies.paper import PaperStrategy
from ccmpc_gym.filtering.strategies.strategy import Proposal
from ccmpc_gym.planning.objective import Objective
from ccmpc_gym.planning.problem import Problem, Solution, Trajectory, rollout
from ccmpc_gym.planning.warm_start import WarmStart
from ccmpc_gym.robots.scaling import scaling_for

_CHOICE_SECONDS = 0.45  # with no correction, after which the side that was chosen is forgotten


class RobustStrategy(PaperStrategy):
    """Passes any action that has a safe plan. A correction stays near the guessed plan."""

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        dynamics = self.model.dynamics
        self.guesser = PlanGuesser(self.model)
        self.costs.append(self.guesser.cost)
        self.offers.held = self.guesser.held
        self._scaling = None
        if self.model.settings.scale_inputs:
            self._scaling = scaling_for(dynamics, self.guesser.held)

    def continuation(
        self, problem: Problem, intent: Intent, unsafe: Trajectory, warm: WarmStart
    ) -> Solution:
        """Try more starts before a first correction, since the search is local."""
        solution = super().continuation(problem, intent, unsafe, warm)
        hopeful = unsafe.finite & ~(warm.safe & self._has_corrected_lately(warm))
        solution = solution.or_else(braking_after_the_action, problem, unsafe, only=hopeful)
        return solution.or_else(by_the_nearest, problem, intent, unsafe, only=hopeful)

    def aim(
        self, problem: Problem, intent: Intent, unsafe: Trajectory, warm: WarmStart
    ) -> tuple[Objective, Trajectory]:
        """Aim along the guessed plan. Start from a recent correction, to keep to its side."""
        if intent.plans is not None:
            return super().aim(problem, intent, unsafe, warm)
        objective = near_the_plans(problem, self.guess(problem, intent.action), self.guesser.cost)
        is_recent = self._has_corrected_lately(warm)
        return objective, update(is_recent, unsafe, rollout, problem, warm.correction)

    def guess(self, problem: Problem, action: Array) -> Array:
        return self.guesser.guess(problem.states, action)

    def scaled(self, problem: Problem, intent: Intent) -> Problem:
        if self._scaling is None:
            return problem
        return problem._replace(shares=self._scaling.shares(problem.states, intent.action))

    def _has_corrected_lately(self, warm: WarmStart) -> Mask:
        return warm.step - warm.corrected_at <= 1 + _CHOICE_SECONDS / self.model.step_seconds


class SmoothStrategy(RobustStrategy):
    """Passes an action only if its whole guessed plan is safe, so it steers early and gently."""

    def intent(self, problem: Problem, proposal: Proposal) -> Intent:
        intent = super().intent(problem, proposal)
        if intent.plans is not None:
            return intent
        plans = self.guess(problem, intent.action)
        return Intent(intent.action, self.action_cost, plans, self.guesser.cost)
