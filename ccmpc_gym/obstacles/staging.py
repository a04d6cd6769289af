"""Samples a forecast, which has a point for each step, at the stages of a plan.

Past the forecast's end, an obstacle keeps its last velocity, and its standard deviation goes on
growing at its last rate.
"""

import math

import numpy as np

from ccmpc_gym.checks import Array, Integers
from ccmpc_gym.compiled import compiled, helper
from ccmpc_gym.obstacles.forecast import Forecast, unchecked_forecast


def retimed(forecast: Forecast, steps: Integers) -> Forecast:
    """Return the forecast, of one robot or of a batch, with its points at these rising `steps`."""
    if forecast.means.ndim == 4:
        centres, _ = staged_means(forecast.means, steps)
    else:
        batch_of_one, _ = staged_means(forecast.means[None], steps)
        centres = batch_of_one[0]
    covariances = staged_covariances(forecast.covariances, steps)
    return unchecked_forecast(centres, forecast.semi_axes, covariances, forecast.rotations)


def staged_covariances(covariances: Array, samples: Integers) -> Array:
    """Return the covariances (..., N + 1, d, d) where the stages meet.

    Args:
        covariances: (..., 2 or more, d, d) one for each step, in m^2.
        samples: (N + 1,) the steps at which the stages meet.
    """
    last_step = covariances.shape[-3] - 1
    staged = covariances.take(samples, axis=-3, mode="clip")
    if samples[-1] > last_step:
        traces = np.einsum("...ii->...", covariances[..., -2:, :, :])
        sds = np.sqrt(traces.clip(min=0))
        previous_sd = sds[..., :1]
        last_sd = sds[..., 1:]
        growth = np.divide(
            last_sd - previous_sd, last_sd, np.zeros_like(last_sd), where=last_sd > previous_sd
        )
        steps_beyond = (samples - last_step).clip(min=0)
        staged *= (1 + growth * steps_beyond)[..., None, None] ** 2
    return staged


def staged_means(means: Array, samples: Integers) -> tuple[Array, Array]:
    """Return the obstacles' centres where the stages meet, and how their paths bend in between.

    Args:
        means: (B, M, 2 or more, d) the centres at each step, in metres.
        samples: (N + 1,) the steps at which the stages meet.

    Returns:
        The centres (B, M, N + 1, d), and the metres (B, M, N) by which each obstacle leaves the
        straight line within each stage.
    """
    robots, count, _, dim = means.shape
    centres = np.empty((robots, count, len(samples), dim))
    bends = np.empty((robots, count, len(samples) - 1))
    _sample(np.array(means, np.float64, order="C"), samples, centres, bends)
    return centres, bends


@helper
def _coordinate_at(path: Array, step: int, k: int) -> float:
    last = len(path) - 1
    if step <= last:
        return path[step, k]
    return path[last, k] + (step - last) * (path[last, k] - path[last - 1, k])


@compiled
def _sample(means: Array, samples: Integers, centres: Array, bends: Array) -> None:
    """Fill the `centres` and `bends` that `staged_means` returns."""
    robots, count, points, dim = means.shape
    for robot in range(robots):
        for obstacle in range(count):
            path = means[robot, obstacle]
            staged = centres[robot, obstacle]
            for stage in range(len(samples)):
                for k in range(dim):
                    staged[stage, k] = _coordinate_at(path, samples[stage], k)
            for stage in range(len(samples) - 1):
                start, end = samples[stage], samples[stage + 1]
                worst = 0.0
                for step in range(start + 1, min(end, points)):
                    share = (step - start) / (end - start)
                    squared = 0.0
                    for k in range(dim):
                        line = staged[stage, k] + share * (staged[stage + 1, k] - staged[stage, k])
                        squared += (path[step, k] - line) ** 2
                    worst = max(worst, squared)
                bends[robot, obstacle, stage] = math.sqrt(worst)
