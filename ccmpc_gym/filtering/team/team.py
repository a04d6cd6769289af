"""One step of a team: its robots tell each other their last plans, and then each decides alone."""

from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np

from ccmpc_gym.batch import Subset
from ccmpc_gym.checks import Array, Integers, Mask
from ccmpc_gym.filtering.conditions import ConditionSets
from ccmpc_gym.filtering.core import Situation
from ccmpc_gym.filtering.explanation import Explanation
from ccmpc_gym.filtering.strategies.strategy import Proposal
from ccmpc_gym.filtering.team.core import Meeting, TeamCore
from ccmpc_gym.filtering.team.members import alike_robots
from ccmpc_gym.filtering.team.paths import TeamPaths
from ccmpc_gym.filtering.team.rooms import rooms_of
from ccmpc_gym.obstacles.batches import Forecasts, forecasts_of
from ccmpc_gym.robots.dynamics import Dynamics, rest_state

ForEachRobot = Sequence[Array | None]  # a vector for each robot of the team, or None


class TeamSituation(NamedTuple):
    """Holds what a team senses at one step, as a `Situation` does for a batch."""

    states: ForEachRobot  # a robot that has None is absent
    forecasts: Forecasts
    conditions: ConditionSets
    in_episode: bool = False


class Team:
    """Has a core for each kind of robot. Its callers check the arguments' types and shapes.

    Args:
        tables: for each robot, the inputs (n, m) of its discrete actions, or None.
        forms: for each robot, a value that differs between robots whose actions differ.
    """

    def __init__(
        self,
        robots: Sequence[Dynamics],
        preset: str,
        solver: str,
        conditions: ConditionSets,
        overrides: dict[str, Any],
        tables: Sequence[Any],
        forms: Sequence[Hashable],
    ) -> None:
        self.count = len(robots)
        self.cores: list[TeamCore] = []
        for numbers in alike_robots(robots, forms):
            first = numbers[0]
            kept = conditions.of_robots(numbers)
            core = TeamCore(robots[first], numbers, preset, solver, kept, overrides, tables[first])
            self.cores.append(core)
        self.settings = self.cores[0].settings
        # Both robots of a pair must work out the same planes, though their defaults may differ.
        self._margin = max(core.settings.margins.robots for core in self.cores)

    @property
    def steps_ahead(self) -> int:
        """How many steps the longest plan of the next step may reach ahead."""
        return max(core.steps_ahead for core in self.cores)

    def reset(self, mask: Mask) -> None:
        """Start a new episode for the robots where `mask` is true."""
        for core in self.cores:
            core.reset(np.flatnonzero(mask[core.numbers]))

    def step(
        self,
        situation: TeamSituation,
        proposals: Sequence[Proposal],
        applied: ForEachRobot | None = None,
    ) -> None:
        """Decide each robot's next input, as its core's `outcome`. A misfit changes nothing.

        Args:
            proposals: one for each core.
            applied: what the robots were really sent at their last step; None for the filter's.
        """
        situations = self._situations(situation)
        for core, proposal in zip(self.cores, proposals, strict=True):
            core.look_ahead.first.strategy.accepted(proposal)
        if applied is not None:
            for core in self.cores:
                core.amend(stacked(applied, core.numbers, core.last_inputs))
        self._meet(situation.states, situations)
        for core, own, proposal in zip(self.cores, situations, proposals, strict=True):
            core.step(own, proposal)

    def allowed(self, situation: TeamSituation, valid: Sequence[Mask | None]) -> list[Mask | None]:
        """Return, for each core with `valid` rows (B, n), those that a `step` would not change."""
        situations = self._situations(situation)
        self._meet(situation.states, situations)
        return [
            None if rows is None else core.allowed(own, rows)
            for core, own, rows in zip(self.cores, situations, valid, strict=True)
        ]

    def explanations(self) -> list[Explanation | None]:
        """Explain the last step of each robot that was present, among the plans that it made."""
        explanations: list[Explanation | None] = [None] * self.count
        cores = [core for core in self.cores if core.present.any()]
        if not all(core.records for core in cores):
            raise ValueError("there is no step to explain yet; call step first")
        if cores:
            team = TeamPaths([p for core in cores for p in core.new_paths()], self._margin)
        for core in cores:
            explainers = core.explainers_among(team)
            for number, explainer in zip(core.numbers[core.present], explainers, strict=True):
                explanations[number] = explainer.explanation()
        return explanations

    def _situations(self, situation: TeamSituation) -> list[Situation]:
        """Return each core's part of the situation, or raise if any does not fit."""
        situations = []
        for core in self.cores:
            states = stacked(situation.states, core.numbers, rest_state(core.dynamics))
            forecasts = forecasts_of(situation.forecasts, Subset(core.numbers))
            conditions = situation.conditions.of_robots(core.numbers)
            core.require_fit(forecasts, conditions)
            situations.append(Situation(states, forecasts, conditions, situation.in_episode))
        return situations

    def _meet(self, states: ForEachRobot, situations: list[Situation]) -> None:
        """Gather the last plans of all robots that are present, and hand them to every core."""
        deadline = self.settings.deadline()
        present = np.array([state is not None for state in states])
        for core, situation in zip(self.cores, situations, strict=True):
            core.attend(present[core.numbers])
            core.take_in(situation)
        rooms = None
        if any(core.adaptation.monitor.drifting() for core in self.cores):
            rooms = rooms_of([core.spheres() for core in self.cores], self.count, self._margin)
        paths = [one for core in self.cores for one in core.last_paths(rooms)]
        if paths:
            meeting = Meeting(TeamPaths(paths, self._margin), deadline)
            for core in self.cores:
                core.meeting = meeting


def stacked(vectors: ForEachRobot, numbers: Integers, otherwise: Array) -> Array:
    """Return the vectors of the robots with these `numbers`, with `otherwise` in place of None."""
    batch = np.broadcast_to(otherwise, (len(numbers), otherwise.shape[-1])).copy()
    for index, number in enumerate(numbers.tolist()):
        if vectors[number] is not None:
            batch[index] = vectors[number]
    return batch
