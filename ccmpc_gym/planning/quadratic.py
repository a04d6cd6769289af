"""What plans cost, and the quadratic model of that in a QP's variables."""

from typing import NamedTuple

import numpy as np

from ccmpc_gym.checks import Array, Integers
from ccmpc_gym.compiled import compiled
from ccmpc_gym.planning.objective import Cost, Objective
from ccmpc_gym.planning.problem import Problem, Trajectory
from ccmpc_gym.planning.stages import Blocks


class Quadratic(NamedTuple):
    """Says that a change `x` adds about `x'Hx / 2 + g'x` to half the scaled cost."""

    hessians: Array  # (B or 1, V, V)
    gradients: Array  # (B, V)
    scales: Array  # (B or 1,) the factor that makes the cost of order one
    constant: bool  # whether the Hessian is that of every plan with this `Cost`


def input_weights(problem: Problem, cost: Cost) -> Array:
    """Return R (B or 1, N, m). A fast robot's working share costs as much as a whole range."""
    weights = cost.input_weights[None]
    return weights if problem.shares is None else weights / problem.shares.working[:, None] ** 2


def cost_of(problem: Problem, objective: Objective, plans: Trajectory) -> Array:
    """Return the plans' weighted squared errors (B,), without any Lyapunov slack."""
    by_states = objective.cost.state_weights * (plans.states - objective.state_targets)[:, 1:] ** 2
    input_errors = plans.inputs - objective.input_targets
    by_inputs = input_weights(problem, objective.cost) * input_errors**2
    return by_states.sum(axis=(1, 2)) + by_inputs.sum(axis=(1, 2))


def quadratic(
    problem: Problem, objective: Objective, about: Trajectory, slopes: Array, blocks: Blocks
) -> Quadratic:
    """Return the quadratic model of the cost near the plans `about`.

    Args:
        slopes: (B or 1, knots, n, V) of the states, by the variables of `blocks`.
    """
    cost = objective.cost
    linear = problem.model.dynamics.linear
    weights = input_weights(problem, cost)
    if not linear:
        hessians, scales = _curvature(problem, cost, weights, slopes, blocks)
    else:
        if blocks not in cost.curvatures:
            cost.curvatures[blocks] = _curvature(problem, cost, weights, slopes[:1], blocks)
        hessians, scales = cost.curvatures[blocks]
    gradients = np.zeros((len(about.inputs), blocks.size))
    _add_gradients(
        about.inputs,
        about.motion.knots,
        objective.input_targets,
        objective.state_targets,
        weights,
        cost.state_weights,
        slopes,
        blocks.variables,
        scales,
        gradients,
    )
    if not cost.lyapunov_weight:
        return Quadratic(hessians, gradients, scales, constant=linear)
    curvature, slope = _lyapunov(objective, about, slopes[:, : 2 * problem.model.horizon + 1 : 2])
    price = cost.lyapunov_weight * scales[:, None]
    hessians = hessians + price[..., None] * curvature
    return Quadratic(hessians, gradients + price * slope, scales, constant=False)


def _curvature(
    problem: Problem, cost: Cost, weights: Array, slopes: Array, blocks: Blocks
) -> tuple[Array, Array]:
    """Return the scaled Gauss-Newton Hessians, and the factors that have scaled them."""
    model = problem.model
    weighted = cost.weighted_states
    count = len(slopes)
    roots = slopes[:, 2 : 2 * model.horizon + 1 : 2].take(weighted, axis=2)
    roots *= np.sqrt(cost.state_weights.take(weighted, axis=1))[..., None]
    roots = roots.reshape(count, model.horizon * len(weighted), blocks.size)
    hessians = roots.swapaxes(1, 2) @ roots
    diagonals = hessians.reshape(count, -1)[:, :: blocks.size + 1]
    by_inputs = np.add.reduceat(weights, blocks.starts, axis=1)
    diagonals += by_inputs.reshape(-1, blocks.size)

    per_stage = diagonals.reshape(count, -1, len(model.rest)) / blocks.lengths[:, None] ** 2
    dearest = per_stage.max(axis=1) * model.half_range**2  # (B, m) for half an input's range
    scales = 1 / dearest.max(axis=1)
    if problem.shares is not None:  # one input may have thousands of times the effect of another
        scales = np.where(problem.shares.working.min(axis=1) < 1, 1 / dearest.min(axis=1), scales)
    return scales[:, None, None] * hessians, scales


@compiled
def _add_gradients(
    inputs: Array,
    knots: Array,
    input_targets: Array,
    state_targets: Array,
    input_weights: Array,
    state_weights: Array,
    slopes: Array,
    variables: Integers,
    scales: Array,
    gradients: Array,
) -> None:
    for plan in range(len(inputs)):
        scale = scales[plan % len(scales)]
        own_slopes = slopes[plan % len(slopes)]
        for stage in range(inputs.shape[1]):
            for k in range(inputs.shape[2]):
                weight = scale * input_weights[plan % len(input_weights), stage, k]
                error = inputs[plan, stage, k] - input_targets[plan, stage, k]
                gradients[plan, variables[stage, k]] += weight * error
            end = 2 * stage + 2
            for index in range(knots.shape[2]):
                weight = scale * state_weights[stage, index]
                error = knots[plan, end, index] - state_targets[plan, stage + 1, index]
                if weight:
                    for v in range(variables[stage, -1] + 1):  # later ones cannot move the state
                        gradients[plan, v] += weight * error * own_slopes[end, index, v]


def _lyapunov(objective: Objective, about: Trajectory, slopes: Array) -> tuple[Array, Array]:
    """Return the Hessians and gradients of a convex model of half the squared Lyapunov slack."""
    weights = objective.cost.state_weights[-1]
    keep = 1 - objective.cost.lyapunov_rate
    errors = about.states - objective.state_targets
    values = errors**2 @ weights
    rates = 2 * ((errors * weights)[..., None] * slopes).sum(axis=2)
    slack = (values[:, 1:] - keep * values[:, :-1]).clip(min=0)[..., None]
    rows = (rates[:, 1:] - keep * rates[:, :-1]) * (slack > 0)
    # V(next) is convex, so its curvature is kept; that of -V(now) is dropped.
    roots = np.sqrt(2 * slack * weights)[..., None] * slopes[:, 1:]
    both = np.concatenate([rows, roots.reshape(len(rows), -1, rows.shape[2])], axis=1)
    return both.swapaxes(1, 2) @ both, (rows * slack).sum(axis=1)
