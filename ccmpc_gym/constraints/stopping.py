"""Where a robot comes to rest after its plan, if it brakes along a straight line.

With `a` the braking of each axis, it takes `T = |v / a|` seconds and covers `v T / 2`. Walls and
barriers treat that as one more step, so that a plan never ends too fast to stop.
"""

import math

import numpy as np

from ccmpc_gym.checks import Array
from ccmpc_gym.compiled import compiled
from ccmpc_gym.constraints.interface import Frame, Indices

_SPARE = 1.02  # rows ask for this much of the distance: their slope understates a higher speed's

Braking = tuple[Indices, Indices, Array]  # the position's and the velocity's indices, and a


def braking_of(frame: Frame, dim: int) -> tuple[Braking, bool]:
    """For the first `dim` axes, and whether the robot has told how hard it can brake on them."""
    position, velocity = (
        frame.dynamics.position_indices[:dim],
        frame.dynamics.velocity_indices[:dim],
    )
    if velocity and frame.braking[:dim].all():
        return (position, velocity, frame.braking[:dim].copy()), True
    return (position, position, np.ones(dim)), False


@compiled
def stopping_time(state: Array, braking: Braking) -> float:
    _, velocity, deceleration = braking
    squared = 0.0
    for k in range(len(velocity)):
        squared += (state[velocity[k]] / deceleration[k]) ** 2
    return math.sqrt(squared)


@compiled
def through_the_stop(state: Array, braking: Braking, by_stop: Array, by_velocity: Array) -> float:
    """For a row with the slopes `by_stop` (d,) on the resting place, write those on the velocity.

    Those on the position are the same. Returns what to add to the row's bound.
    """
    (_, velocity, deceleration), time, along = braking, stopping_time(state, braking), 0.0
    for k in range(len(velocity)):
        along += by_stop[k] * state[velocity[k]]
    for k in range(len(velocity)):
        longer = state[velocity[k]] / (deceleration[k] ** 2 * time) if time > 0 else 0.0
        by_velocity[k] = _SPARE * (by_stop[k] * time + along * longer) / 2
    return _SPARE * along * time / 2
