"""The filter for the native vector environment."""

from dataclasses import replace
from typing import Any

import numpy as np
from gymnasium.envs.registration import EnvSpec
from gymnasium.vector import VectorActionWrapper, VectorEnv, VectorWrapper

from ccmpc_gym import checks
from ccmpc_gym.batch import where
from ccmpc_gym.envs.moving_obstacles.vector import MovingObstaclesVectorEnv, VectorStep, only
from ccmpc_gym.filtering.filter import BatchFilter
from ccmpc_gym.filtering.surroundings import Conditions, checked_conditions
from ccmpc_gym.fixed import FixedSettings, fix, fixed_names
from ccmpc_gym.planning.settings import Settings
from ccmpc_gym.wrappers.action_filter import ActionFilter
from ccmpc_gym.wrappers.beneath import CHANGED_BENEATH, require_one_step
from ccmpc_gym.wrappers.rehearsal import rehearse_env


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
        self._batch = one = BatchFilter(base.task.dynamics, base.num_envs, **self._keywords)
        self._actions = ActionFilter(one.core, base.single_action_space, base.task.action_scale)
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

    def warm_up(self, obstacles: int = 0) -> None:
        """As a `SafetyFilter`'s."""
        self._batch.warm_up(obstacles)
        rehearse_env(self._base)

    def reset(
        self, *, seed: Any = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        chosen = np.flatnonzero(self._base.reset_mask(options))
        result = self.env.reset(seed=seed, options=options)
        self._actions.reset(chosen)
        return result

    def step(self, actions: Any) -> VectorStep:
        base, world = self._base, self._base.world
        base.require_reset()
        proposed, inputs = self._actions.read(
            checks.finite("action", actions, base.last_actions.shape)
        )
        # Robots that this step only resets are filtered too, and then forgotten.
        forecast = world.orbits.forecast(world.means(self._batch.steps_ahead))
        outcome = self._batch.core.step(world.sensed, forecast, inputs, in_episode=True)
        added = self._actions.infos(proposed, outcome)
        steps_before = base.steps_taken
        observations, rewards, terminated, truncated, info = self.env.step(
            added["applied_action"].copy()
        )
        if restarted := where(base.restarted):
            self._actions.reset(restarted.rows)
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
