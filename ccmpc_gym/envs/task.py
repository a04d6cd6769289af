"""What the tasks share: the `Task` protocol, and the parts of an observation and of `info`."""

from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from ccmpc_gym.checks import Array
from ccmpc_gym.robots.linear import LinearDynamics

Observation = NDArray[np.float32]

OBSERVATION_LIMIT = 20.0  # each entry is scaled to be of order one, and then clipped to this size


class Task(Protocol):
    """Reads physical quantities back out of an observation, for the package's own policies."""

    dt: float  # the seconds in a step
    action_scale: Any  # the dynamics' input is the action times this
    observation_size: int

    @property
    def dynamics(self) -> LinearDynamics:
        """The robot's model, with n states and m inputs."""

    def read_state(self, observation: Array) -> Array:
        """Return the state (n,) of the dynamics."""

    def read_reference(self, observation: Array, horizon: int) -> tuple[Array, Array]:
        """Return the states (horizon + 1, n) and the inputs (horizon, m) to follow."""

    def read_obstacles(self, observation: Array) -> tuple[Array, Array]:
        """Return the obstacles' positions and velocities, each (M, d), relative to the robot's."""


def batch_info(
    states: Array, clearance: Any, collision: Any, out_of_bounds: Any, tracking_error: Any
) -> dict[str, Any]:
    """Return the entries of `info` that every environment gives, for B robots.

    For one robot, leave out the axis B of each argument.

    Args:
        states: (B, 2 d) the robots' positions and velocities.
        clearance: (B,) the least gap to an obstacle during the step, in metres.
        collision: (B,) whether each robot collided, as NumPy's booleans.
        out_of_bounds: (B,) whether each robot left the arena.
        tracking_error: (B,) each robot's distance from where it should be.
    """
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


def single_info(
    state: Array, clearance: float, out_of_bounds: Any, tracking_error: Any
) -> dict[str, Any]:
    """Return `batch_info` for one robot, with Python's own floats and booleans.

    A negative `clearance` is a collision.
    """
    info = batch_info(state, clearance, np.bool_(clearance < 0), out_of_bounds, tracking_error)
    for name in ("collision", "out_of_bounds"):
        info[name] = bool(info[name])
    for name in ("clearance", "cost", "tracking_error"):
        info[name] = float(info[name])
    return info


def nearest_slots(features: Array, dim: int, count: int) -> Array:
    """Return the part of an observation that describes the nearest obstacles.

    Args:
        features: (M, F) for each obstacle, starting with its position relative to the robot.
        dim: how many entries that position has.
        count: how many slots the observation has.

    Returns:
        (count * (F + 1),) the slots, the nearest obstacle first. Each holds the features, and then
        a 1 for "present". A spare slot is all zeros.
    """
    nearest = np.argsort((features[:, :dim] ** 2).sum(axis=1))[:count]
    slots = np.zeros((count, features.shape[1] + 1))
    slots[: len(nearest), :-1] = features[nearest]
    slots[: len(nearest), -1] = 1.0
    return slots.ravel()


def as_observation(*parts: Any) -> Observation:
    """Join one-dimensional `parts` into an observation, clipped to the observation space."""
    joined = np.concatenate(parts)
    return np.minimum(np.maximum(joined, -OBSERVATION_LIMIT), OBSERVATION_LIMIT).astype(np.float32)
