"""The attributes and methods of a vector environment, as each robot's own would answer."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from gymnasium.vector import AsyncVectorEnv, SyncVectorEnv, VectorEnv, VectorWrapper

from ccmpc_gym.fixed import fixed_names
from ccmpc_gym.wrappers.layers import layers_of

_OF_ANY_WRAPPER = {*dir(VectorWrapper), "env"}
_SPACES = ("action_space", "observation_space")
_GET, _HAS, _SET = "get_wrapper_attr", "has_wrapper_attr", "set_wrapper_attr"


def call_for_each(
    envs: VectorEnv,
    rows: list[int],
    method: str,
    arguments: tuple[Any, ...],
    keywords: dict[str, Any],
) -> list[Any]:
    """What `method` of the robots in `rows` returns."""
    by_name, base = method in (_GET, _HAS, _SET), envs.unwrapped
    name = (arguments[0] if arguments else keywords["name"]) if by_name else method
    owner: Any = envs if name in _SPACES else _owner(envs, name)
    if owner is None and isinstance(base, SyncVectorEnv):
        return [base.envs[row].get_wrapper_attr(method)(*arguments, **keywords) for row in rows]
    if method not in (_GET, _HAS, "action_masks") and sorted(rows) != list(range(envs.num_envs)):
        raise ValueError("the robots of a NativeVecEnv share their settings: leave indices out")
    if owner is None and isinstance(base, AsyncVectorEnv):
        if method not in (_HAS, _SET) and not _each_has(base, name):  # an error ends the workers
            raise AttributeError(f"the sub-environments have no attribute {name!r}")
        answers = base.call(method, *arguments, **keywords)
        return [answers[row] for row in rows]

    name = f"single_{name}" if name in _SPACES else name
    if method == "action_masks":
        return list(np.asarray(owner.action_masks())[rows])
    if method == _GET and name == "action_masks":
        return [partial(_row_of, owner.action_masks, row) for row in rows]
    if method in (_GET, _HAS):
        return [getattr(owner, name) if method == _GET else hasattr(owner, name)] * len(rows)
    function = partial(_set, owner) if method == _SET else getattr(owner, name)
    return [function(*arguments, **keywords)] * len(rows)


def layers_over(envs: VectorEnv, row: int) -> list[Any]:
    """Those of one robot, as far as they are in this process."""
    base = envs.unwrapped
    return layers_of(envs) + (layers_of(base.envs[row]) if isinstance(base, SyncVectorEnv) else [])


def _owner(envs: VectorEnv, name: str) -> Any:
    """The layer that answers for all robots, or None if each has an environment that does."""
    *wrappers, base = layers_of(envs)
    is_native = not isinstance(base, SyncVectorEnv | AsyncVectorEnv)
    for wrapper in wrappers:
        if name not in _OF_ANY_WRAPPER and hasattr(wrapper, name):
            return wrapper
    if not (hasattr(base, name) if is_native else _each_has(base, name)):
        for wrapper in wrappers:
            if name in fixed_names(wrapper):  # it refuses to be set, and says why
                return wrapper
    return base if is_native else None


def _each_has(base: Any, name: str) -> bool:
    return all(base.call(_HAS, name))


def _row_of(method: Callable[[], Any], row: int) -> Any:
    return method()[row]


def _set(owner: Any, name: str, value: Any, force: bool = True) -> bool:
    """As a single environment's `set_wrapper_attr`."""
    if sets := force or hasattr(owner, name):
        setattr(owner, name, value)
    return sets
