"""Reading the robots and their surroundings before a step."""

import copy
from typing import Any, NamedTuple

import numpy as np

from ccmpc_gym import checks
from ccmpc_gym.checks import Array
from ccmpc_gym.filtering.surroundings import Added, checked_conditions, checked_for_each, joined
from ccmpc_gym.obstacles.batches import Forecasts, checked_forecast, checked_forecasts
from ccmpc_gym.obstacles.forecast import Forecast
from ccmpc_gym.obstacles.staging import retimed
from ccmpc_gym.wrappers.beneath import Receipts
from ccmpc_gym.wrappers.description import Description


class Reading(NamedTuple):
    states: Array  # (B, n)
    forecasts: Forecasts
    added: Added


class Sensor:
    """One `sense`, for one robot or for a batch of `count`."""

    def __init__(self, description: Description, receipts: Receipts, count: int | None) -> None:
        self.description, self._receipts, self._count = description, receipts, count
        # Copies, as one forecaster may be handed to many environments.
        forecaster = description.forecaster
        robots = 0 if forecaster is None else count or 1
        self.forecasters = [copy.deepcopy(forecaster) for _ in range(robots)]
        self._fed: set[int] = set()  # the forecasters that have had this step's frame
        self._kept: Reading | None = None
        self._constrained: Any = None  # the layer whose `constraints` count

    def reset(self, robots: list[int]) -> None:
        """After the environment's reset, which may have given it new constraints."""
        for robot in robots if self.forecasters else ():
            self.forecasters[robot].reset()
        self._fed.difference_update(robots)
        self._kept = None
        self._constrained = self.description.constrained()
        self._receipts.reset()
        self.description.require_same_robot()

    def move_on(self) -> None:
        """The step that was last read is over."""
        self._kept = None
        self._fed.clear()

    def read(self, horizon: int, keep: bool) -> Reading:
        """With `keep`, the step gets this same reading, as `sense` may draw noise."""
        if self._kept is not None:
            return self._kept
        skip = 1 if self.forecasters else self._receipts.skip
        sensed = self.description.sense(horizon * skip)
        if not isinstance(sensed, tuple | list) or len(sensed) not in (2, 3):
            raise ValueError(
                f"sense must return (state, obstacles) or (state, obstacles, constraints), "
                f"got {sensed!r:.80}"
            )
        size, count = self.description.dynamics.state_dim, self._count
        if count is None:
            states = checks.finite("the state from sense", sensed[0], (size,))[None]
        else:
            states = checks.finite("the states from sense", sensed[0], (count, size))
        added = self._checked(sensed[2]) if len(sensed) == 3 else ()
        if self._constrained is not None:
            added = joined(self._checked(self._constrained.constraints), added)
        forecasts = self._forecasts(sensed[1], horizon)
        if skip > 1:
            forecasts = _every(forecasts, skip * np.arange(horizon + 1))
        reading = Reading(states, forecasts, added)
        self._kept = reading if keep else None
        return reading

    def constraints(self) -> Added:
        """The environment's own, as they now are."""
        return self._checked(getattr(self.description.constrained(), "constraints", None))

    def _checked(self, given: Any) -> Added:
        count = self._count
        return checked_conditions(given) if count is None else checked_for_each(given, count)

    def _forecasts(self, obstacles: Any, horizon: int) -> Forecasts:
        count, given = self._count, self.description.given
        if self.forecasters and isinstance(obstacles, Forecast):
            if given.sense is None or given.forecaster is not None:
                raise ValueError(
                    "a forecaster needs a sense that returns detected positions, not a Forecast"
                )
        elif self.forecasters:
            each = self._tracked([obstacles] if count is None else obstacles, horizon)
            return each[0] if count is None else each
        return checked_forecast(obstacles) if count is None else checked_forecasts(obstacles, count)

    def _tracked(self, frames: Any, horizon: int) -> list[Forecast | None]:
        count, dim = len(self.forecasters), self.description.dynamics.dim
        frames = [None] * count if frames is None else frames
        if not isinstance(frames, list | tuple | np.ndarray) or len(frames) != count:
            raise ValueError(
                f"with a forecaster, sense must return the detections of each of the {count} "
                f"robots, got {frames!r:.80}"
            )
        for robot, forecaster in enumerate(self.forecasters):
            if robot not in self._fed:  # a step that was refused may be tried again
                forecaster.update(frames[robot])
                self._fed.add(robot)
        return [forecaster.forecast(horizon, dim) for forecaster in self.forecasters]


def _every(forecasts: Forecasts, steps: np.ndarray) -> Forecasts:
    if forecasts is None or isinstance(forecasts, Forecast):
        return forecasts and retimed(forecasts, steps)
    return [one and retimed(one, steps) for one in forecasts]


def read_each(sensors: list[Sensor], horizon: int, keep: bool, idle: np.ndarray) -> Reading:
    """From a sensor for each robot. One that is `idle` is not asked, and gets another's reading."""
    rows = np.flatnonzero(~idle).tolist() or [0]
    read = {row: sensors[row].read(horizon, keep) for row in rows}
    each = (read.get(row) or read[rows[0]] for row in range(len(sensors)))
    states, forecasts, added = zip(*each, strict=True)
    return Reading(np.concatenate(states), list(forecasts), list(added) if any(added) else ())
