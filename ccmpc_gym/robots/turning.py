"""How long a robot that cannot stop takes to turn round, found by trying its model out."""

import math
from functools import lru_cache

import numpy as np

from ccmpc_gym.checks import Array
from ccmpc_gym.robots.agility import one_at_a_limit, trial_steps
from ccmpc_gym.robots.dynamics import Dynamics

LONGEST_TURN = 120.0  # seconds
_STANDS = 0.05  # of the speed at which it coasts
_TO_SLOW_DOWN = 30  # stages
_ROUND = 1.5 * math.pi  # enough to get out of a sharp corner


@lru_cache(maxsize=32)
def seconds_to_turn_round(dynamics: Dynamics, fraction: float) -> float:
    """With one input at `fraction` of a limit. 0 if it can stand still, or cannot turn round."""
    inputs = np.vstack([one_at_a_limit(dynamics, fraction), dynamics.rest_input])
    seconds, start = (
        trial_steps(dynamics) * dynamics.step_seconds(),
        np.clip(0.0, dynamics.state_low, dynamics.state_high),
    )
    if (dynamics.step(start, dynamics.rest_input) == start).all():
        return 0.0
    with np.errstate(all="ignore"):
        speeds = np.linalg.norm(_moves(dynamics, inputs, _TO_SLOW_DOWN), axis=2)
        if not speeds.min() > _STANDS * speeds[-1].max():
            return 0.0
        moves = _moves(dynamics, inputs, math.ceil(LONGEST_TURN / seconds))
        ways = moves / np.linalg.norm(moves, axis=2, keepdims=True)
        turned = np.arccos(np.vecdot(ways[:, 1:], ways[:, :-1]).clip(-1, 1)).cumsum(axis=1)
    round_ = (turned >= _ROUND).any(axis=0)
    return seconds * (1 + int(round_.argmax())) if round_.any() else 0.0


def _moves(dynamics: Dynamics, inputs: Array, stages: int) -> Array:
    """(K, stages, d) under each of `inputs` (K, m). A speed or a bank angle keeps its bounds."""
    predictor, position = dynamics.predictor((trial_steps(dynamics),)), dynamics.position_indices
    bounds, moves = (dynamics.state_low, dynamics.state_high), []
    states = np.tile(np.clip(0.0, *bounds), (len(inputs), 1))
    for _ in range(stages):
        ends = predictor.predict(states, inputs[:, None].copy())[0].knots[:, -1]
        moves.append((ends - states)[:, position])
        states = ends.clip(*bounds)
    return np.stack(moves, axis=1)
