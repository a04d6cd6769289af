"""Tells an environment what to draw of the filter, if it has the optional methods for that."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from ccmpc_gym.checks import Integers
from ccmpc_gym.constraints.walls.condition import Walls
from ccmpc_gym.envs.picture import Overlay
from ccmpc_gym.filtering.conditions import ConditionSets
from ccmpc_gym.filtering.core import FilterCore, Situation
from ccmpc_gym.filtering.explanation import Cause
from ccmpc_gym.obstacles.batches import forecast_of
from ccmpc_gym.planning.status import PASSED, STATUSES
from ccmpc_gym.wrappers.description import Description
from ccmpc_gym.wrappers.spaces import ActionBatch, ActionMap


def show_walls(descriptions: list[Description], conditions: ConditionSets) -> None:
    """Give each environment that has `show_walls` the walls among the filter's `conditions`."""
    for robot, description in enumerate(descriptions):
        if (layer := description.owner("show_walls")) is not None:
            layer.show_walls(_walls_among(conditions.of_robot(robot)))


class Overlays:
    """Gives each environment that has `show_filter` an `Overlay` of the filter's last step.

    Args:
        core: the filter of the B robots.
        action_map: converts between their actions and their inputs.
        descriptions: the environments, in the order of the robots.
    """

    def __init__(
        self, core: FilterCore, action_map: ActionMap, descriptions: list[Description]
    ) -> None:
        self._core = core
        self._action_map = action_map
        self._layers = {
            robot: layer
            for robot, description in enumerate(descriptions)
            if (layer := description.owner("show_filter")) is not None
        }

    def show(self, situation: Situation, proposed: ActionBatch, status: Integers) -> None:
        """Hand the step that was just decided to those environments that are rendering.

        Args:
            situation: what was sensed for the step.
            proposed: the actions that the filter judged.
            status: (B,) the statuses that it reported.
        """
        explainers = None
        for robot, layer in self._layers.items():
            if layer.render_mode is None:
                continue
            explainers = explainers or self._core.explainers()
            cause = Cause() if status[robot] == PASSED else explainers[robot].cause()
            layer.show_filter(self._overlay(robot, situation, proposed, status[robot], cause))

    def _overlay(
        self, robot: int, situation: Situation, proposed: ActionBatch, status: int, cause: Cause
    ) -> Overlay:
        forecast = forecast_of(situation.forecasts, robot)
        if forecast is None:
            centres = margins = np.empty((0, self._core.dynamics.dim))
        else:
            centres = forecast.means[:, 1].copy()
            margins = self._core.level_of(robot).builder.ellipsoids(forecast).margins()
        action = self._action_map.as_vectors(proposed)[robot].copy()
        states = self._core.outcome.plans.states[robot].copy()
        walls = _walls_among(situation.conditions.of_robot(robot))
        return Overlay(
            STATUSES[status], action, states, centres, margins, walls, cause.name, cause.place
        )


def _walls_among(constraints: Iterable[Any]) -> tuple[Walls, ...]:
    return tuple(constraint for constraint in constraints if isinstance(constraint, Walls))
