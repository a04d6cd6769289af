"""A forecast, which has a point for each step, at the stages of a plan.

`samples` (N + 1,) are the steps at which the stages meet. Past the forecast's end, an obstacle
keeps its last velocity, and its spread grows as it last did.
"""

import math

import numpy as np

from ccmpc_gym.checks import Array
from ccmpc_gym.compiled import compiled, inlined
from ccmpc_gym.hooks import Hook, bound
from ccmpc_gym.obstacles.forecast import Forecast


class Retiming:
    """Forecasts at other steps than their own. It keeps the spread, which seldom changes."""

    def __init__(self) -> None:
        self._last: tuple[object, Forecast] | None = None

    def at(self, forecast: Forecast, steps: np.ndarray) -> Forecast:
        (means, _), fill = stager(forecast.means[None], steps)
        fill(0)
        key = forecast.key, steps.tobytes()
        if self._last is None or self._last[0] != key:
            covariances = staged_covariances(forecast.covariances, steps)
            shape = {"radii": forecast.semi_axes, "rotations": forecast.rotations}
            self._last = key, Forecast(means, covariances, **shape)
        return self._last[1].moved(means)


def staged_covariances(covariances: Array, samples: np.ndarray) -> Array:
    """(M, N + 1, d, d), from `covariances` (M, 2 or more, d, d)."""
    last = covariances.shape[1] - 1
    staged = covariances.take(samples, axis=1, mode="clip")
    if samples[-1] > last:
        before, end = np.sqrt(np.einsum("msii->sm", covariances[:, -2:]).clip(min=0))
        rate = np.divide(end - before, end, np.zeros_like(end), where=end > before)
        staged *= (1 + np.outer(rate, (samples - last).clip(min=0)))[..., None, None] ** 2
    return staged


def stager(means: Array, samples: np.ndarray) -> tuple[tuple[Array, Array], Hook]:
    """Buffers, and a hook that fills them from one robot's row of `means` (B, M, 2 or more, d).

    They are the centres (M, N + 1, d), and the metres (M, N) by which an obstacle leaves the
    straight line within each stage.
    """
    _, count, _, dim = means.shape
    centres, bends = np.zeros((count, len(samples), dim)), np.zeros((count, len(samples) - 1))
    return (centres, bends), bound(_sample, means, samples, centres, bends, numbers=1)


@inlined
def _at(path: Array, step: int, k: int) -> float:
    last = len(path) - 1
    if step <= last:
        return path[step, k]
    return path[last, k] + (step - last) * (path[last, k] - path[last - 1, k])


@compiled
def _sample(means: Array, samples: np.ndarray, centres: Array, bends: Array, robot: int) -> None:
    _, count, given, dim = means.shape
    as_given = samples[0] == 0 and samples[-1] == len(samples) - 1 < given
    for obstacle in range(count):
        path, staged = means[robot, obstacle], centres[obstacle]
        if as_given:
            for index in range(np.uint64(staged.size)):
                staged.flat[index] = path.flat[index]
            continue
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
            bends[obstacle, stage] = math.sqrt(worst)
