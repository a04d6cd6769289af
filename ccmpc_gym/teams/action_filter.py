"""One step of the PettingZoo wrapper: from dicts by agent to the team's batches, and back."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import gymnasium as gym
import numpy as np

from ccmpc_gym.checks import Mask
from ccmpc_gym.filtering.explanation import Explanation
from ccmpc_gym.filtering.strategies.strategy import Proposal
from ccmpc_gym.filtering.team.members import checked_robots
from ccmpc_gym.filtering.team.team import ForEachRobot, Team, TeamSituation
from ccmpc_gym.teams.agent_batch import AgentBatch, ByAgent
from ccmpc_gym.teams.description import TeamDescription, checked_team_constraints
from ccmpc_gym.wrappers.spaces import ActionMap, table_of


class TeamActionFilter:
    """Filters, as one team, the actions of those agents that have dynamics.

    Args:
        agents: all the agents of the environment, in its order.
        description: where their dynamics, action spaces and readings come from.
        preset: the settings to start from.
        solver: the name of the solver.
        constraints: those to keep at every step, as one list for all or a dict by agent.
        enforce: false if the filter only advises.
        overrides: settings that replace the preset's.

    Attributes:
        known_agents: the `agents`, as a set.
        action_spaces: the space that each filtered agent's policy acts in.
        team: the filter of the robots.
    """

    def __init__(
        self,
        agents: Sequence[Hashable],
        description: TeamDescription,
        preset: str,
        solver: str,
        constraints: Any,
        enforce: bool,
        overrides: dict[str, Any],
    ) -> None:
        self.known_agents = set(agents)
        self._description = description
        self._kept_reading: TeamSituation | None = None

        self._robots = {
            agent: robot
            for agent in agents
            if (robot := description.dynamics_of(agent)) is not None
        }
        self._members = list(self._robots)  # the filtered agents, in the team's order
        self._agent_indices = [index for index, agent in enumerate(agents) if agent in self._robots]
        robots = checked_robots(self._robots.values(), self._members)

        action_maps = {
            agent: description.action_map_for(agent, robot) for agent, robot in self._robots.items()
        }
        self.action_spaces: dict[Hashable, gym.Space] = {
            agent: action_map.space for agent, action_map in action_maps.items()
        }
        tables = [table_of(action_map) for action_map in action_maps.values()]
        batch_keys = [_batch_key(action_map) for action_map in action_maps.values()]
        conditions = checked_team_constraints(constraints, self._members)
        self.team = Team(robots, preset, solver, conditions, overrides, tables, batch_keys)

        self._batches: list[AgentBatch] = []
        for core in self.team.cores:
            members = [self._members[index] for index in core.numbers.tolist()]
            self._batches.append(AgentBatch(members, core, action_maps[members[0]], enforce))

    def reset(self) -> None:
        """Start a new episode for the whole team."""
        self.team.reset(np.ones(len(self._members), bool))
        self._kept_reading = None
        for batch in self._batches:
            batch.reset()

    def step(self, actions: Any, proposed: Any, env_masks: ByAgent) -> tuple[ByAgent, ByAgent]:
        """Decide one step for the team.

        Args:
            actions: the policies' actions, by agent.
            proposed: what to judge in place of those if the filter only advises, or None.
            env_masks: the environment's own action masks, for the agents that have one.

        Returns:
            Two dicts by agent: the actions that take the place of the policies', and the filter's
            entries for `info`.
        """
        if not isinstance(actions, Mapping) or not isinstance(proposed, Mapping | None):
            raise ValueError(f"the actions must be a dict by agent, got {actions!r:.80}")
        requests = [batch.read_request(actions, proposed) for batch in self._batches]
        situation = self._read()
        valid = [batch.valid_actions(env_masks) for batch in self._batches]
        self._kept_reading = None
        self._require_states(situation.states, actions)

        proposals = [
            Proposal(request.proposed_inputs, valid=rows)
            for request, rows in zip(requests, valid, strict=True)
        ]
        self.team.step(situation, proposals)
        self._description.end_step()

        env_actions: ByAgent = {}
        infos: ByAgent = {}
        for batch, request, batch_valid in zip(self._batches, requests, valid, strict=True):
            batch_actions, batch_infos = batch.report(request, batch_valid, acting=actions)
            env_actions |= batch_actions
            infos |= batch_infos
        return env_actions, infos

    def action_masks(self, env_masks: ByAgent) -> dict[Hashable, Mask]:
        """Return, by agent, the mask of the discrete actions that the next step would not change.

        Args:
            env_masks: the environment's own action masks, for the agents that have one.
        """
        situation = self._read()
        valid = [batch.valid_actions(env_masks) for batch in self._batches]
        allowed = self.team.allowed(situation, valid)
        masks: dict[Hashable, Mask] = {}
        for batch, batch_allowed in zip(self._batches, allowed, strict=True):
            if batch_allowed is not None:
                masks |= batch.action_masks(batch_allowed)
        return masks

    def explanations(self) -> dict[Hashable, Explanation]:
        """Return the explanation of the last step for each agent that took part in it."""
        by_agent = {}
        for agent, explanation in zip(self._members, self.team.explanations(), strict=True):
            if explanation is None:
                continue
            if explanation.cause == "robot":  # count among all agents, not only the filtered ones
                explanation = explanation._replace(index=self._agent_indices[explanation.index])
            by_agent[agent] = explanation
        return by_agent

    def _read(self) -> TeamSituation:
        # The masks and the step must get the same reading, since `sense` may draw noise.
        if self._kept_reading is None:
            self._kept_reading = self._description.read(self._robots, self.team.steps_ahead)
        return self._kept_reading

    def _require_states(self, states: ForEachRobot, actions: Mapping[Hashable, Any]) -> None:
        for agent, state in zip(self._members, states, strict=True):
            if state is None and agent in actions and agent in self._description.live_agents:
                raise ValueError(
                    f"sense gives no state for the agent {agent!r}, which has an action"
                )


def _batch_key(action_map: ActionMap) -> Hashable:
    """Return a key that is equal for agents whose actions mean the same."""
    table = table_of(action_map)
    table_bytes = None if table is None else table.tobytes()
    return str(action_map.space), action_map.scale.tobytes(), table_bytes
