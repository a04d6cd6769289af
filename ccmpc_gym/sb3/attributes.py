"""Reaches the attributes and methods of a vector environment as if each robot had its own."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from gymnasium.vector import AsyncVectorEnv, SyncVectorEnv, VectorEnv, VectorWrapper

from ccmpc_gym.fixed import fixed_names
from ccmpc_gym.wrappers.layers import layers_of

_GET = "get_wrapper_attr"
_HAS = "has_wrapper_attr"
_SET = "set_wrapper_attr"
_READ_ONLY_METHODS = (_GET, _HAS, "action_masks")  # these may be called for only some robots
_SPACES = ("action_space", "observation_space")
_NAMES_OF_EVERY_WRAPPER = {*dir(VectorWrapper), "env"}


def call_for_each(
    envs: VectorEnv,
    indices: list[int],
    method: str,
    arguments: tuple[Any, ...],
    keywords: dict[str, Any],
) -> list[Any]:
    """Call a method of some robots' environments, and return each robot's result.

    Args:
        envs: the vector environment.
        indices: the robots to ask.
        method: the method's name. It may be Gymnasium's `get_wrapper_attr`, `has_wrapper_attr` or
            `set_wrapper_attr`, whose first argument names an attribute.
        arguments: the method's positional arguments.
        keywords: its keyword arguments.
    """
    name = method  # of the attribute that the call is about
    if method in (_GET, _HAS, _SET):
        name = arguments[0] if arguments else keywords["name"]
    owner: Any = envs if name in _SPACES else _shared_owner(envs, name)
    base = envs.unwrapped

    if owner is None and isinstance(base, SyncVectorEnv):
        methods = (base.envs[index].get_wrapper_attr(method) for index in indices)
        return [function(*arguments, **keywords) for function in methods]

    if method not in _READ_ONLY_METHODS and sorted(indices) != list(range(envs.num_envs)):
        raise ValueError("the robots of a NativeVecEnv share their settings: leave indices out")

    if owner is None and isinstance(base, AsyncVectorEnv):
        # Ask first, because an error in a worker would end them all.
        if method not in (_HAS, _SET) and not _every_sub_env_has(base, name):
            raise AttributeError(f"the sub-environments have no attribute {name!r}")
        results = base.call(method, *arguments, **keywords)
        return [results[index] for index in indices]

    # The masks are the one result of a shared layer that differs from robot to robot.
    if method == "action_masks":
        return list(np.asarray(owner.action_masks())[indices])
    if method == _GET and name == "action_masks":
        return [partial(_mask_of_robot, owner.action_masks, index) for index in indices]
    return [_call_once(owner, method, name, arguments, keywords)] * len(indices)


def layers_of_robot(envs: VectorEnv, index: int) -> list[Any]:
    """Return the layers of the robot at `index`, as far down as they are in this process."""
    base = envs.unwrapped
    if isinstance(base, SyncVectorEnv):
        return layers_of(envs) + layers_of(base.envs[index])
    return layers_of(envs)


def _shared_owner(envs: VectorEnv, name: str) -> Any:
    """Return the layer that answers for all robots, or None if each sub-environment answers."""
    *wrappers, base = layers_of(envs)
    for wrapper in wrappers:
        if name not in _NAMES_OF_EVERY_WRAPPER and hasattr(wrapper, name):
            return wrapper
    is_native = not isinstance(base, SyncVectorEnv | AsyncVectorEnv)
    base_has_it = hasattr(base, name) if is_native else _every_sub_env_has(base, name)
    if not base_has_it:
        for wrapper in wrappers:
            if name in fixed_names(wrapper):  # it refuses to be set, and says why
                return wrapper
    return base if is_native else None


def _call_once(
    owner: Any, method: str, name: str, arguments: tuple[Any, ...], keywords: dict[str, Any]
) -> Any:
    """Call `method` on a vector layer, which lacks Gymnasium's three methods for attributes."""
    if name in _SPACES:
        name = f"single_{name}"
    if method == _GET:
        return getattr(owner, name)
    if method == _HAS:
        return hasattr(owner, name)
    if method == _SET:
        return _set_wrapper_attr(owner, *arguments, **keywords)
    return getattr(owner, name)(*arguments, **keywords)


def _every_sub_env_has(base: Any, name: str) -> bool:
    return all(base.call(_HAS, name))


def _mask_of_robot(action_masks: Callable[[], Any], index: int) -> Any:
    return action_masks()[index]


def _set_wrapper_attr(owner: Any, name: str, value: Any, force: bool = True) -> bool:
    if not force and not hasattr(owner, name):
        return False
    setattr(owner, name, value)
    return True
