"""What a plan costs, and the quadratic model of that in its inputs."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ccmpc_gym import checks
from ccmpc_gym.checks import Array
from ccmpc_gym.compiled import compiled
from ccmpc_gym.planning.model import Model
from ccmpc_gym.planning.problem import Problem, Trajectory
from ccmpc_gym.planning.stages import Blocks


@dataclass(frozen=True, eq=False)
class Cost:
    """Diagonal weights for the stages 1..N (N, n) and the inputs 0..N-1 (N, m) of one `Model`.

    With a `lyapunov_rate`, the last state weights define V, and each stage pays
    `lyapunov_weight * slack^2` for the slack in `V(next) <= (1 - rate) V(now) + slack`.
    """

    state_weights: Array
    input_weights: Array
    lyapunov_rate: float = 0.0
    lyapunov_weight: float = 0.0
    # A linear robot's Hessian and its scale, which are the same about every plan.
    curvatures: dict[Blocks, tuple[Array, Array]] = field(default_factory=dict, init=False)

    @cached_property
    def weighted_states(self) -> np.ndarray:
        return np.flatnonzero(self.state_weights.any(axis=0))

    @classmethod
    def uniform(cls, model: Model, state_weights: ArrayLike, input_weights: ArrayLike) -> "Cost":
        """The same weights at every step."""
        states = checks.spread("state_weights", state_weights, (model.dynamics.state_dim,), 0)
        inputs = checks.spread("input_weights", input_weights, model.rest.shape, 1e-9)
        return cls(np.outer(model.lengths, states), np.outer(model.lengths, inputs))


class Objective(NamedTuple):
    cost: Cost
    state_targets: Array  # (B, N + 1, n)
    input_targets: Array  # (B, N, m)


class Quadratic(NamedTuple):
    """Half the cost is about `step' H step / 2 + g' step` more, in units that make it order one."""

    hessians: Array  # (B or 1, V, V) for the V variables
    gradients: Array  # (B, V)
    scales: Array  # (B or 1,) the factor to those units
    constant: bool  # whether the Hessian is that of every plan with this `Cost`


def input_weights(problem: Problem, cost: Cost) -> Array:
    """(B or 1, N, m). A fast robot's working share of an input is as dear as its whole range."""
    weights = cost.input_weights[None]
    return weights if problem.shares is None else weights / problem.shares.working[:, None] ** 2


def cost_of(problem: Problem, objective: Objective, plans: Trajectory) -> Array:
    """The weighted squares (B,) alone, without a Lyapunov slack."""
    cost, state_targets, input_targets = objective
    by_states = cost.state_weights * (plans.states - state_targets)[:, 1:] ** 2
    by_inputs = input_weights(problem, cost) * (plans.inputs - input_targets) ** 2
    return by_states.sum(axis=(1, 2)) + by_inputs.sum(axis=(1, 2))


def quadratic(
    problem: Problem, objective: Objective, about: Trajectory, slopes: Array, blocks: Blocks
) -> Quadratic:
    """`slopes` are those of the states, by the variables of `blocks`."""
    cost, constant = objective.cost, problem.model.dynamics.linear
    weights = input_weights(problem, cost)
    if constant and blocks not in cost.curvatures:
        cost.curvatures[blocks] = _curvature(problem, cost, weights, slopes[:1], blocks)
    hessians, scales = cost.curvatures.get(blocks) or _curvature(
        problem, cost, weights, slopes, blocks
    )
    gradients, plans = (
        np.zeros((len(about.inputs), blocks.size)),
        (about.inputs, about.motion.knots),
    )
    targets = cost.state_weights, weights, *objective[1:]
    _add_gradients(*plans, slopes, blocks.variables, *targets, scales, gradients)
    if cost.lyapunov_weight:
        curvature, slope = _lyapunov(
            objective, about, slopes[:, : 2 * problem.model.horizon + 1 : 2]
        )
        price = cost.lyapunov_weight * scales[:, None]
        hessians, gradients = hessians + price[..., None] * curvature, gradients + price * slope
    return Quadratic(hessians, gradients, scales, constant and not cost.lyapunov_weight)


def _curvature(
    problem: Problem, cost: Cost, weights: Array, slopes: Array, blocks: Blocks
) -> tuple[Array, Array]:
    """The Gauss-Newton Hessians, and the factors that have scaled them."""
    model, weighted, count = problem.model, cost.weighted_states, len(slopes)
    rows = slopes[:, 2 : 2 * model.horizon + 1 : 2].take(weighted, axis=2)
    rows *= np.sqrt(cost.state_weights.take(weighted, axis=1))[..., None]
    rows = rows.reshape(count, model.horizon * len(weighted), blocks.size)
    hessians = rows.swapaxes(1, 2) @ rows
    diagonals = hessians.reshape(count, -1)[:, :: blocks.size + 1]
    diagonals += np.add.reduceat(weights, blocks.starts, axis=1).reshape(len(weights), -1)
    each_stage = diagonals.reshape(count, -1, len(model.rest)) / blocks.lengths[:, None] ** 2
    dearest = each_stage.max(axis=1) * model.half_range**2
    scales = 1 / dearest.max(axis=1)
    if problem.shares is not None:  # one input may have thousands of times the effect of another
        scales = np.where(problem.shares.working.min(axis=1) < 1, 1 / dearest.min(axis=1), scales)
    return scales[:, None, None] * hessians, scales


@compiled
def _add_gradients(
    inputs: Array,
    knots: Array,
    slopes: Array,
    variables: np.ndarray,
    state_weights: Array,
    input_weights: Array,
    state_targets: Array,
    input_targets: Array,
    scales: Array,
    gradients: Array,
) -> None:
    width = inputs.shape[2]
    for plan in range(len(inputs)):
        scale, own = scales[plan % len(scales)], plan % len(slopes)
        for stage in range(inputs.shape[1]):
            for k in range(width):
                weight = scale * input_weights[plan % len(input_weights), stage, k]
                error = inputs[plan, stage, k] - input_targets[plan, stage, k]
                gradients[plan, variables[stage, k]] += weight * error
            for index in range(knots.shape[2]):
                error = knots[plan, 2 * stage + 2, index] - state_targets[plan, stage + 1, index]
                weight = scale * state_weights[stage, index]
                for v in range(
                    variables[stage, -1] + 1 if weight else 0
                ):  # later ones cannot move it
                    gradients[plan, v] += weight * error * slopes[own, 2 * stage + 2, index, v]


def _lyapunov(objective: Objective, about: Trajectory, slopes: Array) -> tuple[Array, Array]:
    """A convex model of half the squared Lyapunov slack: its Hessians and gradients."""
    weights, keep = objective.cost.state_weights[-1], 1 - objective.cost.lyapunov_rate
    errors = about.states - objective.state_targets
    values, rates = errors**2 @ weights, 2 * ((errors * weights)[..., None] * slopes).sum(axis=2)
    slack = (values[:, 1:] - keep * values[:, :-1]).clip(min=0)[..., None]
    rows = (rates[:, 1:] - keep * rates[:, :-1]) * (slack > 0)
    # V(next) is convex, so its curvature is kept; that of -V(now) is dropped.
    roots = np.sqrt(2 * slack * weights)[..., None] * slopes[:, 1:]
    both = np.concatenate([rows, roots.reshape(len(rows), -1, rows.shape[2])], axis=1)
    return both.swapaxes(1, 2) @ both, (rows * slack).sum(axis=1)
