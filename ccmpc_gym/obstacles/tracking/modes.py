"""A track's motion as a mixture of Kalman filters, from calm to a sudden jolt.

This is the interacting multiple model filter of Blom and Bar-Shalom (1988). It smooths a noisy
walker, and still follows a reversal within a frame or two.
"""

import math
from typing import Any

import numpy as np

from ccmpc_gym.checks import Array
from ccmpc_gym.compiled import compiled, helper
from ccmpc_gym.obstacles.motion import kalman_step, position_variance
from ccmpc_gym.obstacles.tracking.table import MODES, size_of, speed_of

_JOLT = MODES - 1
_NOISES = np.array([0.003, 0.05, 0.7, 10.0, 0.0])  # m^2/s^3, for a person
_USUAL_WEIGHTS = np.array([0.35, 0.45, 0.17, 0.03, 0.0])
_MODE_SECONDS = 2.0  # how long a mode lasts
_JOLTS_A_SECOND = 0.05
_FASTEST_REVERSAL = 5.0  # m/s
# A forecast's noise, before calibration: a floor, and a share of that of the track's own modes.
_LEAST_NOISE, _OWN_SHARE = 0.1, 0.3
_NOISE_SECONDS = 2.0  # how long a manoeuvre goes on widening the forecast

Scratch = tuple[Array, Array, Array, Array]


def scratch() -> Scratch:
    return np.empty(MODES), np.empty((MODES, 2, 3)), np.empty((MODES, 3)), np.empty(MODES)


@compiled
def start(track: Any, position: Array, sensor_var: float, speed_var: float) -> None:
    """From one position, and the velocity that is in `track.state`."""
    for k in range(len(position)):
        track.state[0, k] = position[k]
    track.spread[0], track.spread[1], track.spread[2] = sensor_var, 0.0, speed_var
    track.noise = 1.5 * _LEAST_NOISE * track.scale**2
    for mode in range(MODES):
        track.weights[mode] = _USUAL_WEIGHTS[mode]
        _copy(track.state, track.spread, track.states[mode], track.spreads[mode])


@helper
def _copy(state: Array, spread: Array, to_state: Array, to_spread: Array) -> None:
    for k in range(3):
        to_state[0, k], to_state[1, k], to_spread[k] = state[0, k], state[1, k], spread[k]


@helper
def _switch(before: int, after: int, stay: float, jolt: float) -> float:
    """The chance of going from one mode to another. A jolt never lasts."""
    if after == _JOLT:
        return jolt
    stay *= before != _JOLT
    return (1 - jolt) * (stay * (before == after) + (1 - stay) * _USUAL_WEIGHTS[after])


@helper
def _chances(seconds: float) -> tuple[float, float]:
    return math.exp(-seconds / _MODE_SECONDS), min(_JOLTS_A_SECOND * seconds, 0.5)


@helper
def reversal_speed(track: Any) -> float:
    return min(speed_of(track), _FASTEST_REVERSAL * max(size_of(track), 1.0))


@helper
def _noise(track: Any, mode: int, seconds: float) -> float:
    if mode != _JOLT:
        return _NOISES[mode] * track.scale**2
    return (max(size_of(track), track.scale) ** 2 + 2 * reversal_speed(track) ** 2) / seconds


@compiled
def expectation(track: Any, seconds: float, weights: Array, variances: Array) -> None:
    """Each mode's weight `seconds` on, and the variance on each axis of its next detection."""
    stay, jolt = _chances(seconds)
    for mode in range(MODES):
        weights[mode] = 0.0
        for before in range(MODES):
            weights[mode] += track.weights[before] * _switch(before, mode, stay, jolt)
        noise = _noise(track, mode, seconds)
        variances[mode] = position_variance(track.spread, seconds, noise) + track.sensor_var


@compiled
def _merge(track: Any, weights: Array, dim: int, state: Array, spread: Array) -> None:
    """One Gaussian for the track's modes, with `weights` that sum to 1."""
    for k in range(3):
        state[0, k] = state[1, k] = spread[k] = 0.0
    for mode in range(MODES):
        for k in range(dim):
            state[0, k] += weights[mode] * track.states[mode, 0, k]
            state[1, k] += weights[mode] * track.states[mode, 1, k]
    for mode in range(MODES):
        for k in range(dim):
            off = track.states[mode, 0, k] - state[0, k]
            drift = track.states[mode, 1, k] - state[1, k]
            spread[0] += weights[mode] / dim * (track.spreads[mode, 0] + off * off)
            spread[1] += weights[mode] / dim * (track.spreads[mode, 1] + off * drift)
            spread[2] += weights[mode] / dim * (track.spreads[mode, 2] + drift * drift)


@compiled
def correct(track: Any, position: Array, seconds: float, work: Scratch) -> None:
    """Take in a `position` measured `seconds` after the last."""
    (shares, states, spreads, logs), dim = work, len(position)
    stay, jolt = _chances(seconds)
    for mode in range(MODES):
        weight = 0.0
        for before in range(MODES):
            shares[before] = track.weights[before] * _switch(before, mode, stay, jolt)
            weight += shares[before]
        for before in range(MODES):
            shares[before] /= weight
        _merge(track, shares, dim, states[mode], spreads[mode])
        squared, expected = kalman_step(
            states[mode], spreads[mode], position, seconds, _noise(track, mode, seconds),
            track.sensor_var,
        )  # fmt: skip
        logs[mode] = math.log(weight) - (squared / expected + dim * math.log(expected)) / 2
    best, total = -math.inf, 0.0
    for mode in range(MODES):
        best = max(best, logs[mode])
    for mode in range(MODES):
        total += math.exp(logs[mode] - best)
    noise = 0.0
    for mode in range(MODES):
        track.weights[mode] = math.exp(logs[mode] - best) / total
        noise += track.weights[mode] * _NOISES[mode]
        _copy(states[mode], spreads[mode], track.states[mode], track.spreads[mode])
    _merge(track, track.weights, dim, track.state, track.spread)
    noise = (_LEAST_NOISE + _OWN_SHARE * noise) * track.scale**2
    rate = max(seconds / _NOISE_SECONDS, 1 / (track.hits + 2))  # a young track has little to forget
    track.noise += (noise - track.noise) * min(rate, 1.0)
