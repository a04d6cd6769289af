"""The policy, filter and environment of one row of a comparison."""

from contextlib import closing
from dataclasses import dataclass, field
from typing import Any

import gymnasium as gym

from ccmpc_gym.evaluation.actor import Actor
from ccmpc_gym.evaluation.tasks import make_task
from ccmpc_gym.policies.named import make_policy
from ccmpc_gym.wrappers.safety_filter import SafetyFilter


@dataclass(frozen=True)
class Case:
    policy: str
    preset: str  # or "none"
    solver: str = "daqp"
    env_keywords: dict[str, Any] = field(default_factory=dict)
    overrides: dict[str, Any] = field(default_factory=dict)
    task: str = "orbits"
    normalization: str | None = None

    def make_env(self, render_mode: str | None = None) -> gym.Env:
        env = make_task(self.task, self.env_keywords, render_mode)
        if self.preset == "none":
            return env
        return SafetyFilter(env, self.preset, self.solver, **self.overrides)

    def make_actor(self, deterministic: bool = True) -> Actor:
        """Building it also checks every setting of the case."""
        with closing(self.make_env()) as env:
            policy = make_policy(self.policy, env, self.solver, self.overrides, self.normalization)
        return Actor(policy, deterministic)
