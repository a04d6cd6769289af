"""A reward penalty for leaning on the filter."""

from typing import Any, SupportsFloat

import gymnasium as gym

from ccmpc_gym import checks
from ccmpc_gym.fixed import FixedSettings, fix, fixed_names
from ccmpc_gym.wrappers.safety_filter import SafetyFilter


def find_filter(env: gym.Env) -> SafetyFilter | None:
    """The `SafetyFilter` among the wrappers of `env`."""
    while isinstance(env, gym.Wrapper):
        if isinstance(env, SafetyFilter):
            return env
        env = env.env
    return None


def squared_correction(info: dict[str, Any]) -> float:
    correction = info["applied_action"] - info["proposed_action"]
    return float(correction @ correction)


class InterventionPenalty(FixedSettings, gym.Wrapper, gym.utils.RecordConstructorArgs):
    """Takes `weight * |applied_action - proposed_action|^2` off the reward."""

    def __init__(self, env: gym.Env, weight: float) -> None:
        gym.utils.RecordConstructorArgs.__init__(self, weight=weight)
        gym.Wrapper.__init__(self, env)
        self.weight = checks.number("weight", weight, 0)
        if (safety := find_filter(env)) is None:
            raise ValueError(
                "InterventionPenalty goes outside a filter: "
                "InterventionPenalty(SafetyFilter(env), weight)"
            )
        fix(self, fixed_names(safety))

    def step(self, action: Any) -> tuple[Any, SupportsFloat, bool, bool, dict[str, Any]]:
        observation, reward, terminated, truncated, info = self.env.step(action)
        if info.get("intervened"):  # the step on which `Autoreset` resets has no filter keys
            reward = float(reward) - self.weight * squared_correction(info)
        return observation, reward, terminated, truncated, info
