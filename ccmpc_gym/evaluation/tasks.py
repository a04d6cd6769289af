"""Builds environments from the names that `--task` takes."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from importlib import import_module
from operator import attrgetter
from typing import Any

import gymnasium as gym

from ccmpc_gym.evaluation.actor import takes_keyword
from ccmpc_gym.policies.named import allow_imports_from_working_directory
from ccmpc_gym.wrappers.penalty import find_filter

BUILT_IN = {
    "orbits": "MovingObstacles-v0",
    "crowd": "CrowdCrossing-v0",
    "arm": "ArmReach-v0",
    "tracks": "RecordedObstacles-v0",
}
_ACCEPTED_NAMES = "orbits, crowd, arm, package:Name-v0 or module:function"
_HOW_TO_DRAW = (
    "to be drawn, the environment must take render_mode='rgb_array', and return a frame from "
    "render(). A --task function must take render_mode, and pass it on"
)


def make_task(name: str, keywords: dict[str, Any], render_mode: str | None = None) -> gym.Env:
    """Return a new environment, with no filter.

    Args:
        name: a key of `BUILT_IN`, a registered id, `package:Name-v0` or `module:function`. The
            last two import the user's module, which may be in the working directory.
        keywords: the keywords of the environment.
        render_mode: "rgb_array" for an environment that will be drawn.
    """
    render_keywords: dict[str, Any] = {} if render_mode is None else {"render_mode": render_mode}
    if name in BUILT_IN:
        return gym.make(BUILT_IN[name], disable_env_checker=True, **render_keywords, **keywords)

    make_env = _find_factory(name)
    try:
        # A function that takes no render_mode may still give an environment that draws.
        if takes_keyword(make_env, "render_mode"):
            keywords = keywords | render_keywords
        env = make_env(**keywords)
    except TypeError as error:
        advice = _HOW_TO_DRAW if "render_mode" in str(error) else "see --env for its keywords"
        raise ValueError(f"--task {name} cannot be built: {error}; {advice}") from error
    _check_users_env(name, env, render_mode)
    return env


def _check_users_env(name: str, env: Any, render_mode: str | None) -> None:
    if not isinstance(env, gym.Env):
        raise ValueError(f"--task {name} must give one Gymnasium environment, got {env!r:.80}")
    if find_filter(env) is not None:
        raise ValueError(
            f"--task {name} has a SafetyFilter already, and --filter adds its own. Return the "
            f"environment without one, with `dynamics` and `sense` on it or on a wrapper"
        )
    if render_mode is not None and env.render_mode != render_mode:
        raise ValueError(_HOW_TO_DRAW)


def _find_factory(name: str) -> Callable[..., Any]:
    """Return the function that builds a user's task: the module's own, or else `gym.make`."""
    module_name, _, target = name.rpartition(":")
    if module_name:
        module = _import_task_module(module_name)
        with suppress(AttributeError):
            function = attrgetter(target)(module)
            if callable(function):
                return function
    try:
        return partial(gym.make, gym.spec(target).id, disable_env_checker=True)
    except gym.error.Error as error:
        if module_name:
            problem = f"{module_name} has no function {target!r} and registers no such id"
        else:
            problem = f"unknown task {target!r}"
        raise ValueError(f"{problem}. --task takes {_ACCEPTED_NAMES}. {error}") from None


def _import_task_module(name: str) -> Any:
    allow_imports_from_working_directory()
    try:
        return import_module(name)
    except Exception as error:
        message = f"cannot import {name!r} for --task: {type(error).__name__}: {error}"
        missing = error.name if isinstance(error, ModuleNotFoundError) else None
        # This advice fits if the module or its package is missing, not something that it imports.
        if missing and f"{name}.".startswith(f"{missing}."):
            message += (
                ". Name it as `import` would, and install it, run from its folder or add that to "
                "PYTHONPATH, on any workers too"
            )
        raise ValueError(message) from error
