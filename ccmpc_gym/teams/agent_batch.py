"""Conversions between dicts by agent and the arrays of one batch of a team."""

from collections.abc import Container, Hashable, Mapping
from typing import Any

import numpy as np

from ccmpc_gym.checks import Mask
from ccmpc_gym.filtering.team.core import TeamCore
from ccmpc_gym.wrappers.reporting import Reporter, Request, info_of_robot
from ccmpc_gym.wrappers.spaces import ActionMap, TableActions, action_at, never_empty

ByAgent = dict[Hashable, Any]


class AgentBatch:
    """Holds B agents that have the same dynamics and actions, and so share a core.

    Args:
        agents: their names, in the order of the core's robots.
        core: their filter.
        action_map: converts between their actions and their inputs.
        enforce: false if the filter only advises.
    """

    def __init__(
        self, agents: list[Hashable], core: TeamCore, action_map: ActionMap, enforce: bool
    ) -> None:
        self._agents = agents
        self._core = core
        self._action_map = action_map
        self._reporter = Reporter(core, action_map, enforce)
        (self._idle_action,) = action_map.from_inputs(core.idle_input[None])

    def reset(self) -> None:
        """Start new totals for all the agents."""
        self._reporter.reset(np.arange(len(self._agents)))

    def read_request(self, actions: Mapping[Hashable, Any], proposed: Any) -> Request:
        """Check and convert these agents' part of the arguments of the wrapper's `step`.

        Args:
            actions: the policies' actions, by agent. An agent that has none is taken to be idle.
            proposed: by agent, what to judge in place of its action; or None.
        """
        listed = [actions.get(agent, self._idle_action) for agent in self._agents]
        listed_proposed = None
        if proposed is not None:
            listed_proposed = list(map(proposed.get, self._agents, listed))
        try:
            return self._reporter.read_request(listed, listed_proposed, (len(listed),))
        except ValueError:
            pass
        # Read them one by one, to name the agent at fault. Some shapes are valid but do not stack.
        requests = []
        for index, agent in enumerate(self._agents):
            proposal = listed_proposed and listed_proposed[index]
            try:
                requests.append(self._reporter.read_request(listed[index], proposal, ()))
            except ValueError as error:
                raise ValueError(f"for the agent {agent!r}, {error}") from None
        return Request._make(np.concatenate(field) for field in zip(*requests, strict=True))

    def valid_actions(self, env_masks: ByAgent) -> Mask | None:
        """Return the discrete actions (B, A) that may replace an unsafe one, or None with no table.

        Args:
            env_masks: the environment's own action masks, for the agents that have one.
        """
        if not isinstance(self._action_map, TableActions):
            return None
        valid = np.ones((len(self._agents), len(self._action_map.table)), bool)
        for index, agent in enumerate(self._agents):
            if agent in env_masks:
                valid[index] = self._action_map.from_masks(np.hstack(env_masks[agent]))
        return never_empty(valid)

    def action_masks(self, allowed: Mask) -> dict[Hashable, Mask]:
        """Return the action mask of each agent that is present, from the `allowed` rows (B, A)."""
        assert isinstance(self._action_map, TableActions)
        masks = self._action_map.to_masks(allowed)
        return {self._agents[index]: masks[index] for index in np.flatnonzero(self._core.present)}

    def report(
        self, request: Request, valid: Mask | None, acting: Container[Hashable]
    ) -> tuple[ByAgent, ByAgent]:
        """Report the core's last step, for the agents that are present and gave an action.

        Args:
            request: the actions that the step was for.
            valid: (B, A) the discrete actions that it could choose from, or None with no table.
            acting: the agents that gave an action.

        Returns:
            Two dicts by agent: the actions that take the place of the policies', and the filter's
            entries for `info`.
        """
        _status, info = self._reporter.report(request, valid)
        env_actions = self._reporter.env_actions(info["applied_action"])
        present = self._core.present
        has_action = np.array([agent in acting for agent in self._agents])
        if self._reporter.enforce and (present & ~has_action).any():
            # An agent with no action is sent none, so it stays idle whatever the filter decided.
            decided = self._core.outcome.plans.inputs[:, 0]
            self._core.amend(np.where(has_action[:, None], decided, request.proposed_inputs))

        acted = np.flatnonzero(present & has_action).tolist()
        infos = {self._agents[index]: info_of_robot(info, index) for index in acted}
        if env_actions is None:
            return {}, infos
        return {self._agents[index]: action_at(env_actions, index) for index in acted}, infos
