"""The base class of `SafetyFilter` and `VectorSafetyFilter`."""

from collections.abc import Callable
from typing import Any, TypeVar

import gymnasium as gym
from gymnasium.vector import VectorEnv

from ccmpc_gym.checks import Mask
from ccmpc_gym.filtering.explanation import Explanation, of_a_batch
from ccmpc_gym.filtering.filter import BatchFilter, PredictiveFilter
from ccmpc_gym.fixed import FixedSettings, fix, fixed_names
from ccmpc_gym.planning.settings import Settings
from ccmpc_gym.wrappers.action_filter import ActionFilter
from ccmpc_gym.wrappers.beneath import refuse_wrappers
from ccmpc_gym.wrappers.delivery import DeliveryCheck
from ccmpc_gym.wrappers.description import Arguments, Description
from ccmpc_gym.wrappers.overlays import show_walls
from ccmpc_gym.wrappers.sensing import Sensors
from ccmpc_gym.wrappers.spaces import TableActions, action_map_for, table_of

Filter = TypeVar("Filter", PredictiveFilter, BatchFilter)


class FilterWrapper(FixedSettings):
    """Builds the parts that both wrappers have, and gives them the methods that they share."""

    settings: Settings
    enforce: bool
    _filter: ActionFilter
    _deliveries: list[DeliveryCheck]  # one for each environment that is described

    def _attach_filter(
        self,
        make_filter: Callable[..., Filter],
        stacks: list[list[Any]],
        space: gym.Space,
        arguments: Arguments,
        enforce: bool,
        explain: bool,
    ) -> Filter:
        """Check the environment, connect a new filter to it, and return that filter.

        Args:
            make_filter: builds the filter from the keywords `dynamics`, `constraints` and
                `actions`.
            stacks: the layers from beneath this wrapper down to the environment. There is one list
                for each sub-environment of a `SyncVectorEnv`, and otherwise just one.
            space: the environment's action space for one robot.
            arguments: the wrapper's arguments that can also be the environment's attributes.
            enforce: false if the filter only advises.
            explain: whether each step's `info` gets the fields of an `Explanation`.
        """
        descriptions = [Description(layers, space, arguments) for layers in stacks]
        for description in descriptions:
            refuse_wrappers(description)
        first = descriptions[0]
        action_map = action_map_for(space, first)
        for description in descriptions[1:]:
            description.require_same_robot_as(first)

        safety = make_filter(
            dynamics=first.dynamics, constraints=arguments.constraints, actions=table_of(action_map)
        )
        delay = safety.settings.delay
        self._deliveries = [DeliveryCheck(env, action_map, delay) for env in descriptions]
        sensors = Sensors(descriptions, self._deliveries, safety.core.count)
        outermost = first.layers[0]
        batch_shape = (outermost.num_envs,) if isinstance(outermost, VectorEnv) else ()
        self._filter = ActionFilter(safety.core, action_map, sensors, batch_shape, enforce, explain)
        show_walls(descriptions, safety.core.conditions)

        # Refuse to assign any of these to the wrapper, where they would do nothing.
        names = set(Arguments._fields) | fixed_names(safety) | fixed_names(first.layers[-1])
        if first.owner("noise_var") is not None:
            names.add("noise_var")
        fix(self, names, settings=safety.settings, enforce=enforce)
        return safety

    @property
    def action_masks(self) -> Callable[[], Mask]:
        """The method `action_masks()`, which only a filter with discrete actions has.

        It returns a mask that is true for the actions that the next step would not change. The
        mask is never empty, and asking for it changes no result. For a `MultiDiscrete` space it
        has the values of each part in turn, as MaskablePPO takes them, and all their combinations
        are allowed.
        """
        if not isinstance(self._filter.action_map, TableActions):
            raise AttributeError("only a filter with discrete actions has action_masks")
        return self._filter.action_masks

    def warm_up(self, obstacles: int = 0) -> None:
        """Do now the work that would otherwise make some step slow. This changes no result.

        The environment's own `warm_up()` is called too, if it has one.

        Args:
            obstacles: the most obstacles to expect. Afterwards, no step with up to that many
                compiles or builds anything, in the filter or in its forecaster.
        """
        self._filter.warm_up(obstacles)

    def explain(self) -> Explanation:
        """Return why the last step changed the action, and how dangerous its plan is.

        For a vector environment, each field is an array with an entry for each robot.
        """
        explanations = self._filter.explanations()
        return of_a_batch(explanations) if isinstance(self, VectorEnv) else explanations[0]

    def squared_correction(self, info: dict[str, Any]) -> float:
        """Return the squared distance of the safe action from the proposed one.

        Args:
            info: what one step gave for one robot.
        """
        return self._filter.squared_correction(info)
