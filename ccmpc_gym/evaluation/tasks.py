"""Environments by the names that the command line takes."""

import inspect
import os
import sys
from collections.abc import Callable
from functools import partial
from importlib import import_module
from operator import attrgetter
from typing import Any

import gymnasium as gym

from ccmpc_gym.wrappers.penalty import find_filter

BUILT_IN = {
    "orbits": "MovingObstacles-v0",
    "crowd": "CrowdCrossing-v0",
    "arm": "ArmReach-v0",
    "tracks": "RecordedObstacles-v0",
}
_FORMS = "orbits, crowd, arm, package:Name-v0 or module:function"
_HOW_TO_DRAW = (
    "to be drawn, the environment must take render_mode='rgb_array', and return a frame from "
    "render(). A --task function must take render_mode, and pass it on"
)


def make_task(name: str, keywords: dict[str, Any], render_mode: str | None = None) -> gym.Env:
    """A name that is not built in imports the user's module, also from the present folder."""
    drawn: dict[str, Any] = {} if render_mode is None else {"render_mode": render_mode}
    if name in BUILT_IN:
        return gym.make(BUILT_IN[name], disable_env_checker=True, **drawn, **keywords)
    maker = _maker(name)
    try:
        env = maker(**keywords | (drawn if _takes_render_mode(maker) else {}))
    except TypeError as error:
        cause = _HOW_TO_DRAW if "render_mode" in str(error) else "see --env for its keywords"
        raise ValueError(f"--task {name} cannot be built: {error}; {cause}") from error
    if not isinstance(env, gym.Env):
        raise ValueError(f"--task {name} must give one Gymnasium environment, got {env!r:.80}")
    if find_filter(env) is not None:
        raise ValueError(
            f"--task {name} has a SafetyFilter already, and --filter adds its own. Return the "
            f"environment without one, with `dynamics` and `sense` on it or on a wrapper"
        )
    if drawn and env.render_mode != render_mode:
        raise ValueError(_HOW_TO_DRAW)
    return env


def _maker(name: str) -> Callable[..., Any]:
    module, _, own = name.rpartition(":")
    if module:
        found = _imported(module)
        try:
            if callable(function := attrgetter(own)(found)):
                return function
        except AttributeError:
            pass
    try:
        return partial(gym.make, gym.spec(own).id, disable_env_checker=True)
    except gym.error.Error as error:
        lacks = (
            f"{module} has no function {own!r} and registers no such id"
            if module
            else f"unknown task {own!r}"
        )
        raise ValueError(f"{lacks}. --task takes {_FORMS}. {error}") from None


def _imported(module: str) -> Any:
    if os.getcwd() not in sys.path:
        sys.path.append(os.getcwd())
    try:
        return import_module(module)
    except Exception as error:
        missing = error.name if isinstance(error, ModuleNotFoundError) else None
        fix = ""
        if missing and f"{module}.".startswith(f"{missing}."):
            fix = (
                ". Name it as `import` would, and install it, run from its folder or add that to "
                "PYTHONPATH, on any workers too"
            )
        raise ValueError(
            f"cannot import {module!r} for --task: {type(error).__name__}: {error}{fix}"
        ) from error


def _takes_render_mode(maker: Callable[..., Any]) -> bool:
    """A function that does not may still give an environment that draws."""
    parameters = inspect.signature(maker).parameters.values()
    return any(one.name == "render_mode" or one.kind is one.VAR_KEYWORD for one in parameters)
