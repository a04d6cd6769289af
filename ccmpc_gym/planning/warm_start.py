"""What a search decides for each robot, and what each robot carries to its next step."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ccmpc_gym.batch import update
from ccmpc_gym.checks import Array, Integers, Mask
from ccmpc_gym.planning.model import Model
from ccmpc_gym.planning.problem import Solution, Trajectory

_NEVER = -(10**9)  # a step


class Detour(NamedTuple):
    """Holds what B robots wanted when they stalled. Actions say less as they turn away."""

    way: Array  # (B, d) the metres that a plan was to cover
    cruise: Array  # (B, m) the inputs that were to carry it there
    side: Array  # (B,) 1 to the right, -1 to the left, and 0 if it is on no detour


class WarmStart(NamedTuple):
    """Holds what B robots remember. Its plans are shifted to the present, and times are steps."""

    step: Integers  # (B,) of the episode
    inputs: Array  # (B, N, m) the last plan
    safe: Mask  # (B,) as in the last `Decision`
    solved: Mask  # (B,) likewise
    changed: Mask  # (B,) whether the last step applied another input than the proposed one
    proposed: Array  # (B, m) at the last step
    applied: Array  # (B, m) at the last step
    correction: Array  # (B, N, m) the last plan that steered; a pass only proves an action safe
    corrected_at: Integers
    escape_at: Integers  # when a stalled robot may try other sides again
    escape_pause: Integers  # between such tries
    stuck: Mask  # whether the last try found nothing better than a halt
    detour: Detour
    brake_at: Integers  # when the last good plan ends, while the solver fails
    turned_at: Integers  # when the robot last kept only the action's turn
    memory: Any = None  # a batched value of the strategy's own

    @staticmethod
    def fresh(model: Model, count: int) -> "WarmStart":
        """Return the warm start of `count` robots that start an episode, with plans at rest."""
        plan = model.resting(count)
        zeros = np.zeros(count, np.int64)
        no = np.zeros(count, bool)
        return WarmStart(
            step=zeros,
            inputs=plan,
            safe=no,
            solved=no,
            changed=no,
            proposed=plan[:, 0].copy(),
            applied=plan[:, 0].copy(),
            correction=plan.copy(),
            corrected_at=zeros + _NEVER,
            escape_at=zeros.copy(),
            escape_pause=zeros.copy(),
            stuck=no.copy(),
            detour=Detour(
                np.zeros((count, len(model.position))), plan[:, 0].copy(), np.zeros(count)
            ),
            brake_at=zeros,
            turned_at=zeros + _NEVER,
        )

    @property
    def gave_way(self) -> Mask:
        """Whether the last step found no safe plan, and took the least bad one."""
        return self.solved & ~self.safe

    def with_stages(self, stages: int) -> "WarmStart":
        """Return it with its plans cut to so many stages, or with their last inputs held."""
        if stages == self.inputs.shape[1]:
            return self
        return self._replace(
            inputs=held_for(self.inputs, stages), correction=held_for(self.correction, stages)
        )


class Decision(NamedTuple):
    """Holds a plan for each of B robots, and what is known of it."""

    plans: Trajectory
    safe: Mask  # (B,) whether the plan passed `check`
    solved: Mask  # (B,) false where the solver failed, so that the plan is only a fallback
    warm: WarmStart

    @staticmethod
    def of(solution: Solution, warm: WarmStart) -> "Decision":
        """Return the decision to follow the safe plans that were found."""
        return Decision(solution.plans, solution.found, solution.found, warm)

    def or_else(self, attempt: Callable[..., "Decision"], *arguments: Any) -> "Decision":
        """Call `attempt` with the batched `arguments` of the robots that have no safe plan yet."""
        return self if all(self.safe.tolist()) else update(~self.safe, self, attempt, *arguments)


def held_for(plans: Array, stages: int) -> Array:
    """Return `plans` (B, N, m) cut to so many stages, or with their last inputs held."""
    return plans.take(np.arange(stages), axis=1, mode="clip")
