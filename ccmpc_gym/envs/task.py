"""What every task gives: its observation read back for the controllers, and its `info`."""

from typing import Any, Protocol

import numpy as np

from ccmpc_gym.checks import Array
from ccmpc_gym.robots.linear import LinearDynamics

OBSERVATION_LIMIT = 20.0


class Task(Protocol):
    """Reads physical quantities back out of an environment's observation."""

    dt: float
    action_scale: Any  # the dynamics' input is the action times this
    observation_size: int

    @property
    def dynamics(self) -> LinearDynamics: ...

    def read_state(self, observation: Array) -> Array:
        """The state of the dynamics."""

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


def single_outcome(
    state: Array, clearance: float, out_of_bounds: Any, tracking_error: Any
) -> dict[str, Any]:
    """`outcome` for one robot, with Python's own numbers and flags."""
    info = outcome(state, clearance, np.bool_(clearance < 0), out_of_bounds, tracking_error)
    flags = {name: bool(info[name]) for name in ("collision", "out_of_bounds")}
    return (
        info | flags | {name: float(info[name]) for name in ("clearance", "cost", "tracking_error")}
    )


def nearest_slots(features: Array, dim: int, count: int) -> Array:
    """The `count` rows of `features` whose first `dim` entries are shortest, each with a 1 after
    it, and zeros if there are too few; flattened."""
    slots = np.zeros((count, features.shape[1] + 1))
    order = np.argsort((features[:, :dim] ** 2).sum(axis=1))[:count]
    slots[: len(order), :-1], slots[: len(order), -1] = features[order], 1.0
    return slots.ravel()


def as_observation(*parts: Any) -> np.ndarray:
    joined = np.concatenate(parts)
    return np.minimum(np.maximum(joined, -OBSERVATION_LIMIT), OBSERVATION_LIMIT).astype(np.float32)
