"""How far the model has lately missed the robot's body: of its spheres, the worst.

A few replays run beside the robot: each starts from one of its recent states, and gets the inputs
that it got. Their distances from it, by age, are kept as maxima that fade.
"""

import math

import numpy as np

from ccmpc_gym.checks import Array
from ccmpc_gym.compiled import compiled
from ccmpc_gym.planning.problem import Trajectory
from ccmpc_gym.robots.agility import length_of
from ccmpc_gym.robots.dynamics import Dynamics
from ccmpc_gym.robots.motion import REPLAY_SECONDS

_REPLAYS = 6
_FADE = 0.8  # in a second
_NEGLIGIBLE, _ROUNDING = 1e-4, 1e-6  # of its length, and of a value, as in float32
_MISSES_TO_TRUST = 3  # unrelated states may lie near each other by chance, but not so often
_HISTORY = 600  # steps
# A jump is longer than these together: multiples of the robot's length, of the step's own motion,
# of the most that any other input would have changed, and of the error so far.
_JUMP_FLOOR, _JUMP_BY_MOTION, _JUMP_BY_INPUTS, _JUMP_BY_ERROR = 0.2, 0.5, 1.5, 3.0


class ModelWatch:
    """At each step, `compare` the robots' states with the replays, and then `record` the inputs.

    A robot needs no replays until the model has missed it.
    """

    def __init__(self, dynamics: Dynamics, count: int) -> None:
        window, size = dynamics.steps_in(REPLAY_SECONDS), dynamics.state_dim
        self._dynamics, self._stride = dynamics, math.ceil(window / _REPLAYS)
        self._fade, ages = _FADE ** dynamics.step_seconds(), math.ceil(window / self._stride)
        self._least_jump, self._negligible = np.array([_JUMP_FLOOR, _NEGLIGIBLE]) * length_of(
            dynamics
        )
        self._body, self._one_step = dynamics.spheres, dynamics.predictor((1,))
        self._ahead = dynamics.predictor((1, *(self._stride,) * ages))

        self.steps = np.full(count, -1)  # that have followed each other; -1 before the first
        self.errors = np.zeros(count)  # the metres at the greatest age, once they are believed
        self._history = np.zeros((count, _HISTORY, size + dynamics.input_dim))
        self._expected, self._by_age = np.zeros((count, size)), np.zeros((count, ages))
        self._reached = np.zeros((count, dynamics.input_dim))  # of the last commands
        self._by_sphere = np.zeros((count, len(self._body.radii)))  # at any age
        self._misses, self._jumped = np.zeros(count, np.int64), np.zeros(count, bool)
        self._replays: dict[int, Array | None] = {}  # of the robots that the model has missed
        self._compared: set[int] = set()  # of those, at this step

    def reset(self, robots: np.ndarray) -> None:
        self.steps[robots], self._jumped[robots] = -1, False
        self.errors[robots] = self._by_age[robots] = self._by_sphere[robots] = self._misses[
            robots
        ] = 0
        for robot in robots.tolist():
            self._replays.pop(robot, None)

    def history(self, robot: int, most: int = _HISTORY) -> tuple[Array, Array]:
        """Its latest states and their commands, the oldest first."""
        end, size = self.steps.item(robot) + 1, self._dynamics.state_dim
        rows = self._history[robot, np.arange(max(end - most, 0), end) % _HISTORY]
        return rows[:, :size], rows[:, size:]

    def start_again(self, robot: int, reached: Array) -> None:
        """The robot is now thought to have `reached` that of its last command.

        The error so far stays until it fades, as the new model may be wrong too.
        """
        self.amend(np.array([robot]), self.history(robot, 1)[1], reached[None])
        self._replays[robot] = None

    def amend(self, robots: np.ndarray, commands: Array, reached: Array) -> None:
        """These came to the robots, in place of those that were last recorded."""
        size, last = self._dynamics.state_dim, self.steps[robots] % _HISTORY
        self._history[robots, last, size:], self._reached[robots] = commands, reached
        motion, _ = self._one_step.predict(self._history[robots, last, :size], reached[:, None])
        self._expected[robots] = motion.knots[:, 2]

    def compare(self, states: Array, in_episode: bool) -> None:
        """Called twice at one step, it counts once.

        `in_episode` says that each state follows the last one, unless the robot was picked up.
        """
        missed = np.empty(len(states), bool)
        if _mark_missed(states, self._expected, self.steps, missed):
            self._replays = dict.fromkeys(missed.nonzero()[0].tolist()) | self._replays
        for robot in self._replays:
            if self.steps[robot] >= 0 and robot not in self._compared:
                self._compared.add(robot)
                self._compare(robot, states[robot], missed[robot], in_episode)
            trusted = in_episode or self._misses[robot] >= _MISSES_TO_TRUST
            self.errors[robot] = self._by_age[robot, -1] * trusted

    def drifting(self) -> list[int]:
        """The robots that may drift from their plans."""
        return [robot for robot in self._replays if self.errors[robot]]

    def record(self, states: Array, plans: Trajectory, reached: Array) -> None:
        """`plans` start with the commands that now come to the robots, and they reach `reached`."""
        self._reached[:] = reached
        _record(states, plans.inputs, plans.motion.knots, self.steps, self._history, self._expected)
        self._compared.clear()

    def drift(self, robots: np.ndarray, samples: np.ndarray, delay: int) -> Array:
        """The metres (B, N + 1) that plans which start after `delay` steps must allow for.

        Never less than halfway through the ages: it takes time to make an error good. Each new
        plan would else start on next to nothing, and count on a late dash to widen the gap.
        """
        ages = np.maximum(samples, (self._by_age.shape[1] * self._stride + 1) // 2) + delay
        return self._by_age[robots].take((ages - 1) // self._stride, axis=1, mode="clip")

    def shares(self, robots: np.ndarray) -> Array:
        """Of the `drift`, for each sphere (B, S) of robots that drift. A shoulder misses by less
        than a hand."""
        misses = self._by_sphere[robots]
        return misses / misses.max(axis=1, keepdims=True)

    def _compare(self, robot: int, state: Array, missed: bool, in_episode: bool) -> None:
        ((before,), _), control = self.history(robot, 1), self._reached[robot]
        replays, by_age, jumped = self._replays[robot], self._by_age[robot], self._jumped[robot]
        if missed and not in_episode and state.tolist() == before.tolist():
            self.steps[robot] -= 1  # asked again, or not yet moved
            return
        self._jumped[robot] = missed and not (in_episode and jumped) and self._is_jump(robot, state)
        if self._jumped[robot]:
            self._replays[robot], self.steps[robot], self._misses[robot] = None, -1, 0
            by_age *= in_episode
        elif missed or replays is not None or by_age[-1]:
            if replays is None:
                replays = self._expected[robot][None].repeat(len(by_age), axis=0)
            else:
                inputs = control[None, None].repeat(len(by_age), axis=0)
                replays = self._one_step.predict(replays, inputs)[0].knots[:, 2].copy()
            by_age *= self._fade
            self._by_sphere[robot] *= self._fade
            centres = self._body.centres_at(replays), self._body.centres_at(state)
            step = self.steps.item(robot) + 1
            _measure(
                replays,
                state,
                *centres,
                step,
                self._stride,
                self._negligible,
                by_age,
                self._by_sphere[robot],
            )
            self._replays[robot] = replays
            self._misses[robot] += missed

    def _is_jump(self, robot: int, state: Array) -> bool:
        """Judged by the position, now and after a window of coasting: that covers a speed or a
        heading that jumps, and spares an angle that wraps."""
        ((before,), _), expected = self.history(robot, 1), self._expected[robot]
        control = self._reached[robot]
        position = list(self._dynamics.position_indices)
        plans = np.tile(self._dynamics.rest_input, (2, self._by_age.shape[1] + 1, 1))
        motion, finite = self._ahead.predict(np.array([state, expected]), plans)
        if not finite.all():
            return True
        ends = motion.knots[:, [0, -3]][..., position]
        gaps = np.linalg.norm(ends[0] - ends[1], axis=1)
        moved = np.linalg.norm((expected - before)[position])
        trusted = self._by_age[robot, [0, -1]] * (self.errors[robot] > 0)
        allowed = self._least_jump + _JUMP_BY_MOTION * moved + _JUMP_BY_ERROR * trusted
        if (gaps <= allowed).all():
            return False
        plans[0, 0] = control
        motion, _ = self._ahead.predict(before[None], plans[:1])
        slopes = self._ahead.sensitivity(motion, plans[:1]).slopes[0, [2, -1]][:, position]
        ranges = self._dynamics.input_high - self._dynamics.input_low
        by_inputs = np.linalg.norm(np.abs(slopes[..., : len(control)]) @ ranges, axis=1)
        return not (gaps <= allowed + _JUMP_BY_INPUTS * by_inputs).all()


@compiled
def _mark_missed(states: Array, expected: Array, steps: np.ndarray, missed: np.ndarray) -> bool:
    """Whether there are any."""
    any_missed = False
    for robot in range(len(states)):
        missed[robot] = False
        for index in range(states.shape[1] if steps[robot] >= 0 else 0):
            value = states[robot, index]
            if not abs(value - expected[robot, index]) <= _ROUNDING * (1 + abs(value)):
                missed[robot] = any_missed = True
    return any_missed


@compiled
def _record(
    states: Array, inputs: Array, knots: Array, steps: np.ndarray, history: Array, expected: Array
) -> None:
    size = states.shape[1]
    for robot in range(len(states)):
        steps[robot] += 1
        for index in range(size):
            history[robot, steps[robot] % _HISTORY, index] = states[robot, index]
            expected[robot, index] = knots[robot, 2, index]
        for k in range(inputs.shape[2]):
            history[robot, steps[robot] % _HISTORY, size + k] = inputs[robot, 0, k]


@compiled
def _measure(
    replays: Array,
    state: Array,
    centres: Array,
    true_centres: Array,
    step: int,
    stride: int,
    least_miss: float,
    errors: Array,
    by_sphere: Array,
) -> None:
    """Raise `errors` to the replays' misses, and start the oldest again if its time has come."""
    period = stride * len(replays)
    for replay in range(len(replays)):
        age = min((step - 1 - replay * stride) % period + 1, step)
        for sphere in range(len(true_centres)):
            squared, negligible = 0.0, least_miss
            for k in range(true_centres.shape[1]):
                squared += (centres[replay, sphere, k] - true_centres[sphere, k]) ** 2
                negligible += _ROUNDING * abs(true_centres[sphere, k])
            if negligible**2 < squared < math.inf:
                errors[(age - 1) // stride] = max(errors[(age - 1) // stride], math.sqrt(squared))
                by_sphere[sphere] = max(by_sphere[sphere], math.sqrt(squared))
        for index in range(len(state) if (step - replay * stride) % period == 0 else 0):
            replays[replay, index] = state[index]
    for age in range(len(errors)):
        least = errors[age - 1] if age else 0.0
        errors[age] = max(errors[age], least) if max(errors[age], least) > least_miss else 0.0
