"""The forecasts of a batch of robots: one `Forecast` for all, or a list with one for each."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ccmpc_gym.batch import Subset
from ccmpc_gym.obstacles.forecast import Forecast, unchecked_forecast

Forecasts = Forecast | Sequence[Forecast | None] | None


class Obstacles(NamedTuple):
    forecast: Forecast  # with means (B, M, points, d)
    counts: np.ndarray  # (B,) of each robot's obstacles; the rest is filler


def checked_forecast(given: Any) -> Forecast | None:
    """For one robot."""
    if not (given is None or isinstance(given, Forecast)):
        raise ValueError(
            f"the obstacles must be a Forecast, or None for no moving obstacles; got "
            f"{type(given).__name__}"
        )
    if given is not None and given.means.ndim != 3:
        raise ValueError(
            f"one robot's forecast must have means of shape (obstacles, points, dimensions), got "
            f"{given.means.shape}"
        )
    return given


def checked_forecasts(given: Any, count: int) -> Forecasts:
    if isinstance(given, Sequence):
        given = [checked_forecast(one) for one in given]
        robots = len(given)
    elif isinstance(given, Forecast) and given.means.ndim == 4:
        robots = len(given.means)
        if given.semi_axes.shape[:-2] not in ((), (robots,)):
            raise ValueError(f"the forecast's means must keep their {len(given.semi_axes)} robots")
    else:
        return checked_forecast(given)
    if robots != count:
        raise ValueError(f"the filter has {count} robots, but the forecasts are for {robots}")
    return given


def each_of(forecasts: Forecasts) -> list[Forecast]:
    listed = [forecasts] if forecasts is None or isinstance(forecasts, Forecast) else forecasts
    return [one for one in listed if one is not None]


def points_of(forecast: Forecast | None) -> int:
    """How many points each obstacle's path has; 0 if there are no obstacles."""
    return forecast.means.shape[-2] if forecast is not None and forecast.means.size else 0


def obstacles_of(forecasts: Forecasts, robots: Subset) -> Obstacles | None:
    """Of `robots`, whose forecasts have equally many points. None if they have no obstacles."""
    if isinstance(forecasts, Forecast):
        return _rows_of(forecasts, robots) if points_of(forecasts) else None
    if forecasts is None or not points_of(forecasts[robots.indices[0]]):
        return None
    return _stacked([own for row in robots.indices.tolist() if (own := forecasts[row])])


def _rows_of(forecast: Forecast, robots: Subset) -> Obstacles:
    means, count = forecast.means, len(robots.indices)
    means = robots.of(means) if means.ndim == 4 else means[None].repeat(count, axis=0)
    counts = np.array([means.shape[1]] * count)
    if forecast.semi_axes.ndim == 2:
        return Obstacles(forecast.moved(means), counts)
    return Obstacles(unchecked_forecast(means, *robots.take(*forecast.batched_constants())), counts)


def _stacked(forecasts: list[Forecast]) -> Obstacles:
    first, counts = forecasts[0], np.array([len(one.means) for one in forecasts])
    if all(one.key == first.key for one in forecasts):
        return Obstacles(first.moved(np.array([one.means for one in forecasts])), counts)
    # Each is padded with copies of its last obstacle.
    slots = np.minimum(np.arange(counts.max()), counts[:, None] - 1)
    slots += (counts.cumsum() - counts)[:, None]
    parts = [(one.means, one.semi_axes, one.covariances, one.rotations) for one in forecasts]
    padded = [np.concatenate(part)[slots] for part in zip(*parts, strict=True)]
    return Obstacles(unchecked_forecast(*padded), counts)
