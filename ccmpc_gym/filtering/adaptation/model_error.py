"""How far the model has lately missed the robot's body: of its spheres, the worst.

A few replays run beside the robot: each starts from one of its recent states, and gets the inputs
that it got. Their distances from it, by age, are kept as maxima that fade.
"""

import math

import numpy as np

from ccmpc_gym.checks import Array, Integers, Mask
from ccmpc_gym.compiled import compiled
from ccmpc_gym.constraints.chance.ellipsoids import Drift
from ccmpc_gym.planning.problem import Trajectory
from ccmpc_gym.robots.agility import typical_length
from ccmpc_gym.robots.dynamics import Dynamics
from ccmpc_gym.robots.motion import REPLAY_SECONDS

_REPLAYS = 6
_FADE = 0.8  # in a second
_NEGLIGIBLE = 1e-4  # of the robot's length
_ROUNDING = 1e-6  # of a value, as in float32
_MISSES_TO_TRUST = 3  # unrelated states may lie near each other by chance, but not so often
_HISTORY = 600  # steps
# A jump, as when the robot is picked up, is a miss that is longer than these together.
_JUMP_FLOOR = 0.2  # times the robot's length
_JUMP_BY_MOTION = 0.5  # times the step's own motion
_JUMP_BY_INPUTS = 1.5  # times the most that any other input would have changed
_JUMP_BY_ERROR = 3.0  # times the error so far


class ModelErrorMonitor:
    """Measures the model's error for `count` robots. A robot has no replays until it is missed.

    At each step, `compare` the robots' states with the replays, and then `record` their inputs.

    Attributes:
        steps: (B,) how many steps have followed each other; -1 before the first.
        errors: (B,) the metres of the miss at the greatest age, once it is believed.
    """

    def __init__(self, dynamics: Dynamics, count: int) -> None:
        window = dynamics.steps_in(REPLAY_SECONDS)
        self._dynamics = dynamics
        self._body = dynamics.spheres
        self._length = typical_length(dynamics)
        self._fade = _FADE ** dynamics.step_seconds()
        self._stride = math.ceil(window / _REPLAYS)  # the steps between the ages
        self._ages = math.ceil(window / self._stride)
        self._one_step = dynamics.predictor((1,))
        self._coasting = dynamics.predictor((1, *(self._stride,) * self._ages))

        self.steps = np.full(count, -1)
        self.errors = np.zeros(count)
        self._states = np.zeros((count, _HISTORY, dynamics.state_dim))  # a ring, by step
        self._commands = np.zeros((count, _HISTORY, dynamics.input_dim))  # likewise
        self._inputs = np.zeros((count, dynamics.input_dim))  # that the last commands gave
        self._expected = np.zeros((count, dynamics.state_dim))  # the states after those
        self._by_age = np.zeros((count, self._ages))  # metres, of the worst sphere
        self._by_sphere = np.zeros((count, len(self._body.radii)))  # metres, at the worst age
        self._misses = np.zeros(count, np.int64)  # since the last jump
        self._jumped = np.zeros(count, bool)  # at the last step
        self._replays: dict[int, Array | None] = {}  # of the robots that the model has missed
        self._compared: set[int] = set()  # of those, at this step

    def reset(self, robots: Integers) -> None:
        """Start a new episode for these robots."""
        self.steps[robots] = -1
        for record in (self.errors, self._by_age, self._by_sphere, self._misses, self._jumped):
            record[robots] = 0
        for robot in robots.tolist():
            self._replays.pop(robot, None)

    def history(self, robot: int) -> tuple[Array, Array]:
        """Return the robot's latest states (T, n) and their commands (T, m), the oldest first."""
        end = self.steps.item(robot) + 1
        places = np.arange(max(end - _HISTORY, 0), end) % _HISTORY
        return self._states[robot, places], self._commands[robot, places]

    def compare(self, states: Array, in_episode: bool) -> None:
        """Measure the misses at `states` (B, n). A second call at the same step changes nothing.

        Args:
            in_episode: whether each state follows the last one, unless the robot was picked up.
        """
        missed = np.zeros(len(states), bool)
        if _mark_missed(states, self._expected, self.steps, missed):
            self._replays = dict.fromkeys(missed.nonzero()[0].tolist()) | self._replays
        for robot in self._replays:
            if self.steps[robot] >= 0 and robot not in self._compared:
                self._compared.add(robot)
                self._compare(robot, states[robot], missed[robot], in_episode)
            trusted = in_episode or self._misses[robot] >= _MISSES_TO_TRUST
            self.errors[robot] = self._by_age[robot, -1] if trusted else 0.0

    def record(self, states: Array, arriving: Trajectory, inputs: Array) -> None:
        """Note the `states`, and the `inputs` (B, m) that the `arriving` plans start with."""
        self._inputs[:] = inputs
        self._expected[:] = arriving.motion.knots[:, 2]
        _record(states, arriving.inputs, self.steps, self._states, self._commands)
        self._compared.clear()

    def amend(self, robots: Integers, commands: Array, inputs: Array) -> None:
        """Put these `commands` (K, m), and the `inputs` from them, in place of the last ones."""
        last = self.steps[robots] % _HISTORY
        self._commands[robots, last] = commands
        self._inputs[robots] = inputs
        self._expected[robots] = self._stepped(self._states[robots, last], inputs)

    def start_again(self, robot: int, inputs: Array) -> None:
        """Restart a robot's replays, as its last command is now thought to have given `inputs`.

        The error so far stays until it fades, as the new model may be wrong too.
        """
        self._inputs[robot] = inputs
        self._expected[robot] = self._stepped(self._last_state(robot)[None], inputs[None])
        self._replays[robot] = None

    def drifting(self) -> list[int]:
        """Return the robots whose model is in error, so that they may drift from their plans."""
        return [robot for robot in self._replays if self.errors[robot]]

    def drift(self, robots: Integers, samples: Integers, delay: int) -> Drift:
        """Return what `drifting` robots must allow for at the steps `samples` (N + 1,) of a plan.

        That is never less than the miss halfway through the ages: it takes time to make an error
        good. Each new plan would else start on next to nothing, and count on a late dash.

        Args:
            delay: the steps before the plan starts.
        """
        ages = np.maximum(samples, (self._ages * self._stride + 1) // 2) + delay
        metres = self._by_age[robots].take((ages - 1) // self._stride, axis=1, mode="clip")
        by_sphere = self._by_sphere[robots]  # a shoulder misses by less than a hand
        return Drift(metres, by_sphere / by_sphere.max(axis=1, keepdims=True))

    def _last_state(self, robot: int) -> Array:
        return self._states[robot, self.steps[robot] % _HISTORY]

    def _stepped(self, states: Array, inputs: Array) -> Array:
        motion, _ = self._one_step.predict(states, inputs[:, None])
        return motion.knots[:, 2].copy()

    def _compare(self, robot: int, state: Array, missed: bool, in_episode: bool) -> None:
        if missed and not in_episode and state.tolist() == self._last_state(robot).tolist():
            self.steps[robot] -= 1  # the filter was asked again, or the robot has not yet moved
            return
        # Within an episode, a second jump in a row is an error of the model.
        may_jump = missed and not (in_episode and self._jumped[robot])
        self._jumped[robot] = may_jump and self._is_jump(robot, state)
        if self._jumped[robot]:
            self._replays[robot] = None
            self.steps[robot] = -1
            self._misses[robot] = 0
            if not in_episode:
                self._by_age[robot] = 0.0
        elif missed or self._replays[robot] is not None or self._by_age[robot, -1]:
            self._replay(robot, state)
            self._misses[robot] += missed

    def _replay(self, robot: int, state: Array) -> None:
        """Move the robot's replays on by a step, and measure how far they are from its `state`."""
        replays = self._replays[robot]
        if replays is None:
            replays = self._expected[robot, None].repeat(self._ages, axis=0)
        else:
            replays = self._stepped(replays, self._inputs[robot, None].repeat(self._ages, axis=0))
        self._by_age[robot] *= self._fade
        self._by_sphere[robot] *= self._fade
        step = self.steps.item(robot) + 1
        _measure(
            self._body.centres_at(replays),
            self._body.centres_at(state),
            step,
            self._stride,
            _NEGLIGIBLE * self._length,
            self._by_age[robot],
            self._by_sphere[robot],
        )
        if step % self._stride == 0:  # the oldest starts again
            replays[step // self._stride % self._ages] = state
        self._replays[robot] = replays

    def _is_jump(self, robot: int, state: Array) -> bool:
        """Judge by the position, now and after a replay's time of coasting.

        That covers a speed or a heading that jumps, and spares an angle that wraps.
        """
        dynamics = self._dynamics
        position = list(dynamics.position_indices)
        before, expected = self._last_state(robot), self._expected[robot]
        plans = np.tile(dynamics.rest_input, (2, self._ages + 1, 1))
        motion, finite = self._coasting.predict(np.array([state, expected]), plans)
        if not finite.all():
            return True
        ends = motion.knots[:, [0, 2 * self._ages]][..., position]  # now, and after coasting
        gaps = np.linalg.norm(ends[0] - ends[1], axis=1)
        moved = np.linalg.norm((expected - before)[position])
        allowed = _JUMP_FLOOR * self._length + _JUMP_BY_MOTION * moved
        if self.errors[robot] > 0:
            allowed += _JUMP_BY_ERROR * self._by_age[robot, [0, -1]]
        if (gaps <= allowed).all():
            return False
        plans[0, 0] = self._inputs[robot]
        motion, _ = self._coasting.predict(before[None], plans[:1])
        slopes = self._coasting.sensitivity(motion, plans[:1]).slopes[0, [2, -1]][:, position]
        ranges = dynamics.input_high - dynamics.input_low
        by_inputs = np.linalg.norm(np.abs(slopes[..., : len(ranges)]) @ ranges, axis=1)
        return not (gaps <= allowed + _JUMP_BY_INPUTS * by_inputs).all()


@compiled
def _mark_missed(states: Array, expected: Array, steps: Integers, missed: Mask) -> bool:
    """Mark the robots that are not where they were expected. Return whether there are any."""
    for robot, index in np.ndindex(states.shape):
        value = states[robot, index]
        is_expected = abs(value - expected[robot, index]) <= _ROUNDING * (1 + abs(value))
        missed[robot] |= steps[robot] >= 0 and not is_expected
    return True in missed


@compiled
def _record(states: Array, plans: Array, steps: Integers, visited: Array, commands: Array) -> None:
    for robot in range(len(states)):
        steps[robot] += 1
        for index in range(states.shape[1]):
            visited[robot, steps[robot] % _HISTORY, index] = states[robot, index]
        for k in range(plans.shape[2]):
            commands[robot, steps[robot] % _HISTORY, k] = plans[robot, 0, k]


@compiled
def _measure(
    replayed: Array,
    centres: Array,
    step: int,
    stride: int,
    least_miss: float,
    by_age: Array,
    by_sphere: Array,
) -> None:
    """Raise the errors to the distances of the `replayed` centres from the true `centres`."""
    for replay, sphere in np.ndindex(replayed.shape[:2]):
        age = min((step - 1 - replay * stride) % (stride * len(replayed)) + 1, step)
        squared = 0.0
        negligible = least_miss
        for k in range(centres.shape[1]):
            squared += (replayed[replay, sphere, k] - centres[sphere, k]) ** 2
            negligible += _ROUNDING * abs(centres[sphere, k])
        if negligible**2 < squared < math.inf:
            slot = (age - 1) // stride
            by_age[slot] = np.maximum(by_age[slot], math.sqrt(squared))
            by_sphere[sphere] = np.maximum(by_sphere[sphere], math.sqrt(squared))
    worst = 0.0  # an older replay counts as no nearer than a younger one
    for age in range(len(by_age)):
        worst = max(worst, by_age[age])
        by_age[age] = worst if worst > least_miss else 0.0
