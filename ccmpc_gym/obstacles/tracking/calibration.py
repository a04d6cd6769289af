"""Decides how wide a forecast must be, from how far the earlier forecasts missed.

This is conformal prediction on a fading window. Each error is scored by the factor on the
acceleration noise that would have put it on the edge of the 99% region. The forecast then uses
the 99th percentile of those scores, separately for each lead time.
"""

import math
from functools import cache

import numpy as np
from scipy.special import chdtri

from ccmpc_gym.checks import Array, Integers
from ccmpc_gym.compiled import compiled, helper
from ccmpc_gym.obstacles.motion import (
    POSITION,
    POSITION_VAR,
    VELOCITY,
    position_variance,
    squared_error,
)
from ccmpc_gym.obstacles.tracking.behaviour import SWAY
from ccmpc_gym.obstacles.tracking.track import PAST_ESTIMATES, Track, Tracks

_MISS_RATE = 0.01  # how often an obstacle may be outside its region
_LEADS = np.array([0.1, 0.2, 0.3, 0.5, 0.7, 1.0, 1.5, 2.2])  # seconds
# A miss that lasts is counted at each frame, and a short forecast's is soon over. So short leads
# get a smaller rate: sudden turns may leave the region no more often at 0.1 s than at 0.5 s.
_MISS_RATES = _MISS_RATE * (_LEADS / 0.5).clip(max=1)
_MIN_SPACING = 0.099  # seconds between two stored estimates
_MEMORY_SECONDS = 120.0

# Bin i of a histogram is for the factor _MIN_FACTOR * _BIN_RATIO**i. It counts seconds of a track.
_BINS = 100
_MIN_FACTOR = 0.05
_BIN_RATIO = 1.15
_MAX_WEIGHT = 0.5  # the most seconds that one score counts for

# The prior, which holds before any score.
_PRIOR_CALM_SECONDS = 10.0  # in which the least factor was enough
_PRIOR_ROUGH_SECONDS = 0.5  # in which a factor of 1 was needed


class Calibration:
    """Keeps the scores of all tracks' forecasts.

    Attributes:
        histograms: (leads, bins) the scores at each lead time. `score_past_estimates` adds to them.
    """

    def __init__(self) -> None:
        self.histograms = np.zeros((len(_LEADS), _BINS))
        self.histograms[:, 0] = _PRIOR_CALM_SECONDS
        bin_of_one = round(math.log(1 / _MIN_FACTOR, _BIN_RATIO))
        self.histograms[:, bin_of_one] = _PRIOR_ROUGH_SECONDS

    def fade(self, seconds: float) -> None:
        """Let the scores age by so many `seconds`."""
        self.histograms *= math.exp(-min(seconds / _MEMORY_SECONDS, 1.0))

    def variances(self, tracks: Tracks, indices: Integers, leads: Array) -> Array:
        """Return the calibrated variances (M, N + 1) of a forecast on each axis, in m^2.

        Args:
            tracks: (T,) all tracks.
            indices: (M,) those to forecast.
            leads: (M, N + 1) the seconds from each one's estimate to each stage.
        """
        factors = np.empty(len(_LEADS))
        _fill_percentiles(self.histograms, _MISS_RATES, factors)
        variances = np.empty_like(leads)
        _fill_variances(tracks, indices, leads, np.interp(leads, _LEADS, factors), variances)
        return variances


@cache
def squared_radius(dim: int) -> float:
    """Return the squared radius of a Gaussian's 99% region in `dim` dimensions, in variances."""
    return float(chdtri(dim, _MISS_RATE))


@compiled
def _fill_percentiles(histograms: Array, miss_rates: Array, factors: Array) -> None:
    """Give each lead the factor that only the share `miss_rates` of its scores exceed."""
    for lead in range(len(histograms)):
        allowed = miss_rates[lead] * histograms[lead].sum()
        index = _BINS - 1
        while index > 0 and histograms[lead, index] <= allowed:
            allowed -= histograms[lead, index]
            index -= 1
        factors[lead] = _MIN_FACTOR * _BIN_RATIO**index


@compiled
def _fill_variances(
    tracks: Tracks, indices: Integers, leads: Array, factors: Array, variances: Array
) -> None:
    for obstacle in range(len(indices)):
        track = tracks[indices[obstacle]]
        sway_var = (SWAY * track.min_semi_axis) ** 2
        standing_var = track.sensor_var + track.covariance[POSITION_VAR] + sway_var
        widest = -math.inf  # so far, since a forecast must never narrow
        for stage in range(leads.shape[1]):
            noise = factors[obstacle, stage] * track.noise
            widest = max(widest, position_variance(track.covariance, leads[obstacle, stage], noise))
            variances[obstacle, stage] = standing_var if track.is_standing else widest


@helper
def _slot(track: Track, back: int) -> int:
    """Return the place in the ring buffer of the estimate stored `back` ago; the newest is 1."""
    return (track.past_count - back) % PAST_ESTIMATES


@compiled
def score_past_estimates(
    track: Track, position: Array, now: float, squared_radius: float, histograms: Array
) -> None:
    """Score how well the track's stored estimates foretold a new detection, at each lead time.

    Args:
        track: the detection's track.
        position: (d,) the detection, in metres.
        now: its time, in seconds.
        squared_radius: that of the 99% region, in variances.
        histograms: those of a `Calibration`, which get the scores.
    """
    stored = min(track.past_count, PAST_ESTIMATES)
    since_newest = now - track.past_times[_slot(track, 1)]
    if stored == 0 or since_newest < _MIN_SPACING:
        return
    back = 1
    for lead in range(len(_LEADS)):
        # Find the newest estimate that is about as old as the lead.
        while back <= stored and now - track.past_times[_slot(track, back)] < 0.9 * _LEADS[lead]:
            back += 1
        if back > stored:
            return
        slot = _slot(track, back)
        age = now - track.past_times[slot]
        needed_var = squared_error(track.past_states[slot], age, position) / squared_radius
        # The noise need not explain the estimate's own error, nor that of the detection.
        needed_var -= position_variance(track.past_covariances[slot], age, 0.0) + track.sensor_var
        factor = max(needed_var / (track.past_noises[slot] * age**3 / 3), _MIN_FACTOR)
        index = math.ceil(math.log(factor / _MIN_FACTOR) / math.log(_BIN_RATIO))
        histograms[lead, min(index, _BINS - 1)] += min(since_newest, _MAX_WEIGHT)


@compiled
def store_estimate(track: Track) -> None:
    """Store the track's present estimate, to be scored later, unless the last is too recent."""
    if track.past_count and track.time - track.past_times[_slot(track, 1)] < _MIN_SPACING:
        return
    slot = track.past_count % PAST_ESTIMATES
    track.past_times[slot] = track.time
    track.past_noises[slot] = track.noise
    for k in range(3):
        track.past_states[slot, POSITION, k] = track.state[POSITION, k]
        track.past_states[slot, VELOCITY, k] = track.state[VELOCITY, k]
        track.past_covariances[slot, k] = track.covariance[k]
    track.past_count += 1
