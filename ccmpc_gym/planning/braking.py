"""Plans that brake."""

import numpy as np

from ccmpc_gym.checks import Array
from ccmpc_gym.compiled import compiled
from ccmpc_gym.planning.problem import Model, Problem, Trajectory
from ccmpc_gym.robots.limits import Limits, bring_inside


def braking(model: Model, limits: Limits, state: Array, first: int = 0) -> Array:
    """What would stop the robot in one step, spread over as many as the limits make it take.

    `state` (n,) is the one at stage `first`, and the inputs before that are left at rest.
    """
    inputs = model.resting.copy()
    _spread(model.dynamics.stopping_input(state), model.lengths, limits[:], first, inputs)
    return inputs


@compiled
def _spread(
    stopping: Array,
    lengths: np.ndarray,
    limits: tuple[Array, Array, Array],
    first: int,
    inputs: Array,
) -> None:
    box, _, rest = limits
    for k in range(len(rest)):
        needed = stopping[k] - rest[k]
        for stage in range(first, len(inputs)):
            wanted = rest[k] + needed / lengths[stage, 0]
            inputs[stage, k] = min(max(wanted, box[0, stage, k]), box[1, stage, k])
            needed = (wanted - inputs[stage, k]) * lengths[stage, 0]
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
