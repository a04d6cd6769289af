"""Finds how a robot really responds to its commands, once its model has missed it.

The explanations are tried from the simplest: a dead time, then a moving start, a first-order lag,
and limited rates. One replaces another only if it leaves a clearly smaller miss. A wind or a weak
motor is factored out, so that it passes for none of these, and the filter does not plan with it.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.optimize import least_squares

from ccmpc_gym.checks import Array, Integers
from ccmpc_gym.compiled import compiled
from ccmpc_gym.filtering.adaptation.actuation import Actuation, Response
from ccmpc_gym.filtering.adaptation.history import Recent
from ccmpc_gym.filtering.adaptation.replays import RECORD_SECONDS, Replays, Simulator
from ccmpc_gym.robots.actuators.rate_limited import RateLimited
from ccmpc_gym.robots.dynamics import MAX_DELAY, Dynamics

_DELAY_SECONDS = 0.5  # the most that is looked for, beyond the declared delay
_DELAY_STEPS = 5, 25  # the least and the most that those seconds count as
_LAGS = 8  # how many are tried
_SHORTEST_LAG = 0.4  # steps
_SWEEP_SECONDS = np.geomspace(0.2, 25, 8)  # the times to cross an input's range that are tried
_FASTEST_RATE = 100.0  # ranges in a second
_PRIOR_WEIGHT = 0.02  # of the prior, which settles the rate of an input that has not changed
_START_ITERATIONS = 3
_CLEARLY_LESS = 0.6  # of a miss
_SOMEWHAT_LESS = 0.85
_EXACT = 1e-6  # of the miss of the declared response; a smaller miss is only rounding
# These three are shares of the miss of the declared response.
_EXPLAINED = 0.2  # a response that leaves less explains the steps
_FAILS_TRIAL = 0.35  # rates that were fitted lately are dropped if they leave more
_FAILS = 1.25  # whatever was identified is dropped if it leaves more
_STANDING = 0.1  # a robot that has moved by less than this share of its worst error stands
_REPLAYS_TO_TELL = 3  # the length of a record in which a drift differs from a lag
_DRIFTING = 0.3  # of a dead time's miss; if a steady drift leaves less, the robot is drifting


def longest_delay(dynamics: Dynamics, declared: int) -> int:
    """Return the steps of the longest delay that can be identified."""
    beyond = int(np.clip(dynamics.steps_in(_DELAY_SECONDS), *_DELAY_STEPS))
    return min(declared + beyond, MAX_DELAY)


class _Candidate(NamedTuple):
    response: Response
    miss: float  # metres, with the best gain


class Identification:
    """Explains the `recent` steps of one `robot`. Delays of up to `longest` steps are tried.

    Attributes:
        miss: the metres that the robot's present response leaves unexplained.
    """

    def __init__(
        self, simulator: Simulator, actuation: Actuation, robot: int, recent: Recent, longest: int
    ) -> None:
        self._simulator = simulator
        self._actuation = actuation
        self._recent = recent
        self._longest = longest
        self._declared = actuation.declared_response(robot)
        self._present = actuation.response_of(robot)
        # Of equally good delays, that nearest to the present one comes first.
        self._delays = np.abs(np.arange(longest + 1) - self._present.delay).argsort(kind="stable")
        self._replays = self._replays_under(self._present)
        self.miss = self._replays.miss
        self._declared_miss = self._linear_miss(self._declared)

    def best_response(self, fits_rates: bool, rates_on_trial: bool) -> Response | None:
        """Return the response that best explains the steps, or None if that is the present one.

        Args:
            fits_rates: whether the miss is large enough to put it down to limited rates. A small
                miss can give rates that are too low, with which the filter would brake too gently.
            rates_on_trial: whether the present response has rates that were fitted only lately.
                Older ones stay unless they fail, since a cruise tells nothing of them.
        """
        dead_time = self._with_best_delay([self._declared])
        if self._stands():  # a robot that is held would pass for a very slow one
            return self._unless_present(self._while_standing(dead_time.response))

        dead_time = self._simpler_of(*self._with_any_drift_or_start(dead_time))
        best = self._simpler_of(dead_time, self._best_lag())
        can_be_limited = fits_rates and isinstance(self._actuation.limited, RateLimited)
        to_beat = min(best.miss, _CLEARLY_LESS * dead_time.miss)
        if can_be_limited and (rates := self._best_rates(to_beat)):
            return rates
        if self.miss > (_FAILS_TRIAL if rates_on_trial else _FAILS) * self._declared_miss:
            kept = self._candidate(self._declared)
        else:
            kept = self._candidate(self._present)
        if rates_on_trial and dead_time.miss < kept.miss:
            kept = dead_time
        # A delay that was only identified is no likelier than another.
        is_declared = kept.response.delay == self._declared.delay
        share = _CLEARLY_LESS if is_declared else _SOMEWHAT_LESS
        return self._unless_present(self._simpler_of(kept, best, share).response)

    def miss_of(self, response: Response) -> float:
        """Return the metres that this response leaves unexplained."""
        return self._replays_under(response).miss

    def explains(self, response: Response) -> bool:
        """Return whether this response leaves only a small share of the declared one's miss."""
        return self.miss_of(response) <= _EXPLAINED * self._declared_miss

    def _stands(self) -> bool:
        """Return whether the robot has hardly moved, against how far it should have."""
        poses = self._simulator.offsets(self._recent.states, self._recent.states[0])
        errors = self._replays.errors(self._sequence(self._declared), self._declared.delay)
        return bool(np.ptp(poses, axis=0).max() <= _STANDING * np.abs(errors).max())

    def _while_standing(self, guess: Response) -> Response:
        """Return a dead time so long that no command has arrived yet, or else what was declared.

        The `guess` comes from linearised misses, so one more step of delay is tried too.
        """
        longer = self._present._replace(delay=min(self._present.delay + 1, self._longest))
        best = min((self._present, guess, longer), key=self.miss_of)
        return best if self.explains(best) else self._declared

    def _with_any_drift_or_start(self, dead_time: _Candidate) -> tuple[_Candidate, _Candidate]:
        """Return the best dead time from the declared start, and that from a moving start.

        If a steady drift explains most of what `dead_time` leaves, the robot is taken to drift.
        That looks like a moving start with a long delay, so no such delay is tried. In a record
        that is long enough to tell a drift from a lag, this also sets the replays' `allows_drift`.
        """
        moving = [self._declared._replace(first_input=first) for first in self._first_inputs()]
        self._replays.allows_drift = True
        drifting = self._with_best_delay([self._declared])
        is_drifting = drifting.miss < _DRIFTING * dead_time.miss
        is_long = len(self._recent.states) > _REPLAYS_TO_TELL * self._simulator.steps
        self._replays.allows_drift = is_drifting and is_long
        delays = np.array([self._declared.delay]) if is_drifting else self._delays
        from_declared = drifting if self._replays.allows_drift else dead_time
        return from_declared, self._with_best_delay(moving, delays)

    def _first_inputs(self) -> list[Array]:
        """Return guesses at the input that the robot had before its episode."""
        states, commands, _ = self._recent
        guesses = [self._present.first_input, commands[0]]
        dynamics = self._simulator.dynamics
        has_jumped = len(commands) >= len(states)  # so its earliest states were cut off
        if has_jumped or len(commands) >= dynamics.steps_in(RECORD_SECONDS):
            return guesses  # no replay starts at the episode's first step

        response = self._declared._replace(first_input=self._present.first_input)
        steps = self._simulator.steps
        if not (response.delay or self._actuation.declared.gradual):
            # That input acts only if there is a delay. Any delay lets it act for the first step.
            steps = 1
            response = response._replace(delay=1)
        start = Recent(states[: steps + 1], commands[:steps], is_whole=True)
        replays = self._replays_under(response, start)
        for _ in range(_START_ITERATIONS):
            offset = replays.best_offset(self._sequence(response, start), response.delay)
            first_input = (response.first_input + offset).clip(
                dynamics.input_low, dynamics.input_high
            )
            response = response._replace(first_input=first_input)
        return [*guesses, response.first_input]

    def _best_lag(self) -> _Candidate:
        """Return the best lag, rounded up to a dead time, so that the robot stops in time."""
        response = self._declared._replace(first_input=self._present.first_input)
        lags = np.geomspace(_SHORTEST_LAG, self._longest, _LAGS)
        misses = self._replays.misses(_lagged(self._sequence(response), lags), self._delays)
        lag, delay = np.unravel_index(misses.argmin(), misses.shape)
        steps = min(int(self._delays[delay]) + math.ceil(lags[lag]), self._longest)
        return _Candidate(response._replace(delay=steps), misses.min())

    def _best_rates(self, to_beat: float) -> Response | None:
        """Return a response with fitted rates, if that leaves a smaller miss than all else."""
        dynamics = self._simulator.dynamics
        present = self._present
        declared = self._declared.parameters
        # With these changes in a step, each input would cross its range in one second.
        unit = (dynamics.input_high - dynamics.input_low) * dynamics.step_seconds()
        guesses = [np.minimum(unit / seconds, declared) for seconds in _SWEEP_SECONDS]
        starts = [present, *(present._replace(parameters=guess) for guess in guesses)]
        start = self._with_best_delay(starts)
        if not start.miss < _CLEARLY_LESS * self._declared_miss:
            return None
        # A delay or a moving start can stand in for a slow rate, so the rates are tried alone too.
        plain_starts = [self._declared._replace(parameters=one.parameters) for one in starts]
        plain = self._with_best_delay(plain_starts, np.array([self._declared.delay]))
        fits = [self._fitted(start.response, unit)]
        if not np.array_equal(np.r_[plain.response], np.r_[start.response]):
            fits.append(self._fitted(plain.response, unit))
        best = self._simpler_of(fits[-1], fits[0])
        to_beat = min(_EXPLAINED * self._declared_miss, self.miss, to_beat)
        return best.response if best.miss + _EXACT * self._declared_miss < to_beat else None

    def _fitted(self, start: Response, unit: Array) -> _Candidate:
        """Refine the rates of a response by least squares, in multiples of the `unit` (m,)."""
        present = self._present
        declared = self._declared.parameters
        all_known = bool(np.isfinite(present.parameters).all())

        def response_at(log_rates: Array) -> Response:
            return start._replace(parameters=np.minimum(unit * np.exp(log_rates), declared))

        def residuals(log_rates: Array) -> Array:
            # The prior is that known rates are right, or else that all inputs are equally quick.
            prior = np.log(present.parameters / unit) if all_known else log_rates.mean()
            errors = self._replays.errors(self._sequence(response_at(log_rates)), start.delay)
            return np.append(errors / self._declared_miss, _PRIOR_WEIGHT * (log_rates - prior))

        bounds = -np.log(1.2 * _SWEEP_SECONDS[-1]), np.log(_FASTEST_RATE)
        first_guess = np.log(start.parameters / unit).clip(*bounds)
        fit = least_squares(residuals, first_guess, bounds=bounds, max_nfev=10, ftol=1e-2)
        fitted = response_at(fit.x)
        return _Candidate(fitted, self.miss_of(fitted))

    def _with_best_delay(
        self, responses: list[Response], delays: Integers | None = None
    ) -> _Candidate:
        """Return the best of these responses with its best delay, of all or of the `delays`."""
        delays = self._delays if delays is None else delays
        sequences = np.array([self._sequence(response) for response in responses])
        misses = self._replays.misses(sequences, delays).clip(min=_EXACT * self._declared_miss)
        response, delay = np.unravel_index(misses.argmin(), misses.shape)
        best = responses[response]._replace(delay=int(delays[delay]))
        return _Candidate(best, misses.min())

    def _candidate(self, response: Response) -> _Candidate:
        misses = self._replays.misses(self._sequence(response)[None], np.array([response.delay]))
        return _Candidate(response, misses.item())

    def _simpler_of(
        self, simpler: _Candidate, other: _Candidate, share: float = _CLEARLY_LESS
    ) -> _Candidate:
        """Return the `simpler` candidate, unless the `other` leaves under a `share` of its miss."""
        rounding = _EXACT * self._declared_miss
        return other if other.miss + rounding < share * simpler.miss else simpler

    def _unless_present(self, response: Response) -> Response | None:
        is_present = np.array_equal(np.r_[response], np.r_[self._present])
        return None if is_present else response

    def _linear_miss(self, response: Response) -> float:
        return float(np.linalg.norm(self._replays.errors(self._sequence(response), response.delay)))

    def _sequence(self, response: Response, recent: Recent | None = None) -> Array:
        """Return what the actuator makes of the commands, after the inputs from before them."""
        _, commands, is_whole = recent or self._recent
        if not is_whole:
            response = response._replace(first_input=commands[0])
        earlier = np.tile(response.first_input, (self._longest + 1, 1))
        return np.vstack([earlier, self._actuation.outputs(response, commands)])

    def _replays_under(self, response: Response, recent: Recent | None = None) -> Replays:
        states = (recent or self._recent).states
        sequence = self._sequence(response, recent)
        end = len(sequence) - response.delay
        return Replays(self._simulator, states, sequence[end - (len(states) - 1) : end])


@compiled
def _lagged(sequence: Array, lags: Array) -> Array:
    """Return the `sequence` (T, m) after first-order lags (H,) that hold it up by so many steps."""
    lagged = np.empty((len(lags), *sequence.shape))
    for index, k in np.ndindex(len(lags), sequence.shape[1]):
        value = sequence[0, k]
        for step in range(len(sequence)):
            value += (sequence[step, k] - value) / (1 + lags[index])
            lagged[index, step, k] = value
    return lagged
