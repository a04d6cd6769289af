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
    roots = np.empty((len(slopes), model.horizon * len(weighted), blocks.size))
    _write_roots(slopes, cost.state_weights, weighted, roots)
    hessians = roots.swapaxes(1, 2) @ roots
    dearest = np.zeros((len(slopes), len(model.rest)))
    _add_input_weights(weights, blocks.variables, blocks.lengths, hessians, dearest)
    dearest *= model.half_range**2  # for half an input's range
    scales = 1 / dearest.max(axis=1)
    if problem.shares is not None:  # one input may have thousands of times the effect of another
        scales = np.where(problem.shares.working.min(axis=1) < 1, 1 / dearest.min(axis=1), scales)
    hessians *= scales[:, None, None]
    return hessians, scales


@compiled
def _write_roots(slopes: Array, weights: Array, weighted: Integers, roots: Array) -> None:
    """Fill in the `weighted` states' slopes at each stage's end, times their weights' roots."""
    for plan, stage, row in np.ndindex(len(slopes), len(weights), len(weighted)):
        state = weighted[row]
        root = np.sqrt(weights[stage, state])
        for v in range(slopes.shape[3]):
            slope = slopes[plan, 2 * stage + 2, state, v]
            roots[plan, stage * len(weighted) + row, v] = root * slope


@compiled
def _add_input_weights(
    weights: Array, variables: Integers, lengths: Integers, hessians: Array, dearest: Array
) -> None:
    """Add R to the `hessians`, and raise `dearest` (B, m) to each input's curvature in a stage."""
    inputs = variables.shape[1]
    for plan in range(len(hessians)):
        by_variable = np.zeros(hessians.shape[1])
        for stage, k in np.ndindex(variables.shape):
            by_variable[variables[stage, k]] += weights[plan % len(weights), stage, k]
        for v in range(len(by_variable)):
            block, k = divmod(v, inputs)
            hessians[plan, v, v] += by_variable[v]
            dearest[plan, k] = max(dearest[plan, k], hessians[plan, v, v] / lengths[block] ** 2)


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
