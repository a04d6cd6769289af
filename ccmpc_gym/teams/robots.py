"""The benchmark's robots, and the blind policy that heads for their goals."""

import math
from functools import cache

import numpy as np
from numpy.typing import ArrayLike

from ccmpc_gym.checks import Array
from ccmpc_gym.robots.dynamics import Dynamics
from ccmpc_gym.robots.integrators import double_integrator
from ccmpc_gym.robots.vehicles import unicycle

MODELS = "double_integrator", "unicycle"
DT, RADIUS, SIGHT = 0.03, 0.05, 0.5
TOP_SPEED, _ACCELERATION, _TURN_RATE = 0.5, 10.0, 6.0
_GAINS = 1.585, 1.706  # on the errors of the position and of the velocity
_SLOWING, _TURNING = 2.0, 4.0  # a unicycle's gains, in 1/s


@cache
def robot_of(model: str) -> Dynamics:
    if model == "unicycle":
        most = np.array([TOP_SPEED, _TURN_RATE])
        return unicycle(DT, (-most, most), radius=RADIUS)
    most = np.array([math.inf, math.inf, TOP_SPEED, TOP_SPEED])
    limits = -_ACCELERATION, _ACCELERATION
    return double_integrator(2, DT, limits, state_bounds=(-most, most), radius=RADIUS)


def moved(robot: Dynamics, states: Array, actions: Array, shares: Array) -> Array:
    """The states (S, B, n) at these `shares` (S,) of a step. It is exact, and the filter's own
    model has no part in it."""
    inputs, seconds = actions * robot.input_high, DT * shares[:, None, None]
    if not robot.linear:
        turns = seconds * inputs[:, 1:]
        chords, headings = (
            seconds * inputs[:, :1] * np.sinc(turns / (2 * np.pi)),
            states[:, 2:] + turns / 2,
        )
        return states + np.concatenate(
            [chords * np.cos(headings), chords * np.sin(headings), turns], 2
        )
    velocities = states[:, 2:]
    changes = ((velocities + DT * inputs).clip(-TOP_SPEED, TOP_SPEED) - velocities) * seconds / DT
    return states + np.concatenate([seconds * (velocities + changes / 2), changes], axis=2)


def to_goal(observations: ArrayLike, robot_model: str = "double_integrator") -> np.ndarray:
    """The benchmark's policy, for one observation or a batch. It is blind to other robots."""
    seen = np.asarray(observations, np.float64)
    way, motion = seen[..., :2], seen[..., 2:4]
    if robot_model == "unicycle":
        ahead = np.vecdot(way, motion)
        off = np.arctan2(motion[..., 0] * way[..., 1] - motion[..., 1] * way[..., 0], ahead)
        distance = np.linalg.norm(way, axis=-1)
        speed = np.minimum(_SLOWING * distance / TOP_SPEED, 1) * np.cos(off).clip(min=0)
        actions = np.stack([speed, _TURNING * off / _TURN_RATE * (distance > RADIUS / 2)], axis=-1)
    else:
        error = np.linalg.norm(seen[..., :4], axis=-1, keepdims=True)
        actions = (_GAINS[0] * way - _GAINS[1] * motion) * SIGHT / np.maximum(error, SIGHT)
    return actions.clip(-1, 1).astype(np.float32)
