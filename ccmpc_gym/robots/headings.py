"""Which of a robot's states are headings: angles that say where its inputs will take it."""

import math
from functools import lru_cache

import numpy as np

from ccmpc_gym.checks import Array
from ccmpc_gym.robots.agility import single_axis_inputs
from ccmpc_gym.robots.dynamics import Dynamics, rest_state
from ccmpc_gym.robots.motion import end_states

_NUDGE = 0.1  # radians
_ROUNDING = 1e-6  # of what a nudge changes


@lru_cache(maxsize=32)
def heading_levers(dynamics: Dynamics, steps: int) -> Array:
    """Return the metres (n,) by which a radian of each heading shifts a drive of so many steps.

    A state is a heading if a small turn of it shifts the drive, and a whole turn does not. The
    other states get 0.
    """
    start = rest_state(dynamics)
    each_state = np.eye(dynamics.state_dim)
    plans = single_axis_inputs(dynamics, 1.0)[:, None]
    predictor = dynamics.predictor((1,))

    def ends(state: Array) -> Array:
        states = np.tile(state, (len(plans), 1))
        for _ in range(steps):
            states = end_states(predictor, states, plans)
        return states[:, list(dynamics.position_indices)]

    def shifts(turn: float) -> Array:
        turned = np.array([ends(start + turn * unit) for unit in each_state])
        return np.linalg.norm(turned - ends(start), axis=2).max(axis=1)

    with np.errstate(all="ignore"):
        nudged = shifts(_NUDGE)
        is_heading = np.isfinite(nudged) & (shifts(math.tau) < _ROUNDING * nudged)
    return np.where(is_heading, nudged / _NUDGE, 0.0)
