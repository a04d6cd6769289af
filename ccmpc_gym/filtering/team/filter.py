"""The filter for a team as users call it: arguments checked, and results copied."""

from collections.abc import Iterable, Sequence
from dataclasses import fields
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ccmpc_gym import checks
from ccmpc_gym.checks import Array
from ccmpc_gym.filtering.explanation import Explanation
from ccmpc_gym.filtering.filter import FilterResult, checked_mask
from ccmpc_gym.filtering.surroundings import Added, Conditions, checked_for_each
from ccmpc_gym.filtering.team.members import checked_robots
from ccmpc_gym.filtering.team.team import Each, Team, stacked
from ccmpc_gym.fixed import FixedSettings, fix
from ccmpc_gym.obstacles.batches import Forecasts, checked_forecasts
from ccmpc_gym.planning.settings import Settings
from ccmpc_gym.planning.warm_start import STATUSES
from ccmpc_gym.robots.dynamics import Dynamics

Vectors = Sequence[ArrayLike | None] | np.ndarray


class TeamFilter(FixedSettings):
    """A filter for robots that share a space. Two whose steps are both promised do not touch.

    `robots` has the dynamics of each, with one `dt`. `constraints` are one list for all, or a list
    for each robot. A `time_limit` is for the whole team. See docs/teams.md.

    >>> from ccmpc_gym import single_integrator
    >>> team = TeamFilter([single_integrator(2, 0.1, (-1, 1), radius=0.25)] * 2, solver="daqp")
    >>> [result.status for result in team.step([[0, 0], [0.6, 0]], None, [[1, 0], [1, 0]])]
    ['corrected', 'passed']
    """

    robots: tuple[Dynamics, ...]
    preset: str
    solver: str
    settings: Settings
    constraints: Added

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
        conditions = checked_for_each(constraints, len(robots))
        tables, forms = [actions] * len(robots), [None] * len(robots)
        self.team = Team(robots, preset, solver, conditions, overrides, tables, forms)
        fix(
            self, (setting.name for setting in fields(Settings)), robots=robots, preset=preset,
            solver=solver, settings=self.team.settings, constraints=conditions,
        )  # fmt: skip

    @property
    def steps_ahead(self) -> int:
        """How many steps the longest plan now reaches ahead."""
        return self.team.steps_ahead

    @property
    def model_error(self) -> Array:
        """As a `PredictiveFilter`'s, for each robot."""
        errors = np.zeros(len(self.robots))
        for core, numbers in self.team.batches:
            errors[numbers] = core.watch.errors
        return errors

    def reset(self, mask: ArrayLike | None = None) -> None:
        """Start a new episode for the robots where `mask` is true, or for all."""
        self.team.reset(checked_mask(mask, len(self.robots)))

    def step(
        self,
        states: Vectors,
        forecast: Forecasts,
        proposed: Vectors,
        *,
        constraints: Conditions | Iterable[Conditions] = None,
        applied: Vectors | None = None,
    ) -> list[Any]:
        """A `FilterResult` for each robot. Bad arguments raise and change nothing.

        Args:
            states: one for each robot. None is for a robot that has left, or has yet to join: the
                others do not see it, and its result is None.
            forecast: of what else moves, as for a `BatchFilter`; None if nothing does.
            constraints: added for this step alone: one list for all, or a list for each robot.
            applied: for each robot as for a `PredictiveFilter`, or None.
        """
        own_states = self._each("states", states, "state_dim")
        inputs = self._each("proposed", proposed, "input_dim")
        for number, (state, own) in enumerate(zip(own_states, inputs, strict=True)):
            if own is None and state is not None:
                raise ValueError(f"robot {number} has a state, but its proposed input is None")
        sent = None if applied is None else self._each("applied", applied, "input_dim")
        forecasts = checked_forecasts(forecast, len(self.robots))
        added = checked_for_each(constraints, len(self.robots))
        by_batch = [
            core.in_table(stacked(inputs, numbers, core.idle_input))
            for core, numbers in self.team.batches
        ]
        self.team.step(own_states, forecasts, by_batch, added, applied=sent)

        results: list[FilterResult | None] = [None] * len(self.robots)
        plans = {core: core.plans_by_step() for core, _ in self.team.batches}
        for number, core, row in self.team.members():
            (plan, path), status = plans[core], STATUSES[core.outcome.status[row]]
            results[number] = FilterResult(plan[row, 0].copy(), status, plan[row], path[row])
        return results

    def explain(self) -> list[Explanation | None]:
        """As for a `PredictiveFilter`, for each robot; None for one that was absent."""
        return self.team.explanations()

    def warm_up(self, obstacles: int = 0) -> None:
        """As for a `PredictiveFilter`."""
        from ccmpc_gym.filtering.team.warm_up import warm_up  # it imports CasADi, for barriers

        warm_up(self.team, obstacles)

    def _each(self, name: str, given: Any, size: str) -> Each:
        is_list = isinstance(given, Sequence) or np.ndim(given) > 0
        if not is_list or len(given) != len(self.robots):
            got = len(given) if is_list else f"{given!r:.80}"
            raise ValueError(
                f"the team has {len(self.robots)} robots, so {name} must be a list of that length; "
                f"got {got}"
            )
        return [
            None
            if one is None
            else checks.finite(f"{name}[{number}]", one, (getattr(robot, size),))
            for number, (one, robot) in enumerate(zip(given, self.robots, strict=True))
        ]
