"""What the filter needs to know about a robot."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ccmpc_gym import checks
from ccmpc_gym.checks import Array

MAX_STATES = 100
MAX_INPUTS = 30

Bounds = tuple[ArrayLike, ArrayLike]


class Dynamics(ABC):
    """A discrete-time robot with n states and m inputs, whose body is a ball."""

    linear = False

    def __init__(
        self,
        state_dim: int,
        input_dim: int,
        position_indices: Sequence[int],
        input_bounds: Bounds,
        state_bounds: Bounds | None,
        radius: float,
        velocity_indices: Sequence[int] | None,
        deceleration: ArrayLike | None,
    ) -> None:
        self.state_dim = checks.integer("the number of states", state_dim, 1, MAX_STATES)
        self.input_dim = checks.integer("the number of inputs", input_dim, 1, MAX_INPUTS)
        self.position_indices = self._indices("position_indices", position_indices)
        self.dim = len(self.position_indices)
        self.input_low, self.input_high = checks.bounds(
            "input_bounds", input_bounds, input_dim, checks.LARGEST
        )
        self.state_low, self.state_high = checks.bounds("state_bounds", state_bounds, state_dim)
        self.radius = checks.number("radius", radius, 0)
        self.rest_input = np.clip(0.0, self.input_low, self.input_high)
        self.velocity_indices: tuple[int, ...] = ()
        self.deceleration = np.empty(0)
        if (velocity_indices is None) != (deceleration is None):
            raise ValueError("give velocity_indices and deceleration together, or neither")
        if velocity_indices is not None:
            self.velocity_indices = self._indices("velocity_indices", velocity_indices)
            if len(self.velocity_indices) != self.dim:
                raise ValueError("velocity_indices must be as many as position_indices")
            self.deceleration = checks.spread("deceleration", deceleration, (self.dim,), 0)

    def _indices(self, name: str, given: Sequence[int]) -> tuple[int, ...]:
        if np.ndim(given) != 1 or len(given) == 0 or len(set(given)) != len(given):
            raise ValueError(f"{name} must list distinct indices into the state, got {given!r}")
        return tuple(checks.integer(name, index, 0, self.state_dim - 1) for index in given)

    @abstractmethod
    def step(self, state: Any, control: Any) -> Any:
        """The next state. Also takes CasADi symbols."""

    @abstractmethod
    def rollout(self, state: Array, inputs: Array) -> Array:
        """The states (N + 1, n) that `inputs` (N, m) lead through, `state` first."""

    @abstractmethod
    def sensitivity(self, state: Array, inputs: Array) -> Array:
        """The derivative (N + 1, n, N m) of `rollout` by the flattened inputs."""

    def brake(self, state: Array) -> Array:
        """The input after which the robot, left alone, moves least."""
        coasting = np.tile(self.rest_input, (3, 1))
        position = list(self.position_indices)
        path = self.rollout(state, coasting)[:, position]
        effect = self.sensitivity(state, coasting)[:, position, : self.input_dim]
        drift, leverage = path[3] - path[2], effect[3] - effect[2]
        if not (np.isfinite(drift).all() and np.isfinite(leverage).all()):
            return self.rest_input.copy()
        change = np.linalg.lstsq(leverage, -drift)[0]
        return np.clip(self.rest_input + change, self.input_low, self.input_high)
