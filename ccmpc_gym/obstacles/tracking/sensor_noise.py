"""Estimates the sensor's noise from the jitter of the detections."""

from functools import cache

import numpy as np
from scipy.special import gammaincinv

from ccmpc_gym.checks import Array
from ccmpc_gym.compiled import compiled, helper
from ccmpc_gym.obstacles.tracking.track import Track

MIN_SD = 1 / 300  # of an obstacle's size; no sensor is taken to be better
_SCENE_SAMPLES = 400  # how many samples the estimate for the whole scene rests on
_TRACK_SAMPLES = 20  # the same for one track


class SensorNoise:
    """Estimates a detection's variance from the median of all tracks' recent `jitter`.

    Attributes:
        variance: the estimate on each axis, in m^2, or None before the first sample.
    """

    def __init__(self) -> None:
        self._samples = np.empty(0)  # newest first
        self.variance: float | None = None

    def add(self, samples: Array, dim: int, size: float) -> None:
        """Update the estimate with one frame's samples.

        Args:
            samples: (K,) results of `jitter`. K may be 0.
            dim: the number of dimensions.
            size: the smallest semi-axis of any track, in metres.
        """
        if len(samples):
            self._samples = np.concatenate([samples, self._samples[:_SCENE_SAMPLES]])
            middle = len(self._samples) // 2
            median = np.partition(self._samples, middle)[middle]
            self.variance = max(float(median / _median_of_unit_noise(dim)), (MIN_SD * size) ** 2)


@cache
def _median_of_unit_noise(dim: int) -> float:
    """Return the median of a chi-square variable, divided by its `dim` degrees of freedom."""
    return 2 * gammaincinv(dim / 2, 0.5) / dim


@compiled
def jitter(track: Track, position: Array, now: float) -> float:
    """Return one sample of the sensor's variance, in m^2, from a new detection at `position` (d,).

    It is the third divided difference of that and the track's last three hits, squared and scaled.
    A steady acceleration cancels in it, and noise does not.
    """
    a = track.hit_times[0]
    b = track.hit_times[1]
    c = track.hit_times[2]
    weights = (
        1 / ((a - now) * (a - b) * (a - c)),
        1 / ((b - now) * (b - a) * (b - c)),
        1 / ((c - now) * (c - a) * (c - b)),
    )
    # The four weights sum to zero, which gives that of the new detection.
    squared_weights = (weights[0] + weights[1] + weights[2]) ** 2
    for hit in range(3):
        squared_weights += weights[hit] ** 2
    total = 0.0
    for k in range(len(position)):
        difference = 0.0
        for hit in range(3):
            difference += weights[hit] * (track.hit_positions[hit, k] - position[k])
        total += difference**2
    return total / squared_weights / len(position)


@helper
def next_jitter_var(variance: float, sample: float) -> float:
    """Return one track's own estimate of the sensor's `variance`, moved toward a new `sample`.

    A track needs its own, since a far or faint obstacle is noisier than the rest. One wild sample
    counts for little.
    """
    return variance + (min(sample, 5 * variance) - variance) / _TRACK_SAMPLES
