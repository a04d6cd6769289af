"""How soon a robot can answer a surprise, which decides how much room it must keep for one."""

from functools import lru_cache

import numpy as np

from ccmpc_gym.checks import Array
from ccmpc_gym.robots.actuators.actuator import DIRECT, ActuatorState
from ccmpc_gym.robots.agility import agility, single_axis_inputs, typical_length
from ccmpc_gym.robots.dynamics import Dynamics, rest_state

INPUT_FRACTION = 0.6  # of the input limits, for a plan's later stages; the rest is the reserve
_SIDESTEP = 0.1  # of the robot's length
_LEAST_SHARE = 0.01  # of the inputs, in case the user's `input_fraction` leaves no reserve
_LONGEST_RESPONSE = 1.5  # seconds; by then a person's forecast is metres wide, and tells little
_AT_REST = 1e-9  # of a step's motion


@lru_cache(maxsize=32)
def stops_at_once(dynamics: Dynamics) -> bool:
    """Return whether the robot stands still as soon as it is told to, so that it needs no reserve.

    That holds for a base or an arm that takes velocities, unless it has a limited rate or only a
    table of actions.
    """
    if dynamics.actuator() is not DIRECT or dynamics.is_narrowed:
        return False
    pushes = single_axis_inputs(dynamics, 1.0)
    plans = np.stack([pushes, 0 * pushes + dynamics.rest_input], axis=1)
    starts = np.tile(rest_state(dynamics), (len(plans), 1))
    motion, finite = dynamics.predictor((1, 1)).predict(starts, plans)
    with np.errstate(all="ignore"):
        pushed, coasted = np.abs(np.diff(motion.knots[:, ::2], axis=1)).max(axis=(0, 2))
    return bool(finite.all() and coasted <= _AT_REST * pushed)


@lru_cache(maxsize=32)
def response_seconds(dynamics: Dynamics, input_fraction: float) -> float:
    """Return the robot's response time: the seconds that it needs to get away from its plan.

    A robot that `stops_at_once` can go any way with all of its inputs, so its quickest direction
    counts. Any other has only the inputs that its plan has left in reserve, and must swerve.
    """
    if stops_at_once(dynamics):
        return float(sidestep_seconds(dynamics, 1.0).min())
    seconds = sidestep_seconds(dynamics, max(1 - input_fraction, _LEAST_SHARE)).max()
    # An input that ramps up acts about as if it had jumped halfway through the ramp.
    actuator = dynamics.actuator()
    pushes = single_axis_inputs(dynamics, 1.0)
    pushing = ActuatorState(pushes, np.full(pushes.shape, actuator.parameters))
    ramp_steps = np.max(actuator.steps_to_rest(pushing, dynamics.rest_input))
    seconds += dynamics.step_seconds() * ramp_steps / 2
    return min(float(seconds), _LONGEST_RESPONSE)


def sidestep_seconds(dynamics: Dynamics, share: float) -> Array:
    """Return the seconds (d,) to move a little along each axis, with this share of the inputs."""
    trial = agility(dynamics, share)
    sidestep = _SIDESTEP * typical_length(dynamics)
    seconds = [np.interp(sidestep, reach, trial.seconds) for reach in trial.reach.T]
    return np.minimum(seconds, _LONGEST_RESPONSE)
