"""The PettingZoo wrapper around a team's filter."""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import fields
from functools import partial
from typing import Any

import gymnasium as gym
import numpy as np
from pettingzoo import ParallelEnv
from pettingzoo.utils import BaseParallelWrapper

from ccmpc_gym import checks
from ccmpc_gym.compiled import running_time
from ccmpc_gym.filtering.explanation import Explanation
from ccmpc_gym.fixed import FixedSettings, fix
from ccmpc_gym.obstacles.kalman import KalmanForecaster
from ccmpc_gym.obstacles.tracking.tracker import Tracker
from ccmpc_gym.planning.settings import Settings
from ccmpc_gym.teams.agents import Agents, Masks
from ccmpc_gym.teams.description import TeamDescription
from ccmpc_gym.wrappers.description import Arguments

ByAgent = dict[Hashable, Any]


class ParallelSafetyFilter(FixedSettings, BaseParallelWrapper):
    """A `TeamFilter` between the agents of a `ParallelEnv` and it; see docs/teams.md.

    It takes the arguments of a `SafetyFilter`, and adds the same keys to each agent's `info`.
    `dynamics`, `action_scale`, `constraints` and `actions` are each one value for all agents, or a
    dict by agent. An agent whose dynamics are None is not filtered, and not avoided.

    Args:
        sense: `sense(env.unwrapped, horizon)` returns a dict of the agents' states, the obstacles,
            and optionally constraints for that step. An agent with no state has left. One with a
            state and no action is taken to stand by, with no input.
        forecaster: with one, the obstacles are detections, which the whole team shares.

    >>> from ccmpc_gym.teams import parallel_env
    >>> env = ParallelSafetyFilter(parallel_env(robots=2, layout="ring"), solver="daqp")
    >>> _ = env.reset(seed=0)
    >>> env.step({"robot_0": [0.1, 0], "robot_1": [0, 0]})[4]["robot_0"]["filter_status"]
    'passed'
    """

    settings: Settings
    enforce: bool

    def __init__(
        self,
        env: ParallelEnv,
        preset: str = "robust",
        solver: str = "clarabel",
        *,
        dynamics: Any = None,
        sense: Callable[[Any, int], tuple[Any, ...]] | None = None,
        forecaster: Tracker | KalmanForecaster | None = None,
        action_scale: Any = None,
        constraints: Any = None,
        actions: Any = None,
        enforce: bool = True,
        explain: bool = False,
        **overrides: Any,
    ) -> None:
        if not isinstance(env, ParallelEnv):
            raise ValueError(
                f"ParallelSafetyFilter wraps a PettingZoo ParallelEnv, as from parallel_env() or "
                f"pettingzoo.utils.aec_to_parallel; got {env!r:.80}"
            )
        super().__init__(env)
        given = Arguments(dynamics, sense, forecaster, action_scale, actions, constraints)
        self._description = TeamDescription(env, given)
        self._explains = checks.flag("explain", explain)
        self._build = partial(
            Agents, self._description, preset, solver, constraints, enforce, overrides
        )
        if not hasattr(env, "possible_agents") and not getattr(env, "agents", None):
            env.reset()  # it names its agents only then
        self._agents = self._build(getattr(env, "possible_agents", None) or env.agents)
        self._own_masks: Masks | None = None
        self.filter_seconds = 0.0  # not in `info`, which must be the same for the same seed
        names = *Arguments._fields, *(setting.name for setting in fields(Settings))
        fix(self, names, settings=self._agents.team.settings, enforce=enforce)

    def action_space(self, agent: Hashable) -> gym.Space:
        return self._agents.spaces.get(agent) or self.env.action_space(agent)

    def reset(self, seed: int | None = None, options: Any = None) -> tuple[ByAgent, ByAgent]:
        observations, infos = self.env.reset(seed=seed, options=options)
        self._description.reset()
        self._agents.reset()
        self._note(observations, infos)
        return observations, infos

    def step(self, actions: ByAgent, *, proposed: ByAgent | None = None) -> tuple[ByAgent, ...]:
        """`proposed` is as for a `SafetyFilter`."""
        began = running_time()
        safe, added = self._agents.step(actions, proposed, self._masks())
        self.filter_seconds = running_time() - began
        why = self.explain() if self._explains else {}
        observations, *rest, infos = self.env.step({**actions, **safe})
        infos = dict(infos)
        for agent, entries in added.items():
            own = infos.get(agent, {})
            infos[agent] = {**own, **entries, **(_entries(why[agent], own) if why else {})}
        self._note(observations, infos)
        return observations, *rest, infos

    def explain(self) -> dict[Hashable, Explanation]:
        """Of each robot's last step. Another robot's `index` is its place in `possible_agents`."""
        return self._agents.explanations()

    def action_masks(self) -> dict[Hashable, np.ndarray]:
        """For each agent with discrete actions: true for those that would not be changed."""
        return self._agents.masks(self._masks())

    def warm_up(self, obstacles: int = 0) -> None:
        """As for a `SafetyFilter`."""
        from ccmpc_gym.filtering.team.warm_up import warm_up  # it imports CasADi, for barriers

        warm_up(self._agents.team, obstacles)

    def _masks(self) -> Masks:
        if self._own_masks is None:
            raise gym.error.ResetNeeded("call reset() on the filtered environment first")
        return self._own_masks

    def _note(self, observations: ByAgent, infos: ByAgent) -> None:
        """Where PettingZoo has an environment's own masks; and agents that it has just made up."""
        self._own_masks = {
            agent: one["action_mask"]
            for each in (infos, observations)
            for agent, one in each.items()
            if isinstance(one, dict) and "action_mask" in one
        }
        if not self._agents.known.issuperset(self.env.agents):
            self._agents = self._build(self.env.agents)


def _entries(why: Explanation, taken: Mapping[str, Any]) -> dict[str, Any]:
    """With no None, as in a `SafetyFilter`'s `info`."""
    why = why._replace(cause=why.cause or "", index=-1 if why.index is None else why.index)
    return {"filter_" * (key in taken) + key: value for key, value in why._asdict().items()}
