"""The limits on the inputs' rates that best explain a robot's recent steps.

`changes` (m,) are the most that each input changes in a step.
"""

from itertools import accumulate

import numpy as np
from scipy.optimize import least_squares

from ccmpc_gym.checks import Array
from ccmpc_gym.robots.dynamics import Dynamics
from ccmpc_gym.robots.motion import REPLAY_SECONDS, Predictor
from ccmpc_gym.robots.rate_limiter import RateLimiter

RECORD_SECONDS = 6.0
_REPLAYS = 8
_SWEEPS = np.geomspace(0.2, 25, 8)  # seconds to cross an input's whole range
_DELAYS, _LAGS = 6, np.geomspace(0.04, 0.5, 10)  # how many are tried; seconds
_PROMISING = 0.6  # of the miss is left by the best of those
_LIKE_THE_OTHERS = 0.02  # the weight of that guess, which serves for an input that has not changed


class Record:
    """`states` (T, n), and the `commands` that came to the robot at them, to replay in part.

    `predictor` is for one step. Unless it starts `from_rest`, the first half only leads up.
    """

    def __init__(
        self,
        dynamics: Dynamics,
        predictor: Predictor,
        states: Array,
        commands: Array,
        from_rest: bool,
    ) -> None:
        self._dynamics, self._predictor = dynamics, predictor
        self._states, self._commands = states, commands
        self._first = dynamics.rest_input[None].copy() if from_rest else commands[:1]
        self._window = min(dynamics.steps_in(REPLAY_SECONDS), len(states) - 1)
        last = len(states) - 1 - self._window
        first = max(last - dynamics.steps_in(RECORD_SECONDS), 0 if from_rest else last // 2)
        self._starts = np.unique(np.linspace(first, last, _REPLAYS).astype(int))

    def reached(self, changes: Array) -> Array:
        return RateLimiter(self._first, changes[None]).follow(self._commands[None])[0]

    def miss(self, changes: Array) -> float:
        return float(np.linalg.norm(self._misses(self.reached(changes))))

    def miss_if_otherwise(self, changes: Array) -> float:
        """The least that another strength, a delay or a lag leaves. At first each looks like a
        rate, and to believe that would make the filter slower to brake than it need be."""
        inputs, start = self.reached(changes) - self._first, self._first
        misses = self._misses(start + inputs)
        effects = misses - self._misses(0 * inputs + self._dynamics.rest_input)
        left = [misses - effects * (effects @ misses) / (effects @ effects or 1)]
        for steps in np.unique(np.linspace(1, self._window, _DELAYS).astype(int)):
            left.append(self._misses(start + np.vstack([0 * inputs[:steps], inputs[:-steps]])))
        kept = np.exp(-self._dynamics.step_seconds() / _LAGS)[:, None]
        lagged = accumulate(
            inputs, lambda last, new: new + kept * (last - new), initial=0 * kept * start
        )
        left += [self._misses(start + one) for one in np.stack(list(lagged)[1:], axis=1)]
        return float(np.linalg.norm(left, axis=1).min())

    def best_changes(self, known: Array) -> Array:
        """They are sought near those that are `known`, or else alike for all inputs."""
        dynamics, is_known = self._dynamics, bool(np.isfinite(known).all())
        sweep = (dynamics.input_high - dynamics.input_low) * dynamics.step_seconds()
        tries = [known, *(sweep / seconds for seconds in _SWEEPS)]
        misses = [self.miss(one) for one in tries]
        best, scale = tries[np.argmin(misses)], self.miss(np.inf * sweep)
        if not min(misses) < _PROMISING * scale:
            return best

        def residuals(logs: Array) -> Array:
            usual = np.log(known / sweep) if is_known else logs.mean()
            own = self._misses(self.reached(sweep * np.exp(logs))) / scale
            return np.append(own, _LIKE_THE_OTHERS * (logs - usual))

        limits = -np.log(1.2 * _SWEEPS[-1]), np.log(100)
        start = np.log(best / sweep).clip(*limits)
        logs = least_squares(residuals, start, bounds=limits, max_nfev=10, ftol=1e-2).x
        return sweep * np.exp(logs)

    def _misses(self, inputs: Array) -> Array:
        """Of the position, after each step of each replay."""
        states, misses = self._states[self._starts], []
        for step in range(self._window):
            motion, _ = self._predictor.predict(states, inputs[self._starts + step, None])
            states = motion.knots[:, 2].copy()
            misses.append(states - self._states[self._starts + step + 1])
        off = np.take(misses, self._dynamics.position_indices, axis=2).ravel()
        return np.nan_to_num(off, nan=1e9, posinf=1e9, neginf=-1e9)
