"""Tests which inputs would best explain a robot's recent steps.

A replay runs the model open loop from a recorded state. Its *errors* are the offsets of its poses
from the recorded ones. One number scores a guess: its *miss* here is the norm of all the replays'
errors. The errors are linearised in the inputs, so hundreds of guesses cost little more than one.
"""

import math

import numpy as np
from scipy.linalg import orth

from ccmpc_gym import checks
from ccmpc_gym.checks import Array, Integers
from ccmpc_gym.robots.dynamics import Dynamics, least_squares
from ccmpc_gym.robots.headings import heading_levers
from ccmpc_gym.robots.motion import REPLAY_SECONDS, end_states

RECORD_SECONDS = 6.0  # the recent past over which the replays' starts are spread
_REPLAYS = 10  # at most
_STAGES = 6  # of a replay, at most; its errors are taken where they end
_NO_LEVERAGE = 1e-3  # an input with less effect than this share of the strongest is not fitted
_GAINS = 0.25, 2.0  # the least and the most of a robot's strength, as a multiple of its model's
# Under a steady input, a gain or a drift can pass for a delay. So this share of what either
# explains still counts as a miss.
_DOUBT = 0.15


class Simulator:
    """Runs the replays of one filter. It holds buffers, so it is not shared.

    Attributes:
        stride: the steps in each stage of a replay.
        stages: how many stages a replay has.
        steps: how many steps those last in all.
        pose: (p,) the indices of the position in a state, and then of any headings.
        metres: (p,) what a unit of each of those counts as.
    """

    def __init__(self, dynamics: Dynamics) -> None:
        least_steps = dynamics.steps_in(REPLAY_SECONDS)
        self.dynamics = dynamics
        self.stride = math.ceil(least_steps / _STAGES)
        self.stages = math.ceil(least_steps / self.stride)
        self.steps = self.stride * self.stages
        self._one_step = dynamics.predictor((1,))
        self.by_stage = dynamics.predictor((self.stride,) * self.stages)
        levers = heading_levers(dynamics, math.ceil(self.steps / 2))
        self.pose = [*dynamics.position_indices, *np.flatnonzero(levers)]
        self.metres = np.append(np.ones(len(dynamics.position_indices)), levers[levers > 0])

    def offsets(self, states: Array, others: Array) -> Array:
        """Return the metres (..., p) by which the poses of `states` (..., n) are off the `others`.

        A heading counts too, so that a robot which turns on the spot shows how it responds.
        """
        offsets = (states - others)[..., self.pose]
        turns = offsets[..., len(self.dynamics.position_indices) :]
        turns -= math.tau * np.round(turns / math.tau)
        return offsets * self.metres

    def stepped(self, states: Array, inputs: Array) -> Array:
        """Return the states (B, n) one step after `states` (B, n), under the `inputs` (B, m)."""
        return end_states(self._one_step, states, inputs[:, None])


class Replays:
    """Replays one robot's recent `states` (K + 1, n), linearised about its `inputs` (K, m).

    The methods take H guesses at those inputs, each as a *sequence* (T, m) with T > K, and a delay.
    With no delay, the last K of the sequence are the inputs.

    Attributes:
        miss: in metres, under the `inputs` themselves. This one is not linearised.
        allows_drift: whether `misses` puts errors down to a steady velocity and acceleration that
            the model lacks, as from a wind or a slope.
    """

    def __init__(self, simulator: Simulator, states: Array, inputs: Array) -> None:
        dynamics = simulator.dynamics
        steps = len(inputs)
        last_start = max(steps - simulator.steps, 0)
        first_start = max(last_start - dynamics.steps_in(RECORD_SECONDS), 0)
        count = min(math.ceil((last_start - first_start) / simulator.steps) + 1, _REPLAYS)
        starts = np.linspace(first_start, last_start, count).astype(int)
        self._steps = steps
        self._stride = simulator.stride
        # (R, stages + 1) the steps at which the stages meet. Past the record, they have no length.
        self._ends = (starts[:, None] + self._stride * np.arange(simulator.stages + 1)).clip(
            max=steps
        )
        self._has_length = np.diff(self._ends) > 0

        replayed = [states[starts]]
        for age in range(min(simulator.steps, steps)):
            replayed.append(simulator.stepped(replayed[-1], inputs[starts + age]))
        ages = self._ends[:, 1:] - starts[:, None]
        reached = np.array(replayed)[ages, np.arange(count)[:, None]]
        with np.errstate(all="ignore"):
            errors = simulator.offsets(reached, states[self._ends[:, 1:]])
        self._errors = _bounded(errors * self._has_length[..., None]).reshape(count, -1)
        self.miss = float(np.linalg.norm(self._errors))
        self.allows_drift = False
        times = (ages * self._has_length).ravel()
        self._drifts = orth(np.column_stack([times, times**2]))  # the errors that drifts can make

        rest = dynamics.rest_input
        self._rest = rest
        self._pushes = self._by_stage(inputs[None], np.zeros(1, int))[0, 0]
        plans = self._pushes.reshape(count, -1, len(rest)) + rest
        with np.errstate(all="ignore"):
            motion, _ = simulator.by_stage.predict(states[starts], plans)
            slopes = simulator.by_stage.sensitivity(motion, plans).slopes[:, 2::2]
            slopes = slopes[:, :, simulator.pose] * simulator.metres[:, None]
            slopes = _bounded(slopes * self._has_length[..., None, None])
        self._slopes = slopes.reshape(count, self._errors.shape[1], -1)

    def errors(self, sequence: Array, delay: int) -> Array:
        """Return all the replays' errors under one guess, as a vector."""
        pushes = self._by_stage(sequence[None], np.array([delay]))[0, 0]
        return self._errors.ravel() + self._effects(pushes - self._pushes)

    def misses(self, sequences: Array, delays: Integers) -> Array:
        """Return the miss (H, D) of each of the `sequences` (H, T, m) with each of the `delays`.

        Each gets the gain that suits it best, so that a weak motor hides no delay, and is not taken
        for one.
        """
        effects = self._effects(self._by_stage(sequences, delays))
        at_rest = self._errors.ravel() - self._effects(self._pushes)
        if self.allows_drift:
            effects = self._less_drift(effects)
            at_rest = self._less_drift(at_rest)
        gains = -(effects @ at_rest) / np.vecdot(effects, effects).clip(min=1e-300)
        gains = gains.clip(*_GAINS)
        unexplained = np.linalg.norm(at_rest + gains[..., None] * effects, axis=2)
        by_the_gain = (gains - 1) * np.linalg.norm(effects, axis=2)
        return np.hypot(unexplained, _DOUBT * by_the_gain)

    def best_offset(self, sequence: Array, delay: int) -> Array:
        """Return the constant (m,) that, added to the inputs of a guess, leaves the least miss."""
        width = len(self._rest)
        units = np.eye(width)[:, None, None] * self._has_length[..., None]
        effects = self._effects(units.reshape(width, len(self._ends), -1))
        return least_squares(effects.T[None], -self.errors(sequence, delay)[None], _NO_LEVERAGE)[0]

    def _less_drift(self, errors: Array) -> Array:
        """Return the `errors` (..., E) without most of the part that a steady drift explains."""
        by_axis = errors.reshape(*errors.shape[:-1], len(self._drifts), -1)
        explained = self._drifts @ (self._drifts.T @ by_axis)
        return errors - (1 - _DOUBT) * explained.reshape(errors.shape)

    def _by_stage(self, sequences: Array, delays: Integers) -> Array:
        """Return each stage's mean input, less the input at rest, as (H, D, R, stages * m)."""
        count, steps, width = sequences.shape
        totals = np.zeros((count, steps + 1, width))
        np.cumsum(sequences - self._rest, axis=1, out=totals[:, 1:])
        ends = self._ends + steps - self._steps - delays[:, None, None]
        means = np.diff(totals[:, ends], axis=3) / self._stride
        return means.reshape(*means.shape[:3], -1)

    def _effects(self, pushes: Array) -> Array:
        """Return how far `pushes` (..., R, stages * m) move the replays' poses, as vectors."""
        return (self._slopes @ pushes[..., None]).reshape(*pushes.shape[:-2], -1)


def _bounded(values: Array) -> Array:
    """Return finite values, although a replay may run away."""
    return np.nan_to_num(values, nan=checks.LARGEST).clip(-checks.LARGEST, checks.LARGEST)
