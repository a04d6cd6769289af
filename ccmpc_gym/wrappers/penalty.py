"""A reward penalty for leaning on the filter."""

from typing import Any, SupportsFloat

import gymnasium as gym

from ccmpc_gym import checks
from ccmpc_gym.fixed import FixedSettings, fix, fixed_names
from ccmpc_gym.wrappers.layers import layers_of
from ccmpc_gym.wrappers.safety_filter import SafetyFilter


def find_filter(env: gym.Env) -> SafetyFilter | None:
    """Return the `SafetyFilter` among the wrappers of `env`, or None if there is none."""
    return next((layer for layer in layers_of(env) if isinstance(layer, SafetyFilter)), None)


class InterventionPenalty(FixedSettings, gym.Wrapper, gym.utils.RecordConstructorArgs):
    """Subtracts `weight * |applied_action - proposed_action|^2` from the reward.

    The distance between two discrete actions is that between their rows of the table. If the
    filter has `enforce=False`, `safe_action` takes the place of `applied_action`.

    Args:
        env: an environment that has a `SafetyFilter` among its wrappers.
        weight: the penalty for a correction of length 1. It can be assigned later, as for a
            schedule.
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
        """Step the filtered environment with `action`, and take the penalty off its reward."""
        observation, reward, terminated, truncated, info = self.env.step(action)
        if squared_correction := self._safety.squared_correction(info):
            reward = float(reward) - self.weight * squared_correction
        return observation, reward, terminated, truncated, info
