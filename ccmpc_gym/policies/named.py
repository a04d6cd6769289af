"""Policies by name: the built-in ones, saved models and `module:object`."""

import copy
import os
import pkgutil
import sys
from typing import Any

import gymnasium as gym
import numpy as np

from ccmpc_gym.envs.moving_obstacles.scenario import Scenario
from ccmpc_gym.policies.model import fitted_to, is_model
from ccmpc_gym.policies.mpc import CCMPCCBF, NominalMPC, task_of

ONE_SHOT: dict[str, dict[str, Any]] = {
    "cc-mpc-cbf": {},
    "mpc-cbf": {"use_noise": False},
    "cc-mpc-dc": {"gamma": 1.0},
}


class RandomPolicy:
    """Uniform actions, or else as the action space samples them."""

    def __init__(self, env: gym.Env) -> None:
        self._space: Any = copy.deepcopy(env.action_space)
        self.reset(0)

    def reset(self, seed: int) -> None:
        self.np_random = np.random.default_rng(seed)

    def __call__(self, observation: Any) -> Any:
        space = self._space
        if isinstance(space, gym.spaces.Box) and space.dtype.kind == "f" and space.is_bounded():
            return self.np_random.uniform(space.low, space.high, space.shape).astype(space.dtype)
        space.seed(int(self.np_random.integers(2**31)))
        return space.sample()


class ChasePolicy:
    """Flies at the nearest obstacle: matches its velocity, and closes in as hard as it can."""

    _BY_OFFSET, _BY_VELOCITY = 8.0, 4.0  # 1/s^2 and 1/s: quick, and damped enough not to orbit

    def __init__(self, env: gym.Env) -> None:
        self._task = task_of(env)

    def __call__(self, observation: np.ndarray) -> np.ndarray:
        offsets, velocities = self._task.read_obstacles(observation)
        if len(offsets) == 0:
            return np.zeros(self._task.dynamics.input_dim, dtype=np.float32)
        nearest = (offsets**2).sum(axis=1).argmin()
        wanted = self._BY_OFFSET * offsets[nearest] + self._BY_VELOCITY * velocities[nearest]
        return _unit(wanted, self._task.action_scale)


class FollowPolicy:
    """A PD controller on the error from the reference, blind to obstacles."""

    def __init__(self, env: gym.Env) -> None:
        if not isinstance(task_of(env), Scenario):
            raise ValueError("this task has a goal and no reference: use the policy straight")

    def __call__(self, observation: np.ndarray) -> np.ndarray:
        return np.clip(4 * observation[..., 6:9] + 2 * observation[..., 9:12], -1, 1)


class StraightPolicy:
    """Heads for the goal at the task's speed, blind to obstacles."""

    _BY_VELOCITY = 4.0  # 1/s, for a robot that commands its acceleration

    def __init__(self, env: gym.Env) -> None:
        self._task = task_of(env)
        if isinstance(self._task, Scenario):
            raise ValueError("this task has a reference and no goal: use the policy follow")

    def __call__(self, observation: np.ndarray) -> np.ndarray:
        task = self._task
        states, (wanted,) = task.read_reference(observation, 1)
        if velocity := list(task.dynamics.velocity_indices):
            lacking = (states[0] - task.read_state(observation))[velocity]
            wanted = min(self._BY_VELOCITY, 1 / task.dt) * lacking
        return _unit(wanted, task.action_scale)


def _unit(wanted: np.ndarray, scale: Any) -> np.ndarray:
    """The action for an input, shortened to fit the action space."""
    shares = scale / (largest := np.max(scale))
    return (wanted / shares / max(np.abs(wanted / shares).max(), largest)).astype(np.float32)


_PLAIN = {
    "mpc": NominalMPC,
    "follow": FollowPolicy,
    "straight": StraightPolicy,
    "random": RandomPolicy,
    "chase": ChasePolicy,
}


def make_policy(
    name: str, env: gym.Env, solver: str, overrides: dict[str, Any], normalization: Any = None
) -> Any:
    """`solver` and `overrides` reach only the one-shot controllers, and `normalization` models."""
    if name in (*_PLAIN, *ONE_SHOT) and name != "random" and default_policy(env) == "random":
        raise ValueError(
            f"the policy {name} reads the observations of this package's environments; for your "
            f"own, use random, MODEL.zip or module:object"
        )
    if name in _PLAIN:
        return _PLAIN[name](env)
    if name in ONE_SHOT:
        return CCMPCCBF(env, solver=solver, **{**ONE_SHOT[name], **overrides})
    if not runs_users_code(name):
        known = ", ".join([*_PLAIN, *ONE_SHOT])
        raise ValueError(f"unknown policy {name!r}; use {known}, MODEL.zip or module:object")
    return fitted_to(env, name if is_model(name) else _imported(name), normalization)


def default_policy(env: gym.Env) -> str:
    """The built-in one that can do most with it."""
    try:
        task = task_of(env)
    except ValueError:
        return "random"
    if env.action_space.shape != (task.dynamics.input_dim,) or not isinstance(
        env.action_space, gym.spaces.Box
    ):
        return "random"
    return "mpc" if isinstance(task, Scenario) else "straight"


def runs_users_code(name: str) -> bool:
    return is_model(name) or ":" in name


def _imported(name: str) -> Any:
    if os.getcwd() not in sys.path:
        sys.path.append(os.getcwd())
    try:
        found = pkgutil.resolve_name(name)
        return found() if isinstance(found, type) else found
    except Exception as error:
        raise ValueError(f"cannot load policy {name!r}: {type(error).__name__}: {error}") from error
