"""Adapts a Gymnasium vector environment to the `VecEnv` interface of Stable-Baselines3."""

from typing import Any

import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv
from stable_baselines3.common.vec_env import VecEnv
from stable_baselines3.common.vec_env.base_vec_env import VecEnvIndices, VecEnvStepReturn

from ccmpc_gym import checks
from ccmpc_gym.checks import Mask
from ccmpc_gym.sb3.attributes import call_for_each, layers_of_robot
from ccmpc_gym.sb3.batches import (
    copy_observations,
    merge_observations,
    observation_at,
    split_at_reset,
    split_info,
)
from ccmpc_gym.sb3.partial_reset import reset_some
from ccmpc_gym.wrappers.layers import autoreset_mode, layers_of
from ccmpc_gym.wrappers.vector_filter import VectorSafetyFilter


class NativeVecEnv(VecEnv):
    """A `VecEnv` that steps and filters all its robots at once.

    Its infos, attributes and methods have an entry for each robot, as those of a `DummyVecEnv` do.

    Args:
        envs: a Gymnasium vector environment in any autoreset mode, with or without a
            `VectorSafetyFilter`.
        penalty: the weight of a penalty on the filter's corrections, as in `InterventionPenalty`.

    >>> import gymnasium as gym
    >>> envs = VectorSafetyFilter(gym.make_vec("MovingObstacles-v0", 4), solver="daqp")
    >>> NativeVecEnv(envs, penalty=0.1).reset().shape
    (4, 24)
    """

    def __init__(self, envs: VectorEnv, penalty: float = 0.0) -> None:
        if not isinstance(envs, VectorEnv):
            raise ValueError(
                f"NativeVecEnv needs a vector environment from gym.make_vec, got {envs!r:.80}; for "
                f"single ones, give make_vec_env a function that returns a SafetyFilter"
            )
        self.penalty = checks.number("penalty", penalty, 0)
        filters = (layer for layer in layers_of(envs) if isinstance(layer, VectorSafetyFilter))
        self._safety = next(filters, None)
        if penalty and self._safety is None:
            raise ValueError(
                "a penalty needs a filter: NativeVecEnv(VectorSafetyFilter(envs), ...)"
            )
        self.vector_env = envs
        self._resets_in_same_step = autoreset_mode(envs) is AutoresetMode.SAME_STEP
        super().__init__(envs.num_envs, envs.single_observation_space, envs.single_action_space)

    def reset(self) -> Any:
        """Reset every robot with any seed and options that were set, and return observations."""
        # Both libraries give robot i the first robot's seed plus i.
        seed = self._seeds[0]
        first_options = self._options[0]
        observations, info = self.vector_env.reset(seed=seed, options=dict(first_options) or None)
        observations = copy_observations(observations)
        self.reset_infos = split_info(info, self.num_envs)
        # Gymnasium takes one set of options, so a robot that has others is reset again alone.
        for index, options in enumerate(self._options):
            if repr(options) != repr(first_options):  # `!=` would fail on arrays
                alone = np.arange(self.num_envs) == index
                observations = self._reset_some(observations, alone, seed, options)
        self._reset_seeds()
        self._reset_options()
        return observations

    def step_async(self, actions: np.ndarray) -> None:
        """Keep the robots' `actions` for `step_wait`."""
        self._actions = actions

    def step_wait(self) -> VecEnvStepReturn:
        """Step all the robots, and start the next episode of each whose episode has ended."""
        observations, rewards, terminated, truncated, info = self.vector_env.step(self._actions)
        observations = copy_observations(observations)
        rewards = np.array(rewards, np.float64)
        dones = np.logical_or(terminated, truncated)
        infos = split_info(info, self.num_envs)
        out_of_time = (dones & np.logical_not(terminated)).tolist()

        ended = np.flatnonzero(dones).tolist()
        if self._resets_in_same_step:
            for index in ended:
                infos[index], self.reset_infos[index] = split_at_reset(infos[index])
        elif ended:
            for index in ended:
                infos[index]["terminal_observation"] = observation_at(observations, index)
            observations = self._reset_some(observations, dones, seed=None, options={})

        for index, robot_info in enumerate(infos):
            robot_info["TimeLimit.truncated"] = out_of_time[index]
            if self.penalty and self._safety:
                rewards[index] -= self.penalty * self._safety.squared_correction(robot_info)
        return observations, rewards.astype(np.float32), dones, infos

    def close(self) -> None:
        """Close the vector environment."""
        self.vector_env.close()

    def get_images(self) -> Any:
        """Return each robot's frame, or None for each if the environment does not render."""
        return self.vector_env.render() or [None] * self.num_envs

    def get_attr(self, attr_name: str, indices: VecEnvIndices = None) -> list[Any]:
        """Return the attribute `attr_name` for each of the robots at `indices`, by default all."""
        return self.env_method("get_wrapper_attr", attr_name, indices=indices)

    def set_attr(self, attr_name: str, value: Any, indices: VecEnvIndices = None) -> None:
        """Set the attribute `attr_name` to `value` for the robots at `indices`, by default all.

        An attribute that the robots share can only be set for all of them.
        """
        self.env_method("set_wrapper_attr", attr_name, value, indices=indices)

    def env_method(
        self, method_name: str, *arguments: Any, indices: VecEnvIndices = None, **keywords: Any
    ) -> list[Any]:
        """Call a method of the environment, and return its result for each robot.

        A method of a natively batched environment, or of a vector wrapper, is called once for all.

        Args:
            method_name: the name of the method.
            *arguments: its positional arguments.
            indices: the robots to call it for, by default all.
            **keywords: its keyword arguments.
        """
        robots = list(self._get_indices(indices))
        return call_for_each(self.vector_env, robots, method_name, arguments, keywords)

    def env_is_wrapped(self, wrapper_class: type, indices: VecEnvIndices = None) -> list[bool]:
        """Return whether each of the robots at `indices` has a wrapper of `wrapper_class`."""
        stacks = (layers_of_robot(self.vector_env, index) for index in self._get_indices(indices))
        return [any(isinstance(layer, wrapper_class) for layer in layers) for layers in stacks]

    def _reset_some(self, observations: Any, mask: Mask, seed: Any, options: Any) -> Any:
        """Reset the robots in `mask` (B,), and return `observations` with theirs replaced."""
        first_observations, info = reset_some(self.vector_env, mask, seed, options)
        for index, robot_info in enumerate(split_info(info, self.num_envs)):
            if mask[index]:
                self.reset_infos[index] = robot_info
        return merge_observations(mask, first_observations, observations)
