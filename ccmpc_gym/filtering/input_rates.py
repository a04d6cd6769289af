"""The inputs that robots have reached behind a limited rate, and that rate if nobody gave it."""

import numpy as np
from scipy.optimize import least_squares

from ccmpc_gym.batch import Subset
from ccmpc_gym.checks import Array
from ccmpc_gym.filtering.model_error import ModelWatch
from ccmpc_gym.robots.dynamics import Dynamics
from ccmpc_gym.robots.motion import REPLAY_SECONDS, Predictor
from ccmpc_gym.robots.smoother import Smoother

_SWEEPS = np.geomspace(0.2, 25, 8)  # seconds to cross an input's whole range
_RECORD_SECONDS, _MOST_STARTS = 6.0, 8
_EXPLAINED = 0.35  # of the miss is left by rates that are believed
_LIKE_THE_OTHERS = 0.02  # the weight of that guess, which serves for an input that has not changed
_FIRST_PAUSE, _LONGEST_PAUSE = 0.3, 5.0  # seconds between two fits


class InputRates:
    """For `count` robots. `advance` it at each step with the commands that then reach them."""

    def __init__(self, dynamics: Dynamics, count: int) -> None:
        self._dynamics, rates = dynamics, dynamics.max_input_rate
        self._given = np.full(dynamics.input_dim, np.inf if rates is None else rates)
        self._given *= dynamics.step_seconds()
        self._first_fit = max(dynamics.steps_in(REPLAY_SECONDS), 4)
        self._predictor = dynamics.predictor((1,))
        self.smoother = Smoother(*np.empty((2, count, dynamics.input_dim)))
        self._before, self.left = self.smoother.present.copy(), np.ones(count)
        self._next_fit, self._pause = np.zeros((2, count), np.int64)
        self.reset(np.arange(count))

    def reset(self, robots: np.ndarray) -> None:
        self.smoother.present[robots] = self._before[robots] = self._dynamics.rest_input
        self.smoother.changes[robots], self.left[robots] = self._given, 1.0
        self._next_fit[robots], self._pause[robots] = self._first_fit, 0
        self._note_limits()

    def _note_limits(self) -> None:
        self.limited = np.isfinite(self.smoother.changes).any(axis=1)
        self.any_limited = bool(self.limited.any())

    def advance(self, commands: Array) -> Array:
        """The inputs (B, m) that they reach."""
        if not self.any_limited:
            return commands
        self._before, reached = self.smoother.present, self.smoother.follow(commands[:, None])[:, 0]
        self.smoother = self.smoother._replace(present=reached.copy())
        return reached

    def amend(self, robots: Subset, commands: Array) -> Array:
        """These took the place of the last ones. Gives what they reach."""
        before = Smoother(*robots.take(self._before, self.smoother.changes))
        self.smoother.present[robots.rows] = reached = before.follow(commands[:, None])[:, 0]
        return reached

    def as_given(self, commands: Array) -> Array:
        """What one robot reaches of `commands` (T, m), at the rates that its dynamics name."""
        return Smoother(commands[:1], self._given[None]).follow(commands[None])[0]

    def fit(self, watch: ModelWatch, robot: int) -> bool:
        """Take on the rates that explain the robot's recent misses, if there are any.

        `left` is then the share of the miss that they leave. Gives whether they have changed.
        """
        dynamics, steps = self._dynamics, watch.steps.item(robot) + 1
        if steps < max(self._next_fit[robot], self._first_fit):
            return False
        pause = np.clip(
            2 * self._pause[robot], *map(dynamics.steps_in, (_FIRST_PAUSE, _LONGEST_PAUSE))
        )
        self._next_fit[robot], self._pause[robot] = steps + pause, pause
        states, commands = watch.history(robot, dynamics.steps_in(_RECORD_SECONDS))
        record = _Record(
            dynamics, self._predictor, states, commands, from_rest=len(states) == steps
        )
        before = self.smoother.changes[robot].copy()
        given, kept = (np.linalg.norm(record.misses(one)) for one in (self._given, before))
        fitted = np.minimum(record.best_changes(before, given), self._given)
        left = np.linalg.norm(record.misses(fitted))
        if left < min(_EXPLAINED * given, kept):
            changes, self._pause[robot] = fitted, 0
        else:
            changes, left = (before, kept) if kept < given else (self._given, given)
        self.smoother.changes[robot], self.left[robot] = changes, left / given if given else 1.0
        if (changes == before).all():
            return False
        self._before[robot], self.smoother.present[robot] = record.reached(changes)[-2:]
        watch.amend(np.array([robot]), commands[-1:], self.smoother.present[[robot]])
        watch.start_again(robot, left / kept)
        self._note_limits()
        return True


class _Record:
    """One robot's recent steps, to replay at other rates."""

    def __init__(
        self,
        dynamics: Dynamics,
        predictor: Predictor,
        states: Array,
        commands: Array,
        from_rest: bool,
    ) -> None:
        self._dynamics, self._predictor, self._states, self._commands = (
            dynamics,
            predictor,
            states,
            commands,
        )
        self._first = dynamics.rest_input[None].copy() if from_rest else commands[:1]
        window = min(dynamics.steps_in(REPLAY_SECONDS), len(states) - 1)
        self._starts = np.unique(np.linspace(0, len(states) - 1 - window, _MOST_STARTS).astype(int))
        self._window = window

    def reached(self, changes: Array) -> Array:
        return Smoother(self._first, changes[None]).follow(self._commands[None])[0]

    def misses(self, changes: Array) -> Array:
        """Of the position, at the end of each replay."""
        inputs, states = self.reached(changes), self._states[self._starts]
        for step in range(self._window):
            motion, _ = self._predictor.predict(states, inputs[self._starts + step, None])
            states = motion.knots[:, 2].copy()
        misses = (states - self._states[self._starts + self._window])[
            :, self._dynamics.position_indices
        ]
        return np.nan_to_num(misses.ravel(), nan=1e9, posinf=1e9, neginf=-1e9)

    def best_changes(self, known: Array, miss: float) -> Array:
        """In a step. They are sought near those that are `known`, or else alike for all inputs."""
        dynamics = self._dynamics
        sweep = (dynamics.input_high - dynamics.input_low) * dynamics.step_seconds()
        tries = [sweep / seconds for seconds in _SWEEPS] + [known] * bool(np.isfinite(known).all())
        misses = [np.linalg.norm(self.misses(one)) for one in tries]
        best = tries[np.argmin(misses)]
        if min(misses) >= 0.8 * miss:
            return best

        def residuals(logs: Array) -> Array:
            usual = np.log(known / sweep) if np.isfinite(known).all() else logs.mean()
            return np.append(
                self.misses(sweep * np.exp(logs)) / miss, _LIKE_THE_OTHERS * (logs - usual)
            )

        limits = -np.log(_SWEEPS[-1] * 1.2), np.log(100)
        start = np.log(best / sweep).clip(*limits)
        return sweep * np.exp(
            least_squares(residuals, start, bounds=limits, max_nfev=10, ftol=1e-2).x
        )
