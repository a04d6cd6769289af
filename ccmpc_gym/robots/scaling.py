"""How much of each input is a moderate amount, at the robot's present speed.

At 30 m/s, a twentieth of a car's steering moves it more than all of its throttle, and half of it
spins the car round. Costs, steps and first guesses that are measured against the whole range then
make no sense. So each input gets a working share, which is the largest share of its range over
which its effect is nearly linear.
"""

import math
from typing import NamedTuple

import numpy as np

from ccmpc_gym.checks import Array, Mask
from ccmpc_gym.robots.agility import typical_length
from ccmpc_gym.robots.dynamics import Dynamics, rest_state
from ccmpc_gym.robots.response import stops_at_once

_TRIAL_SECONDS = 0.8  # for which an input is held
_TRIAL_STAGES = 4  # at most
_LEAST_SHARE = 2.0**-8  # of an input's range
_NUDGE = 1e-4  # the share of the range at which the slope is measured
_NONLINEAR = 0.1  # an effect may differ from its linear prediction by this share of that
_HARMLESS = 0.5  # or else by this share of the robot's typical length


class Shares(NamedTuple):
    """Holds the shares of their inputs' ranges that B robots should use. All are powers of two.

    A way out that takes a violent turn, or a dash through a gap, is easily lost from one step to
    the next. So `later` cuts an input that speeds the robot up by as much as it cuts the steering.

    Attributes:
        working: (B, m) the working share of each input's range.
        later: (B, 2, m) the share of each low and high limit, for a plan's inputs after the first.
    """

    working: Array
    later: Array


class Scaling:
    """Finds the `Shares` by short simulations. It holds buffers, so each filter needs its own.

    Args:
        dynamics: the robot.
        held: (m,) the inputs that command a speed. They stay at the proposed value while each of
            the other P inputs is pushed in turn.
    """

    def __init__(self, dynamics: Dynamics, held: Mask) -> None:
        self._dynamics = dynamics
        self._held = held
        self._harmless = _HARMLESS * typical_length(dynamics)  # metres
        steps = max(dynamics.steps_in(_TRIAL_SECONDS), 2)
        stage_steps = math.ceil(steps / _TRIAL_STAGES)
        self._stages = math.ceil(steps / stage_steps)
        self._predictor = dynamics.predictor((stage_steps,) * self._stages)
        down = dynamics.input_low - dynamics.rest_input
        up = dynamics.input_high - dynamics.rest_input
        # (P, m): each push takes one input from rest to the further of its limits.
        self._pushes = np.diag(np.where(up >= -down, up, down))[~held]

    def shares(self, states: Array, proposed: Array) -> Shares | None:
        """Return the shares for `states` (B, n) and `proposed` inputs (B, m); None if all are 1."""
        if not len(self._pushes):
            return None
        working = np.ones(proposed.shape)
        later = np.ones((len(states), 2, proposed.shape[1]))
        for index in range(len(states)):
            found = self._shares_of_robot(states[index], proposed[index])
            if found is not None:
                working[index], later[index] = found
        return Shares(working, later) if working.min() < 1 else None

    def _shares_of_robot(self, state: Array, proposed: Array) -> tuple[Array, Array] | None:
        """Return one robot's `working` (m,) and `later` (2, m) shares, or None if all are 1."""
        dynamics = self._dynamics
        pushes = self._pushes
        speeds = proposed.clip(dynamics.input_low, dynamics.input_high)
        base = np.where(self._held, speeds, dynamics.rest_input)

        # One batch tries the base input, a nudge of each input, and a whole push of each.
        ends = self._end_positions(state, base + np.vstack([0 * base, _NUDGE * pushes, pushes]))
        if not np.isfinite(ends[: 1 + len(pushes)]).all():
            return None
        base_end = ends[0]
        nudge_effects, effects = (ends[1:] - base_end).reshape(2, len(pushes), -1)

        # Halve the share of each input until its effect is nearly linear.
        shares = np.ones(len(pushes))
        share = 1.0  # of the inputs that are still being halved
        while share > _LEAST_SHARE:
            too_much = (shares == share) & self._nonlinear(effects, share / _NUDGE * nudge_effects)
            if not too_much.any():
                break
            share /= 2
            shares[too_much] = share
            effects = self._end_positions(state, base + share * pushes) - base_end
        if share == 1:
            return None

        working = np.ones(dynamics.input_dim)
        working[~self._held] = shares
        # An input that was not cut is cut on the side of its range that speeds the robot up.
        travel = base_end - state[list(dynamics.position_indices)]
        speed_gain = np.zeros(dynamics.input_dim)
        speed_gain[~self._held] = np.where(
            shares == 1, nudge_effects @ travel * pushes.sum(axis=1), 0.0
        )
        speeds_up = [speed_gain < 0, speed_gain > 0]  # at the low limit, and at the high one
        return working, np.where(speeds_up, share, working)

    def _nonlinear(self, effects: Array, predicted: Array) -> Mask:
        """Return which `effects` (P, d) on the position are far from their linear prediction."""
        errors, sizes = np.linalg.norm([effects - predicted, predicted], axis=2)
        is_far = errors > np.maximum(_NONLINEAR * sizes, self._harmless)
        # An input whose effect starts flat, as a square's does, has no linear range to keep to.
        return is_far & (sizes > self._harmless)

    def _end_positions(self, state: Array, inputs: Array) -> Array:
        """Return the position (K, d) after each of `inputs` (K, m) has been held for a trial."""
        plans = inputs[:, None].repeat(self._stages, axis=1)
        motion, _ = self._predictor.predict(state[None].repeat(len(plans), axis=0), plans)
        return motion.knots[:, -1, list(self._dynamics.position_indices)]


def scaling_for(dynamics: Dynamics, held: Mask) -> Scaling | None:
    """Return the robot's `Scaling`, or None if its shares are always 1.

    That holds for a linear robot, and for one that takes velocities and is mild at its top speeds.
    """
    if dynamics.linear:
        return None
    scaling = Scaling(dynamics, held)
    if stops_at_once(dynamics):
        top_speeds = np.array([dynamics.input_low, dynamics.input_high])
        if scaling.shares(np.tile(rest_state(dynamics), (2, 1)), top_speeds) is None:
            return None
    return scaling
