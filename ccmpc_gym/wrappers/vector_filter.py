"""The filter for the native vector environment."""

from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np
from gymnasium.envs.registration import EnvSpec
from gymnasium.vector import VectorActionWrapper, VectorEnv, VectorWrapper

from ccmpc_gym.envs.moving_obstacles.vector import MovingObstaclesVectorEnv, VectorStep, with_masks
from ccmpc_gym.filtering.filter import PredictiveFilter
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
        self._filters = [
            ActionFilter(
                PredictiveFilter(base.task.dynamics, **self._keywords),
                base.single_action_space,
                base.task.action_scale,
            )
            for _ in range(base.num_envs)
        ]
        first = self._filters[0].predictive
        for other in self._filters:
            other.predictive.alarm = first.alarm  # one warning for all
        fix(self, {"noise_var"} | fixed_names(first) | fixed_names(base), settings=first.settings)

    @property
    def spec(self) -> EnvSpec | None:  # type: ignore[override]
        """Gymnasium records no vector wrappers, so the entry point builds the filter too."""
        if (inner := self.env.spec) is None:
            return None
        return replace(
            inner,
            entry_point=None,
            vector_entry_point=f"{__name__}:{make_filtered.__name__}",
            kwargs=inner.kwargs | {"safety_filter": self._keywords},
        )

    def reset(
        self, *, seed: Any = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        chosen = np.flatnonzero(self._base.reset_mask(options))
        result = self.env.reset(seed=seed, options=options)
        for row in chosen:
            self._filters[row].reset()
        return result

    def step(self, actions: Any) -> VectorStep:
        base, world, count = self._base, self._base.world, self.num_envs
        base.require_reset()
        proposed = self._filters[0].clip(actions, base.last_actions.shape)
        added = {
            "proposed_action": np.zeros_like(proposed),
            "applied_action": np.zeros_like(proposed),
            "intervened": np.zeros(count, dtype=bool),
            "filter_status": np.full(count, None, dtype=object),
            "episode_interventions": np.zeros(count, dtype=int),
            "episode_relaxed": np.zeros(count, dtype=int),
            "model_error": np.zeros(count),
        }
        running, means = ~base.finished, cache(world.means)
        for row, action_filter in enumerate(self._filters):
            if not running[row]:  # this step only resets it
                action_filter.reset()
                continue
            forecast = world.orbits.forecast(means(action_filter.predictive.steps_ahead)[row])
            reading = Reading(world.sensed[row], forecast)
            entries, _ = action_filter.step(reading, proposed[row], None)
            for key, value in entries.items():
                added[key][row] = value
        steps_before = base.steps_taken
        observations, rewards, terminated, truncated, info = self.env.step(
            added["applied_action"].copy()
        )
        require_one_step(base.steps_taken - steps_before)
        if not np.array_equal(base.last_actions, added["applied_action"]):
            raise ValueError(_changed_beneath("Wrapper"))
        return observations, rewards, terminated, truncated, info | with_masks(added, running)


def make_filtered(safety_filter: dict[str, Any], **keywords: Any) -> VectorSafetyFilter:
    """Stored specs name this function."""
    return VectorSafetyFilter(MovingObstaclesVectorEnv(**keywords), **safety_filter)


def _changed_beneath(name: str) -> str:
    message = CHANGED_BENEATH.format(culprit=name, wrapper=name)
    return message.replace("SafetyFilter", "VectorSafetyFilter")
