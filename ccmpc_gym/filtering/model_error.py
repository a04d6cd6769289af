"""How far the model has lately missed the robot's position.

A few replays run beside the robot: each starts from one of its recent states, and gets the inputs
that it got. Their distances from it, by age, are kept as maxima that fade.
"""

import math
from collections import deque
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ccmpc_gym.checks import Array
from ccmpc_gym.compiled import compiled
from ccmpc_gym.filtering.surroundings import Drift
from ccmpc_gym.robots.dynamics import Dynamics
from ccmpc_gym.robots.motion import REPLAY_SECONDS, Predictor

_REPLAYS = 6
_FADE = 0.8  # in a second
_NEGLIGIBLE, _ROUNDING = 1e-4, 1e-6  # in metres, and as a share: a float32 state is still exact
_MISSES_TO_TRUST = 3  # unrelated states may lie near each other by chance, but not so often
_HISTORY = 600  # steps
# A jump is longer than these together: metres, and multiples of the step's own motion, of the
# most that any other input would have changed, and of the error so far.
_JUMP_FLOOR, _JUMP_BY_MOTION, _JUMP_BY_INPUTS, _JUMP_BY_ERROR = 0.2, 0.5, 1.5, 3.0


class Comparison(NamedTuple):
    """All that a watch knows once it has seen a state."""

    errors: Array  # (K,) metres, by age, rising
    replays: Array | None  # (K, n), or None while the model has been exact
    steps: int  # that have followed each other
    misses: int = 0  # those of them that the model did not predict
    jumped: bool = False


class ModelWatch:
    """`compare` changes nothing, so that a step can still be refused; `keep` follows it."""

    def __init__(self, dynamics: Dynamics) -> None:
        window = dynamics.steps_in(REPLAY_SECONDS)
        self._dynamics, self._stride = dynamics, math.ceil(window / _REPLAYS)
        self._fade = _FADE ** dynamics.step_seconds()
        self._one_step = dynamics.predictor((1,))
        self._exact = Comparison(np.zeros(math.ceil(window / self._stride)), None, 0)
        self.history = deque[tuple[Array, Array]](maxlen=_HISTORY)  # states and their inputs
        self.reset()

    def reset(self) -> None:
        self._known, self._expected, self.error = self._exact, np.empty(0), 0.0
        self.history.clear()

    def compare(self, state: Array, in_episode: bool) -> Comparison:
        """`in_episode` says that `state` follows the last one, unless the robot was picked up."""
        known = self._known
        if not self.history:
            return known
        predicted = _alike(state, self._expected)
        if predicted and known.replays is None:
            return Comparison(known.errors, None, known.steps + 1)
        before, control = self.history[-1]
        if not in_episode and state.tolist() == before.tolist():  # asked again, or not yet moved
            return known
        if not (predicted or (in_episode and known.jumped)) and self._is_jump(state):
            kept = known if in_episode else self._exact
            return Comparison(kept.errors, None, 0, jumped=True)
        count = len(known.errors)
        if known.replays is None:
            replays = self._expected[None].repeat(count, axis=0)
        else:
            inputs = control[None, None].repeat(count, axis=0)
            replays = self._one_step.predict(known.replays, inputs)[0].knots[:, 2].copy()
        errors, position = self._fade * known.errors, self._dynamics.position_indices
        _measure(replays, state, position, known.steps + 1, self._stride, errors)
        return Comparison(errors, replays, known.steps + 1, known.misses + (not predicted))

    def drift(self, seen: Comparison, in_episode: bool, delay: int) -> Drift | None:
        """What a plan that starts `delay` steps from now must allow for."""
        if seen.errors is self._exact.errors or not seen.errors[-1]:
            return None
        if not in_episode and seen.misses < _MISSES_TO_TRUST:
            return None
        return Drift(seen.errors, self._stride, delay)

    def keep(self, seen: Comparison, drift: Drift | None, step: tuple[Array, Array, Array]) -> None:
        """`step` is the state, the input that now reaches the robot, and the model's next state."""
        if seen.steps == 0:
            self.history.clear()
        elif seen is self._known:
            self.history.pop()
        self._known, self._expected = seen, step[2]
        self.error = 0.0 if drift is None else float(drift.errors[-1])
        self.history.append(step[:2])

    @cached_property
    def _ahead(self) -> Predictor:
        return self._dynamics.predictor((1, *(self._stride,) * len(self._exact.errors)))

    def _is_jump(self, state: Array) -> bool:
        """Judged by the position, now and after a window of coasting: that covers a speed or a
        heading that jumps, and spares an angle that wraps."""
        (before, control), position = self.history[-1], list(self._dynamics.position_indices)
        plans = np.tile(self._dynamics.rest_input, (2, len(self._exact.errors) + 1, 1))
        motion, finite = self._ahead.predict(np.array([state, self._expected]), plans)
        if not finite:
            return True
        ends = motion.knots[:, [0, -3]][..., position]
        gaps = np.linalg.norm(ends[0] - ends[1], axis=1)
        moved = np.linalg.norm((self._expected - before)[position])
        trusted = self._known.errors[[0, -1]] * (self.error > 0)
        allowed = _JUMP_FLOOR + _JUMP_BY_MOTION * moved + _JUMP_BY_ERROR * trusted
        if (gaps <= allowed).all():
            return False
        plans[0, 0] = control
        motion, _ = self._ahead.predict(before[None], plans[:1])
        slopes = self._ahead.sensitivity(motion, plans[:1]).slopes[0, [2, -1]][:, position]
        ranges = self._dynamics.input_high - self._dynamics.input_low
        by_inputs = np.linalg.norm(np.abs(slopes[..., : len(control)]) @ ranges, axis=1)
        return not (gaps <= allowed + _JUMP_BY_INPUTS * by_inputs).all()


@compiled
def _alike(state: Array, expected: Array) -> bool:
    for index in range(len(state)):
        if not abs(state[index] - expected[index]) <= _ROUNDING * (1 + abs(state[index])):
            return False
    return True


@compiled
def _measure(
    replays: Array, state: Array, position: tuple[int, ...], step: int, stride: int, errors: Array
) -> None:
    """Raise `errors` to the replays' misses, and start the oldest again if its time has come."""
    period = stride * len(replays)
    for replay in range(len(replays)):
        squared, negligible = 0.0, _NEGLIGIBLE
        for index in position:
            squared += (replays[replay, index] - state[index]) ** 2
            negligible += _ROUNDING * abs(state[index])
        age = min((step - 1 - replay * stride) % period + 1, step)
        if negligible**2 < squared < math.inf:
            errors[(age - 1) // stride] = max(errors[(age - 1) // stride], math.sqrt(squared))
        for index in range(len(state) if (step - replay * stride) % period == 0 else 0):
            replays[replay, index] = state[index]
    for age in range(len(errors)):
        least = errors[age - 1] if age else 0.0
        errors[age] = max(errors[age], least) if max(errors[age], least) > _NEGLIGIBLE else 0.0
