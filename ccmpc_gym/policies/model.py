"""Wraps a Stable-Baselines3 model so that it sees its observations as it did in training."""

import copy
import math
import os
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np

from ccmpc_gym import checks
from ccmpc_gym.policies.normalisation import as_normaliser, is_applied_by
from ccmpc_gym.policies.normalisation_search import find_normaliser, seems_trained_with_normaliser
from ccmpc_gym.policies.saved_model import load_model

# A function that prepares an observation for the network, such as by normalising it.
Transform = Callable[[Any], Any]

_HOW_TO_STACK = (
    "If it was trained on stacked frames, give the model itself, loaded with its wrappers as in "
    "PPO.load(path, env=VecFrameStack(env, n)): from Python, or as --policy module:object"
)


class ModelPolicy:
    """Calls a model's network on prepared observations, and keeps its hidden state.

    Args:
        model: a model of Stable-Baselines3 or sb3-contrib.
        transforms: what to do to each observation first, in order.
        name: the policy's name in a journal; by default, that of the network's class.
    """

    def __init__(self, model: Any, transforms: list[Transform], name: str | None = None) -> None:
        # The network is all that the libraries' predict() uses, and the rest may not pickle.
        predict_module = type(model).predict.__module__
        uses_library_predict = predict_module.startswith(("stable_baselines3", "sb3_contrib"))
        self._predictor = model.policy if uses_library_predict else model
        self._transforms = transforms
        self._takes_masks = any("maskable" in cls.__module__ for cls in type(model.policy).__mro__)
        self.__name__ = name or type(self._predictor).__name__
        self.reset()

    def reset(self) -> None:
        """Forget the hidden state and the stacked frames, for a new episode."""
        self._hidden_state: Any = None
        for transform in self._transforms:
            if isinstance(transform, _FrameStack):
                transform.reset()

    def __call__(
        self, observation: Any, env: gym.Env | None = None, deterministic: bool = True
    ) -> Any:
        """Return the action for one observation.

        Args:
            observation: as the environment gave it.
            env: the environment, from which a maskable model reads its action masks.
            deterministic: false to sample the action.
        """
        for transform in self._transforms:
            observation = transform(observation)
        keywords: dict[str, Any] = {"deterministic": deterministic}
        if self._hidden_state is not None:
            keywords["state"] = self._hidden_state
            keywords["episode_start"] = np.array([False])
        if self._takes_masks and env is not None and env.has_wrapper_attr("action_masks"):
            keywords["action_masks"] = env.get_wrapper_attr("action_masks")()
        action, self._hidden_state = self._predictor.predict(observation, **keywords)
        return action


def is_model(policy: Any) -> bool:
    """Return whether `policy` is a Stable-Baselines3 model, or the path of one."""
    if isinstance(policy, str | os.PathLike):
        return str(policy).lower().endswith(".zip")
    # If the library has not been imported, nothing can be one of its models.
    base_class = sys.modules.get("stable_baselines3.common.base_class")
    return base_class is not None and isinstance(policy, base_class.BaseAlgorithm)


def wrap_model(env: gym.Env | None, policy: Any, normalization: Any = None) -> Any:
    """Return a model, or its path, as a `ModelPolicy` for `env`, and any other policy as it is.

    Args:
        env: the environment that the policy will act in. Only a model needs one.
        policy: any policy.
        normalization: a `VecNormalize`, its file or "none"; by default, the model's own.
    """
    if env is None or not is_model(policy):
        if normalization not in (None, "none"):
            raise ValueError(f"normalization is for a Stable-Baselines3 model, not {policy!r:.80}")
        return policy
    if isinstance(policy, str | os.PathLike):
        return _from_file(Path(policy).expanduser(), env, normalization)
    return _from_live_model(policy, env, normalization)


def _from_file(path: Path, env: gym.Env, normalization: Any) -> ModelPolicy:
    model = load_model(path)
    if model.observation_space != env.observation_space or model.action_space != env.action_space:
        raise _spaces_error(str(path), model, env)
    if normalization is None:
        normaliser = find_normaliser(path, model, env)
    else:
        normaliser = as_normaliser(normalization, model.observation_space)
    transforms = [] if normaliser is None else [normaliser.normalize_obs]
    return ModelPolicy(model, transforms, name="SavedModel")


def _from_live_model(model: Any, env: gym.Env, normalization: Any) -> ModelPolicy:
    """Repeat what the model's own vector environment does to an observation, and `env` does not."""
    from stable_baselines3.common.vec_env import VecFrameStack, VecNormalize

    transforms: list[Transform] = []
    space = env.observation_space  # of an observation after the transforms so far
    has_vec_normalize = False
    for wrapper in _vector_wrappers(model):
        if _sizes(wrapper.venv.observation_space) != _sizes(space):
            continue  # `env` has stacked its frames already
        if isinstance(wrapper, VecFrameStack):
            transforms.append(_FrameStack(wrapper))
            space = wrapper.observation_space
        elif isinstance(wrapper, VecNormalize):
            has_vec_normalize = True
            normaliser = as_normaliser(normalization or wrapper, space)
            if normaliser and (normalization or not is_applied_by(env, normaliser)):
                transforms.append(normaliser.normalize_obs)
    if _sizes(model.observation_space) != _sizes(space):
        raise _spaces_error("the model", model, env)
    if not has_vec_normalize:
        transforms = _normalisation_outside_model(model, env, normalization) + transforms
    return ModelPolicy(model, transforms)


def _vector_wrappers(model: Any) -> list[Any]:
    """Return the wrappers of the model's own vector environment, the innermost first."""
    from stable_baselines3.common.vec_env import VecEnvWrapper

    wrappers: list[Any] = []
    layer = model.get_env()
    while isinstance(layer, VecEnvWrapper):
        wrappers.insert(0, layer)
        layer = layer.venv
    return wrappers


def _normalisation_outside_model(model: Any, env: gym.Env, normalization: Any) -> list[Transform]:
    """Return the user's normalisation for a model that holds none, and warn if one seems needed."""
    if normalization is not None:
        normaliser = as_normaliser(normalization, env.observation_space)
        return [] if normaliser is None else [normaliser.normalize_obs]
    if seems_trained_with_normaliser(model):
        checks.warn(
            "the model seems to have been trained with VecNormalize, and gets its observations "
            "without. Give its file as the policy, or pass normalization=FILE. If that is as it "
            "should be, pass normalization='none'"
        )
    return []


def _sizes(space: gym.Space) -> Any:
    """Return the number of entries of a space, or of each part of a `Dict`.

    Shapes cannot be compared, since a model transposes images by itself.
    """
    if isinstance(space, gym.spaces.Dict):
        return {key: _sizes(part) for key, part in space.items()}
    return math.prod(space.shape or ())


def _spaces_error(name: str, model: Any, env: gym.Env) -> ValueError:
    message = (
        f"{name} was trained for other spaces: {model.observation_space} and {model.action_space}, "
        f"not {env.observation_space} and {env.action_space}"
    )
    model_size = _sizes(model.observation_space)
    env_size = _sizes(env.observation_space)
    both_plain = isinstance(model_size, int) and isinstance(env_size, int)
    if both_plain and model_size > env_size and model_size % env_size == 0:
        message += f". {_HOW_TO_STACK}"
    return ValueError(message)


class _FrameStack:
    """Stacks the observations of one environment, as a `VecFrameStack` does for a batch."""

    def __init__(self, wrapper: Any) -> None:
        self._stack = copy.deepcopy(wrapper.stacked_obs)
        self._is_empty = True
        # The stack of a `Dict` space has a part for each key. Cut each to a batch of one.
        parts = getattr(self._stack, "sub_stacked_observations", None)
        for part in [self._stack] if parts is None else parts.values():
            part.stacked_obs = part.stacked_obs[:1]

    def reset(self) -> None:
        self._is_empty = True

    def __call__(self, observation: Any) -> Any:
        batch = _map_parts(observation, lambda part: np.asarray(part)[None])
        if self._is_empty:
            stacked = self._stack.reset(batch)
            self._is_empty = False
        else:
            stacked, _ = self._stack.update(batch, dones=np.array([False]), infos=[{}])
        return _map_parts(stacked, lambda part: part[0].copy())


def _map_parts(observation: Any, function: Transform) -> Any:
    """Apply `function` to an observation, or to each part of one that is a dict."""
    if isinstance(observation, dict):
        return {key: function(part) for key, part in observation.items()}
    return function(observation)
