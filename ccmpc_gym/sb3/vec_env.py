"""A Gymnasium vector environment as Stable-Baselines3 wants it."""

from typing import Any

import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv
from stable_baselines3.common.vec_env import VecEnv
from stable_baselines3.common.vec_env.base_vec_env import VecEnvIndices, VecEnvStepReturn

from ccmpc_gym import checks
from ccmpc_gym.sb3.attributes import call_for_each, layers_over
from ccmpc_gym.sb3.vector_steps import by_robot, each_array, restart
from ccmpc_gym.wrappers.layers import autoreset_mode, layers_of
from ccmpc_gym.wrappers.vector_filter import VectorSafetyFilter


class NativeVecEnv(VecEnv):
    """A `VecEnv` that steps, and filters, all its robots at once; see docs/training.md.

    It answers for each robot, as a `DummyVecEnv` does.

    Args:
        envs: a Gymnasium vector environment in any autoreset mode, with or without a
            `VectorSafetyFilter`.
        penalty: the weight of an `InterventionPenalty`.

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
        filters = (one for one in layers_of(envs) if isinstance(one, VectorSafetyFilter))
        self.penalty, self._safety = checks.number("penalty", penalty, 0), next(filters, None)
        if penalty and self._safety is None:
            raise ValueError(
                "a penalty needs a filter: NativeVecEnv(VectorSafetyFilter(envs), ...)"
            )
        self.vector_env = envs
        self._resets_itself = autoreset_mode(envs) is AutoresetMode.SAME_STEP
        super().__init__(envs.num_envs, envs.single_observation_space, envs.single_action_space)

    def reset(self) -> Any:
        seeds, options = self._seeds, self._options  # `seed` gives robot i the first one's plus i
        observations, info = self.vector_env.reset(seed=seeds[0], options=dict(options[0]) or None)
        observations = each_array(np.array, observations)
        self.reset_infos = by_robot(info, self.num_envs)
        for row, own in enumerate(options):
            if repr(own) != repr(options[0]):
                alone = np.arange(self.num_envs) == row
                observations = self._restart(observations, alone, seeds[0], own)
        self._reset_seeds()
        self._reset_options()
        return observations

    def step_async(self, actions: np.ndarray) -> None:
        self._actions = actions

    def step_wait(self) -> VecEnvStepReturn:
        observations, rewards, terminated, truncated, info = self.vector_env.step(self._actions)
        observations, rewards = each_array(np.array, observations), np.array(rewards, np.float64)
        dones, infos = np.logical_or(terminated, truncated), by_robot(info, self.num_envs)
        cut_off = (dones & np.logical_not(terminated)).tolist()
        for row in np.flatnonzero(dones).tolist():
            if self._resets_itself:
                infos[row], self.reset_infos[row] = _last_and_first(infos[row])
            else:
                last = each_array(lambda batch, row=row: batch[row], observations)
                infos[row]["terminal_observation"] = last
        if dones.any() and not self._resets_itself:
            observations = self._restart(observations, dones, None, {})
        for row, own in enumerate(infos):
            own["TimeLimit.truncated"] = cut_off[row]
            if self.penalty and self._safety:
                rewards[row] -= self.penalty * self._safety.squared_correction(own)
        return observations, rewards.astype(np.float32), dones, infos

    def _restart(self, observations: Any, mask: np.ndarray, seed: Any, options: Any) -> Any:
        """The `observations`, with the first ones of new episodes for the robots in `mask`."""
        firsts, info = restart(self.vector_env, mask, seed, options)
        for row, own in enumerate(by_robot(info, self.num_envs)):
            if mask[row]:
                self.reset_infos[row] = own
        return each_array(
            lambda new, old: np.where(mask, new.T, old.T).T.copy(), firsts, observations
        )

    def close(self) -> None:
        self.vector_env.close()

    def get_images(self) -> Any:
        return self.vector_env.render() or [None] * self.num_envs

    def get_attr(self, attr_name: str, indices: VecEnvIndices = None) -> list[Any]:
        return self.env_method("get_wrapper_attr", attr_name, indices=indices)

    def set_attr(self, attr_name: str, value: Any, indices: VecEnvIndices = None) -> None:
        self.env_method("set_wrapper_attr", attr_name, value, indices=indices)

    def env_method(
        self, method_name: str, *arguments: Any, indices: VecEnvIndices = None, **keywords: Any
    ) -> list[Any]:
        """A method of a native environment, or of a vector wrapper, is called once for all."""
        rows = list(self._get_indices(indices))
        return call_for_each(self.vector_env, rows, method_name, arguments, keywords)

    def env_is_wrapped(self, wrapper_class: type, indices: VecEnvIndices = None) -> list[bool]:
        stacks = (layers_over(self.vector_env, row) for row in self._get_indices(indices))
        return [any(isinstance(one, wrapper_class) for one in layers) for layers in stacks]


def _last_and_first(info: dict[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """From the step in which a robot has reset itself: the infos of its two episodes."""
    seen = {"terminal_observation": info.pop("final_obs")} if "final_obs" in info else {}
    last = (info.pop("final_info") if "final_info" in info else info) | seen
    # A vector RecordEpisodeStatistics writes beside the next episode's info.
    statistics = [key for key, one in info.items() if isinstance(one, dict) and {*"rl"} <= set(one)]
    return last | {key: info.pop(key) for key in statistics}, info
