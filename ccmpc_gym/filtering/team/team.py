"""One step of a team: its robots tell each other their last plans, and then each decides alone."""

from collections.abc import Hashable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from ccmpc_gym.batch import Subset
from ccmpc_gym.checks import Array
from ccmpc_gym.constraints.team.paths import TeamPaths
from ccmpc_gym.filtering.explanation import Explanation
from ccmpc_gym.filtering.surroundings import Added
from ccmpc_gym.filtering.team.core import Meeting, TeamCore
from ccmpc_gym.filtering.team.members import alike_robots
from ccmpc_gym.obstacles.batches import Forecasts, obstacles_of
from ccmpc_gym.obstacles.forecast import Forecast
from ccmpc_gym.robots.dynamics import Dynamics

Each = Sequence[Array | None]  # a vector for each robot of the team


class Batch(NamedTuple):
    core: TeamCore
    numbers: np.ndarray  # (B,) of its robots in the team


class Situation(NamedTuple):
    """A batch's part of a step's arguments."""

    states: Array
    forecasts: Forecasts
    added: Added


class Team:
    """Its callers check the arguments' types and shapes. A robot whose state is None is absent."""

    def __init__(
        self,
        robots: Sequence[Dynamics],
        preset: str,
        solver: str,
        conditions: Added,
        overrides: dict[str, Any],
        tables: Sequence[Any],
        forms: Sequence[Hashable],
    ) -> None:
        """Robots with different `tables` of actions must have different `forms`."""
        self.batches, self.count = list[Batch](), len(robots)
        for numbers in alike_robots(robots, forms):
            first, own = numbers[0], _conditions_of(conditions, numbers)
            core = TeamCore(
                robots[first], len(numbers), preset, solver, own, overrides, tables[first]
            )
            self.batches.append(Batch(core, numbers))
        self.settings = self.batches[0].core.settings

    @property
    def steps_ahead(self) -> int:
        return max(core.steps_ahead for core, _ in self.batches)

    def reset(self, mask: np.ndarray) -> None:
        for core, numbers in self.batches:
            core.reset(np.flatnonzero(mask[numbers]))

    def amend(self, applied: Each) -> None:
        """What the robots were really sent at their last step; None for the filter's input."""
        for core, numbers in self.batches:
            core.amend(stacked(applied, numbers, core.outcome.plans.inputs[:, 0]))

    def step(
        self,
        states: Each,
        forecasts: Forecasts,
        proposed: Sequence[Array],
        added: Added = (),
        in_episode: bool = False,
        applied: Each | None = None,
        valid: Sequence[np.ndarray | None] | None = None,
    ) -> None:
        """The outcomes are the batches'. If the step is refused, nothing has changed.

        `proposed` and `valid` have an entry for each batch, as its `step` takes them.
        """
        situations = self._situations(states, forecasts, added)
        if applied is not None:
            self.amend(applied)
        self._meet(states, situations, in_episode)
        each = zip(self.batches, situations, proposed, valid or [None] * len(proposed), strict=True)
        for (core, _), own, inputs, rows in each:
            core.step(own.states, own.forecasts, inputs, own.added, None, in_episode, valid=rows)

    def allowed(
        self, states: Each, forecasts: Forecasts, added: Added, valid: Sequence[np.ndarray | None]
    ) -> list[np.ndarray | None]:
        """For each batch with a table, the rows (B, n) that a `step` would leave as they are."""
        situations = self._situations(states, forecasts, added)
        self._meet(states, situations, in_episode=True)
        return [
            None if rows is None else core.allowed(*own, rows)
            for (core, _), own, rows in zip(self.batches, situations, valid, strict=True)
        ]

    def members(self) -> Iterator[tuple[int, TeamCore, int]]:
        """Each robot that took part in the last step: its number, its batch, and its row there."""
        for core, numbers in self.batches:
            for row in np.flatnonzero(core.present).tolist():
                yield numbers.item(row), core, row

    def explanations(self) -> list[Explanation | None]:
        """Distances between robots are those of the plans that they have just made."""
        each: list[Explanation | None] = [None] * self.count
        if batches := [one for one in self.batches if one.core.present.any()]:
            paths = [part for core, numbers in batches for part in core.new_paths(numbers)]
            team = TeamPaths(paths, self.settings.margin)
        for core, numbers in batches:
            for number, inquiry in zip(
                numbers[core.present], core.inquiries_among(team), strict=True
            ):
                each[number] = inquiry.explanation()
        return each

    def _situations(self, states: Each, forecasts: Forecasts, added: Added) -> list[Situation]:
        situations = []
        for core, numbers in self.batches:
            nowhere = np.clip(0.0, core.dynamics.state_low, core.dynamics.state_high)
            own = _forecasts_of(forecasts, numbers), _conditions_of(added, numbers)
            core.refuse_misfits(*own, None)
            situations.append(Situation(stacked(states, numbers, nowhere), *own))
        return situations

    def _meet(self, states: Each, situations: list[Situation], in_episode: bool) -> None:
        present, paths = np.array([state is not None for state in states]), []
        deadline = self.settings.deadline()
        for (core, numbers), own in zip(self.batches, situations, strict=True):
            core.attend(present[numbers])
            paths += core.last_paths(own.states, own.forecasts, numbers, in_episode)
        if paths:
            team = TeamPaths(paths, self.settings.margin)
            for core, numbers in self.batches:
                core.meeting = Meeting(team, numbers, deadline)


def stacked(vectors: Each, numbers: np.ndarray, otherwise: Array) -> Array:
    """Those of the robots with these `numbers`, with `otherwise` in place of None."""
    rows = np.broadcast_to(otherwise, (len(numbers), otherwise.shape[-1])).copy()
    for row, number in enumerate(numbers.tolist()):
        if vectors[number] is not None:
            rows[row] = vectors[number]
    return rows


def _conditions_of(conditions: Added, numbers: np.ndarray) -> Added:
    return [conditions[one] for one in numbers] if isinstance(conditions, list) else conditions


def _forecasts_of(forecasts: Forecasts, numbers: np.ndarray) -> Forecasts:
    if forecasts is None or isinstance(forecasts, Forecast):
        if forecasts is None or forecasts.means.ndim == 3:
            return forecasts
        obstacles = obstacles_of(forecasts, Subset(numbers))
        return obstacles and obstacles.forecast
    return [forecasts[one] for one in numbers]
