"""The inputs that robots have reached behind a limited rate, and that rate if nobody gave it."""

import numpy as np

from ccmpc_gym.batch import Subset
from ccmpc_gym.checks import Array
from ccmpc_gym.filtering.model_error import ModelWatch
from ccmpc_gym.robots.dynamics import Dynamics
from ccmpc_gym.robots.motion import REPLAY_SECONDS
from ccmpc_gym.robots.rate_fitting import RECORD_SECONDS, Record
from ccmpc_gym.robots.rate_limiter import RateLimiter

_PAUSES = 0.3, 5.0  # the least and most seconds between two fits
_EXPLAINED, _STILL_EXPLAINED = 0.2, 0.35  # of the miss, is left by rates that are taken, or kept


class InputRates:
    """For `count` robots. `advance` it at each step with the commands that then come to them."""

    def __init__(self, dynamics: Dynamics, count: int) -> None:
        self._dynamics, rates = dynamics, dynamics.max_input_rate
        self._given = np.full(dynamics.input_dim, np.inf if rates is None else rates)
        self._given *= dynamics.step_seconds()
        self._predictor = dynamics.predictor((1,))
        self.smoother = RateLimiter(*np.empty((2, count, dynamics.input_dim)))
        self._before = np.empty((count, dynamics.input_dim))  # what they had reached a step ago
        self.found = np.zeros(count, bool)  # whose rates come from a fit
        self._found_at, self._fitted_at, self._pause = np.zeros((3, count), np.int64)
        self.reset(np.arange(count))

    def reset(self, robots: np.ndarray) -> None:
        self.smoother.present[robots] = self._before[robots] = self._dynamics.rest_input
        self.smoother.changes[robots], self.found[robots] = self._given, False
        self._fitted_at[robots] = self._pause[robots] = 0
        self._any_limited = bool(np.isfinite(self.smoother.changes).any())

    def advance(self, commands: Array) -> Array:
        """The inputs (B, m) that they reach."""
        if not self._any_limited:
            return commands
        self._before, reached = self.smoother.present, self.smoother.follow(commands[:, None])[:, 0]
        self.smoother = self.smoother._replace(present=reached.copy())
        return reached

    def amend(self, robots: Subset, commands: Array) -> Array:
        """These took the place of the last ones. Gives what they reach."""
        before = RateLimiter(*robots.take(self._before, self.smoother.changes))
        self.smoother.present[robots.indices] = reached = before.follow(commands[:, None])[:, 0]
        return reached

    def as_given(self, commands: Array) -> Array:
        """What one robot reaches of `commands` (T, m), at the rates that its dynamics name."""
        return RateLimiter(commands[:1], self._given[None]).follow(commands[None])[0]

    def fit(self, watch: ModelWatch, robot: int) -> bool:
        """Now and then, take on rates that explain the robot's misses. Gives whether they changed.

        Rates that have stood the test of a whole record stay, since a cruise tells nothing of them.
        """
        steps_in, steps = self._dynamics.steps_in, watch.steps.item(robot) + 1
        waited = steps - self._fitted_at[robot]
        if steps <= max(steps_in(REPLAY_SECONDS), 3) or 0 <= waited < self._pause[robot]:
            return False
        self._fitted_at[robot] = steps
        least, most = map(steps_in, _PAUSES)
        self._pause[robot] = min(max(2 * self._pause[robot], least), most)
        states, commands = watch.history(robot)
        record = Record(self._dynamics, self._predictor, states, commands, len(states) == steps)
        before = changes = self.smoother.changes[robot].copy()
        fitted = np.minimum(record.best_changes(before), self._given)
        given, kept, left = map(record.miss, (self._given, before, fitted))
        on_trial = 0 <= steps - self._found_at[robot] < steps_in(RECORD_SECONDS)
        if left < min(_EXPLAINED * given, kept) and left < record.miss_if_otherwise(self._given):
            changes, self._found_at[robot] = (
                fitted,
                self._found_at[robot] if self.found[robot] else steps,
            )
        elif kept > given * (_STILL_EXPLAINED if on_trial else 1.5):
            changes = self._given
        if (changes == before).all():
            return False
        self.smoother.changes[robot], self.found[robot] = changes, changes is fitted
        self._before[robot], self.smoother.present[robot] = record.reached(changes)[-2:]
        self._any_limited = True
        watch.start_again(robot, self.smoother.present[robot])
        return True
