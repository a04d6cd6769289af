"""Reads the robots and their surroundings before a step."""

import copy
from typing import Any

import gymnasium as gym
import numpy as np

from ccmpc_gym import checks
from ccmpc_gym.checks import Integers, Mask
from ccmpc_gym.filtering.conditions import (
    NO_CONDITIONS,
    ConditionSets,
    checked_for_all,
    checked_for_each,
    stacked_sets,
)
from ccmpc_gym.filtering.core import Situation
from ccmpc_gym.obstacles.batches import Forecasts, checked_forecast, checked_forecasts
from ccmpc_gym.obstacles.forecast import Forecast
from ccmpc_gym.obstacles.staging import retimed
from ccmpc_gym.wrappers.delivery import DeliveryCheck
from ccmpc_gym.wrappers.description import Description
from ccmpc_gym.wrappers.layers import owner_of


class Sensors:
    """Reads all the robots of a wrapper, through one `sense` for the batch or one for each robot.

    Args:
        descriptions: one for each sub-environment of a `SyncVectorEnv`, and otherwise just one.
        deliveries: the check for each of those, which knows its frame skip.
        count: the number of robots, B.
    """

    def __init__(
        self, descriptions: list[Description], deliveries: list[DeliveryCheck], count: int
    ) -> None:
        self.descriptions = descriptions
        self._count = count
        self._constraints_owners = [env.constraints_owner() for env in descriptions]

        first = descriptions[0]
        self._batched = _is_vector(first.layers[0]) and not isinstance(first.sensing_layer, gym.Env)
        if self._batched:
            self._sensors = [_Sensor(first, deliveries[0], count, batched=True)]
        else:
            self._sensors = [
                _Sensor(description, delivery, count=1, batched=False)
                for description, delivery in zip(descriptions, deliveries, strict=True)
            ]

    @property
    def first_forecaster(self) -> Any:
        """The first robot's own copy of the forecaster, or None if there is no forecaster."""
        forecasters = self._sensors[0].forecasters
        return forecasters[0] if forecasters else None

    def reset(self, robots: list[int]) -> None:
        """Start new episodes for the robots with these indices.

        Call it after the environment's reset, which may have given it new constraints.
        """
        environments = robots if len(self.descriptions) > 1 else [0]
        for index in environments:
            self.descriptions[index].require_unchanged_dynamics()
            self._constraints_owners[index] = self.descriptions[index].constraints_owner()
        if self._batched:
            self._sensors[0].reset(robots)
        else:
            for robot in robots:
                self._sensors[robot].reset([0])

    def end_step(self) -> None:
        """Note that the step that was last read is over, so that the next reading is new."""
        for sensor in self._sensors:
            sensor.end_step()

    def read(self, horizon: int, keep: bool, paused: Mask) -> Situation:
        """Return the robots' states, forecasts and constraints for this step.

        Args:
            horizon: how many of the filter's steps the forecasts must cover.
            keep: whether later calls in this step must get the same reading, since `sense` may
                draw noise.
            paused: (B,) the robots whose episodes have ended. Such a sub-environment is not
                asked, and gets the reading of another.
        """
        if len(self._sensors) == 1:
            reading = self._sensors[0].read(horizon, keep)
        else:
            reading = self._read_each(horizon, keep, paused)
        conditions = self.env_constraints() + reading.conditions
        if conditions is reading.conditions:
            return reading
        return Situation(reading.states, reading.forecasts, conditions, in_episode=True)

    def env_constraints(self) -> ConditionSets:
        """Return the environment's own `constraints`, as they now are."""
        first = self._constraints_owners[0]
        if _is_vector(first):
            return checked_for_each(first.constraints, self._count)
        by_robot = [
            NO_CONDITIONS if owner is None else checked_for_all(owner.constraints)
            for owner in self._constraints_owners
        ]
        return by_robot[0] if len(by_robot) == 1 else stacked_sets(by_robot)

    def env_masks(self) -> list[Any]:
        """Return the result of each environment's own `action_masks()`, or [] if one has none."""
        owners = [owner_of(env.layers, "action_masks") for env in self.descriptions]
        if _is_vector(owners[0]):
            return [owners[0].action_masks()]
        if any(owner is None for owner in owners):
            return []
        return [owner.action_masks() for owner in owners]

    def _read_each(self, horizon: int, keep: bool, paused: Mask) -> Situation:
        active = np.flatnonzero(~paused).tolist() or [0]
        by_robot = {robot: self._sensors[robot].read(horizon, keep) for robot in active}
        stand_in = by_robot[active[0]]
        readings = [by_robot.get(robot, stand_in) for robot in range(self._count)]
        return Situation(
            states=np.concatenate([reading.states for reading in readings]),
            forecasts=[reading.forecasts for reading in readings],  # type: ignore[misc]
            conditions=stacked_sets([reading.conditions for reading in readings]),
            in_episode=True,
        )


class _Sensor:
    """Calls one `sense` function, checks its result, and runs the forecasters on it.

    Args:
        description: the environment that has the function.
        delivery: the check that knows its frame skip.
        count: the number of robots that the function reads.
        batched: whether its results have an entry for each robot, even if there is only one.
    """

    def __init__(
        self, description: Description, delivery: DeliveryCheck, count: int, batched: bool
    ) -> None:
        self._description = description
        self._delivery = delivery
        self._count = count
        self._batched = batched
        self.forecasters = []
        if description.forecaster is not None:
            # Each robot gets a copy, as one forecaster may be handed to many environments.
            self.forecasters = [copy.deepcopy(description.forecaster) for _ in range(count)]
        self._updated: set[int] = set()  # the robots whose forecasters have had this step's frame
        self._kept_reading: Situation | None = None

    def reset(self, robots: list[int]) -> None:
        if self.forecasters:
            for robot in robots:
                self.forecasters[robot].reset()
                self._updated.discard(robot)
        self._kept_reading = None

    def end_step(self) -> None:
        self._kept_reading = None
        self._updated.clear()

    def read(self, horizon: int, keep: bool) -> Situation:
        if self._kept_reading is not None:
            return self._kept_reading
        # The environment forecasts in its own steps, and a forecaster in the filter's.
        frame_skip = 1 if self.forecasters else self._delivery.frame_skip
        sensed = self._description.sense(horizon * frame_skip)
        if not isinstance(sensed, tuple | list) or len(sensed) not in (2, 3):
            raise ValueError(
                f"sense must return (state, obstacles) or (state, obstacles, constraints), "
                f"got {sensed!r:.80}"
            )
        state = sensed[0]
        obstacles = sensed[1]

        state_dim = self._description.dynamics.state_dim
        if self._batched:
            states = checks.finite("the states from sense", state, (self._count, state_dim))
        else:
            states = checks.finite("the state from sense", state, (state_dim,))[None]
        conditions = self._checked_constraints(sensed[2]) if len(sensed) == 3 else NO_CONDITIONS
        forecasts = self._forecasts(obstacles, horizon)
        if frame_skip > 1:
            forecasts = _at_steps(forecasts, frame_skip * np.arange(horizon + 1))
        reading = Situation(states, forecasts, conditions, in_episode=True)
        if keep:
            self._kept_reading = reading
        return reading

    def _checked_constraints(self, constraints: Any) -> ConditionSets:
        if self._batched:
            return checked_for_each(constraints, self._count)
        return checked_for_all(constraints)

    def _forecasts(self, obstacles: Any, horizon: int) -> Forecasts:
        if self.forecasters:
            if not isinstance(obstacles, Forecast):
                if self._batched:
                    return self._run_forecasters(obstacles, horizon)
                return self._run_forecasters([obstacles], horizon)[0]
            # The user's own `sense` may bypass a forecaster that is only the environment's.
            arguments = self._description.arguments
            if arguments.sense is None or arguments.forecaster is not None:
                raise ValueError(
                    "a forecaster needs a sense that returns detected positions, not a Forecast"
                )
        if self._batched:
            return checked_forecasts(obstacles, self._count)
        return checked_forecast(obstacles)

    def _run_forecasters(self, frames: Any, horizon: int) -> list[Forecast | None]:
        """Give each robot's forecaster its frame of detections, and return their forecasts."""
        if frames is None:
            frames = [None] * self._count
        if not isinstance(frames, list | tuple | np.ndarray) or len(frames) != self._count:
            raise ValueError(
                f"with a forecaster, sense must return the detections of each of the "
                f"{self._count} robots, got {frames!r:.80}"
            )
        for robot, forecaster in enumerate(self.forecasters):
            if robot not in self._updated:  # a step that was refused may be tried again
                forecaster.update(frames[robot])
                self._updated.add(robot)
        dim = self._description.dynamics.dim
        return [forecaster.forecast(horizon, dim) for forecaster in self.forecasters]


def _is_vector(layer: Any) -> bool:
    return isinstance(layer, gym.vector.VectorEnv)


def _at_steps(forecasts: Forecasts, steps: Integers) -> Forecasts:
    """Return the forecasts with only the stages at these `steps`."""
    if forecasts is None:
        return None
    if isinstance(forecasts, Forecast):
        return retimed(forecasts, steps)
    return [None if forecast is None else retimed(forecast, steps) for forecast in forecasts]
