"""The team benchmark's robots, and the blind policy that heads for their goals."""

import math
from functools import cache

import numpy as np
from numpy.typing import ArrayLike

from ccmpc_gym.checks import Array
from ccmpc_gym.robots.dynamics import Dynamics
from ccmpc_gym.robots.integrators import double_integrator
from ccmpc_gym.robots.vehicles import unicycle

MODELS = ("double_integrator", "unicycle")
DT = 0.03  # s
RADIUS = 0.05  # m
SIGHT = 0.5  # m, how far a robot sees the others
TOP_SPEED = 0.5  # m/s, on each axis for a double integrator
_MAX_ACCELERATION = 10.0  # m/s^2 on each axis
_MAX_TURN_RATE = 6.0  # rad/s

# The policy's gains for a double integrator, from its errors to its action.
_POSITION_GAIN = 1.585
_VELOCITY_GAIN = 1.706
# The policy's gains for a unicycle, in 1/s.
_DISTANCE_GAIN = 2.0
_HEADING_GAIN = 4.0


@cache
def dynamics_of(model: str) -> Dynamics:
    """Return the dynamics of the benchmark's robot, for one of `MODELS`."""
    if model == "unicycle":
        input_limits = np.array([TOP_SPEED, _MAX_TURN_RATE])
        return unicycle(DT, (-input_limits, input_limits), radius=RADIUS)
    state_limits = np.array([math.inf, math.inf, TOP_SPEED, TOP_SPEED])
    return double_integrator(
        2,
        DT,
        input_bounds=(-_MAX_ACCELERATION, _MAX_ACCELERATION),
        state_bounds=(-state_limits, state_limits),
        radius=RADIUS,
    )


def simulate_step(robot: Dynamics, states: Array, actions: Array, fractions: Array) -> Array:
    """Return the exact states (S, B, n) of B robots at S instants of one step.

    The filter's own model has no part in this, so that the benchmark can test that model.

    Args:
        robot: the result of `dynamics_of`.
        states: (B, n) at the start of the step.
        actions: (B, 2) from -1 to 1, as shares of the input limits.
        fractions: (S,) the instants, as shares of the step.
    """
    inputs = actions * robot.input_high
    seconds = DT * fractions[:, None, None]
    if robot.linear:
        return states + _double_integrator_change(states, inputs, seconds)
    return states + _unicycle_change(states, inputs, seconds)


def _double_integrator_change(states: Array, accelerations: Array, seconds: Array) -> Array:
    velocities = states[:, 2:]
    final_velocities = (velocities + DT * accelerations).clip(-TOP_SPEED, TOP_SPEED)
    velocity_changes = (final_velocities - velocities) * seconds / DT
    displacements = seconds * (velocities + velocity_changes / 2)
    return np.concatenate([displacements, velocity_changes], axis=2)


def _unicycle_change(states: Array, inputs: Array, seconds: Array) -> Array:
    """The robot drives an arc, whose chord points along its heading at half the turn."""
    speeds = inputs[:, :1]
    turns = seconds * inputs[:, 1:]
    chords = seconds * speeds * np.sinc(turns / (2 * np.pi))
    headings = states[:, 2:] + turns / 2
    return np.concatenate([chords * np.cos(headings), chords * np.sin(headings), turns], axis=2)


def to_goal(observations: ArrayLike, robot_model: str = "double_integrator") -> np.ndarray:
    """Return the benchmark policy's action, which heads for the goal and ignores other robots.

    Args:
        observations: one observation (46,) of `parallel_env`, or a batch (B, 46).
        robot_model: that of the environment, "double_integrator" or "unicycle".

    Returns:
        The action (2,), or the actions (B, 2), from -1 to 1.
    """
    observations = np.asarray(observations, np.float64)
    if robot_model == "unicycle":
        actions = _unicycle_to_goal(observations)
    else:
        actions = _double_integrator_to_goal(observations)
    return actions.clip(-1, 1).astype(np.float32)


def _double_integrator_to_goal(observations: Array) -> Array:
    """Apply a PD law, with the length of both errors together capped at `SIGHT`."""
    to_target = observations[..., :2]
    velocity = observations[..., 2:4]
    error = np.linalg.norm(observations[..., :4], axis=-1, keepdims=True)
    feedback = _POSITION_GAIN * to_target - _VELOCITY_GAIN * velocity
    return feedback * SIGHT / np.maximum(error, SIGHT)


def _unicycle_to_goal(observations: Array) -> Array:
    """Turn toward the target, and drive the faster the more the robot faces it."""
    to_target = observations[..., :2]
    heading = observations[..., 2:4]  # a unit vector
    ahead = np.vecdot(to_target, heading)
    to_the_left = heading[..., 0] * to_target[..., 1] - heading[..., 1] * to_target[..., 0]
    bearing = np.arctan2(to_the_left, ahead)
    distance = np.linalg.norm(to_target, axis=-1)
    speed = np.minimum(_DISTANCE_GAIN * distance / TOP_SPEED, 1) * np.cos(bearing).clip(min=0)
    # On top of the target the bearing means nothing, so the robot stops turning.
    turn = _HEADING_GAIN * bearing / _MAX_TURN_RATE * (distance > RADIUS / 2)
    return np.stack([speed, turn], axis=-1)
