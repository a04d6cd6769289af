"""What each robot carries from one step to the next."""

from typing import NamedTuple

import numpy as np

from ccmpc_gym.checks import Array
from ccmpc_gym.planning.model import Model
from ccmpc_gym.planning.problem import Problem, Trajectory
from ccmpc_gym.robots.motion import Motion

PASSED, CORRECTED, RELAXED, FALLBACK, NOT_STARTED = range(5)
UNPROMISED = ("relaxed", "fallback")
STATUSES = ("passed", "corrected", *UNPROMISED)
NEVER = -(10**9)


def held_for(plans: Array, stages: int) -> Array:
    return plans.take(np.arange(stages), axis=1, mode="clip")


class Outcome(NamedTuple):
    plans: Trajectory
    status: np.ndarray  # (B,)

    @staticmethod
    def of(plans: Trajectory, status: int) -> "Outcome":
        return Outcome(plans, np.array([status] * len(plans.finite)))

    def first(self, stages: int) -> "Outcome":
        inputs, motion, finite = self.plans
        if stages == inputs.shape[1]:
            return self
        start = Motion(*(part[:, : 2 * stages + 1] for part in motion))
        return Outcome(Trajectory(inputs[:, :stages], start, finite), self.status)


class WarmStart(NamedTuple):
    """Plans (B, N, m) have been shifted to the present step. The rest is (B,), and counts steps."""

    step: np.ndarray  # of the episode
    inputs: Array  # the last plan
    status: np.ndarray  # of the last step
    last: Array  # (B, m) its input
    correction: Array  # the last plan that steered; later passes only show that they are safe
    corrected_at: np.ndarray
    next_look: np.ndarray  # when a stalled robot may try other sides again
    pause: np.ndarray  # between such tries
    stuck: np.ndarray  # whether the last try found nothing better than a halt
    brake_at: np.ndarray  # when the last good plan ends, while the solver fails
    turned_at: np.ndarray  # when the robot last kept only the action's turn

    @classmethod
    def fresh(cls, model: Model, count: int) -> "WarmStart":
        step, next_look, pause, brake_at = np.zeros((4, count), np.int64)
        plan, status, never = model.resting(count), step + NOT_STARTED, step + NEVER
        later = next_look, pause, step < 0, brake_at, never.copy()
        return cls(step, plan, status, plan[:, 0].copy(), plan.copy(), never, *later)

    def over(self, stages: int) -> "WarmStart":
        """With its plans cut to so many stages, or their last inputs held."""
        if stages == self.inputs.shape[1]:
            return self
        inputs, correction = (held_for(one, stages) for one in (self.inputs, self.correction))
        return self._replace(inputs=inputs, correction=correction)

    def after(self, problem: Problem, outcome: Outcome) -> "WarmStart":
        """For the next step."""
        model, inputs = problem.model, outcome.plans.inputs
        if model.in_team:  # a smoother would follow the same commands faster in the first stage
            inputs = problem.reached(inputs)
        inputs, correction = model.shifted(inputs), model.shifted(self.correction)
        last = outcome.plans.inputs[:, 0]
        return WarmStart(self.step + 1, inputs, outcome.status, last, correction, *self[5:])
