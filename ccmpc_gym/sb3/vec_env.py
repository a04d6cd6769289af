"""The native vector environment as Stable-Baselines3 wants it."""

from typing import Any

import numpy as np
from gymnasium.vector import VectorEnv, VectorWrapper
from stable_baselines3.common.vec_env import VecEnv
from stable_baselines3.common.vec_env.base_vec_env import VecEnvIndices, VecEnvStepReturn

from ccmpc_gym import checks
from ccmpc_gym.envs.moving_obstacles.vector import MovingObstaclesVectorEnv
from ccmpc_gym.fixed import fixed_names
from ccmpc_gym.wrappers.penalty import squared_correction
from ccmpc_gym.wrappers.vector_filter import VectorSafetyFilter


class NativeVecEnv(VecEnv):
    """A `VecEnv` that steps, and filters, all its robots at once; see docs/training.md.

    Args:
        envs: `gym.make_vec("MovingObstacles-v0", n)` in any autoreset mode, with or without a
            `VectorSafetyFilter`.
        penalty: the weight of an `InterventionPenalty`.

    >>> import gymnasium as gym
    >>> envs = VectorSafetyFilter(gym.make_vec("MovingObstacles-v0", 4), solver="daqp")
    >>> NativeVecEnv(envs, penalty=0.1).reset().shape
    (4, 24)
    """

    def __init__(self, envs: VectorEnv, penalty: float = 0.0) -> None:
        if not (
            isinstance(envs, VectorEnv) and isinstance(envs.unwrapped, MovingObstaclesVectorEnv)
        ):
            raise ValueError(
                f"NativeVecEnv needs gym.make_vec('MovingObstacles-v0', n), got {envs!r:.80}; for "
                f"other environments, give make_vec_env a function that returns a SafetyFilter"
            )
        self.penalty, self._layers = checks.number("penalty", penalty, 0), [envs]
        while isinstance(self._layers[-1], VectorWrapper):
            self._layers.append(self._layers[-1].env)
        if penalty and not any(isinstance(one, VectorSafetyFilter) for one in self._layers):
            raise ValueError(
                "a penalty needs a filter: NativeVecEnv(VectorSafetyFilter(envs), ...)"
            )
        self.vector_env = envs
        super().__init__(envs.num_envs, envs.single_observation_space, envs.single_action_space)

    def reset(self) -> np.ndarray:
        observations, info = self.vector_env.reset(seed=self._seeds)  # type: ignore[arg-type]
        self.reset_infos = _by_robot(info, self.num_envs)
        self._reset_seeds()
        self._reset_options()
        return observations

    def step_async(self, actions: np.ndarray) -> None:
        self._actions = actions

    def step_wait(self) -> VecEnvStepReturn:
        observations, rewards, terminated, truncated, info = self.vector_env.step(self._actions)
        dones, infos = terminated | truncated, _by_robot(info, self.num_envs)
        if ended := np.flatnonzero(dones).tolist():
            if "final_obs" in info:  # the environment has reset them itself
                last_observations, firsts = info["final_obs"], infos
                infos = [own.pop("final_info", own) for own in firsts]
            else:
                last_observations, mask = observations, {"reset_mask": dones.copy()}
                observations, info = self.vector_env.reset(options=mask)
                firsts = _by_robot(info, self.num_envs)
            for row in ended:
                firsts[row].pop("final_obs", None)
                infos[row]["terminal_observation"] = last_observations[row]
                self.reset_infos[row] = firsts[row]
        for row, (own, cut_off) in enumerate(
            zip(infos, (truncated & ~terminated).tolist(), strict=True)
        ):
            own["TimeLimit.truncated"] = cut_off
            if own.get("intervened"):
                rewards[row] -= self.penalty * squared_correction(own)
        return observations, rewards.astype(np.float32), dones, infos

    def close(self) -> None:
        self.vector_env.close()

    def get_attr(self, attr_name: str, indices: VecEnvIndices = None) -> list[Any]:
        return [getattr(self._owner(attr_name), attr_name) for _ in self._get_indices(indices)]

    def set_attr(self, attr_name: str, value: Any, indices: VecEnvIndices = None) -> None:
        self._require_all(indices)
        fixed = (one for one in self._layers if attr_name in fixed_names(one))  # which say so
        owner = self._owner(attr_name)
        setattr(owner if hasattr(owner, attr_name) else next(fixed, owner), attr_name, value)

    def env_method(
        self, method_name: str, *arguments: Any, indices: VecEnvIndices = None, **keywords: Any
    ) -> list[Any]:
        """Calls it once, for all robots. `set_wrapper_attr` works as on a single environment."""
        self._require_all(indices)
        own = {"set_wrapper_attr": self.set_attr}.get(method_name)
        method = own or getattr(self._owner(method_name), method_name)
        return [method(*arguments, **keywords)] * self.num_envs

    def env_is_wrapped(self, wrapper_class: type, indices: VecEnvIndices = None) -> list[bool]:
        wrapped = any(isinstance(one, wrapper_class) for one in self._layers)
        return [wrapped for _ in self._get_indices(indices)]

    def _owner(self, name: str) -> VectorEnv:
        """The outermost layer that has it, or else the environment."""
        return next((one for one in self._layers if hasattr(one, name)), self._layers[-1])

    def _require_all(self, indices: VecEnvIndices) -> None:
        if sorted(self._get_indices(indices)) != list(range(self.num_envs)):
            raise ValueError("the robots of a NativeVecEnv share their settings: leave indices out")


def _by_robot(info: dict[str, Any], robots: int) -> list[dict[str, Any]]:
    """From Gymnasium's arrays and masks to a dictionary for each, with Python's own numbers."""
    infos: list[dict[str, Any]] = [{} for _ in range(robots)]
    for key, batch in info.items():
        if (mask := info.get(f"_{key}")) is not None:
            if isinstance(batch, dict):
                batch = _by_robot(batch, robots)
            elif batch.ndim == 1:
                batch = batch.tolist()
            for own, present, value in zip(infos, mask.tolist(), batch, strict=True):
                if present:
                    own[key] = value
    return infos
