"""What a policy is taken to want, and the objectives that keep a correction near that."""

from typing import NamedTuple

import numpy as np

from ccmpc_gym.batch import where
from ccmpc_gym.checks import Array, Mask
from ccmpc_gym.filtering.plan import Plan
from ccmpc_gym.planning.model import Model
from ccmpc_gym.planning.objective import Cost, Objective
from ccmpc_gym.planning.problem import Problem, rollout
from ccmpc_gym.planning.stages import averaging

_TAIL_WEIGHT = 1e-4  # of the later inputs against the first: just enough for a unique plan


class Intent(NamedTuple):
    """Holds what the policies of B robots are taken to want."""

    action: Array  # (B, m) the input now
    action_cost: Cost  # of departing from that alone
    plans: Array | None = None  # (B, N, m) if a whole plan must be safe: one offered, or guessed
    plan_cost: Cost | None = None  # of departing from that


def action_cost(model: Model) -> Cost:
    """Return the cost by which a correction is the nearest safe input."""
    weights = np.tile(_TAIL_WEIGHT / model.half_range**2, (model.horizon, 1))
    weights[0] /= _TAIL_WEIGHT
    return Cost(np.zeros((model.horizon, model.dynamics.state_dim)), weights)


def near_the_action(problem: Problem, intent: Intent) -> Objective:
    """Return the objective to stay near the action, and at rest after it."""
    count, size = problem.states.shape
    inputs = problem.model.resting(count)
    inputs[:, 0] = intent.action
    return Objective(intent.action_cost, np.zeros((count, problem.model.horizon + 1, size)), inputs)


def near_the_plans(problem: Problem, plans: Array, cost: Cost) -> Objective:
    """Return the objective to stay near `plans` (B, N, m), or if they run away, their inputs."""
    intended = rollout(problem, plans)
    targets = intended.states.copy()
    if runaway := where(~intended.finite):
        targets[runaway.indices] = runaway.of(problem.states)[:, None]
    return Objective(cost, targets, problem.reached(plans))


class Offers:
    """Reads the `Plan`s that a policy offers, for one `Model`.

    Attributes:
        held: (m,) the inputs that carry on where the filter looks further than `horizon`.
    """

    held: Mask | bool = False

    def __init__(self, model: Model) -> None:
        self._model = model
        self._averaging = averaging(model.layout.lengths)
        self._last: tuple[tuple[bytes, bytes], Cost] | None = None

    def cost(self, plan: Plan) -> Cost:
        """Return the plan's cost, or raise if it misfits. Equal weights give the same object."""
        width = len(self._model.rest)
        if plan.inputs.shape[1] != width:
            raise ValueError(
                f"the plan's inputs must have {width} columns, got shape {plan.inputs.shape}"
            )
        key = plan.state_weights.tobytes(), plan.input_weights.tobytes()
        if self._last is None or self._last[0] != key:  # solvers reuse what they built for a cost
            self._last = key, Cost.uniform(self._model, plan.state_weights, plan.input_weights)
        return self._last[1]

    def inputs(self, plan: Plan, action: Array) -> Array:
        """Return the plan (1, N, m) in the model's stages, with `action` (1, m) as its start."""
        model = self._model
        given = plan.inputs[: model.steps]
        inputs = np.empty((1, model.steps, len(model.rest)))
        inputs[0, : len(given)] = given
        inputs[:, 0] = action
        if len(given) < model.steps:
            cut_short = len(given) >= model.horizon
            inputs[0, len(given) :] = np.where(self.held & cut_short, given[-1], model.rest)
        return inputs if model.steps == model.horizon else self._averaging @ inputs
