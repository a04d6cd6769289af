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
    """Names what one row plays, in the command line's terms. It pickles, so workers can build it.

    Attributes:
        policy: a built-in policy's name, the path of a model's `.zip`, or `module:object`.
        preset: the filter's preset, or "none" for no filter.
        solver: the solver of the filter and of the one-shot controllers.
        env_keywords: the keywords of the environment.
        overrides: settings of the filter and of the one-shot controllers.
        task: a key of `tasks.BUILT_IN`, `package:Name-v0` or `module:function`.
        normalization: the file of a model's `VecNormalize`, or "none"; by default, the model's own.
    """

    policy: str
    preset: str
    solver: str = "daqp"
    env_keywords: dict[str, Any] = field(default_factory=dict)
    overrides: dict[str, Any] = field(default_factory=dict)
    task: str = "orbits"
    normalization: str | None = None

    def make_env(self, render_mode: str | None = None) -> gym.Env:
        """Return a new environment, with the case's filter."""
        env = make_task(self.task, self.env_keywords, render_mode)
        if self.preset == "none":
            return env
        return SafetyFilter(env, self.preset, self.solver, **self.overrides)

    def make_actor(self, deterministic: bool = True) -> Actor:
        """Return the case's policy as an actor. Building it also checks every setting."""
        with closing(self.make_env()) as env:
            policy = make_policy(self.policy, env, self.solver, self.overrides, self.normalization)
        return Actor(policy, deterministic)
