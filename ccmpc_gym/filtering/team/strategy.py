"""The strategies of a team: each step is a stage, and each plan ends at rest.

So a robot's last plan can be shifted by a step exactly, and is still safe at the next step.
"""

from dataclasses import replace

import numpy as np

from ccmpc_gym.checks import Array
from ccmpc_gym.filtering.strategies.attempts import keeping_the_action
from ccmpc_gym.filtering.strategies.intent import Intent
from ccmpc_gym.filtering.strategies.paper import PaperStrategy
from ccmpc_gym.filtering.strategies.robust import RobustStrategy, SmoothStrategy
from ccmpc_gym.filtering.strategies.strategy import Proposal, Strategy
from ccmpc_gym.filtering.team.keep_right import keeping_right
from ccmpc_gym.planning.braking import then_braking
from ccmpc_gym.planning.objective import Objective
from ccmpc_gym.planning.problem import (
    Problem,
    Search,
    Solution,
    Trajectory,
    check,
    rollout,
    starting_with,
    tried,
)
from ccmpc_gym.planning.recovery import recover
from ccmpc_gym.planning.search import solve
from ccmpc_gym.planning.settings import Settings
from ccmpc_gym.planning.sides import has_sides
from ccmpc_gym.planning.stages import Stages, block_lengths
from ccmpc_gym.planning.warm_start import WarmStart
from ccmpc_gym.robots.actuators.actuator import Actuator
from ccmpc_gym.robots.dynamics import Dynamics

_NOISE = 1e-2  # of half an input's range


class TeamStrategy(PaperStrategy):
    """Changes a lone robot's strategy into that of a teammate."""

    def __init__(
        self, dynamics: Dynamics, settings: Settings, actuator: Actuator, steps: int
    ) -> None:
        # Its plans end at rest, so no way out is ever lost. Scaled turns are too slow for a crowd.
        settings = replace(settings, room_to_stop=False, scale_inputs=False)
        super().__init__(dynamics, settings, actuator, steps)
        self._is_round_and_linear = dynamics.linear and dynamics.body is None
        self.keeps_right = has_sides(dynamics)

    @staticmethod
    def stages(dynamics: Dynamics, settings: Settings, actuator: Actuator, steps: int) -> Stages:
        """Return single steps. The last one is a block of its own, as it must stand still."""
        return Stages((1,) * steps, None if actuator.gradual else [*block_lengths(steps - 1), 1])

    def with_no_solve(self, problem: Problem, intent: Intent, last: Array) -> Solution:
        """Try the action and braking before the last plan: that leaves the others most room."""
        if intent.plans is not None:
            return super().with_no_solve(problem, intent, last)
        plans = starting_with(intent.action, last)
        return tried(problem, then_braking(problem, plans, 1)).or_else(tried, problem, plans)

    def continuation(
        self, problem: Problem, intent: Intent, unsafe: Trajectory, warm: WarmStart
    ) -> Solution:
        """Make a single search if the problem is convex, since other starts would not help."""
        if self._is_round_and_linear and all(one.is_convex for one in problem.constraints):
            return keeping_the_action(problem, intent, unsafe)
        return super().continuation(problem, intent, unsafe, warm)

    def aim(
        self, problem: Problem, intent: Intent, unsafe: Trajectory, warm: WarmStart
    ) -> tuple[Objective, Trajectory]:
        """Aim past any teammate that is in the way."""
        objective, guess = super().aim(problem, intent, unsafe, warm)
        if self.keeps_right:
            objective = keeping_right(problem, objective, guess)
        return objective, guess

    @staticmethod
    def recover(
        problem: Problem, objective: Objective, guess: Trajectory, warm: WarmStart
    ) -> Solution:
        """Start from the last plan: it is safe, unless a model is wrong or an obstacle moves."""
        last = rollout(problem, warm.inputs)
        solution = solve(problem, objective, last, Search(backtracks=True))
        solution = solution.or_else(Solution, last, check(problem, last))
        return solution.or_else(recover, problem, objective, guess, warm)

    def carried_on(self, problem: Problem, plans: Array) -> Array:
        """Keep the inputs, as an actuator follows the same commands faster in a first stage."""
        return self.shifted(problem.commands_for(problem.reached(plans)))

    def shifted(self, plans: Array) -> Array:
        """Hold the last input, if it takes one to stand still, as against gravity."""
        model = self.model
        moved = model.shifted(plans)
        is_needed = np.abs(plans[:, -1] - model.rest) > _NOISE * model.half_range
        moved[:, -1] = np.where(is_needed, plans[:, -1], model.rest)
        return moved


class RobustTeamStrategy(TeamStrategy, RobustStrategy):
    """Is `robust` in a team."""


class SmoothTeamStrategy(TeamStrategy, SmoothStrategy):
    """Is `smooth` in a team."""

    def intent(self, problem: Problem, proposal: Proposal) -> Intent:
        """Follow the guess for a third of the plan, which is long enough to stop in the rest."""
        intent = super().intent(problem, proposal)
        assert intent.plans is not None
        return intent._replace(plans=then_braking(problem, intent.plans, self.model.horizon // 3))


IN_A_TEAM: dict[type[Strategy], type[Strategy]] = {
    PaperStrategy: TeamStrategy,
    RobustStrategy: RobustTeamStrategy,
    SmoothStrategy: SmoothTeamStrategy,
}
