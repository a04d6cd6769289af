"""What `SafetyFilter` and `VectorSafetyFilter` have in common: how they are built, and methods."""

from collections.abc import Callable
from typing import Any, TypeVar

import gymnasium as gym
import numpy as np

from ccmpc_gym.filtering.explanation import Explanation, of_a_batch
from ccmpc_gym.filtering.filter import BatchFilter, PredictiveFilter
from ccmpc_gym.fixed import FixedSettings, fix, fixed_names
from ccmpc_gym.planning.settings import Settings
from ccmpc_gym.wrappers.action_filter import ActionFilter, walls_among
from ccmpc_gym.wrappers.beneath import refuse_wrappers
from ccmpc_gym.wrappers.description import Arguments, Description
from ccmpc_gym.wrappers.receipts import Receipts
from ccmpc_gym.wrappers.sensing import Sensors
from ccmpc_gym.wrappers.spaces import TableActions, actions_of

Filter = TypeVar("Filter", PredictiveFilter, BatchFilter)


class FilterWrapper(FixedSettings):
    settings: Settings
    enforce: bool

    def _attach(
        self,
        stacks: list[list[Any]],
        space: gym.Space,
        given: Arguments,
        enforce: bool,
        explain: bool,
        build: Callable[..., Filter],
    ) -> Filter:
        """`stacks` has the layers down to the environment, or down to each sub-environment."""
        outermost = stacks[0][0]
        descriptions = [Description(layers, space, given, outermost.unwrapped) for layers in stacks]
        first = descriptions[0]
        for description in descriptions:
            refuse_wrappers(description)
        actions = actions_of(space, first)
        for description in descriptions[1:]:
            description.require_like(first)
        table = actions.rows if isinstance(actions, TableActions) else None
        built = build(first.dynamics, constraints=given.constraints, actions=table)

        self._receipts = [Receipts(one, actions, built.settings.delay) for one in descriptions]
        lead = (outermost.num_envs,) if isinstance(outermost, gym.vector.VectorEnv) else ()
        sensors = Sensors(descriptions, self._receipts, built.core.count)
        self._filter = ActionFilter(built.core, actions, sensors, lead, enforce, explain)
        for robot, description in enumerate(descriptions):
            if (screen := description.owner("show_walls")) is not None:
                kept = built.constraints
                screen.show_walls(walls_among(kept[robot] if isinstance(kept, list) else kept))

        # Assigned to the wrapper, the environment's settings would do nothing.
        names = {*Arguments._fields} | fixed_names(built) | fixed_names(first.layers[-1])
        names |= {"noise_var"} if first.owner("noise_var") is not None else set()
        fix(self, names, settings=built.settings, enforce=enforce)
        return built

    @property
    def action_masks(self) -> Callable[[], np.ndarray]:
        """With discrete actions, `action_masks()` is true for those that would not be changed.

        It is never empty, and changes nothing. For a `MultiDiscrete` space it has the values of
        each part in turn, as MaskablePPO takes them, and allows all their combinations.
        """
        if not isinstance(self._filter.actions, TableActions):
            raise AttributeError("only a filter with discrete actions has action_masks")
        return self._filter.masks

    def warm_up(self, obstacles: int = 0) -> None:
        """Do now what would else make some step slow. It changes no result.

        Afterwards, no step with up to that many `obstacles` compiles or builds anything, in the
        filter or its forecaster. The environment's own `warm_up()` is called too, if it has one.
        """
        self._filter.warm_up(obstacles)

    def explain(self) -> Explanation:
        """Why the last step changed the action, and how dangerous its plan is."""
        each = [inquiry.explanation() for inquiry in self._filter.core.inquiries()]
        return of_a_batch(each) if isinstance(self, gym.vector.VectorEnv) else each[0]

    def squared_correction(self, info: dict[str, Any]) -> float:
        """From one robot's `info`: the squared distance of its action from the safe one."""
        return self._filter.squared_correction(info)
