"""A forecast, which has a point for each step, at the stages of a plan.

`samples` (N + 1,) are the steps at which the stages meet. Past the forecast's end, an obstacle
keeps its last velocity, and its spread grows as it last did.
"""

import math

import numpy as np

from ccmpc_gym.checks import Array
from ccmpc_gym.compiled import compiled, helper
from ccmpc_gym.obstacles.forecast import Forecast, unchecked_forecast


def retimed(forecast: Forecast, steps: np.ndarray) -> Forecast:
    """The forecast, or a batch of them, at other `steps` than its own."""
    means = forecast.means
    centres, _ = staged_means(means if means.ndim == 4 else means[None], steps)
    covariances = staged_covariances(forecast.covariances, steps)
    centres = centres if means.ndim == 4 else centres[0]
    return unchecked_forecast(centres, forecast.semi_axes, covariances, forecast.rotations)


def staged_covariances(covariances: Array, samples: np.ndarray) -> Array:
    """(..., N + 1, d, d), from `covariances` (..., 2 or more, d, d)."""
    last = covariances.shape[-3] - 1
    staged = covariances.take(samples, axis=-3, mode="clip")
    if samples[-1] > last:
        sd = np.sqrt(np.einsum("...ii->...", covariances[..., -2:, :, :]).clip(min=0))
        before, end = sd[..., :1], sd[..., 1:]
        rate = np.divide(end - before, end, np.zeros_like(end), where=end > before)
        staged *= (1 + rate * (samples - last).clip(min=0))[..., None, None] ** 2
    return staged


def staged_means(means: Array, samples: np.ndarray) -> tuple[Array, Array]:
    """From `means` (B, M, 2 or more, d): the centres (B, M, N + 1, d), and the metres (B, M, N) by
    which an obstacle leaves the straight line within each stage."""
    robots, count, _, dim = means.shape
    centres = np.empty((robots, count, len(samples), dim))
    bends = np.empty((robots, count, len(samples) - 1))
    _sample(np.array(means, np.float64, order="C"), samples, centres, bends)
    return centres, bends


@helper
def _at(path: Array, step: int, k: int) -> float:
    last = len(path) - 1
    if step <= last:
        return path[step, k]
    return path[last, k] + (step - last) * (path[last, k] - path[last - 1, k])


@compiled
def _sample(means: Array, samples: np.ndarray, centres: Array, bends: Array) -> None:
    robots, count, given, dim = means.shape
    for robot in range(robots):
        for obstacle in range(count):
            path, staged = means[robot, obstacle], centres[robot, obstacle]
            for stage in range(len(samples)):
                for k in range(dim):
                    staged[stage, k] = _at(path, samples[stage], k)
            for stage in range(len(samples) - 1):
                start, end, worst = samples[stage], samples[stage + 1], 0.0
                for step in range(start + 1, min(end, given)):
                    share, squared = (step - start) / (end - start), 0.0
                    for k in range(dim):
                        line = staged[stage, k] + share * (staged[stage + 1, k] - staged[stage, k])
                        squared += (path[step, k] - line) ** 2
                    worst = max(worst, squared)
                bends[robot, obstacle, stage] = math.sqrt(worst)
