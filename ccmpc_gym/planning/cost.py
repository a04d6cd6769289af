"""What a plan costs."""

from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ccmpc_gym import checks
from ccmpc_gym.checks import Array
from ccmpc_gym.compiled import vectorised
from ccmpc_gym.planning.bench import (
    Trajectory,
)
from ccmpc_gym.planning.model import Model


@dataclass(frozen=True, eq=False)
class Cost:
    """Diagonal weights for stages 1..N (N, n) and inputs 0..N-1 (N, m).

    With a `lyapunov_rate`, the last state weights define V, and each stage pays
    `lyapunov_weight * slack^2` for the slack in `V(next) <= (1 - rate) V(now) + slack`.
    """

    state_weights: Array
    input_weights: Array
    lyapunov_rate: float = 0.0
    lyapunov_weight: float = 0.0
    uneven: bool = False  # one input may have thousands of times the effect of another

    @cached_property
    def has_states(self) -> bool:
        return bool(self.state_weights.any())

    @classmethod
    def uniform(cls, model: Model, state_weights: ArrayLike, input_weights: ArrayLike) -> "Cost":
        """The same weights at every step."""
        dynamics, lengths = model.dynamics, model.frame.lengths
        states = checks.spread("state_weights", state_weights, (dynamics.state_dim,), 0)
        inputs = checks.spread("input_weights", input_weights, (dynamics.input_dim,), 1e-9)
        return cls(np.outer(lengths, states), np.outer(lengths, inputs))

    def hessian(self, model: Model, slopes: Array) -> tuple[Array, float]:
        """Its curvature in the inputs, and the factor that has scaled it to order one.

        `slopes` (2 N + 1, n, N m) are those of `Model.sensitivity`.
        """
        rows = slopes[2::2].reshape(-1, model.size)
        hessian = rows.T @ (self.state_weights.reshape(-1, 1) * rows)
        hessian += np.diag(self.input_weights.ravel())
        dearest = (np.diag(hessian) * model.half_range**2).reshape(model.horizon, -1).max(axis=0)
        scale = 1 / float(dearest.min() if self.uneven else dearest.max())
        return scale * hessian, scale


@lru_cache(maxsize=256)
def weighed(cost: Cost, shares: tuple[float, ...]) -> Cost:
    """The same object for the same shares, so that solvers reuse what they built."""
    return replace(cost, input_weights=cost.input_weights / np.square(shares), uneven=True)


class Objective(NamedTuple):
    cost: Cost
    state_targets: Array  # (N + 1, n)
    input_targets: Array  # (N, m)

    def of(self, plan: Trajectory) -> float:
        """The weighted squares alone, without a Lyapunov slack."""
        weights = self.cost.state_weights, self.cost.input_weights
        return weighted_squares(plan.inputs, plan.motion.knots, *weights, *self[1:])


@vectorised
def weighted_squares(
    inputs: Array,
    knots: Array,
    state_weights: Array,
    input_weights: Array,
    state_targets: Array,
    input_targets: Array,
) -> float:
    total = 0.0
    for stage in range(len(inputs)):
        for k in range(inputs.shape[1]):
            total += input_weights[stage, k] * (inputs[stage, k] - input_targets[stage, k]) ** 2
        for index in range(knots.shape[1]):
            error = knots[2 * stage + 2, index] - state_targets[stage + 1, index]
            total += state_weights[stage, index] * error**2
    return total
