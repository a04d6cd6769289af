"""How wide a forecast must be, from how far its own earlier forecasts missed.

This is conformal prediction on a fading window. Each miss is scored by the factor on the
acceleration noise that would have put it on the edge of the 99% region. The forecast then uses
the 99th percentile of those scores, for each lead time apart.
"""

import math
from functools import cache
from typing import Any

import numpy as np
from scipy.special import chdtri

from ccmpc_gym.checks import Array
from ccmpc_gym.compiled import compiled
from ccmpc_gym.obstacles.motion import position_variance, squared_miss
from ccmpc_gym.obstacles.tracking.bodies import SWAY
from ccmpc_gym.obstacles.tracking.table import REMEMBERED

MISS_RATE = 0.01
_LEADS = np.array([0.1, 0.2, 0.3, 0.5, 0.7, 1.0, 1.5, 2.2])  # seconds
_SPACING = 0.099  # seconds between the estimates that are kept, at least
_LEAST_FACTOR, _BIN_RATIO, _BINS = 0.05, 1.15, 100
_MEMORY_SECONDS = 120.0
# What is assumed before any miss, in seconds of one track: a factor of 1 is needed this often.
_ASSUMED_MISSES, _ASSUMED_HITS = 0.5, 10.0
# A miss that lasts is counted at each frame, and a short forecast's is soon over. So these get a
# smaller rate: sudden turns may leave the region no more often at 0.1 s than at 0.5 s.
_MISS_RATES = MISS_RATE * (_LEADS / 0.5).clip(max=1)


class Calibration:
    def __init__(self) -> None:
        self.scores = np.zeros((len(_LEADS), _BINS))  # a histogram for each lead
        self.scores[:, 0] = _ASSUMED_HITS
        self.scores[:, round(math.log(1 / _LEAST_FACTOR, _BIN_RATIO))] = _ASSUMED_MISSES

    def fade(self, seconds: float) -> None:
        self.scores *= math.exp(-min(seconds / _MEMORY_SECONDS, 1.0))

    def variances(self, tracks: np.ndarray, rows: np.ndarray, leads: Array) -> Array:
        """On each axis (M, S), `leads` (M, S) seconds after each track's estimate."""
        factors, variances = np.empty(len(_LEADS)), np.empty_like(leads)
        _percentiles(self.scores, _MISS_RATES, factors)
        _spread(tracks, rows, leads, np.interp(leads, _LEADS, factors), variances)
        return variances


@cache
def region(dim: int) -> float:
    """The squared radius of the 99% region, in variances."""
    return float(chdtri(dim, MISS_RATE))


@compiled
def _percentiles(scores: Array, miss_rates: Array, factors: Array) -> None:
    for lead in range(len(scores)):
        allowed, index = miss_rates[lead] * scores[lead].sum(), _BINS - 1
        while index > 0 and scores[lead, index] <= allowed:
            allowed -= scores[lead, index]
            index -= 1
        factors[lead] = _LEAST_FACTOR * _BIN_RATIO**index


@compiled
def _spread(
    tracks: np.ndarray, rows: np.ndarray, leads: Array, factors: Array, variances: Array
) -> None:
    for row in range(len(rows)):
        track, widest = tracks[rows[row]], -math.inf
        still = track.sensor_var + track.spread[0] + (SWAY * track.least_axis) ** 2
        for stage in range(leads.shape[1]):
            noise = factors[row, stage] * track.noise
            widest = max(widest, position_variance(track.spread, leads[row, stage], noise))
            variances[row, stage] = still if track.stands else widest


@compiled
def score(track: Any, position: Array, now: float, squared_radius: float, scores: Array) -> None:
    """Add the misses of the track's earlier forecasts of this detection."""
    kept, back = min(track.stored, REMEMBERED), 1
    weight = now - track.past_times[(track.stored - 1) % REMEMBERED]
    if kept == 0 or weight < _SPACING:
        return
    for lead in range(len(_LEADS)):
        while back <= kept and now - track.past_times[(track.stored - back) % REMEMBERED] < (
            0.9 * _LEADS[lead]
        ):
            back += 1
        if back > kept:
            return
        at = (track.stored - back) % REMEMBERED
        age = now - track.past_times[at]
        needed = squared_miss(track.past_states[at], age, position) / squared_radius
        # The detection's own noise is no fault of the forecast.
        needed -= position_variance(track.past_spreads[at], age, 0.0) + track.sensor_var
        factor = max(needed / (track.past_noises[at] * age**3 / 3), _LEAST_FACTOR)
        index = math.ceil(math.log(factor / _LEAST_FACTOR) / math.log(_BIN_RATIO))
        scores[lead, min(index, _BINS - 1)] += min(weight, 0.5)


@compiled
def remember(track: Any) -> None:
    """Keep the present estimate, to be scored later."""
    if track.stored and track.time - track.past_times[(track.stored - 1) % REMEMBERED] < _SPACING:
        return
    at = track.stored % REMEMBERED
    track.past_times[at], track.past_noises[at] = track.time, track.noise
    for k in range(3):
        track.past_states[at, 0, k], track.past_states[at, 1, k] = (
            track.state[0, k],
            track.state[1, k],
        )
        track.past_spreads[at, k] = track.spread[k]
    track.stored += 1
