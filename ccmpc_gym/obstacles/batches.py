"""The forecasts of a batch of robots: one `Forecast` for all, or a list with one for each."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ccmpc_gym.batch import Subset
from ccmpc_gym.checks import Integers
from ccmpc_gym.obstacles.forecast import Forecast, unchecked_forecast, unchecked_move

Forecasts = Forecast | Sequence[Forecast | None] | None


class Obstacles(NamedTuple):
    """Holds the obstacles of B robots, up to M for each."""

    forecast: Forecast  # with means (B, M, points, d)
    counts: Integers  # (B,) of each robot's obstacles; the rest is filler


def checked_forecast(given: Any) -> Forecast | None:
    """Return a user's forecast for one robot, or raise `ValueError` if it is none such."""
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
    """Return a user's forecasts for `count` robots, or raise `ValueError` if they do not fit."""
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
    """Return each `Forecast` among the `forecasts`."""
    listed = [forecasts] if forecasts is None or isinstance(forecasts, Forecast) else forecasts
    return [forecast for forecast in listed if forecast is not None]


def points_of(forecast: Forecast | None) -> int:
    """Return how many points each obstacle's path has, or 0 if there are no obstacles."""
    return forecast.means.shape[-2] if forecast is not None and forecast.means.size else 0


def points_of_each(forecasts: Forecasts, count: int) -> list[int]:
    """Return `points_of` the forecast of each of `count` robots."""
    if forecasts is None or isinstance(forecasts, Forecast):
        return [points_of(forecasts)] * count
    return [points_of(forecast) for forecast in forecasts]


def forecast_of(forecasts: Forecasts, robot: int) -> Forecast | None:
    """Return the forecast that holds one robot's obstacles."""
    return forecasts[robot] if isinstance(forecasts, Sequence) else forecasts


def forecasts_of(forecasts: Forecasts, robots: Subset) -> Forecasts:
    """Return the forecasts of some robots, as those of a batch of their own."""
    if isinstance(forecasts, Sequence):
        return [forecasts[index] for index in robots.indices]
    if forecasts is None or forecasts.means.ndim == 3:
        return forecasts
    obstacles = obstacles_of(forecasts, robots)
    return obstacles and obstacles.forecast


def obstacles_of(forecasts: Forecasts, robots: Subset) -> Obstacles | None:
    """Return the obstacles of `robots`, whose forecasts have equally many points, if any."""
    if isinstance(forecasts, Forecast):
        return _part_of(forecasts, robots) if points_of(forecasts) else None
    if forecasts is None or not points_of(forecasts[robots.indices[0]]):
        return None
    return _stacked(each_of([forecasts[index] for index in robots.indices.tolist()]))


def _part_of(forecast: Forecast, robots: Subset) -> Obstacles:
    means = forecast.means
    count = len(robots.indices)
    means = robots.of(means) if means.ndim == 4 else means[None].repeat(count, axis=0)
    counts = np.array([means.shape[1]] * count)
    if forecast.semi_axes.ndim == 2:
        return Obstacles(unchecked_move(forecast, means), counts)
    return Obstacles(unchecked_forecast(means, *robots.take(*forecast.batched_constants())), counts)


def _stacked(forecasts: list[Forecast]) -> Obstacles:
    first = forecasts[0]
    counts = np.array([len(one.means) for one in forecasts])
    if all(one.key == first.key for one in forecasts):
        return Obstacles(unchecked_move(first, np.array([one.means for one in forecasts])), counts)
    # Each is padded with copies of its last obstacle.
    slots = np.minimum(np.arange(counts.max()), counts[:, None] - 1)
    slots += (counts.cumsum() - counts)[:, None]
    parts = [(one.means, one.semi_axes, one.covariances, one.rotations) for one in forecasts]
    padded = [np.concatenate(part)[slots] for part in zip(*parts, strict=True)]
    return Obstacles(unchecked_forecast(*padded), counts)
