"""How much of each input is a moderate amount, at the robot's present speed.

At 30 m/s, a twentieth of a car's steering moves it more than all of its throttle, and half of it
spins the car round. Costs, steps and starts that are measured against the whole range then make no
sense. The working share of an input is the largest over which its effect is nearly in proportion.
"""

import math
from typing import NamedTuple

import numpy as np

from ccmpc_gym.checks import Array
from ccmpc_gym.robots.agility import length_of
from ccmpc_gym.robots.dynamics import Dynamics

_SECONDS, _STAGES = 0.8, 4  # of a trial
_LEAST, _NUDGE = 2.0**-8, 1e-4  # shares of the range
_BENT, _HARMLESS = (
    0.1,
    0.5,
)  # off the proportion: as a share of the effect, and in the robot's length


class Shares(NamedTuple):
    """Powers of two.

    A way out that takes a violent turn, or a dash through a gap, is easily lost from one step to
    the next. So `later` cuts an input that speeds the robot up as much as the steering is cut.
    """

    working: Array  # (B, m) of each input's range
    later: Array  # (B, 2, m) of each low and high limit, for a plan's inputs after the first


class Scaling:
    """One filter's trials. `held` (m,) marks the inputs that command a speed."""

    def __init__(self, dynamics: Dynamics, held: np.ndarray) -> None:
        self._dynamics, self._held = dynamics, held
        self._harmless = _HARMLESS * length_of(dynamics)
        steps = max(dynamics.steps_in(_SECONDS), 2)
        length = math.ceil(steps / _STAGES)
        self._stages = math.ceil(steps / length)
        self._predictor = dynamics.predictor((length,) * self._stages)
        room = np.array([dynamics.input_low, dynamics.input_high]) - dynamics.rest_input
        self._pushes = np.diag(np.where(room[1] >= -room[0], room[1], room[0]))[~held]

    def shares(self, states: Array, proposed: Array) -> Shares | None:
        """None if all are 1."""
        working, later = np.ones(proposed.shape), np.ones((len(states), 2, proposed.shape[1]))
        for row in range(len(states) if len(self._pushes) else 0):
            if own := self._shares(states[row], proposed[row]):
                working[row], later[row] = own
        return Shares(working, later) if working.min() < 1 else None

    def _shares(self, state: Array, proposed: Array) -> tuple[Array, Array] | None:
        """None if all are 1."""
        dynamics, pushes = self._dynamics, self._pushes
        speeds = proposed.clip(dynamics.input_low, dynamics.input_high)
        base = np.where(self._held, speeds, dynamics.rest_input)
        ends = self._ends(state, base + np.vstack([0 * base, _NUDGE * pushes, pushes]))
        if not np.isfinite(ends[: 1 + len(pushes)]).all():
            return None
        slopes, effects = (ends[1:] - ends[0]).reshape(2, len(pushes), -1)
        shares, share = np.ones(len(pushes)), 1.0
        while share > _LEAST:
            straight = share / _NUDGE * slopes
            bends, sizes = np.linalg.norm([effects - straight, straight], axis=2)
            too_much = (shares == share) & (bends > np.maximum(_BENT * sizes, self._harmless))
            # An input whose effect starts flat, as a square's does, has no proportion to keep.
            if not (too_much := too_much & (sizes > self._harmless)).any():
                break
            share = shares[too_much] = share / 2
            effects = self._ends(state, base + share * pushes) - ends[0]
        if share == 1:
            return None
        working, onward = np.ones(dynamics.input_dim), np.zeros(dynamics.input_dim)
        working[~self._held] = shares
        way = ends[0] - state[list(dynamics.position_indices)]
        onward[~self._held] = slopes @ way * pushes.sum(axis=1) * (shares == 1)
        return working, np.where([onward < 0, onward > 0], share, working)

    def _ends(self, state: Array, inputs: Array) -> Array:
        """The position after each of `inputs` (K, m) has been held."""
        plans = inputs[:, None].repeat(self._stages, axis=1)
        motion, _ = self._predictor.predict(state[None].repeat(len(plans), axis=0), plans)
        return motion.knots[:, -1, list(self._dynamics.position_indices)]
