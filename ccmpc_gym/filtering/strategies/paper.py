"""The paper's strategy: pass an action that has a safe plan, or else find the nearest that has.

"One step" in docs/method.md goes through these methods in order. The other strategies change some.
"""

import numpy as np

from ccmpc_gym.batch import update
from ccmpc_gym.checks import Array
from ccmpc_gym.filtering.strategies import attempts
from ccmpc_gym.filtering.strategies.intent import Intent, near_the_action, near_the_plans
from ccmpc_gym.filtering.strategies.strategy import Proposal, Strategy
from ccmpc_gym.planning import recovery
from ccmpc_gym.planning.objective import Objective
from ccmpc_gym.planning.problem import Problem, Solution, Trajectory, rollout, starting_with, tried
from ccmpc_gym.planning.turning import keep_turning
from ccmpc_gym.planning.warm_start import Decision, WarmStart


class PaperStrategy(Strategy):
    """Stays near the action, or near the plan that the policy offers.

    In each method, `unsafe` are plans that start with the action and have failed the check.
    """

    recover = staticmethod(recovery.recover)

    def decide(self, problem: Problem, proposal: Proposal, warm: WarmStart) -> Decision:
        intent = self.intent(problem, proposal)
        solution = self.with_no_solve(problem, intent, warm.inputs)
        decision = Decision.of(solution, warm)
        decision = decision.or_else(self.search, problem, intent, solution.plans, warm)
        return self.carried_over(problem, intent.action, decision)

    def with_no_solve(self, problem: Problem, intent: Intent, last: Array) -> Solution:
        """Try the action, followed by the intended plan or else by the `last` one (B, N, m)."""
        later = last if intent.plans is None else intent.plans
        return tried(problem, starting_with(intent.action, later))

    def search(
        self, problem: Problem, intent: Intent, unsafe: Trajectory, warm: WarmStart
    ) -> Decision:
        """Look for another continuation of the action, and steer where there is none."""
        problem = self.scaled(problem, intent)
        solution = Solution.none(unsafe)
        if intent.plans is None:  # a robot that is giving way likely has no safe plan at all
            hopeful = ~warm.gave_way
            solution = update(hopeful, solution, self.continuation, problem, intent, unsafe, warm)
        return Decision.of(solution, warm).or_else(self.steer, problem, intent, unsafe, warm)

    def continuation(
        self, problem: Problem, intent: Intent, unsafe: Trajectory, warm: WarmStart
    ) -> Solution:
        """Search for any safe plan that starts with the action."""
        solution = Solution.none(unsafe)
        if self.model.linear_shortcuts:
            passed = warm.safe & ~warm.changed
            solution = update(passed, solution, attempts.dodging_harder, problem, unsafe)
        return solution.or_else(attempts.keeping_the_action, problem, intent, unsafe)

    def steer(
        self, problem: Problem, intent: Intent, unsafe: Trajectory, warm: WarmStart
    ) -> Decision:
        """Find the safe plan nearest to what the policy intends, or else the least bad one."""
        objective, guess = self.aim(problem, intent, unsafe, warm)
        plans, safe, solved, after = recovery.optimise(
            problem, objective, guess, warm, self.recover
        )
        after = after._replace(correction=plans.inputs, corrected_at=warm.step)
        if not self.model.dynamics.linear:
            plans, after = keep_turning(problem, intent.action, plans, safe, after)
        within: Array | float = attempts.SAME_INPUT
        if intent.plans is None:  # after giving way, no continuation has been looked for yet
            within = np.where(warm.gave_way, np.inf, attempts.NEAR_INPUT)
        plans = attempts.with_the_action(problem, intent, plans, safe, within).plans
        return Decision(plans, safe, solved, after)

    def aim(
        self, problem: Problem, intent: Intent, unsafe: Trajectory, warm: WarmStart
    ) -> tuple[Objective, Trajectory]:
        """Return what a correction should stay near, and the plans that its search starts from."""
        if intent.plans is None or intent.plan_cost is None:
            return near_the_action(problem, intent), unsafe
        objective = near_the_plans(problem, intent.plans, intent.plan_cost)
        return objective, rollout(problem, warm.inputs)
