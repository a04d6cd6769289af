"""One calling convention for any policy."""

import inspect
from collections.abc import Callable
from contextlib import closing, nullcontext
from typing import Any

import gymnasium as gym
import numpy as np

from ccmpc_gym import checks
from ccmpc_gym.policies.model import ModelPolicy, is_model, wrap_model

_PREDICT_KEYWORDS = ("state", "episode_start", "deterministic")  # as in Stable-Baselines3


class Actor:
    """Gives functions and objects with `predict()` one calling convention.

    It keeps the hidden state of a recurrent policy from one step to the next.

    Args:
        policy: a function of the observation, an object with `predict()`, or a `ModelPolicy`.
        deterministic: passed on to a policy that takes it.
    """

    def __init__(self, policy: Any, deterministic: bool = True) -> None:
        has_predict = hasattr(policy, "predict")
        if isinstance(policy, type) or not (has_predict or callable(policy)):
            raise ValueError(
                f"policy must be a function of the observation, an object with predict() or the "
                f"path of a model's .zip; got {policy!r:.80}"
            )
        self.policy = policy
        self.deterministic = checks.flag("deterministic", deterministic)
        self._has_predict = has_predict
        self._accepted_keywords = [
            name
            for name in _PREDICT_KEYWORDS
            if has_predict and takes_keyword(policy.predict, name)
        ]
        self._hidden_state = None
        self._is_first_step = True

    def start(self, seed: int) -> None:
        """Begin an episode, and call the policy's `reset()` or `reset(seed)` if it has one."""
        self._hidden_state = None
        self._is_first_step = True
        reset = getattr(self.policy, "reset", None)
        if not callable(reset):
            return
        if takes_keyword(reset, "seed"):
            reset(seed=seed)
        else:
            reset()

    def reseed(self, seed: int) -> None:
        """Give the policy new noise within an episode. Its `reset` would also clear its memory."""
        if isinstance(getattr(self.policy, "np_random", None), np.random.Generator):
            self.policy.np_random = np.random.default_rng(seed)

    def __call__(self, observation: Any, env: gym.Env | None = None) -> Any:
        """Return the policy's action. A maskable model reads its action masks from `env`."""
        if isinstance(self.policy, ModelPolicy):
            return self.policy(observation, env, self.deterministic)
        if self._has_predict:
            return self._predict(observation)
        return self.policy(observation)

    def _predict(self, observation: Any) -> Any:
        values = {
            "state": self._hidden_state,
            "episode_start": np.array([self._is_first_step]),
            "deterministic": self.deterministic,
        }
        self._is_first_step = False
        keywords = {name: values[name] for name in self._accepted_keywords}
        result = self.policy.predict(observation, **keywords)
        # A pair is (action, hidden state), unless it is an action of two plain numbers.
        if isinstance(result, tuple) and len(result) == 2 and not all(map(np.isscalar, result)):
            action, self._hidden_state = result
            return action
        return result


def actor_for(
    make_env: Callable[[], gym.Env], policy: Any, deterministic: bool, normalization: Any
) -> Actor:
    """Return the actor for these arguments of `evaluate`, and load a model if `policy` is one."""
    if not callable(make_env):
        raise ValueError(
            f"make_env must be a function that builds the environment, such as "
            f"lambda: gym.make('MovingObstacles-v0'); got {make_env!r:.80}"
        )
    # Only a model needs an environment, to check its spaces against.
    with closing(make_env()) if is_model(policy) else nullcontext() as env:
        return Actor(wrap_model(env, policy, normalization), deterministic)


def takes_keyword(function: Callable[..., Any], name: str) -> bool:
    """Return whether `function` has a parameter of this name, or takes any keyword."""
    try:
        parameters = inspect.signature(function).parameters
    except ValueError:  # some built-ins have no signature
        return False
    kinds = [parameter.kind for parameter in parameters.values()]
    return name in parameters or inspect.Parameter.VAR_KEYWORD in kinds
