"""Plans that brake."""

import math

import numpy as np

from ccmpc_gym.checks import Array
from ccmpc_gym.compiled import compiled
from ccmpc_gym.hooks import Hook, bound
from ccmpc_gym.planning.bench import TRIAL, Trajectory
from ccmpc_gym.planning.model import Model
from ccmpc_gym.planning.problem import Problem
from ccmpc_gym.robots.limits import Limits, bring_inside
from ccmpc_gym.robots.linear import LinearDynamics


def braking(model: Model, limits: Limits, state: Array) -> Array:
    """What would stop the robot in one step, spread over as many as the limits make it take."""
    inputs, law = model.resting.copy(), model.dynamics.stopping_input(state)[:, None]
    _spread(law, state[:0], model.lengths, limits, 0, inputs)
    return inputs


def braker(model: Model, limits: Limits) -> Hook:
    """Puts `braking` in place of the trial plan's inputs after the first."""
    dynamics, plans = model.dynamics, model.bench.plans
    state, rest = plans.knots[TRIAL, 2], (model.lengths, limits, 1, plans.inputs[TRIAL])
    if isinstance(dynamics, LinearDynamics):
        return bound(_spread, dynamics.stopping_law, state, *rest)
    return lambda: _spread(dynamics.stopping_input(state)[:, None], state[:0], *rest)


@compiled
def _spread(
    law: Array, state: Array, lengths: np.ndarray, limits: Limits, first: int, inputs: Array
) -> None:
    """`law @ [state, 1]` is the input that stops the robot."""
    box, _, rest = limits
    for k in range(len(rest)):
        needed = law[k, -1] - rest[k]
        for index in range(len(state)):
            needed += law[k, index] * state[index]
        needed = needed if math.isfinite(needed) else 0.0
        for stage in range(first, len(inputs)):
            wanted = rest[k] + needed / lengths[stage]
            inputs[stage, k] = min(max(wanted, box[0, stage, k]), box[1, stage, k])
            needed = (wanted - inputs[stage, k]) * lengths[stage]
    bring_inside(inputs, limits)


def with_braking_at_the_end(problem: Problem, inputs: Array) -> Trajectory | None:
    """A safe plan that differs from `inputs` in the last stage alone."""
    model, limits = problem.model, problem.reserved
    if not (coasting := problem.start(inputs)).finite:
        return None
    change = (model.dynamics.stopping_input(coasting.states[-2]) - limits.rest) / model.lengths[-1]
    within = np.clip(change, *(limits.box[:, -1] - limits.rest))
    straight = change * np.divide(within, change, np.ones(len(change)), where=change != 0).min()
    for last in (inputs[-1], limits.rest + straight, limits.rest + within):
        if (plan := problem.judge(limits.clip(np.vstack([inputs[:-1], last])))).safe:
            return plan
    return None


def braking_after(problem: Problem, inputs: Array, steps: int) -> Trajectory:
    """`inputs` for so many steps, and then braking. Untested."""
    model, dynamics, state = problem.model, problem.model.dynamics, problem.state[0]
    inputs, limits = inputs.copy(), dynamics.limits(1)
    with np.errstate(all="ignore"):
        for stage, length in enumerate(model.frame.lengths):
            if model.frame.samples[stage] >= steps:
                change = (dynamics.stopping_input(state) - limits.rest) / length
                inputs[stage] = limits.clip(limits.rest + change)[0]
            state = dynamics.rollout(state, np.tile(inputs[stage], (length, 1)))[-1]
    return problem.start(inputs)
