"""What a step of the filter gives."""

from typing import NamedTuple

import numpy as np

from ccmpc_gym.checks import Integers
from ccmpc_gym.filtering.groups import Task
from ccmpc_gym.filtering.strategies.strategy import Proposal
from ccmpc_gym.planning.model import Model
from ccmpc_gym.planning.problem import Trajectory
from ccmpc_gym.planning.status import classify
from ccmpc_gym.planning.warm_start import Decision
from ccmpc_gym.robots.motion import Motion


class Outcome(NamedTuple):
    """Holds the plans of B robots, and their statuses (B,) as indices into `STATUSES`."""

    plans: Trajectory
    status: Integers

    @staticmethod
    def before_any_step(model: Model, count: int) -> "Outcome":
        """Return an outcome of the right shape, with plans at rest and no promise."""
        states = np.zeros((count, model.dynamics.state_dim))
        inputs = model.resting(count)
        plans = Trajectory(inputs, *model.predictor.predict(states, inputs))
        no = np.zeros(count, bool)
        return Outcome(plans, classify(no, no, no)).first(model.settings.horizon)

    def first(self, stages: int) -> "Outcome":
        """Return the outcome with only the first so many stages of its plans."""
        inputs, motion, finite = self.plans
        if stages == inputs.shape[1]:
            return self
        motion = Motion._make(part[:, : 2 * stages + 1] for part in motion)
        return Outcome(Trajectory(inputs[:, :stages], motion, finite), self.status)


class Record(NamedTuple):
    """Keeps one group's step, so that it can be explained."""

    task: Task
    proposal: Proposal
    decision: Decision
    status: Integers
