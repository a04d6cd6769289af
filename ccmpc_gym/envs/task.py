"""What every task gives: its observation read back for the controllers, and its `info`."""

from typing import Any, Protocol

import numpy as np

from ccmpc_gym.checks import Array
from ccmpc_gym.robots.linear import LinearDynamics

OBSERVATION_LIMIT = 20.0


class Task(Protocol):
    """Reads physical quantities back out of an environment's observation."""

    dt: float
    dynamics: LinearDynamics
    max_acceleration: float
    observation_size: int

    def read_state(self, observation: Array) -> Array:
        """Position and velocity."""

    def read_reference(self, observation: Array, horizon: int) -> tuple[Array, Array]:
        """The states (horizon + 1, n) and inputs (horizon, m) to follow."""

    def read_obstacles(self, observation: Array) -> tuple[Array, Array]:
        """Positions and velocities (M, d), relative to the robot's."""


def outcome(
    states: Array, clearance: Any, collision: Any, out_of_bounds: Any, tracking_error: Any
) -> dict[str, Any]:
    """The `info` entries that every environment gives, for one robot or a batch."""
    dim = states.shape[-1] // 2
    return {
        "position": states[..., :dim].copy(),
        "velocity": states[..., dim:].copy(),
        "clearance": clearance,
        "collision": collision,
        "out_of_bounds": out_of_bounds,
        "cost": collision.astype(np.float64),
        "tracking_error": tracking_error,
    }
