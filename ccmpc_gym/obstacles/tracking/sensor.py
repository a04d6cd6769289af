"""What detections say about the sensor: its noise, and whether it repeats its last frame."""

from functools import cache
from typing import Any

import numpy as np
from scipy.special import gammaincinv

from ccmpc_gym.checks import Array
from ccmpc_gym.compiled import compiled, helper
from ccmpc_gym.obstacles.detections import Detections

LEAST_SD = 1 / 300  # of an obstacle's size
_SAMPLES = 400  # that the estimate of the noise rests on
_OWN_SAMPLES = 20  # likewise, for one track
# Seconds of repeats that are taken for a slow sensor: before its pace is known, and at most.
_HICCUP, _LONGEST_WAIT = 0.55, 1.05
_PATIENCE = 1.6  # times the usual length of the repeats
_FADE = 0.8  # of that length, at each change


class SensorNoise:
    """The variance of a detection on each axis, from the median of all tracks' `jitter`."""

    def __init__(self) -> None:
        self._samples = np.empty(0)
        self.variance: float | None = None

    def add(self, samples: Array, dim: int, size: float) -> None:
        if len(samples):
            self._samples = np.concatenate([samples, self._samples[:_SAMPLES]])
            middle = len(self._samples) // 2
            median = np.partition(self._samples, middle)[middle]
            self.variance = max(float(median / _of_unit_noise(dim)), (LEAST_SD * size) ** 2)


@cache
def _of_unit_noise(dim: int) -> float:
    """The median of chi-square over its degrees of freedom."""
    return 2 * gammaincinv(dim / 2, 0.5) / dim


@compiled
def jitter(track: Any, position: Array, now: float) -> float:
    """One sample of the sensor's variance: the third divided difference of the last four
    detections, squared and scaled. Steady acceleration cancels in it, and noise does not."""
    a, b, c = track.times[0], track.times[1], track.times[2]
    weights = (
        1 / ((a - now) * (a - b) * (a - c)),
        1 / ((b - now) * (b - a) * (b - c)),
        1 / ((c - now) * (c - a) * (c - b)),
    )
    total, scale = 0.0, (weights[0] + weights[1] + weights[2]) ** 2
    for back in range(3):
        scale += weights[back] ** 2
    for k in range(len(position)):
        difference = 0.0
        for back in range(3):
            difference += weights[back] * (track.positions[back, k] - position[k])
        total += difference**2
    return total / scale / len(position)


@helper
def own_variance(before: float, sample: float) -> float:
    """A far or faint obstacle is noisier than the rest. One wild sample counts for little."""
    return before + (min(sample, 5 * before) - before) / _OWN_SAMPLES


class Repeats:
    """Tells a slow sensor's last frame, given again, from a scene that stands still."""

    def __init__(self) -> None:
        self._frame: tuple[Any, ...] = ()
        self._changed = self._given = 0.0
        self._usual: float | None = None

    @property
    def usual(self) -> float:
        """The seconds for which a frame has lately been repeated."""
        return _HICCUP / _PATIENCE if self._usual is None else self._usual

    def note(self, frame: Detections, now: float) -> bool:
        """Whether `frame` is the one before, in any order."""
        parts = (frame.positions, frame.semi_axes, frame.headings)
        content = [np.sort(part, axis=0).tobytes() for part in parts if part is not None]
        key = (*content, None if frame.ids is None else set(frame.ids))
        same = key == self._frame
        if not same:
            repeated = self._given - self._changed
            if self._frame and self._frame[0] and repeated < _LONGEST_WAIT:
                self._usual = max(repeated, _FADE * (self._usual or 0.0))
            self._frame, self._changed = key, now
        self._given = now
        return same

    def is_old(self, unlikely: bool) -> bool:
        """Of a repeat. `unlikely` says that a new frame could hardly be the same."""
        wait = min(max(_PATIENCE * self.usual, _HICCUP * unlikely), _LONGEST_WAIT)
        return self._given - self._changed < wait


@helper
def is_unchanged(track: Any, position: Array) -> bool:
    same = True
    for k in range(len(position)):
        same &= position[k] == track.positions[0, k]
    return same


@helper
def is_old(track: Any, now: float) -> bool:
    """As in `Repeats`, for obstacles that are reported each at its own pace."""
    return now - track.changed < min(_PATIENCE * track.repeated, _LONGEST_WAIT)


@compiled
def note(track: Any, position: Array, now: float) -> None:
    """Keep a detection that was used."""
    if not is_unchanged(track, position):
        repeated = track.reported - track.changed
        if repeated < _LONGEST_WAIT:
            track.repeated = max(repeated, _FADE * track.repeated * (track.hits > 1))
        track.changed = now
    for back in range(2, -1, -1):
        track.times[back] = track.times[back - 1] if back else now
        for k in range(len(position)):
            track.positions[back, k] = track.positions[back - 1, k] if back else position[k]
