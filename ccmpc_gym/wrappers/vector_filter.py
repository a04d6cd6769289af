"""The filter for the native vector environment."""

from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np
from gymnasium.envs.registration import EnvSpec
from gymnasium.vector import VectorActionWrapper, VectorEnv, VectorWrapper

from ccmpc_gym.envs.moving_obstacles.vector import MovingObstaclesVectorEnv, VectorStep, only
from ccmpc_gym.filtering.filter import PredictiveFilter
from ccmpc_gym.filtering.fleet import Fleet
from ccmpc_gym.filtering.surroundings import Conditions, Reading, checked_conditions
from ccmpc_gym.fixed import FixedSettings, fix, fixed_names
from ccmpc_gym.planning.settings import Settings
from ccmpc_gym.wrappers.action_filter import ActionFilter
from ccmpc_gym.wrappers.beneath import CHANGED_BENEATH, require_one_step


class VectorSafetyFilter(FixedSettings, VectorWrapper):
    """A `SafetyFilter` for each robot of `gym.make_vec("MovingObstacles-v0", num_envs=n)`."""

    settings: Settings

    def __init__(
        self,
        env: VectorEnv,
        preset: str = "robust",
        solver: str = "clarabel",
        *,
        constraints: Conditions = None,
        **overrides: Any,
    ) -> None:
        base = env.unwrapped
        if not isinstance(base, MovingObstaclesVectorEnv):
            raise ValueError(
                "VectorSafetyFilter needs gym.make_vec('MovingObstacles-v0', num_envs=n); in any "
                "other vector environment, wrap each sub-environment with SafetyFilter"
            )
        super().__init__(env)
        while isinstance(env, VectorWrapper):
            if isinstance(env, VectorActionWrapper | VectorSafetyFilter):
                raise ValueError(_changed_beneath(type(env).__name__))
            env = env.env
        self._base = base
        self._keywords = {"preset": preset, "solver": solver, **overrides}
        self._keywords["constraints"] = checked_conditions(constraints) or None
        one = PredictiveFilter(base.task.dynamics, **self._keywords)
        self._fleet = Fleet(one.design, base.num_envs)
        self._actions = ActionFilter(self._fleet, base.single_action_space, base.task.action_scale)
        fix(self, {"noise_var"} | fixed_names(one) | fixed_names(base), settings=one.settings)

    @property
    def spec(self) -> EnvSpec | None:  # type: ignore[override]
        """Gymnasium records no vector wrappers, so the entry point builds the filter too."""
        if (inner := self.env.spec) is None:
            return None
        keywords = inner.kwargs | {"safety_filter": self._keywords}
        if "autoreset_mode" in keywords:  # by its name, which JSON can hold
            keywords["autoreset_mode"] = self._base.autoreset_mode.value
        return replace(
            inner,
            entry_point=None,
            vector_entry_point=f"{__name__}:{make_filtered.__name__}",
            kwargs=keywords,
        )

    def reset(
        self, *, seed: Any = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        chosen = np.flatnonzero(self._base.reset_mask(options))
        result = self.env.reset(seed=seed, options=options)
        for row in chosen.tolist():
            self._actions.reset(row)
        return result

    def step(self, actions: Any) -> VectorStep:
        base, world, fleet = self._base, self._base.world, self._fleet
        base.require_reset()
        self._actions.propose(actions, base.last_actions.shape)
        # This step only resets those that have finished.
        running, outlook = np.logical_not(base.finished, out=fleet.running), cache(world.outlook)
        if fleet.step_usual(world.sensed, *outlook(fleet.steps_ahead())):
            for row in np.flatnonzero(running & ~fleet.decisions.usual).tolist():
                forecast, means = outlook(fleet.steps_ahead(row))
                reading = Reading(world.sensed[row], forecast.moved(means[row]))
                fleet.step_other(row, reading, None, in_episode=True)
        added = self._actions.infos()
        steps_before = base.steps_taken
        observations, rewards, terminated, truncated, info = self.env.step(
            added["applied_action"].copy()
        )
        for row in np.flatnonzero(base.restarted).tolist():
            self._actions.reset(row)
        require_one_step(base.steps_taken - steps_before)
        if not np.array_equal(base.last_actions, added["applied_action"]):
            raise ValueError(_changed_beneath("Wrapper"))
        if "final_info" in info:
            info["final_info"] |= only(added, base.restarted)
        return observations, rewards, terminated, truncated, info | only(added, ~base.restarted)


def make_filtered(safety_filter: dict[str, Any], **keywords: Any) -> VectorSafetyFilter:
    """Stored specs name this function."""
    return VectorSafetyFilter(MovingObstaclesVectorEnv(**keywords), **safety_filter)


def _changed_beneath(name: str) -> str:
    message = CHANGED_BENEATH.format(culprit=name, wrapper=name)
    return message.replace("SafetyFilter", "VectorSafetyFilter")
