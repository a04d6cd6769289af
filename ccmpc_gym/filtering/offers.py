"""From a `Plan` that a policy offers to the targets and the cost of one `Model`."""

import numpy as np

from ccmpc_gym.checks import Array
from ccmpc_gym.filtering.plan import Plan
from ccmpc_gym.planning.bench import TRIAL
from ccmpc_gym.planning.cost import Cost
from ccmpc_gym.planning.model import Model
from ccmpc_gym.planning.stages import averaging


class Offers:
    """`held` (m,) marks the inputs that carry on where the filter looks further than `horizon`."""

    def __init__(self, model: Model, held: np.ndarray | bool) -> None:
        self._model, self._held, self._averaging = model, held, averaging(model.frame.lengths)
        self._last_cost: tuple[tuple[bytes, bytes], Cost] | None = None
        self._inputs = model.resting.copy()

    def read(self, plan: Plan, proposed: Array) -> Cost:
        """Equal weights give one cost, so that solvers reuse what they built."""
        model, rest = self._model, self._model.full.rest
        if plan.inputs.shape[1] != len(rest):
            raise ValueError(
                f"the plan's inputs must have {len(rest)} columns, got shape {plan.inputs.shape}"
            )
        key = (plan.state_weights.tobytes(), plan.input_weights.tobytes())
        if self._last_cost is None or self._last_cost[0] != key:
            self._last_cost = key, Cost.uniform(model, plan.state_weights, plan.input_weights)
        given, long_stages = plan.inputs[: model.steps], model.steps > model.horizon
        inputs = np.empty((model.steps, len(rest))) if long_stages else self._inputs
        inputs[: len(given)], inputs[0] = given, proposed
        if len(given) < model.steps:
            cut_short = long_stages and len(given) >= model.horizon
            inputs[len(given) :] = np.where(self._held & cut_short, given[-1], rest)
        if long_stages:
            np.matmul(self._averaging, inputs, out=self._inputs)
        return self._last_cost[1]

    def write(self, robot: int) -> None:
        """Make the plan that was last read the trial's inputs."""
        self._model.bench.plans.inputs[TRIAL] = self._inputs
