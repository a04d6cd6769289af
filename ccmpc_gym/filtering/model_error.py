"""How far the model has lately missed the robot's position.

A few replays run beside the robot: each starts from one of its recent states, and gets the inputs
that it got. Their distances from it, by age, are kept as maxima that fade.
"""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ccmpc_gym.checks import Array
from ccmpc_gym.compiled import compiled
from ccmpc_gym.filtering.surroundings import Drift
from ccmpc_gym.planning.bench import copy_into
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
    """All that a watch knows of a robot once it has seen a state."""

    errors: Array  # (K,) metres, by age, rising
    replays: Array | None  # (K, n), or None while the model has been exact
    steps: int  # that have followed each other
    misses: int = 0  # those of them that the model did not predict
    jumped: bool = False


class Log(NamedTuple):
    """What each robot has lately done."""

    steps: np.ndarray  # (B,) as in a `Comparison`; -1 before the first
    history: Array  # (B, _HISTORY, n + m) states and their inputs, at `steps % _HISTORY`
    expected: Array  # (B, n) the model's next state


class ModelWatch:
    """`compare` changes nothing, so that a step can still be refused; `keep` follows it.

    While a robot `is_exact` and stays `alike` what is expected, `write_down` stands for both.
    """

    def __init__(self, dynamics: Dynamics, robots: int) -> None:
        window, size = dynamics.steps_in(REPLAY_SECONDS), dynamics.state_dim
        self._dynamics, self._stride = dynamics, math.ceil(window / _REPLAYS)
        self._fade = _FADE ** dynamics.step_seconds()
        self._one_step = dynamics.predictor((1,))
        self._exact = Comparison(np.zeros(math.ceil(window / self._stride)), None, 0)
        history = np.zeros((robots, _HISTORY, size + dynamics.input_dim))
        self.log = Log(np.full(robots, -1), history, np.zeros((robots, size)))
        self._known, self.errors = [self._exact] * robots, np.zeros(robots)

    def reset(self, robot: int) -> None:
        self._known[robot], self.log.steps[robot], self.errors[robot] = self._exact, -1, 0.0

    def is_exact(self, robot: int) -> bool:
        known = self._known[robot]
        return known.errors is self._exact.errors and known.replays is None and not known.jumped

    def history(self, robot: int, most: int = _HISTORY) -> tuple[Array, Array]:
        """Its latest states and their inputs, the oldest first."""
        end, size = self.log.steps.item(robot) + 1, self._dynamics.state_dim
        rows = self.log.history[robot, np.arange(max(end - most, 0), end) % _HISTORY]
        return rows[:, :size], rows[:, size:]

    def compare(self, robot: int, state: Array, in_episode: bool) -> Comparison:
        """`in_episode` says that `state` follows the last one, unless the robot was picked up."""
        known, steps = self._known[robot], self.log.steps.item(robot)
        expected = self.log.expected[robot]
        predicted = steps < 0 or alike(state, expected)
        if predicted and known.replays is None:
            return Comparison(known.errors, None, steps + 1)
        (before,), (control,) = self.history(robot, 1)
        if not in_episode and state.tolist() == before.tolist():  # asked again, or not yet moved
            return known._replace(steps=steps)
        if not (predicted or (in_episode and known.jumped)) and self._is_jump(robot, state):
            kept = known if in_episode else self._exact
            return Comparison(kept.errors, None, 0, jumped=True)
        count = len(known.errors)
        if known.replays is None:
            replays = expected[None].repeat(count, axis=0)
        else:
            inputs = control[None, None].repeat(count, axis=0)
            replays = self._one_step.predict(known.replays, inputs)[0].knots[:, 2].copy()
        errors, position = self._fade * known.errors, self._dynamics.position_indices
        _measure(replays, state, position, steps + 1, self._stride, errors)
        return Comparison(errors, replays, steps + 1, known.misses + (not predicted))

    def drift(self, seen: Comparison, in_episode: bool, delay: int) -> Drift | None:
        """What a plan that starts `delay` steps from now must allow for."""
        if seen.errors is self._exact.errors or not seen.errors[-1]:
            return None
        if not in_episode and seen.misses < _MISSES_TO_TRUST:
            return None
        return Drift(seen.errors, self._stride, delay)

    def keep(
        self, robot: int, seen: Comparison, drift: Drift | None, step: tuple[Array, Array, Array]
    ) -> None:
        """`step` is the state, the input that now reaches the robot, and the model's next state."""
        self._known[robot], self.errors[robot] = seen, 0.0 if drift is None else drift.errors[-1]
        write_down(self.log, robot, seen.steps, *step)

    @cached_property
    def _ahead(self) -> Predictor:
        return self._dynamics.predictor((1, *(self._stride,) * len(self._exact.errors)))

    def _is_jump(self, robot: int, state: Array) -> bool:
        """Judged by the position, now and after a window of coasting: that covers a speed or a
        heading that jumps, and spares an angle that wraps."""
        ((before,), (control,)), expected = self.history(robot, 1), self.log.expected[robot]
        position = list(self._dynamics.position_indices)
        plans = np.tile(self._dynamics.rest_input, (2, len(self._exact.errors) + 1, 1))
        motion, finite = self._ahead.predict(np.array([state, expected]), plans)
        if not finite:
            return True
        ends = motion.knots[:, [0, -3]][..., position]
        gaps = np.linalg.norm(ends[0] - ends[1], axis=1)
        moved = np.linalg.norm((expected - before)[position])
        trusted = self._known[robot].errors[[0, -1]] * (self.errors[robot] > 0)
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
def write_down(
    log: Log, robot: int, steps: int, state: Array, control: Array, following: Array
) -> None:
    row, log.steps[robot] = log.history[robot, steps % _HISTORY], steps
    copy_into(row[: len(state)], state)
    copy_into(row[len(state) :], control)
    copy_into(log.expected[robot], following)


@compiled
def alike(state: Array, expected: Array) -> bool:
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
