"""What the built-in controllers need to know about an environment."""

from typing import Protocol

from ccmpc_gym.model.checks import Array
from ccmpc_gym.model.dynamics import LinearDynamics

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
