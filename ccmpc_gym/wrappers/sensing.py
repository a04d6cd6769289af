"""Reading the robots and their surroundings before a step."""

import copy
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from ccmpc_gym import checks
from ccmpc_gym.checks import Array
from ccmpc_gym.filtering.surroundings import Added, checked_conditions, checked_for_each, joined
from ccmpc_gym.obstacles.batches import Forecasts, checked_forecast, checked_forecasts
from ccmpc_gym.obstacles.forecast import Forecast
from ccmpc_gym.obstacles.staging import retimed
from ccmpc_gym.wrappers.description import Description
from ccmpc_gym.wrappers.layers import owner_of
from ccmpc_gym.wrappers.receipts import Receipts


class Reading(NamedTuple):
    states: Array  # (B, n)
    forecasts: Forecasts
    added: Added


class Sensors:
    """For the `count` robots of a wrapper, with a description of each environment beneath it."""

    def __init__(
        self, descriptions: list[Description], receipts: list[Receipts], count: int
    ) -> None:
        self.descriptions, self._count = descriptions, count
        first = descriptions[0]
        self._batched = _is_batch(first.layers[0]) and not isinstance(first.sensing, gym.Env)
        pairs = list(zip(descriptions, receipts, strict=True))
        self.each = (
            [Sensor(*pairs[0], count)] if self._batched else [Sensor(*one, None) for one in pairs]
        )
        self._constrained = [one.constrained() for one in descriptions]

    def reset(self, robots: list[int]) -> None:
        """After the environment's reset, which may have given it new constraints."""
        for row in robots if len(self.descriptions) > 1 else [0]:
            self.descriptions[row].require_same_robot()
            self._constrained[row] = self.descriptions[row].constrained()
        if self._batched:
            self.each[0].reset(robots)
        for robot in () if self._batched else robots:
            self.each[robot].reset([0])

    def move_on(self) -> None:
        """The step that was last read is over."""
        for sensor in self.each:
            sensor.move_on()

    def read(self, horizon: int, keep: bool, idle: np.ndarray) -> Reading:
        """With `keep`, the step gets this same reading, as `sense` may draw noise.

        A sub-environment that is `idle` is not asked, and gets another's reading.
        """
        if len(self.each) == 1:
            reading = self.each[0].read(horizon, keep)
        else:
            rows = np.flatnonzero(~idle).tolist() or [0]
            read = {row: self.each[row].read(horizon, keep) for row in rows}
            each = (read.get(row) or read[rows[0]] for row in range(self._count))
            states, forecasts, added = zip(*each, strict=True)
            reading = Reading(
                np.concatenate(states), list(forecasts), list(added) if any(added) else ()
            )
        own = self.constraints()
        return reading._replace(added=joined(own, reading.added)) if own else reading

    def constraints(self) -> Added:
        """The environment's own, as they now are."""
        first = self._constrained[0]
        if _is_batch(first):
            return checked_for_each(first.constraints, self._count)
        each = [
            () if one is None else checked_conditions(one.constraints) for one in self._constrained
        ]
        return each if len(each) > 1 and any(each) else each[0]

    def own_masks(self) -> list[Any]:
        """What the environment's own `action_masks()` give, if it has that."""
        owners = [owner_of(one.layers, "action_masks") for one in self.descriptions]
        owners = owners[:1] if _is_batch(owners[0]) else owners
        return [] if any(one is None for one in owners) else [one.action_masks() for one in owners]


def _is_batch(layer: Any) -> bool:
    return isinstance(layer, gym.vector.VectorEnv)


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

    def reset(self, robots: list[int]) -> None:
        for robot in robots if self.forecasters else ():
            self.forecasters[robot].reset()
        self._fed.difference_update(robots)
        self._kept = None

    def move_on(self) -> None:
        self._kept = None
        self._fed.clear()

    def read(self, horizon: int, keep: bool) -> Reading:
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
        forecasts = self._forecasts(sensed[1], horizon)
        if skip > 1:
            forecasts = _every(forecasts, skip * np.arange(horizon + 1))
        reading = Reading(states, forecasts, added)
        self._kept = reading if keep else None
        return reading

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
