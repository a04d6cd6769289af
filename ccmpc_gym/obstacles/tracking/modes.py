"""A track's motion as a mixture of Kalman filters, from calm to a sudden jolt.

This is the interacting multiple model filter of Blom and Bar-Shalom (1988). It smooths a noisy
walker, and still follows a reversal within a frame or two.
"""

import math

import numpy as np

from ccmpc_gym.checks import Array
from ccmpc_gym.compiled import compiled, helper
from ccmpc_gym.obstacles.motion import (
    CROSS_COV,
    POSITION,
    POSITION_VAR,
    VELOCITY,
    VELOCITY_VAR,
    kalman_step,
    position_variance,
)
from ccmpc_gym.obstacles.tracking.track import MODES, Track, relative_size, speed_of

_JOLT = MODES - 1  # the mode of a sudden change of velocity, whose noise follows the speed
_MODE_NOISES = np.array([0.003, 0.05, 0.7, 10.0, 0.0])  # m^2/s^3, for a person
_PRIOR_WEIGHTS = np.array([0.35, 0.45, 0.17, 0.03, 0.0])
_MODE_SECONDS = 2.0  # how long a mode lasts
_JOLTS_PER_SECOND = 0.05
_MAX_REVERSAL_SPEED = 5.0  # m/s, for a person

# A forecast's noise, before calibration, is a floor plus a share of the noise of the track's modes.
_NOISE_FLOOR = 0.1  # m^2/s^3, for a person
_MODES_SHARE = 0.3
_NOISE_SECONDS = 2.0  # how long a manoeuvre goes on widening the forecast

# The arrays that `correct` works in. Numba takes a plain tuple from Python sooner than a named one.
Scratch = tuple[Array, Array, Array, Array]


def scratch() -> Scratch:
    """Allocate the arrays that `correct` works in."""
    mixing_weights = np.empty(MODES)
    states = np.empty((MODES, 2, 3))
    covariances = np.empty((MODES, 3))
    log_weights = np.empty(MODES)
    return mixing_weights, states, covariances, log_weights


@compiled
def start(track: Track, position: Array, sensor_var: float, speed_var: float) -> None:
    """Start all modes from one position, and from the velocity that is in `track.state`.

    Args:
        track: the track to start.
        position: (d,) in metres.
        sensor_var: the position's variance on each axis, in m^2.
        speed_var: the velocity's variance on each axis, in m^2/s^2.
    """
    for k in range(len(position)):
        track.state[POSITION, k] = position[k]
    track.covariance[POSITION_VAR] = sensor_var
    track.covariance[CROSS_COV] = 0.0
    track.covariance[VELOCITY_VAR] = speed_var
    track.noise = 1.5 * _NOISE_FLOOR * track.scale**2
    for mode in range(MODES):
        track.mode_weights[mode] = _PRIOR_WEIGHTS[mode]
        _copy(track.state, track.covariance, track.mode_states[mode], track.mode_covariances[mode])


@compiled
def predict(track: Track, seconds: float, weights: Array, variances: Array) -> None:
    """Predict the mixture from which the track's next detection will come.

    Args:
        track: the track, which is not changed.
        seconds: the time since its estimate.
        weights: (MODES,) gets each mode's probability.
        variances: (MODES,) gets the detection's variance on each axis in each mode, in m^2.
    """
    stay, jolt = _stay_and_jolt_chances(seconds)
    for mode in range(MODES):
        weights[mode] = 0.0
        for before in range(MODES):
            weights[mode] += track.mode_weights[before] * _transition(before, mode, stay, jolt)
        noise = _noise_of_mode(track, mode, seconds)
        variances[mode] = position_variance(track.covariance, seconds, noise) + track.sensor_var


@compiled
def correct(track: Track, position: Array, seconds: float, scratch: Scratch) -> None:
    """Update the track's modes and estimate by a `position` (d,) measured `seconds` later."""
    mixing_weights, states, covariances, log_weights = scratch
    dim = len(position)
    stay, jolt = _stay_and_jolt_chances(seconds)

    # Each mode's filter steps on from a mixture of the modes that may have led to it.
    for mode in range(MODES):
        prior = 0.0
        for before in range(MODES):
            chance = _transition(before, mode, stay, jolt)
            mixing_weights[before] = track.mode_weights[before] * chance
            prior += mixing_weights[before]
        for before in range(MODES):
            mixing_weights[before] /= prior
        _merge(track, mixing_weights, dim, states[mode], covariances[mode])
        noise = _noise_of_mode(track, mode, seconds)
        squared, variance = kalman_step(
            states[mode], covariances[mode], position, seconds, noise, track.sensor_var
        )
        log_weights[mode] = math.log(prior) + log_density(squared, variance, dim)

    # Normalise the weights, from the largest so that nothing underflows.
    largest = -math.inf
    for mode in range(MODES):
        largest = max(largest, log_weights[mode])
    total = 0.0
    for mode in range(MODES):
        total += math.exp(log_weights[mode] - largest)
    for mode in range(MODES):
        track.mode_weights[mode] = math.exp(log_weights[mode] - largest) / total
        _copy(
            states[mode], covariances[mode], track.mode_states[mode], track.mode_covariances[mode]
        )

    _merge(track, track.mode_weights, dim, track.state, track.covariance)
    _update_forecast_noise(track, seconds)


@helper
def log_density(squared_distance: float, variance: float, dim: int) -> float:
    """Return the log density, up to a constant, of a Gaussian with this `variance` on each axis."""
    return -(squared_distance / variance + dim * math.log(variance)) / 2


@helper
def reversal_speed(track: Track) -> float:
    """Return the speed, in m/s, from which the track may suddenly turn right round."""
    return min(speed_of(track), _MAX_REVERSAL_SPEED * max(relative_size(track), 1.0))


@helper
def _stay_and_jolt_chances(seconds: float) -> tuple[float, float]:
    stay = math.exp(-seconds / _MODE_SECONDS)
    jolt = min(_JOLTS_PER_SECOND * seconds, 0.5)
    return stay, jolt


@helper
def _transition(before: int, after: int, stay: float, jolt: float) -> float:
    """Return the probability of going from the mode `before` to the mode `after`."""
    if after == _JOLT:
        return jolt
    if before == _JOLT:  # which never lasts
        return (1 - jolt) * _PRIOR_WEIGHTS[after]
    by_staying = stay if before == after else 0.0
    return (1 - jolt) * (by_staying + (1 - stay) * _PRIOR_WEIGHTS[after])


@helper
def _noise_of_mode(track: Track, mode: int, seconds: float) -> float:
    if mode != _JOLT:
        return _MODE_NOISES[mode] * track.scale**2
    velocity_var = max(relative_size(track), track.scale) ** 2 + 2 * reversal_speed(track) ** 2
    return velocity_var / seconds


@helper
def _update_forecast_noise(track: Track, seconds: float) -> None:
    modes_noise = 0.0
    for mode in range(MODES):
        modes_noise += track.mode_weights[mode] * _MODE_NOISES[mode]
    target = (_NOISE_FLOOR + _MODES_SHARE * modes_noise) * track.scale**2
    rate = max(seconds / _NOISE_SECONDS, 1 / (track.hits + 2))  # a young track has little to forget
    track.noise += (target - track.noise) * min(rate, 1.0)


@helper
def _copy(state: Array, covariance: Array, to_state: Array, to_covariance: Array) -> None:
    for k in range(3):
        to_state[POSITION, k] = state[POSITION, k]
        to_state[VELOCITY, k] = state[VELOCITY, k]
        to_covariance[k] = covariance[k]


@compiled
def _merge(track: Track, weights: Array, dim: int, state: Array, covariance: Array) -> None:
    """Fill `state` and `covariance` with the moments of the modes, for `weights` that sum to 1."""
    for k in range(3):
        state[POSITION, k] = 0.0
        state[VELOCITY, k] = 0.0
        covariance[k] = 0.0
    for mode in range(MODES):
        for k in range(dim):
            state[POSITION, k] += weights[mode] * track.mode_states[mode, POSITION, k]
            state[VELOCITY, k] += weights[mode] * track.mode_states[mode, VELOCITY, k]
    for mode in range(MODES):
        share = weights[mode] / dim  # the axes share one covariance, which is their mean
        for k in range(dim):
            dx = track.mode_states[mode, POSITION, k] - state[POSITION, k]
            dv = track.mode_states[mode, VELOCITY, k] - state[VELOCITY, k]
            position_var = track.mode_covariances[mode, POSITION_VAR] + dx * dx
            cross_cov = track.mode_covariances[mode, CROSS_COV] + dx * dv
            velocity_var = track.mode_covariances[mode, VELOCITY_VAR] + dv * dv
            covariance[POSITION_VAR] += share * position_var
            covariance[CROSS_COV] += share * cross_cov
            covariance[VELOCITY_VAR] += share * velocity_var
