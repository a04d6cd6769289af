"""One calling convention for any policy."""

import inspect
from collections.abc import Callable
from contextlib import closing, nullcontext
from typing import Any

import gymnasium as gym
import numpy as np

from ccmpc_gym import checks
from ccmpc_gym.policies.model import ModelPolicy, fitted_to, is_model


def _accepts(function: Callable[..., Any], name: str) -> bool:
    try:
        parameters = inspect.signature(function).parameters
    except ValueError:  # some built-ins have no signature
        return False
    return name in parameters or any(p.kind is p.VAR_KEYWORD for p in parameters.values())


class Actor:
    """Gives functions and objects with `predict()` one calling convention."""

    def __init__(self, policy: Any, deterministic: bool = True) -> None:
        if isinstance(policy, type) or not (hasattr(policy, "predict") or callable(policy)):
            raise ValueError(
                f"policy must be a function of the observation, an object with predict() or the "
                f"path of a model's .zip; got {policy!r:.80}"
            )
        self.policy, self.deterministic = policy, checks.flag("deterministic", deterministic)
        self._keywords = None
        if hasattr(policy, "predict"):
            known = ("state", "episode_start", "deterministic")
            self._keywords = [name for name in known if _accepts(policy.predict, name)]
        self._state, self._first = None, True

    def start(self, seed: int) -> None:
        self._state, self._first = None, True
        reset = getattr(self.policy, "reset", None)
        if callable(reset):
            reset(**({"seed": seed} if _accepts(reset, "seed") else {}))

    def reseed(self, seed: int) -> None:
        """New noise within an episode, where `reset` would also clear the policy's memory."""
        if isinstance(getattr(self.policy, "np_random", None), np.random.Generator):
            self.policy.np_random = np.random.default_rng(seed)

    def __call__(self, observation: Any, env: gym.Env | None = None) -> Any:
        if isinstance(self.policy, ModelPolicy):
            return self.policy(observation, env, self.deterministic)
        if self._keywords is None:
            return self.policy(observation)
        given = {
            "state": self._state,
            "episode_start": np.array([self._first]),
            "deterministic": self.deterministic,
        }
        self._first = False
        result = self.policy.predict(observation, **{name: given[name] for name in self._keywords})
        if isinstance(result, tuple) and len(result) == 2 and not all(map(np.isscalar, result)):
            result, self._state = result
        return result


def actor_for(
    make_env: Callable[[], gym.Env], policy: Any, deterministic: bool, normalization: Any
) -> Actor:
    if not callable(make_env):
        raise ValueError(
            f"make_env must be a function that builds the environment, such as "
            f"lambda: gym.make('MovingObstacles-v0'); got {make_env!r:.80}"
        )
    with closing(make_env()) if is_model(policy) else nullcontext() as env:
        return Actor(fitted_to(env, policy, normalization), deterministic)
