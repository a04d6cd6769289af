"""A Stable-Baselines3 model that sees its observations as it did in training."""

import copy
import math
import os
import sys
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np

from ccmpc_gym import checks
from ccmpc_gym.policies import normalisation
from ccmpc_gym.policies.saved_model import load_model

_HOW_TO_STACK = (
    "If it was trained on stacked frames, give the model itself, loaded with its wrappers as in "
    "PPO.load(path, env=VecFrameStack(env, n)): from Python, or as --policy module:object"
)


class _FrameStack:
    """A `VecFrameStack` for one environment."""

    def __init__(self, wrapper: Any) -> None:
        self._stack, self.is_empty = copy.deepcopy(wrapper.stacked_obs), True
        parts = getattr(self._stack, "sub_stacked_observations", {None: self._stack})
        for part in parts.values():
            part.stacked_obs = part.stacked_obs[:1]

    def __call__(self, observation: Any) -> Any:
        batch = _each(observation, lambda one: np.asarray(one)[None])
        if self.is_empty:
            stacked, self.is_empty = self._stack.reset(batch), False
        else:
            stacked = self._stack.update(batch, np.array([False]), [{}])[0]
        return _each(stacked, lambda one: one[0].copy())


def _each(observation: Any, change: Any) -> Any:
    if isinstance(observation, dict):
        return {key: change(one) for key, one in observation.items()}
    return change(observation)


class ModelPolicy:
    """The network, after `stages` that prepare each observation. It keeps its memory."""

    def __init__(self, model: Any, stages: list[Any], name: str | None = None) -> None:
        # The network is all that the libraries' predict() uses, and the rest may not pickle.
        is_theirs = type(model).predict.__module__.startswith(("stable_baselines3", "sb3_contrib"))
        self._predictor = model.policy if is_theirs else model
        self._stages, self.__name__ = stages, name or type(self._predictor).__name__
        self._takes_masks = any("maskable" in c.__module__ for c in type(model.policy).__mro__)
        self.reset()

    def reset(self) -> None:
        self._memory: Any = None
        for stage in self._stages:
            if isinstance(stage, _FrameStack):
                stage.is_empty = True

    def __call__(
        self, observation: Any, env: gym.Env | None = None, deterministic: bool = True
    ) -> Any:
        for stage in self._stages:
            observation = stage(observation)
        keywords: dict[str, Any] = {"deterministic": deterministic}
        if self._memory is not None:
            keywords |= {"state": self._memory, "episode_start": np.array([False])}
        if self._takes_masks and env is not None and env.has_wrapper_attr("action_masks"):
            keywords["action_masks"] = env.get_wrapper_attr("action_masks")()
        action, self._memory = self._predictor.predict(observation, **keywords)
        return action


def is_model(policy: Any) -> bool:
    """Whether it is a model, or the path of one."""
    if isinstance(policy, str | os.PathLike):
        return str(policy).lower().endswith(".zip")
    algorithms = sys.modules.get("stable_baselines3.common.base_class")
    return algorithms is not None and isinstance(policy, algorithms.BaseAlgorithm)


def fitted_to(env: gym.Env | None, policy: Any, normalization: Any = None) -> Any:
    """A model or its path as a `ModelPolicy`. Other policies stay as they are, and need no `env`.

    `normalization` is a `VecNormalize`, its file or "none"; by default, the model's own.
    """
    if env is None or not is_model(policy):
        if normalization not in (None, "none"):
            raise ValueError(f"normalization is for a Stable-Baselines3 model, not {policy!r:.80}")
        return policy
    if isinstance(policy, str | os.PathLike):
        return _from_file(Path(policy).expanduser(), env, normalization)
    return ModelPolicy(policy, _stages_in_training(policy, env, normalization))


def _from_file(path: Path, env: gym.Env, normalization: Any) -> ModelPolicy:
    model = load_model(path)
    if (model.observation_space, model.action_space) != (env.observation_space, env.action_space):
        raise ValueError(_other_spaces(str(path), model, env))
    if normalization is None:
        normaliser = normalisation.find(path, model, env)
    else:
        normaliser = normalisation.named(normalization, model.observation_space)
    return ModelPolicy(
        model, [] if normaliser is None else [normaliser.normalize_obs], "SavedModel"
    )


def _stages_in_training(model: Any, env: gym.Env, normalization: Any) -> list[Any]:
    """What the model's own vector environment does to an observation, and `env` does not."""
    from stable_baselines3.common.vec_env import VecEnvWrapper, VecFrameStack, VecNormalize

    wrappers: list[Any] = []
    inner = model.get_env()
    while isinstance(inner, VecEnvWrapper):
        wrappers.insert(0, inner)
        inner = inner.venv
    stages: list[Any] = []
    space, has_normaliser = env.observation_space, False
    for wrapper in wrappers:
        if _sizes(wrapper.venv.observation_space) != _sizes(space):
            continue  # `env` has stacked its frames already
        if isinstance(wrapper, VecFrameStack):
            stages.append(_FrameStack(wrapper))
            space = wrapper.observation_space
        elif isinstance(wrapper, VecNormalize):
            has_normaliser = True
            normaliser = normalisation.named(normalization or wrapper, space)
            if normaliser and (normalization or not normalisation.done_by(env, normaliser)):
                stages.append(normaliser.normalize_obs)
    if _sizes(model.observation_space) != _sizes(space):
        raise ValueError(_other_spaces("the model", model, env))
    if has_normaliser:
        return stages
    if normalization is not None:
        normaliser = normalisation.named(normalization, env.observation_space)
        return stages if normaliser is None else [normaliser.normalize_obs, *stages]
    if normalisation.seems_trained_with_one(model):
        checks.warn(
            "the model seems to have been trained with VecNormalize, and gets its observations "
            "without. Give its file as the policy, or pass normalization=FILE. If that is as it "
            "should be, pass normalization='none'"
        )
    return stages


def _sizes(space: gym.Space) -> Any:
    """Not the shapes, as a model turns images round by itself."""
    if isinstance(space, gym.spaces.Dict):
        return {key: _sizes(one) for key, one in space.items()}
    return math.prod(space.shape or ())


def _other_spaces(name: str, model: Any, env: gym.Env) -> str:
    trained, given = _sizes(model.observation_space), _sizes(env.observation_space)
    both_plain = isinstance(trained, int) and isinstance(given, int)
    may_stack = both_plain and trained > given and trained % given == 0
    return (
        f"{name} was trained for other spaces: {model.observation_space} and {model.action_space}, "
        f"not {env.observation_space} and {env.action_space}{f'. {_HOW_TO_STACK}' * may_stack}"
    )
