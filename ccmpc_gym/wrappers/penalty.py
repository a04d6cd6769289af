"""A reward penalty for leaning on the filter."""

from typing import Any, SupportsFloat

import gymnasium as gym

from ccmpc_gym import checks
from ccmpc_gym.fixed import FixedSettings, fix, fixed_names
from ccmpc_gym.wrappers.layers import layers_of
from ccmpc_gym.wrappers.safety_filter import SafetyFilter


def find_filter(env: gym.Env) -> SafetyFilter | None:
    """The `SafetyFilter` among the wrappers of `env`."""
    return next((one for one in layers_of(env) if isinstance(one, SafetyFilter)), None)


class InterventionPenalty(FixedSettings, gym.Wrapper, gym.utils.RecordConstructorArgs):
    """Takes `weight * |applied_action - proposed_action|^2` off the reward.

    Discrete actions count by their rows. With `enforce=False`, it measures from `safe_action`.
    """

    def __init__(self, env: gym.Env, weight: float) -> None:
        gym.utils.RecordConstructorArgs.__init__(self, weight=weight)
        gym.Wrapper.__init__(self, env)
        self.weight = checks.number("weight", weight, 0)
        if (safety := find_filter(env)) is None:
            raise ValueError(
                "InterventionPenalty goes outside a filter: "
                "InterventionPenalty(SafetyFilter(env), weight)"
            )
        self._safety = safety
        fix(self, fixed_names(safety))

    def step(self, action: Any) -> tuple[Any, SupportsFloat, bool, bool, dict[str, Any]]:
        observation, reward, terminated, truncated, info = self.env.step(action)
        if correction := self._safety.squared_correction(info):
            reward = float(reward) - self.weight * correction
        return observation, reward, terminated, truncated, info
