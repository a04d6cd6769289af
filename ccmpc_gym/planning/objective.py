"""What a plan should stay near, and what it costs to depart from that."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ccmpc_gym import checks
from ccmpc_gym.checks import Array, Integers
from ccmpc_gym.planning.model import Model
from ccmpc_gym.planning.stages import Blocks


@dataclass(frozen=True, eq=False)
class Cost:
    """Holds the diagonals of Q and R at each stage of one `Model`.

    With a `lyapunov_rate`, the last state weights define V, and each stage pays
    `lyapunov_weight * slack^2` for the slack in `V(next) <= (1 - rate) V(now) + slack`.
    """

    state_weights: Array  # (N, n) for the end of each stage
    input_weights: Array  # (N, m)
    lyapunov_rate: float = 0.0
    lyapunov_weight: float = 0.0
    # A linear robot's Hessian and its scale, which are the same about every plan.
    curvatures: dict[Blocks, tuple[Array, Array]] = field(default_factory=dict, init=False)

    @staticmethod
    def uniform(model: Model, state_weights: ArrayLike, input_weights: ArrayLike) -> "Cost":
        """Return the cost with these weights, (n,) and (m,) or one number, at every step."""
        states = checks.broadcast("state_weights", state_weights, (model.dynamics.state_dim,), 0)
        inputs = checks.broadcast("input_weights", input_weights, model.rest.shape, 1e-9)
        return Cost(np.outer(model.lengths, states), np.outer(model.lengths, inputs))

    @cached_property
    def weighted_states(self) -> Integers:
        """The indices of the states that have any weight."""
        return np.flatnonzero(self.state_weights.any(axis=0))


class Objective(NamedTuple):
    """Holds the targets of B plans, and the cost of missing them."""

    cost: Cost
    state_targets: Array  # (B, N + 1, n)
    input_targets: Array  # (B, N, m)
