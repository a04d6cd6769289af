"""Measures how far the model has lately missed the robot, at whichever sphere it missed most.

A few replays run beside the robot: each starts from one of its recent states, and gets the inputs
that it got. Their distances from it, by age, are kept as maxima that fade.
"""

import math

import numpy as np

from ccmpc_gym.checks import Array, Integers, Mask
from ccmpc_gym.compiled import compiled
from ccmpc_gym.constraints.chance.ellipsoids import Drift
from ccmpc_gym.filtering.adaptation.history import History
from ccmpc_gym.filtering.adaptation.replays import Simulator
from ccmpc_gym.robots.agility import typical_length

_FADE = 0.8  # in a second
_NEGLIGIBLE = 1e-3  # of the robot's length; float32 rounds by less within 5 km of the origin
_ROUNDING = 2e-6  # in a state's own unit
_MISSES_TO_TRUST = 3  # unrelated states may lie near each other by chance, but not so often
_HARDLY_MOVED = 0.3  # of the change of state that was expected
# A jump, as when the robot is picked up, is a miss that is longer than the sum of these.
_JUMP_FLOOR = 0.2  # times the robot's length
_JUMP_BY_MOTION = 0.5  # times the step's own motion
_JUMP_BY_INPUTS = 1.5  # times the most that any other input would have changed
_JUMP_BY_ERROR = 3.0  # times the error so far


class ModelErrorMonitor:
    """Measures the model's error for `count` robots. A robot has no replays until it is missed.

    At each step, `compare` the robots' states with the replays, and then say what to `expect`.

    Args:
        history: the robots' steps, from which it cuts those that were not really made.
        longest_delay: the steps for which a robot may stand while its first command is in flight.

    Attributes:
        errors: (B,) the metres of the miss at the greatest age, once it is believed.
    """

    def __init__(
        self, simulator: Simulator, history: History, count: int, longest_delay: int
    ) -> None:
        dynamics = simulator.dynamics
        self._simulator = simulator
        self._history = history
        self._longest_delay = longest_delay
        self._body = dynamics.spheres
        self._length = typical_length(dynamics)
        self._fade = _FADE ** dynamics.step_seconds()
        self._coasting = dynamics.predictor((1, *(simulator.stride,) * simulator.stages))

        self.errors = np.zeros(count)
        self._inputs = np.zeros((count, dynamics.input_dim))  # that arrived at the last step
        self._expected = np.zeros((count, dynamics.state_dim))  # the states after those
        self._by_age = np.zeros((count, simulator.stages))  # metres, of the worst sphere
        self._by_sphere = np.zeros((count, len(self._body.radii)))  # metres, at the worst age
        self._missed_steps = np.zeros(count, np.int64)  # the missed steps since the last jump
        self._waits = np.zeros(count, np.int64)  # the missed steps in which it has not moved
        self._jumped = np.zeros(count, bool)  # at the last step
        self._replays: dict[int, Array | None] = {}  # of the robots that the model has missed
        self._is_compared = False  # at this step

    def reset(self, robots: Integers) -> None:
        """Start a new episode for these robots."""
        for record in (self.errors, self._by_age, self._by_sphere, self._missed_steps, self._waits):
            record[robots] = 0
        self._jumped[robots] = False
        for robot in robots.tolist():
            self._replays.pop(robot, None)

    def compare(self, states: Array, in_episode: bool) -> list[int]:
        """Measure the misses at `states` (B, n). A second call at the same step changes nothing.

        Args:
            in_episode: whether each state follows the last one, unless the robot was picked up.

        Returns:
            The robots that have lately been missed in a way that is worth explaining.
        """
        if self._is_compared:
            return []
        self._is_compared = True
        missed = np.zeros(len(states), bool)
        if _mark_missed(states, self._expected, self._history.steps, missed):
            self._replays = dict.fromkeys(missed.nonzero()[0].tolist()) | self._replays
        to_explain = []
        for robot in self._replays:
            is_missed = missed.item(robot)
            if is_missed and not in_episode and self._has_not_moved(robot, states[robot]):
                is_unexplained = self._wait(robot)
            elif self._has_jumped(robot, states[robot], is_missed, in_episode):
                is_unexplained = False
            else:
                self._replay(robot, states[robot], is_missed)
                is_unexplained = self._by_age[robot, -1] > 0 or self._is_off(robot, states[robot])
            if is_unexplained:
                to_explain.append(robot)
            trusted = in_episode or self._missed_steps[robot] >= _MISSES_TO_TRUST
            self.errors[robot] = self._by_age[robot, -1] if trusted else 0.0
        return to_explain

    def expect(self, inputs: Array, states: Array) -> None:
        """Note the `inputs` (B, m) that now reach the robots, and the `states` to follow."""
        self._inputs[:] = inputs
        self._expected[:] = states
        self._is_compared = False

    def amend(self, robots: Integers, inputs: Array, states: Array) -> None:
        """Put other `inputs` (K, m) and `states` (K, n) in the place of those last expected."""
        self._inputs[robots] = inputs
        self._expected[robots] = states

    def start_again(self, robot: int, unexplained: float) -> None:
        """Restart a robot's replays for a better model, which leaves this share of its error."""
        self._replays[robot] = None
        self._by_age[robot] *= unexplained
        self._by_age[robot] *= self._by_age[robot] > _NEGLIGIBLE * self._length
        self.errors[robot] = min(self.errors[robot], self._by_age[robot, -1])

    def is_one_motion(self, robot: int, state: Array) -> bool:
        """Return whether a missed robot's states, up to this `state`, form one real motion.

        Unrelated states may lie near each other by chance. So it takes several steps with no jump,
        or a state that has hardly changed.
        """
        unbroken_steps = self._history.steps[robot] - self._history.first_steps[robot]
        if unbroken_steps >= _MISSES_TO_TRUST:
            return True
        before = self._history.last_states(robot)
        moved, expected = np.linalg.norm([state - before, self._expected[robot] - before], axis=1)
        return bool(moved <= _HARDLY_MOVED * expected)

    def ever_missed(self) -> list[int]:
        """Return the robots that the model has missed in their episodes."""
        return list(self._replays)

    def errors_by_age(self, robot: int) -> Array:
        """Return the metres (ages,) by which a robot was missed, from the youngest replay on."""
        return self._by_age[robot]

    def drifting(self) -> list[int]:
        """Return the robots whose model is in error, so that they may drift from their plans."""
        return [robot for robot in self._replays if self.errors[robot]]

    def drift(self, robots: Integers, samples: Integers, delay: int) -> Drift:
        """Return what `drifting` robots must allow for at the steps `samples` (N + 1,) of a plan.

        That is never less than the miss after half of a replay. With less, each new plan would keep
        next to no room at its start, and put off moving away to a dash that the robot cannot make.

        Args:
            delay: the steps before the plan starts.
        """
        ages = np.maximum(samples, (self._simulator.steps + 1) // 2) + delay
        stages = (ages - 1) // self._simulator.stride
        metres = self._by_age[robots].take(stages, axis=1, mode="clip")
        by_sphere = self._by_sphere[robots]  # a shoulder misses by less than a hand
        return Drift(metres, by_sphere / by_sphere.max(axis=1, keepdims=True))

    def _is_off(self, robot: int, state: Array) -> bool:
        """Return whether the last step missed the pose. A wrong heading may move no sphere."""
        offsets = self._simulator.offsets(state, self._expected[robot])
        return bool(np.abs(offsets).max() > _NEGLIGIBLE * self._length)

    def _has_not_moved(self, robot: int, state: Array) -> bool:
        return state.tolist() == self._history.last_states(robot).tolist()

    def _wait(self, robot: int) -> bool:
        """Take in a state that equals the last one, and return whether a delay may be the reason.

        It is no error of the model, as the filter may just have been asked twice.
        """
        self._waits[robot] += 1
        was_missed_in_motion = self._missed_steps[robot] > 0
        steps_beyond = self._waits[robot] - self._longest_delay
        if was_missed_in_motion:
            self._history.drop_last_step(robot)
        elif steps_beyond > 1:  # one more step has shown that no delay explains it
            self._history.cut(robot)
        return not was_missed_in_motion and steps_beyond <= 1

    def _has_jumped(self, robot: int, state: Array, missed: bool, in_episode: bool) -> bool:
        """Return whether the robot was picked up, and if so, start afresh from its `state`."""
        # Within an episode, a second jump in a row is an error of the model.
        may_jump = missed and not (in_episode and self._jumped[robot])
        self._jumped[robot] = may_jump and self._is_jump(robot, state)
        if self._jumped[robot]:
            self._history.cut(robot)
            self._replays[robot] = None
            self._missed_steps[robot] = self._waits[robot] = 0
            if not in_episode:
                self._by_age[robot] = 0.0
        return self._jumped.item(robot)

    def _replay(self, robot: int, state: Array, missed: bool) -> None:
        """Move the robot's replays on by a step, and measure how far they are from its `state`."""
        replays = self._replays[robot]
        if not (missed or replays is not None or self._by_age[robot, -1]):
            return
        ages = self._simulator.stages
        stride = self._simulator.stride
        if replays is None:
            replays = self._expected[robot, None].repeat(ages, axis=0)
        else:
            replays = self._simulator.stepped(replays, self._inputs[robot, None].repeat(ages, 0))
        self._missed_steps[robot] += missed
        self._by_age[robot] *= self._fade
        self._by_sphere[robot] *= self._fade
        step = self._history.steps.item(robot) - self._history.first_steps.item(robot)
        _measure(
            self._body.centres_at(replays),
            self._body.centres_at(state),
            step,
            stride,
            _NEGLIGIBLE * self._length,
            self._by_age[robot],
            self._by_sphere[robot],
        )
        if step % stride == 0:  # the oldest starts again
            replays[step // stride % ages] = state
        self._replays[robot] = replays

    def _is_jump(self, robot: int, state: Array) -> bool:
        """Judge by the position, now and after a replay's time of coasting.

        That covers a speed or a heading that jumps, and spares an angle that wraps.
        """
        dynamics = self._simulator.dynamics
        ages = self._simulator.stages
        position = list(dynamics.position_indices)
        before = self._history.last_states(robot)
        expected = self._expected[robot]
        plans = np.tile(dynamics.rest_input, (2, ages + 1, 1))
        motion, finite = self._coasting.predict(np.array([state, expected]), plans)
        if not finite.all():
            return True
        ends = motion.knots[:, [0, 2 * ages]][..., position]  # now, and after coasting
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
        is_expected = abs(states[robot, index] - expected[robot, index]) <= _ROUNDING
        missed[robot] |= steps[robot] > 0 and not is_expected
    return True in missed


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
        for k in range(centres.shape[1]):
            squared += (replayed[replay, sphere, k] - centres[sphere, k]) ** 2
        if least_miss**2 < squared < math.inf:
            slot = (age - 1) // stride
            by_age[slot] = np.maximum(by_age[slot], math.sqrt(squared))
            by_sphere[sphere] = np.maximum(by_sphere[sphere], math.sqrt(squared))
    worst = 0.0  # an older replay counts as no nearer than a younger one
    for age in range(len(by_age)):
        worst = max(worst, by_age[age])
        by_age[age] = worst if worst > least_miss else 0.0
