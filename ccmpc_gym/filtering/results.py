"""A step's outcome as a user gets it: copied, with a plan that has an input for each step."""

from typing import Any, NamedTuple

import numpy as np

from ccmpc_gym.checks import Array
from ccmpc_gym.filtering.core import FilterCore
from ccmpc_gym.planning.stages import by_step
from ccmpc_gym.planning.status import STATUSES


class FilterResult(NamedTuple):
    """Holds one step's answer. From a `BatchFilter`, each field has a leading axis for the robots.

    Args:
        input: (m,) what to apply.
        status: "passed", "corrected", "relaxed" or "fallback". The last two promise nothing.
        plan: (horizon, m) the plan's first inputs, a step apart, `input` first.
        states: (horizon + 1, n) what the plan leads through, from when `input` arrives.
    """

    input: Array
    status: Any
    plan: Array
    states: Array


class Results:
    """Reads the results of a core's last step."""

    def __init__(self, core: FilterCore) -> None:
        self._core = core
        self._by_step = core.dynamics.predictor((1,) * core.settings.horizon)

    def of_the_batch(self) -> FilterResult:
        """Return one result, with a leading axis for the robots."""
        plans, states = self._plans()
        statuses = np.take(STATUSES, self._core.outcome.status)
        return FilterResult(plans[:, 0].copy(), statuses, plans, states)

    def of_each_robot(self) -> list[FilterResult]:
        """Return a result for each robot."""
        plans, states = self._plans()
        return [
            FilterResult(plans[robot, 0].copy(), STATUSES[status], plans[robot], states[robot])
            for robot, status in enumerate(self._core.outcome.status.tolist())
        ]

    def _plans(self) -> tuple[Array, Array]:
        """Return the plans' inputs (B, horizon, m) and states (B, horizon + 1, n), a step apart."""
        plans = self._core.outcome.plans
        inputs, states = plans.inputs.copy(), plans.states.copy()
        for record in self._core.records:
            problem = record.task.problem
            model = problem.model
            if model.actuator.gradual or model.steps > model.horizon:
                matrix = by_step(model.layout.lengths, model.actuator.gradual)[: inputs.shape[1]]
                reached = matrix @ problem.reached(record.decision.plans.inputs)
                motion, _ = self._by_step.predict(problem.states, reached)
                inputs[record.task.robots.indices, 1:] = reached[:, 1:]
                states[record.task.robots.indices] = motion.knots[:, ::2]
        return inputs, states
