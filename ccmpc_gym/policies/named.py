"""Policies by name: the built-in ones, saved models and `module:object`."""

import copy
import os
import pkgutil
import sys
from typing import Any

import gymnasium as gym
import numpy as np

from ccmpc_gym.checks import Array
from ccmpc_gym.envs.moving_obstacles.scenario import Scenario
from ccmpc_gym.policies.model import is_model, wrap_model
from ccmpc_gym.policies.mpc import CCMPCCBF, NominalMPC, task_of

# The controllers that track and avoid in one problem, as settings of `CCMPCCBF`.
ONE_SHOT: dict[str, dict[str, Any]] = {
    "cc-mpc-cbf": {},
    "mpc-cbf": {"use_noise": False},
    "cc-mpc-dc": {"gamma": 1.0},
}


class RandomPolicy:
    """Draws actions uniformly from a bounded `Box`, and otherwise as the space samples them."""

    def __init__(self, env: gym.Env) -> None:
        self._space: Any = copy.deepcopy(env.action_space)
        self.reset(0)

    def reset(self, seed: int) -> None:
        """Seed the actions of the next episode."""
        self.np_random = np.random.default_rng(seed)

    def __call__(self, observation: Any) -> Any:
        space = self._space
        if isinstance(space, gym.spaces.Box) and space.dtype.kind == "f" and space.is_bounded():
            return self.np_random.uniform(space.low, space.high, space.shape).astype(space.dtype)
        space.seed(int(self.np_random.integers(2**31)))
        return space.sample()


class ChasePolicy:
    """Flies at the nearest obstacle: matches its velocity, and closes in as hard as it can."""

    # These gains are quick, and damped enough that the robot does not orbit the obstacle.
    _POSITION_GAIN = 8.0  # 1/s^2
    _VELOCITY_GAIN = 4.0  # 1/s

    def __init__(self, env: gym.Env) -> None:
        self._task = task_of(env)

    def __call__(self, observation: Array) -> Array:
        offsets, velocities = self._task.read_obstacles(observation)  # relative to the robot
        if len(offsets) == 0:
            return np.zeros(self._task.dynamics.input_dim, dtype=np.float32)
        nearest = (offsets**2).sum(axis=1).argmin()
        command = self._POSITION_GAIN * offsets[nearest] + self._VELOCITY_GAIN * velocities[nearest]
        return _action_for(command, self._task.action_scale)


class FollowPolicy:
    """Follows the reference of `MovingObstacles-v0` with a PD controller, blind to obstacles.

    It takes one observation or a batch of them.
    """

    # These gains are from the observation's scaled errors to the action.
    _POSITION_GAIN = 4
    _VELOCITY_GAIN = 2

    def __init__(self, env: gym.Env) -> None:
        if not isinstance(task_of(env), Scenario):
            raise ValueError("this task has a goal and no reference: use the policy straight")

    def __call__(self, observation: Array) -> Array:
        position_error = observation[..., 6:9]
        velocity_error = observation[..., 9:12]
        action = self._POSITION_GAIN * position_error + self._VELOCITY_GAIN * velocity_error
        return np.clip(action, -1, 1)


class StraightPolicy:
    """Heads for the goal at the task's speed, blind to obstacles."""

    _VELOCITY_GAIN = 4.0  # 1/s, for a robot that commands its acceleration

    def __init__(self, env: gym.Env) -> None:
        self._task = task_of(env)
        if isinstance(self._task, Scenario):
            raise ValueError("this task has a reference and no goal: use the policy follow")

    def __call__(self, observation: Array) -> Array:
        task = self._task
        reference_states, reference_inputs = task.read_reference(observation, 1)
        velocity_indices = list(task.dynamics.velocity_indices)
        if velocity_indices:
            error = reference_states[0] - task.read_state(observation)
            gain = min(self._VELOCITY_GAIN, 1 / task.dt)  # a higher one would overshoot in a step
            command = gain * error[velocity_indices]
        else:
            command = reference_inputs[0]
        return _action_for(command, task.action_scale)


def _action_for(command: Array, action_scale: Any) -> Array:
    """Return the action (m,) for an input (m,), shortened to fit [-1, 1] in the same direction."""
    largest_scale = np.max(action_scale)
    equalised = command / (action_scale / largest_scale)  # as if every entry had that scale
    return (equalised / max(np.abs(equalised).max(), largest_scale)).astype(np.float32)


# The built-in policies that need only the environment.
_SIMPLE = {
    "mpc": NominalMPC,
    "follow": FollowPolicy,
    "straight": StraightPolicy,
    "random": RandomPolicy,
    "chase": ChasePolicy,
}
_BUILT_IN_NAMES = (*_SIMPLE, *ONE_SHOT)


def make_policy(
    name: str, env: gym.Env, solver: str, overrides: dict[str, Any], normalization: Any = None
) -> Any:
    """Return the policy that a value of `--policy` names.

    Args:
        name: a built-in policy's name, the path of a model's `.zip`, or `module:object`.
        env: the environment that the policy will act in.
        solver: the solver of a one-shot controller.
        overrides: the settings of a one-shot controller.
        normalization: for a model, a `VecNormalize`, its file or "none"; by default, its own.
    """
    if name in _BUILT_IN_NAMES and name != "random" and not _suits_built_in_policies(env):
        raise ValueError(
            f"the policy {name} reads the observations of this package's environments; for your "
            f"own, use random, MODEL.zip or module:object"
        )
    if name in _SIMPLE:
        return _SIMPLE[name](env)
    if name in ONE_SHOT:
        settings = ONE_SHOT[name] | overrides
        return CCMPCCBF(env, solver=solver, **settings)
    if not runs_users_code(name):
        known = ", ".join(_BUILT_IN_NAMES)
        raise ValueError(f"unknown policy {name!r}; use {known}, MODEL.zip or module:object")
    policy = name if is_model(name) else _import_policy(name)
    return wrap_model(env, policy, normalization)


def default_policy(env: gym.Env) -> str:
    """Return the name of the built-in policy that can do most in `env`."""
    if not _suits_built_in_policies(env):
        return "random"
    return "mpc" if isinstance(task_of(env), Scenario) else "straight"


def runs_users_code(name: str) -> bool:
    """Return whether loading the policy of this name runs code from outside the package."""
    return is_model(name) or ":" in name


def allow_imports_from_working_directory() -> None:
    """Let `import` find the user's modules in the working directory, as `python -m` does."""
    if os.getcwd() not in sys.path:
        sys.path.append(os.getcwd())


def _suits_built_in_policies(env: gym.Env) -> bool:
    """Return whether `env` is one of this package's, and its actions are the robot's inputs."""
    try:
        task = task_of(env)
    except ValueError:
        return False
    space = env.action_space
    return isinstance(space, gym.spaces.Box) and space.shape == (task.dynamics.input_dim,)


def _import_policy(name: str) -> Any:
    """Return the object that `module:object` names, or an instance of it if it is a class."""
    allow_imports_from_working_directory()
    try:
        policy = pkgutil.resolve_name(name)
        return policy() if isinstance(policy, type) else policy
    except Exception as error:
        raise ValueError(f"cannot load policy {name!r}: {type(error).__name__}: {error}") from error
