"""How long a robot that cannot stop takes to turn round, found by simulating its model."""

import math
from functools import lru_cache

import numpy as np

from ccmpc_gym.checks import Array
from ccmpc_gym.robots.agility import single_axis_inputs, trial_steps
from ccmpc_gym.robots.dynamics import Dynamics, rest_state
from ccmpc_gym.robots.motion import end_states

LONGEST_TURN = 120.0  # seconds
_STANDING = 0.05  # a robot stands still below this share of the speed at which it coasts
_SLOWING_STAGES = 30  # that it gets to slow down in
_TURN_ANGLE = 1.5 * math.pi  # radians; enough to get out of a sharp corner


@lru_cache(maxsize=32)
def seconds_to_turn_round(dynamics: Dynamics, fraction: float) -> float:
    """Return the seconds that a turn round takes, with one input held at `fraction` of a limit.

    The answer is 0 if the robot can stand still, or if it cannot turn round.
    """
    start = rest_state(dynamics)
    if (dynamics.step(start, dynamics.rest_input) == start).all():
        return 0.0
    inputs = np.vstack([single_axis_inputs(dynamics, fraction), dynamics.rest_input])
    stage_seconds = trial_steps(dynamics) * dynamics.step_seconds()
    with np.errstate(all="ignore"):
        speeds = np.linalg.norm(_displacements(dynamics, inputs, _SLOWING_STAGES), axis=2)
        coasting_speed = speeds[-1].max()
        keeps_moving = speeds.min() > _STANDING * coasting_speed
        if not keeps_moving:
            return 0.0
        moves = _displacements(dynamics, inputs, math.ceil(LONGEST_TURN / stage_seconds))
        directions = moves / np.linalg.norm(moves, axis=2, keepdims=True)
        cosines = np.vecdot(directions[:, 1:], directions[:, :-1])
        angles = np.arccos(cosines.clip(-1, 1)).cumsum(axis=1)
    has_turned = (angles >= _TURN_ANGLE).any(axis=0)  # for each stage, under any of the inputs
    return stage_seconds * (1 + int(has_turned.argmax())) if has_turned.any() else 0.0


def _displacements(dynamics: Dynamics, inputs: Array, stages: int) -> Array:
    """Return the position's change (K, stages, d) in each stage, under each held input (K, m).

    The state is clipped after each stage, so that a speed or a bank angle keeps its bounds.
    """
    predictor = dynamics.predictor((trial_steps(dynamics),))
    plans = inputs[:, None].copy()
    states = np.tile(rest_state(dynamics), (len(inputs), 1))
    moves = []
    for _ in range(stages):
        ends = end_states(predictor, states, plans)
        moves.append((ends - states)[:, dynamics.position_indices])
        states = ends.clip(dynamics.state_low, dynamics.state_high)
    return np.stack(moves, axis=1)
