"""MovingObstacles-v0 for many robots at once."""

import copy
from collections.abc import Sequence
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.utils import seeding
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space

from ccmpc_gym import checks
from ccmpc_gym.checks import Array
from ccmpc_gym.envs.base import spaces, unit_actions
from ccmpc_gym.envs.moving_obstacles.env import AdjustableNoise
from ccmpc_gym.envs.moving_obstacles.scenario import Scenario
from ccmpc_gym.envs.moving_obstacles.world import World
from ccmpc_gym.envs.vector_info import VectorStep, only, reset_mask, with_masks
from ccmpc_gym.fixed import FixedSettings, fix
from ccmpc_gym.obstacles.forecast import Forecast

MAX_BODIES = 300_000  # robots and obstacles, over all sub-environments


class MovingObstaclesVectorEnv(AdjustableNoise, FixedSettings, VectorEnv):
    """Gives the episodes of a `SyncVectorEnv` on the same seeds, in each `autoreset_mode`."""

    autoreset_mode: AutoresetMode
    metadata = {"autoreset_mode": AutoresetMode.NEXT_STEP, "render_modes": []}  # noqa: RUF012

    def __init__(
        self,
        num_envs: int = 1,
        render_mode: str | None = None,
        *,
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
        **keywords: Any,
    ) -> None:
        if not isinstance(autoreset_mode, AutoresetMode):
            names = [mode.value for mode in AutoresetMode]
            autoreset_mode = AutoresetMode(checks.choice("autoreset_mode", autoreset_mode, names))
        self.metadata = {**self.metadata, "autoreset_mode": autoreset_mode}
        if render_mode is not None:
            raise ValueError("to render, pass vectorization_mode='sync' to gym.make_vec")
        if "max_episode_steps" in keywords:  # Gymnasium's name for it
            keywords["max_steps"] = keywords.pop("max_episode_steps")
        self.task = Scenario.from_keywords(keywords)
        fix(
            self,
            ["max_episode_steps"],
            autoreset_mode=autoreset_mode,
            dynamics=self.task.dynamics,
            action_scale=self.task.action_scale,
            **Scenario.fixed_keywords(keywords),
        )
        most = MAX_BODIES // (self.task.orbits.count + 1)
        self.num_envs = checks.integer("num_envs", num_envs, 1, most)
        self.world = World(self.task, num_envs)
        self.single_observation_space, self.single_action_space = spaces(self.task)
        self.observation_space = batch_space(self.single_observation_space, num_envs)
        self.action_space = batch_space(self.single_action_space, num_envs)
        self.finished = np.zeros(num_envs, dtype=bool)  # and not yet reset
        self.restarted = np.zeros(num_envs, dtype=bool)  # by the last step
        self._generators: dict[int, np.random.Generator] = {}

    def reset(
        self,
        *,
        seed: int | Sequence[int | None] | None = None,
        options: dict[str, Any] | None = None,
    ) -> tuple[np.ndarray, dict[str, Any]]:
        """Sub-environment i gets `seed + i`, or `seed[i]`. `options["reset_mask"]` picks some."""
        if seed is None:
            seed = [None] * self.num_envs
        elif isinstance(seed, int):
            super().reset(seed=seed)
            seed = range(seed, seed + self.num_envs)
        if len(seed) != self.num_envs:
            raise ValueError(f"seed must be one integer or {self.num_envs}, got {len(seed)}")
        chosen = reset_mask(options, self.num_envs)
        rows = np.flatnonzero(chosen).tolist()
        for row in rows:
            if seed[row] is not None or row not in self._generators:
                self._generators[row] = seeding.np_random(seed[row])[0]
        self.world.reset({row: self._generators[row] for row in rows})
        self.finished[chosen] = False
        observations, *_, info = self.world.report()
        return observations, with_masks(info, chosen)

    def sense(self, horizon: int) -> tuple[Array, Forecast]:
        """The robots' states, and one forecast for all their obstacles."""
        self.require_reset()
        return self.world.sensed.copy(), self.world.orbits.forecast(self.world.means(horizon))

    def warm_up(self) -> None:
        """Compile all that an episode needs, on a copy."""
        twin = copy.deepcopy(self)
        twin.reset(seed=0)
        twin.step(np.zeros((self.num_envs, 3)))

    def require_reset(self) -> None:
        if len(self._generators) < self.num_envs:
            raise gym.error.ResetNeeded("call reset() first")
        if self.autoreset_mode is AutoresetMode.DISABLED and self.finished.any():
            raise gym.error.ResetNeeded(
                f"the episodes of {np.flatnonzero(self.finished).tolist()} have ended; with "
                f"autoreset disabled, call reset(options={{'reset_mask': terminated | truncated}})"
            )

    def step(self, actions: np.ndarray) -> VectorStep:
        self.require_reset()
        self.world.advance(unit_actions(actions, (self.num_envs, 3)))
        self._restart_finished()
        observations, rewards, terminated, truncated, info = self.world.report()
        rewards[self.restarted], terminated[self.restarted] = 0.0, False
        self.finished, final = terminated | truncated, {}
        if self.autoreset_mode is AutoresetMode.SAME_STEP and self.finished.any():
            last = np.full(self.num_envs, None, dtype=object)
            for row in np.flatnonzero(self.finished).tolist():
                last[row] = observations[row]
            final = {"final_obs": last, "final_info": only(info, self.finished)}
            final = with_masks(final, self.finished)
            self._restart_finished()
            observations, *_, info = self.world.report()
        everyone = np.ones(self.num_envs, dtype=bool)
        return observations, rewards, terminated, truncated, with_masks(info, everyone) | final

    def _restart_finished(self) -> None:
        self.restarted, self.finished = self.finished, np.zeros(self.num_envs, dtype=bool)
        if rows := np.flatnonzero(self.restarted).tolist():
            self.world.reset({row: self._generators[row] for row in rows})
