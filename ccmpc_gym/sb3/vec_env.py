"""A Gymnasium vector environment as Stable-Baselines3 wants it."""

from functools import partial
from typing import Any

import numpy as np
from gymnasium.vector import AsyncVectorEnv, AutoresetMode, SyncVectorEnv, VectorEnv, VectorWrapper
from stable_baselines3.common.vec_env import VecEnv
from stable_baselines3.common.vec_env.base_vec_env import VecEnvIndices, VecEnvStepReturn

from ccmpc_gym import checks
from ccmpc_gym.fixed import fixed_names
from ccmpc_gym.sb3.vector_steps import by_robot, each_array, restart
from ccmpc_gym.wrappers.layers import autoreset_mode, layers_of
from ccmpc_gym.wrappers.vector_filter import VectorSafetyFilter

_OF_ANY_WRAPPER = {*dir(VectorWrapper), "env"}
_SPACES = ("action_space", "observation_space")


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
        self.penalty, self._layers = checks.number("penalty", penalty, 0), layers_of(envs)
        self._safety = next(
            (one for one in self._layers if isinstance(one, VectorSafetyFilter)), None
        )
        if penalty and self._safety is None:
            raise ValueError(
                "a penalty needs a filter: NativeVecEnv(VectorSafetyFilter(envs), ...)"
            )
        self.vector_env, self._base = envs, envs.unwrapped
        self._resets_itself = autoreset_mode(envs) is AutoresetMode.SAME_STEP
        super().__init__(envs.num_envs, envs.single_observation_space, envs.single_action_space)

    def reset(self) -> Any:
        seeds, options = self._seeds, self._options  # `seed` gives robot i the first one's plus i
        observations, info = self.vector_env.reset(seed=seeds[0], options=dict(options[0]) or None)
        observations, self.reset_infos = (
            each_array(np.array, observations),
            by_robot(info, self.num_envs),
        )
        for row, own in enumerate(options):
            if repr(own) != repr(options[0]):
                observations = self._restart(
                    observations, np.arange(self.num_envs) == row, seeds[0], **own
                )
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
            observations = self._restart(observations, dones)
        for row, own in enumerate(infos):
            own["TimeLimit.truncated"] = cut_off[row]
            if self.penalty and self._safety:
                rewards[row] -= self.penalty * self._safety.squared_correction(own)
        return observations, rewards.astype(np.float32), dones, infos

    def _restart(
        self, observations: Any, mask: np.ndarray, seed: Any = None, /, **options: Any
    ) -> Any:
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
        by_name = method_name in ("get_wrapper_attr", "has_wrapper_attr", "set_wrapper_attr")
        name = (arguments[0] if arguments else keywords["name"]) if by_name else method_name
        if (owner := self._owner(name)) is None:
            return self._ask_each(rows, name, method_name, arguments, keywords)
        name = f"single_{name}" if name in _SPACES else name
        if method_name == "has_wrapper_attr":
            return [hasattr(owner, name)] * len(rows)
        if name == "action_masks" and method_name != "set_wrapper_attr":
            masks = [partial(_row_of, owner.action_masks, row) for row in rows]
            return masks if by_name else list(np.asarray(owner.action_masks())[rows])
        if method_name == "get_wrapper_attr":
            return [getattr(owner, name)] * len(rows)
        self._require_all(rows)
        method = partial(_set, owner) if by_name else getattr(owner, name)
        return [method(*arguments, **keywords)] * len(rows)

    def env_is_wrapped(self, wrapper_class: type, indices: VecEnvIndices = None) -> list[bool]:
        singles = (
            getattr(self._base, "envs", None) if isinstance(self._base, SyncVectorEnv) else None
        )
        return [
            any(
                isinstance(one, wrapper_class)
                for one in self._layers + layers_of(singles and singles[row])
            )
            for row in self._get_indices(indices)
        ]

    def _owner(self, name: str) -> Any:
        """The layer that answers for all robots, or None if each has an environment that does."""
        *wrappers, base = self._layers
        if name in _SPACES:
            return self.vector_env
        own = [] if name in _OF_ANY_WRAPPER else [one for one in wrappers if hasattr(one, name)]
        if isinstance(base, SyncVectorEnv | AsyncVectorEnv):
            if own or any(self._ask_each([0], name, "has_wrapper_attr", (name,), {})):
                return next(iter(own), None)
            base = None
        elif hasattr(base, name):
            own.append(base)
        fixed = [one for one in wrappers if name in fixed_names(one)]  # which refuses, and says why
        return next(iter(own + fixed), base)

    def _ask_each(
        self, rows: list[int], name: str, method: str, arguments: Any, keywords: dict[str, Any]
    ) -> list[Any]:
        base: Any = self._base
        if isinstance(base, SyncVectorEnv):
            return [base.envs[row].get_wrapper_attr(method)(*arguments, **keywords) for row in rows]
        may_lack = method in ("has_wrapper_attr", "set_wrapper_attr")
        if not (may_lack or all(base.call("has_wrapper_attr", name))):  # that would end the workers
            raise AttributeError(f"the sub-environments have no attribute {name!r}")
        if method not in ("get_wrapper_attr", "has_wrapper_attr", "action_masks"):
            self._require_all(rows)
        answers = base.call(method, *arguments, **keywords)
        return [answers[row] for row in rows]

    def _require_all(self, rows: list[int]) -> None:
        if sorted(rows) != list(range(self.num_envs)):
            raise ValueError("the robots of a NativeVecEnv share their settings: leave indices out")


def _last_and_first(info: dict[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """From the step in which a robot has reset itself: the infos of its two episodes."""
    seen = {"terminal_observation": info.pop("final_obs")} if "final_obs" in info else {}
    last = (info.pop("final_info") if "final_info" in info else info) | seen
    # A vector RecordEpisodeStatistics writes beside the next episode's info.
    statistics = [key for key, one in info.items() if isinstance(one, dict) and {*"rl"} <= set(one)]
    return last | {key: info.pop(key) for key in statistics}, info


def _row_of(method: Any, row: int) -> Any:
    return method()[row]


def _set(owner: Any, name: str, value: Any, force: bool = True) -> bool:
    """As a single environment's `set_wrapper_attr`."""
    if sets := force or hasattr(owner, name):
        setattr(owner, name, value)
    return sets
