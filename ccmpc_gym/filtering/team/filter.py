"""The filter for a team as users call it: arguments checked, and results copied."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ccmpc_gym import checks
from ccmpc_gym.checks import Array
from ccmpc_gym.filtering.conditions import Conditions, checked_for_each
from ccmpc_gym.filtering.explanation import Explanation
from ccmpc_gym.filtering.filter import checked_mask
from ccmpc_gym.filtering.results import Results
from ccmpc_gym.filtering.strategies.strategy import Proposal
from ccmpc_gym.filtering.team.members import checked_robots
from ccmpc_gym.filtering.team.team import ForEachRobot, Team, TeamSituation, stacked
from ccmpc_gym.filtering.team.warm_up import warm_up_team
from ccmpc_gym.fixed import FixedSettings, fix
from ccmpc_gym.obstacles.batches import Forecasts, checked_forecasts
from ccmpc_gym.planning.settings import SETTING_NAMES, Settings
from ccmpc_gym.robots.dynamics import Dynamics

Vectors = Sequence[ArrayLike | None] | Array


class TeamFilter(FixedSettings):
    """Filters robots that share a space. Two whose steps are both promised do not touch.

    `robots` has the dynamics of each, with one `dt`. `constraints` are one list for all, or a list
    for each robot. A `time_limit` is for the whole team. The rest is as for a `PredictiveFilter`.

    >>> from ccmpc_gym import single_integrator
    >>> team = TeamFilter([single_integrator(2, 0.1, (-1, 1), radius=0.25)] * 2, solver="daqp")
    >>> [result.status for result in team.step([[0, 0], [0.6, 0]], None, [[1, 0], [1, 0]])]
    ['corrected', 'passed']
    """

    robots: tuple[Dynamics, ...]
    preset: str
    solver: str
    settings: Settings
    constraints: Any

    def __init__(
        self,
        robots: Iterable[Dynamics],
        preset: str = "robust",
        solver: str = "clarabel",
        *,
        constraints: Conditions | Iterable[Conditions] = None,
        actions: ArrayLike | None = None,
        **overrides: Any,
    ) -> None:
        robots = checked_robots(robots)
        count = len(robots)
        conditions = checked_for_each(constraints, count)
        tables = [actions] * count
        self.team = Team(robots, preset, solver, conditions, overrides, tables, [None] * count)
        self._results = [Results(core) for core in self.team.cores]
        fix(
            self,
            SETTING_NAMES,
            robots=robots,
            preset=preset,
            solver=solver,
            settings=self.team.settings,
            constraints=conditions.as_given(),
        )

    @property
    def steps_ahead(self) -> int:
        """How many steps the longest plan now reaches ahead."""
        return self.team.steps_ahead

    @property
    def model_error(self) -> Array:
        """The metres by which the model has lately missed each robot, 0.6 s ahead."""
        errors = np.zeros(self.team.count)
        for core in self.team.cores:
            errors[core.numbers] = core.model_errors
        return errors

    def reset(self, mask: ArrayLike | None = None) -> None:
        """Start a new episode for the robots where `mask` is true, or for all."""
        self.team.reset(checked_mask(mask, self.team.count))

    def step(
        self,
        states: Vectors,
        forecast: Forecasts,
        proposed: Vectors,
        *,
        constraints: Conditions | Iterable[Conditions] = None,
        applied: Vectors | None = None,
    ) -> list[Any]:
        """Return a `FilterResult` for each robot. Bad arguments raise and change nothing.

        Args:
            states: one for each robot. None is for a robot that has left, or has yet to join: the
                others do not see it, and its result is None.
            forecast: of what else moves, as for a `BatchFilter`; None if nothing does.
            proposed: the input that each robot's policy asks for.
            constraints: added for this step alone: one list for all, or a list for each robot.
            applied: for each robot as for a `PredictiveFilter`, or None.
        """
        team = self.team
        present = self._checked("states", states, "state_dim")
        inputs = self._checked("proposed", proposed, "input_dim")
        for number in range(team.count):
            if inputs[number] is None and present[number] is not None:
                raise ValueError(f"robot {number} has a state, but its proposed input is None")
        sent = None if applied is None else self._checked("applied", applied, "input_dim")
        forecasts = checked_forecasts(forecast, team.count)
        situation = TeamSituation(present, forecasts, checked_for_each(constraints, team.count))
        proposals = [
            Proposal(stacked(inputs, core.numbers, core.idle_input)) for core in team.cores
        ]
        team.step(situation, proposals, sent)

        by_robot: list[Any] = [None] * team.count
        for core, results in zip(team.cores, self._results, strict=True):
            for number, result in zip(core.numbers.tolist(), results.of_each_robot(), strict=True):
                by_robot[number] = None if present[number] is None else result
        return by_robot

    def explain(self) -> list[Explanation | None]:
        """Explain each robot's last step as a `PredictiveFilter` does; None if it was absent."""
        return self.team.explanations()

    def warm_up(self, obstacles: int = 0) -> None:
        """Do now what would else make some step slow, as for a `PredictiveFilter`."""
        warm_up_team(self.team, obstacles)

    def _checked(self, name: str, given: Any, size: str) -> ForEachRobot:
        """Return a vector or None for each robot, whose attribute `size` says how long it is."""
        is_list = isinstance(given, Sequence) or np.ndim(given) > 0
        if not is_list or len(given) != len(self.robots):
            got = len(given) if is_list else f"{given!r:.80}"
            raise ValueError(
                f"the team has {len(self.robots)} robots, so {name} must be a list of that length; "
                f"got {got}"
            )
        return [
            None
            if vector is None
            else checks.finite(f"{name}[{number}]", vector, (getattr(robot, size),))
            for number, (vector, robot) in enumerate(zip(given, self.robots, strict=True))
        ]
