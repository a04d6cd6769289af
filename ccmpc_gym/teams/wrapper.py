"""The PettingZoo wrapper around a team's filter."""

from collections.abc import Callable, Hashable
from functools import partial
from typing import Any

import gymnasium as gym
from pettingzoo import ParallelEnv
from pettingzoo.utils import BaseParallelWrapper

from ccmpc_gym import checks
from ccmpc_gym.checks import Mask
from ccmpc_gym.compiled import running_time
from ccmpc_gym.filtering.explanation import Explanation
from ccmpc_gym.filtering.team.warm_up import warm_up_team
from ccmpc_gym.fixed import FixedSettings, fix
from ccmpc_gym.obstacles.kalman import KalmanForecaster
from ccmpc_gym.obstacles.tracking.tracker import Tracker
from ccmpc_gym.planning.settings import SETTING_NAMES, Settings
from ccmpc_gym.teams.action_filter import TeamActionFilter
from ccmpc_gym.teams.agent_batch import ByAgent
from ccmpc_gym.teams.description import TeamDescription
from ccmpc_gym.wrappers.description import Arguments
from ccmpc_gym.wrappers.reporting import explanation_entries


class ParallelSafetyFilter(FixedSettings, BaseParallelWrapper):
    """Filters the actions of the agents of a `ParallelEnv` together, as a `TeamFilter` does.

    Each agent's `info` gets the same keys as from a `SafetyFilter`. As there, the environment's
    attributes stand for the arguments that are left out. Each of `dynamics`, `action_scale`,
    `constraints` and `actions` is one value for all agents, or a dict by agent.

    Args:
        env: a PettingZoo `ParallelEnv`.
        preset: the settings to start from, as for a `SafetyFilter`.
        solver: "clarabel" (the default, through CVXPY), "cvxpy:NAME" for any solver that CVXPY
            has installed, "daqp" (the quickest) or "ipopt".
        dynamics: the robots' models. An agent whose dynamics are None is not filtered, and the
            others do not avoid it.
        sense: a function that is called as `sense(env.unwrapped, horizon)` before each step. It
            returns a dict of the agents' states, the obstacles, and optionally constraints for
            that step. An agent with no state has left. One with a state and no action is taken to
            stand by, with no input.
        forecaster: a `Tracker` or a `KalmanForecaster`, which the whole team shares. With one,
            `sense` returns detected positions as its obstacles.
        action_scale: the dynamics' input is the action times this.
        constraints: the `Walls` and `Barrier` objects to keep at every step.
        actions: a table with the input of each discrete action as a row.
        enforce: if false, every action is applied as it came, and `info["safe_action"]` holds the
            filter's.
        explain: if true, each agent's `info` also holds the fields of its explanation.
        **overrides: settings that replace the preset's, such as `margin` and `delay`.

    Attributes:
        filter_seconds: the time that the filter took in the last step.

    >>> from ccmpc_gym.teams import parallel_env
    >>> env = ParallelSafetyFilter(parallel_env(robots=2, layout="ring"), solver="daqp")
    >>> _ = env.reset(seed=0)
    >>> *_, infos = env.step({"robot_0": [0.1, 0], "robot_1": [0, 0]})
    >>> infos["robot_0"]["filter_status"]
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
        arguments = Arguments(dynamics, sense, forecaster, action_scale, actions, constraints)
        self._description = TeamDescription(env, arguments)
        self._explain = checks.flag("explain", explain)
        self._make_filter = partial(
            TeamActionFilter,
            description=self._description,
            preset=preset,
            solver=solver,
            constraints=constraints,
            enforce=enforce,
            overrides=overrides,
        )
        if not hasattr(env, "possible_agents") and not getattr(env, "agents", None):
            env.reset()  # it names its agents only then
        self._filter = self._make_filter(getattr(env, "possible_agents", None) or env.agents)
        self._env_masks: ByAgent = {}
        self._was_reset = False
        self.filter_seconds = 0.0  # not in `info`, which must be the same for the same seed

        # Refuse to assign any of these to the wrapper, where they would do nothing.
        names = [*Arguments._fields, *SETTING_NAMES]
        fix(self, names, settings=self._filter.team.settings, enforce=enforce)

    def action_space(self, agent: Hashable) -> gym.Space:
        """Return the space that the policy of `agent` acts in. A table makes it discrete."""
        return self._filter.action_spaces.get(agent) or self.env.action_space(agent)

    def reset(self, seed: int | None = None, options: Any = None) -> tuple[ByAgent, ByAgent]:
        """Reset the environment, and make the filter forget the last episode."""
        observations, infos = self.env.reset(seed=seed, options=options)
        self._description.reset()
        self._filter.reset()
        self._was_reset = True
        self._env_masks = _action_masks_in(observations, infos)
        self._admit_new_agents()
        return observations, infos

    def step(self, actions: ByAgent, *, proposed: ByAgent | None = None) -> tuple[ByAgent, ...]:
        """Filter the actions, step the environment, and add the filter's entries to each `info`.

        Args:
            actions: the policies' actions, by agent.
            proposed: with `enforce=False`, other actions for the filter to judge while `actions`
                are applied.
        """
        self._require_reset()
        start_time = running_time()
        env_actions, filter_infos = self._filter.step(actions, proposed, self._env_masks)
        self.filter_seconds = running_time() - start_time
        explanations = self.explain() if self._explain else {}

        result = self.env.step({**actions, **env_actions})
        observations, rewards, terminated, truncated, infos = result
        infos = dict(infos)
        for agent, filter_info in filter_infos.items():
            env_info = infos.get(agent, {})
            if explanations:
                explanation = _without_none(explanations[agent])
                filter_info |= explanation_entries(explanation, taken=env_info)
            infos[agent] = {**env_info, **filter_info}
        self._env_masks = _action_masks_in(observations, infos)
        self._admit_new_agents()
        return observations, rewards, terminated, truncated, infos

    def explain(self) -> dict[Hashable, Explanation]:
        """Return, by agent, why the last step changed its action and how dangerous its plan is.

        If the cause is another robot, `index` is that agent's place in `possible_agents`.
        """
        return self._filter.explanations()

    def action_masks(self) -> dict[Hashable, Mask]:
        """Return a mask for each agent with discrete actions.

        It is true for the actions that the next step would not change.
        """
        self._require_reset()
        return self._filter.action_masks(self._env_masks)

    def warm_up(self, obstacles: int = 0) -> None:
        """Do now the work that would otherwise make some step slow. This changes no result.

        Args:
            obstacles: the most moving obstacles to expect, apart from the team's own robots.
        """
        warm_up_team(self._filter.team, obstacles)

    def _require_reset(self) -> None:
        if not self._was_reset:
            raise gym.error.ResetNeeded("call reset() on the filtered environment first")

    def _admit_new_agents(self) -> None:
        """Build the team anew if the environment has made up agents that it never listed."""
        if not self._filter.known_agents.issuperset(self.env.agents):
            self._filter = self._make_filter(self.env.agents)


def _action_masks_in(observations: ByAgent, infos: ByAgent) -> ByAgent:
    """Return the environment's own action masks, which PettingZoo allows in either place."""
    return {
        agent: value["action_mask"]
        for by_agent in (infos, observations)
        for agent, value in by_agent.items()
        if isinstance(value, dict) and "action_mask" in value
    }


def _without_none(explanation: Explanation) -> Explanation:
    """Return `explanation` with "" for no cause and -1 for no index, as `info` holds no None."""
    index = -1 if explanation.index is None else explanation.index
    return explanation._replace(cause=explanation.cause or "", index=index)
