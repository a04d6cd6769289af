"""Estimates the rate limits on a robot's inputs, from its recent steps.

Throughout, `changes` (m,) are the most that each input changes in a step. A replay runs the model
open loop from a recorded state, and a miss is how far its positions are from the recorded ones.
"""

import numpy as np
from scipy.optimize import least_squares

from ccmpc_gym import checks
from ccmpc_gym.checks import Array
from ccmpc_gym.robots.dynamics import Dynamics
from ccmpc_gym.robots.motion import REPLAY_SECONDS, Predictor, end_states
from ccmpc_gym.robots.rate_limiter import RateLimiter

RECORD_SECONDS = 6.0  # the recent past over which the replays' starts are spread
_REPLAYS = 8  # how many starts there are, at most
_SWEEP_SECONDS = np.geomspace(0.2, 25, 8)  # the times to cross an input's range that are tried
_DELAYS = 6  # how many dead times are tried
_LAG_SECONDS = np.geomspace(0.04, 0.5, 10)  # the time constants that are tried
_PROMISING = 0.6  # a guess is refined if it leaves less than this share of the miss with no limit
_PRIOR_WEIGHT = 0.02  # of the prior, which settles the rate of an input that has not changed


class RateRecord:
    """Holds one robot's recent steps, and replays them under different rate limits.

    Args:
        dynamics: the robot.
        predictor: its predictor for plans of one step.
        states: (T, n) the recent states, the oldest first.
        commands: (T, m) the command that came to the robot in each of those states.
        from_rest: whether the record starts with the input at rest. If not, the first input is
            unknown, so the first half of the record only serves to let the rate limiter settle.
    """

    def __init__(
        self,
        dynamics: Dynamics,
        predictor: Predictor,
        states: Array,
        commands: Array,
        from_rest: bool,
    ) -> None:
        self._dynamics = dynamics
        self._predictor = predictor
        self._states = states
        self._commands = commands
        self._first_input = dynamics.rest_input[None].copy() if from_rest else commands[:1]
        self._window = min(dynamics.steps_in(REPLAY_SECONDS), len(states) - 1)  # a replay's steps
        last_start = len(states) - 1 - self._window
        settled = 0 if from_rest else last_start // 2
        first_start = max(last_start - dynamics.steps_in(RECORD_SECONDS), settled)
        self._starts = np.unique(np.linspace(first_start, last_start, _REPLAYS).astype(int))

    def reached(self, changes: Array) -> Array:
        """Return the inputs (T, m) that the commands reach, under the limits `changes` (m,)."""
        limiter = RateLimiter(present=self._first_input, changes=changes[None])
        return limiter.follow(self._commands[None])[0]

    def miss(self, changes: Array) -> float:
        """Return the norm in metres of all the replays' errors, under the limits `changes` (m,)."""
        return float(np.linalg.norm(self._errors(self.reached(changes))))

    def least_miss_of_other_causes(self, changes: Array) -> float:
        """Return the least `miss` that a wrong gain, a dead time or a first-order lag leaves.

        At first each of those looks like a rate limit, and to take it for one would make the filter
        slower to brake than it need be.

        Args:
            changes: (m,) the rate limits that the robot is known to have.
        """
        offsets = self.reached(changes) - self._first_input
        errors = [
            self._errors_with_best_gain(offsets),
            *self._errors_with_delays(offsets),
            *self._errors_with_lags(offsets),
        ]
        return float(np.linalg.norm(errors, axis=1).min())

    def best_changes(self, known: Array) -> Array:
        """Return the limits `changes` (m,) that leave the least miss.

        Args:
            known: (m,) the limits that are assumed so far. If all are finite, the prior is that
                they are right. If not, it is that all inputs take as long to cross their range.
        """
        dynamics = self._dynamics
        # With these changes, each input would cross its range in one second.
        unit = (dynamics.input_high - dynamics.input_low) * dynamics.step_seconds()
        guesses = [known, *(unit / seconds for seconds in _SWEEP_SECONDS)]
        misses = [self.miss(guess) for guess in guesses]
        best_guess = guesses[np.argmin(misses)]
        unlimited_miss = self.miss(np.inf * unit)
        if not min(misses) < _PROMISING * unlimited_miss:
            return best_guess
        all_known = bool(np.isfinite(known).all())

        def residuals(log_rates: Array) -> Array:
            prior = np.log(known / unit) if all_known else log_rates.mean()
            errors = self._errors(self.reached(unit * np.exp(log_rates))) / unlimited_miss
            return np.append(errors, _PRIOR_WEIGHT * (log_rates - prior))

        slowest = -np.log(1.2 * _SWEEP_SECONDS[-1])
        fastest = np.log(100)  # ranges in a second
        start = np.log(best_guess / unit).clip(slowest, fastest)
        fit = least_squares(residuals, start, bounds=(slowest, fastest), max_nfev=10, ftol=1e-2)
        return unit * np.exp(fit.x)

    def _errors_with_best_gain(self, offsets: Array) -> Array:
        """Return the errors that are left when the inputs' effect is scaled to fit best.

        Here and below, `offsets` (T, m) are the inputs less the first one.
        """
        errors = self._errors(self._first_input + offsets)
        at_rest = 0 * offsets + self._dynamics.rest_input
        effects = errors - self._errors(at_rest)
        return errors - effects * (effects @ errors) / (effects @ effects or 1)

    def _errors_with_delays(self, offsets: Array) -> list[Array]:
        errors = []
        for delay in np.unique(np.linspace(1, self._window, _DELAYS).astype(int)):
            delayed = np.vstack([0 * offsets[:delay], offsets[:-delay]])
            errors.append(self._errors(self._first_input + delayed))
        return errors

    def _errors_with_lags(self, offsets: Array) -> list[Array]:
        decay = np.exp(-self._dynamics.step_seconds() / _LAG_SECONDS)[:, None]
        lagged = 0 * decay * self._first_input  # (lags, m)
        history = []
        for offset in offsets:
            lagged = offset + decay * (lagged - offset)
            history.append(lagged)
        by_lag = np.stack(history, axis=1)  # (lags, T, m)
        return [self._errors(self._first_input + sequence) for sequence in by_lag]

    def _errors(self, inputs: Array) -> Array:
        """Return the position's errors after every step of every replay of `inputs` (T, m)."""
        states = self._states[self._starts]
        state_errors = []
        for step in range(self._window):
            states = end_states(self._predictor, states, inputs[self._starts + step, None])
            state_errors.append(states - self._states[self._starts + step + 1])
        errors = np.take(state_errors, self._dynamics.position_indices, axis=2).ravel()
        largest = checks.LARGEST
        return np.nan_to_num(errors, nan=largest, posinf=largest, neginf=-largest)
