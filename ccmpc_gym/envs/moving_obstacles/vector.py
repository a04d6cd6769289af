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
from ccmpc_gym.envs.task import Observation
from ccmpc_gym.envs.vector_info import VectorStep, info_of, reset_mask, with_masks
from ccmpc_gym.fixed import FixedSettings, fix
from ccmpc_gym.obstacles.forecast import Forecast

MAX_BODIES = 300_000  # robots and obstacles, over all sub-environments


class MovingObstaclesVectorEnv(AdjustableNoise, FixedSettings, VectorEnv):
    """Steps many episodes of `MovingObstacles-v0` as one batch.

    With the same seeds, they are those of Gymnasium's `SyncVectorEnv`, in each `autoreset_mode`.

    Args:
        num_envs: the number of sub-environments, B.
        render_mode: must be None, as a batch cannot be drawn.
        autoreset_mode: Gymnasium's `AutoresetMode`, or its value, such as "SameStep".
        **keywords: those of `Scenario`.
    """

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
        max_envs = MAX_BODIES // (self.task.orbits.count + 1)
        self.num_envs = checks.integer("num_envs", num_envs, 1, max_envs)
        self.world = World(self.task, num_envs)
        self.single_observation_space, self.single_action_space = spaces(self.task)
        self.observation_space = batch_space(self.single_observation_space, num_envs)
        self.action_space = batch_space(self.single_action_space, num_envs)
        self.finished = np.zeros(num_envs, dtype=bool)  # ended, and not yet reset
        self.restarted = np.zeros(num_envs, dtype=bool)  # reset by the last step
        self._generators: dict[int, np.random.Generator] = {}  # of those that were ever reset

    def reset(
        self,
        *,
        seed: int | Sequence[int | None] | None = None,
        options: dict[str, Any] | None = None,
    ) -> tuple[Observation, dict[str, Any]]:
        """Begin new episodes, and return all the observations and the info.

        Args:
            seed: sub-environment i gets `seed + i` from an integer, or `seed[i]` from a sequence.
            options: its "reset_mask" (B,) says which sub-environments to reset. By default all are.
        """
        if seed is None:
            seed = [None] * self.num_envs
        elif isinstance(seed, int):
            super().reset(seed=seed)
            seed = range(seed, seed + self.num_envs)
        if len(seed) != self.num_envs:
            raise ValueError(f"seed must be one integer or {self.num_envs}, got {len(seed)}")
        chosen = reset_mask(options, self.num_envs)
        indices = np.flatnonzero(chosen).tolist()
        for index in indices:
            if seed[index] is not None or index not in self._generators:
                self._generators[index], _ = seeding.np_random(seed[index])
        self.world.reset({index: self._generators[index] for index in indices})
        self.finished[chosen] = False
        observations, *_, info = self.world.report()
        return observations, with_masks(info, chosen)

    def sense(self, horizon: int) -> tuple[Array, Forecast]:
        """Return the robots' states (B, 6), and one batched forecast for `horizon` steps."""
        self.require_reset()
        return self.world.sensed.copy(), self.world.orbits.forecast(self.world.means(horizon))

    def warm_up(self) -> None:
        """Compile all that an episode needs. This runs on a copy, so no episode is disturbed."""
        twin = copy.deepcopy(self)
        twin.reset(seed=0)
        twin.step(np.zeros((self.num_envs, 3)))

    def require_reset(self) -> None:
        """Raise Gymnasium's `ResetNeeded` if some sub-environment cannot take a step."""
        if len(self._generators) < self.num_envs:
            raise gym.error.ResetNeeded("call reset() first")
        if self.autoreset_mode is AutoresetMode.DISABLED and self.finished.any():
            raise gym.error.ResetNeeded(
                f"the episodes of {np.flatnonzero(self.finished).tolist()} have ended; with "
                f"autoreset disabled, call reset(options={{'reset_mask': terminated | truncated}})"
            )

    def step(self, actions: np.ndarray) -> VectorStep:
        """Clip `actions` (B, 3) to [-1, 1], simulate one step, and reset the ended episodes."""
        self.require_reset()
        self.world.advance(unit_actions(actions, (self.num_envs, 3)))
        self._restart_finished()  # only in the mode NEXT_STEP are there any at this point
        observations, rewards, terminated, truncated, info = self.world.report()
        rewards[self.restarted] = 0.0
        terminated[self.restarted] = False
        self.finished = terminated | truncated

        final_entries = {}
        if self.autoreset_mode is AutoresetMode.SAME_STEP and self.finished.any():
            final_entries = self._final_entries(observations, info)
            self._restart_finished()
            observations, *_, info = self.world.report()
        everyone = np.ones(self.num_envs, dtype=bool)
        info = with_masks(info, everyone) | final_entries
        return observations, rewards, terminated, truncated, info

    def _final_entries(self, observations: Observation, info: dict[str, Any]) -> dict[str, Any]:
        """Return the `final_obs` and `final_info` of the finished episodes, with their masks."""
        final_observations = np.full(self.num_envs, None, dtype=object)
        for index in np.flatnonzero(self.finished).tolist():
            final_observations[index] = observations[index]
        entries = {"final_obs": final_observations, "final_info": info_of(info, self.finished)}
        return with_masks(entries, self.finished)

    def _restart_finished(self) -> None:
        self.restarted = self.finished
        self.finished = np.zeros(self.num_envs, dtype=bool)
        if indices := np.flatnonzero(self.restarted).tolist():
            self.world.reset({index: self._generators[index] for index in indices})
