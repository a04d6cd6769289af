"""The interface of a strategy, which decides a plan for each robot."""

from abc import ABC, abstractmethod
from typing import NamedTuple

from ccmpc_gym.checks import Array, Mask
from ccmpc_gym.filtering.plan import Plan
from ccmpc_gym.filtering.room import slowed
from ccmpc_gym.filtering.strategies.intent import Intent, Offers, action_cost
from ccmpc_gym.planning.model import Model
from ccmpc_gym.planning.problem import Problem
from ccmpc_gym.planning.settings import Settings
from ccmpc_gym.planning.stages import stages_for
from ccmpc_gym.planning.status import is_changed
from ccmpc_gym.planning.warm_start import Decision, WarmStart
from ccmpc_gym.robots.actuators.actuator import Actuator
from ccmpc_gym.robots.dynamics import Dynamics


class Proposal(NamedTuple):
    """Holds what the policies of B robots ask for at one step."""

    inputs: Array  # (B, m)
    offer: Plan | None = None  # a lone robot's whole plan
    valid: Mask | None = None  # (B, n) the rows of a table that may take an unsafe one's place


class Strategy(ABC):
    """Decides plans of one length. A filter makes another strategy for each length that it needs.

    A subclass writes `decide`. It may change any of the rest.

    Args:
        steps: the least that a plan must last.

    Attributes:
        model: what is constant in its problems.
        costs: those that it gives to the solver, so that `warm_up` can prepare for them.
    """

    candidates = 1  # how many plans it may test at once for each robot, which bounds the batch
    stages = staticmethod(stages_for)  # says how its plans are divided

    def __init__(
        self, dynamics: Dynamics, settings: Settings, actuator: Actuator, steps: int
    ) -> None:
        stages = self.stages(dynamics, settings, actuator, steps)
        self.model = Model(dynamics, settings, actuator, stages)
        self.action_cost = action_cost(self.model)
        self.costs = [self.action_cost]
        self.offers = Offers(self.model)

    @abstractmethod
    def decide(self, problem: Problem, proposal: Proposal, warm: WarmStart) -> Decision:
        """Return a plan for each robot, `carried_over` to the next step.

        A plan may be called safe only if it has passed `check`, as those of `tried` and `solve` do.
        """

    def fresh(self, count: int) -> WarmStart:
        """Return the warm start of `count` robots that start an episode."""
        return WarmStart.fresh(self.model, count)

    def accepted(self, proposal: Proposal) -> Proposal:
        """Return the proposal as `decide` takes it, or raise `ValueError` if it does not fit."""
        if proposal.offer is None:
            return proposal
        if not self.model.settings.use_plan:
            return proposal._replace(offer=None)
        self.offers.cost(proposal.offer)
        return proposal

    def intent(self, problem: Problem, proposal: Proposal) -> Intent:
        """Return what the policies want, slowed down where a robot is short of room."""
        action = slowed(problem, proposal.inputs)
        if offer := proposal.offer:
            plans = self.offers.inputs(offer, action)
            return Intent(action, self.action_cost, plans, self.offers.cost(offer))
        return Intent(action, self.action_cost)

    def guess(self, problem: Problem, action: Array) -> Array:
        """Return the plans (B, N, m) that policies with this `action` (B, m) are taken to have."""
        return action[:, None].repeat(self.model.horizon, axis=1)

    def scaled(self, problem: Problem, intent: Intent) -> Problem:
        """Return the problem with the shares of the inputs' range that a search works with."""
        return problem

    def carried_over(self, problem: Problem, proposed: Array, decision: Decision) -> Decision:
        """Return the decision on the inputs `proposed` (B, m), with the next step's warm start."""
        plans, safe, solved, warm = decision
        warm = warm._replace(
            step=warm.step + 1,
            inputs=self.carried_on(problem, plans.inputs),
            safe=safe,
            solved=solved,
            changed=is_changed(plans.inputs, proposed),
            proposed=proposed,
            applied=plans.inputs[:, 0],
            correction=self.shifted(warm.correction),
        )
        return Decision(plans, safe, solved, warm)

    def carried_on(self, problem: Problem, plans: Array) -> Array:
        """Return the commands (B, N, m) that carry these plans on from the next step."""
        return self.shifted(plans)

    def shifted(self, plans: Array) -> Array:
        """Return `plans` (B, N, m) as they stand one step later."""
        return self.model.shifted(plans)
