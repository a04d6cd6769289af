"""The batch of a team's robots that have the same dynamics."""

import copy
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import NamedTuple, cast

import numpy as np

from ccmpc_gym.batch import Subset, where
from ccmpc_gym.checks import Array
from ccmpc_gym.constraints.interface import Constraint
from ccmpc_gym.constraints.layout import PlanLayout
from ccmpc_gym.constraints.team.constraint import Separation
from ccmpc_gym.constraints.team.paths import Paths, TeamPaths, paths_of
from ccmpc_gym.constraints.team.standstill import Standstill
from ccmpc_gym.constraints.tightened import Tightened, extra_padding
from ccmpc_gym.filtering.core import FilterCore
from ccmpc_gym.filtering.explanation import Inquiry
from ccmpc_gym.filtering.groups import Group
from ccmpc_gym.filtering.keep_right import Traffic
from ccmpc_gym.filtering.surroundings import Added
from ccmpc_gym.filtering.team.look_ahead import TeamLookAhead
from ccmpc_gym.obstacles.batches import Forecasts, points_of
from ccmpc_gym.planning.braking import braking_after
from ccmpc_gym.planning.model import Model
from ccmpc_gym.planning.problem import Problem, Trajectory, rollout
from ccmpc_gym.planning.warm_start import NOT_STARTED, held_for
from ccmpc_gym.robots.agility import reach_of
from ccmpc_gym.robots.motion import Motion
from ccmpc_gym.robots.turning import seconds_to_turn_round

_OVERRULED = 1e-3  # of half an input's range


class Meeting(NamedTuple):
    """What a batch knows of the team at one step."""

    team: TeamPaths
    numbers: np.ndarray  # (B,) its own robots' in the team
    deadline: float


class TeamCore(FilterCore):
    """At each step, all batches give their `last_paths`. Then each gets a `meeting`, and steps."""

    look_ahead_type = TeamLookAhead
    look_ahead: TeamLookAhead
    meeting: Meeting

    @property
    def steps_ahead(self) -> int:
        return max(super().steps_ahead, self.look_ahead.ample + self.settings.delay)

    def attend(self, present: np.ndarray) -> None:
        """Only these robots (B,) take part from now on. The others remember nothing."""
        if afresh := where(~(present & self.present)):
            self.reset(afresh.indices)
        self.present = present

    def last_paths(
        self, states: Array, forecasts: Forecasts, numbers: np.ndarray, in_episode: bool
    ) -> list[Paths]:
        """Where the robots that are `present` go from `states`, if they follow their last plans.

        One that has no plan yet, or was not sent its input, brakes.
        """
        each = forecasts if isinstance(forecasts, Sequence) else [forecasts]
        sees = np.array([points_of(one) > 0 for one in each])
        self.look_ahead.look_far(np.flatnonzero(sees & self.present), self.warm_start)
        delayed, starts, smoother = self._take_in(states, in_episode)
        warm, paths = self.warm_start, []
        for (model, *_), drifts, robots in self._alike(None, ()):
            limited = robots.of(smoother) if model.ramps else None
            problem = Problem.of(model, None, [], robots.of(starts), smoother=limited)
            if lost := where(robots.of(warm.status) == NOT_STARTED):
                at_once = np.zeros(len(lost.indices))
                stop = braking_after(lost.of(problem), model.resting(len(at_once)), at_once)
                warm.inputs[robots.then(lost).indices] = held_for(stop.inputs, warm.inputs.shape[1])
            plans = rollout(problem, warm.inputs[robots.indices, : model.horizon])
            drift = self._drift(model, robots) if drifts else None
            paths.append(self._paths(model, robots, numbers, robots.of(delayed), plans, drift))
        return paths

    def new_paths(self, numbers: np.ndarray) -> list[Paths]:
        """Those of the plans of the last step."""
        return [
            self._paths(group.problem.model, group.robots, numbers, group.under_way, plans)
            for group, _, (plans, _) in self._decided()
        ]

    def inquiries_among(self, team: TeamPaths) -> list[Inquiry]:
        """With the distances from those paths."""
        for group, _, _ in self._decided():
            cast(Separation, group.fixed[-1]).team = team
        return self.inquiries()

    def amend(self, applied: Array) -> None:
        half_range = self.look_ahead.level(0).model.half_range
        changes = np.abs(applied - self.outcome.plans.inputs[:, 0]) / half_range
        super().amend(applied)
        status = np.where(changes.max(axis=1) > _OVERRULED, NOT_STARTED, self.warm_start.status)
        self.warm_start = self.warm_start._replace(status=status)

    def _paths(
        self,
        model: Model,
        robots: Subset,
        numbers: np.ndarray,
        delayed: Trajectory | None,
        plans: Trajectory,
        drift: Array | None = None,
    ) -> Paths:
        layout, motion = model.layout, plans.motion
        if runaway := where(~plans.finite):
            starts = motion.knots[runaway.indices, :1]
            motion.knots[runaway.indices], motion.padding[runaway.indices] = starts, 0.0
        knots, padding = layout.sweep(motion)
        if drift is not None:
            padding += extra_padding(layout, drift, True)[:, : padding.shape[1]]
        if delayed is not None:
            first = layout.sweep(delayed.motion)
            padding[:, 0] = first.padding[:, -1]
            knots, padding = (
                np.hstack([one[:, :-1], rest])
                for one, rest in zip(first, (knots, padding), strict=True)
            )
        velocities = np.zeros((len(knots), layout.body.dim))
        if model.keeps_right:
            velocities = robots.of(self._moves)[:, model.position]
        reach = reach_of(model.dynamics, model.steps, self.settings.keep_bounds)
        return paths_of(
            robots.of(numbers), Motion(knots, padding), layout.body.radii, velocities, reach
        )

    def _groups(
        self, states: Array, forecasts: Forecasts, added: Added, in_episode: bool
    ) -> Iterator[Group]:
        (team, numbers, deadline), delay = self.meeting, self.settings.delay
        for group in super()._groups(states, forecasts, added, in_episode):
            robots, problem, clear = group.robots, group.problem, group.clear
            layout, rows = problem.model.layout, problem.robots
            spheres = team.spheres_of(robots.of(numbers), len(layout.body.radii))
            apart = Separation.of(layout, team, spheres, delay, self._first.fall)
            kept: Constraint = apart
            if self.watch.errors[robots.indices[0]]:
                kept = Tightened(apart, layout, self._drift(problem.model, robots))
            if group.under_way and clear is not None:
                clear = clear & apart.check_from_now(rows, layout.sweep(group.under_way.motion))
            constraints = [*self._ending(layout), *problem.constraints, kept]
            problem = problem._replace(constraints=constraints, deadline=deadline)
            steering = copy.copy(group.steering)
            steering.traffic = (
                Traffic(team, spheres, apart.planes) if problem.model.keeps_right else None
            )
            fixed = [*group.fixed, apart]
            yield group._replace(problem=problem, steering=steering, fixed=fixed, clear=clear)

    def _ending(self, layout: PlanLayout) -> list[Constraint]:
        """At rest, unless the robot cannot stand still."""
        if layout.horizon not in self._endings:
            circles = seconds_to_turn_round(self.dynamics, self.settings.input_fraction)
            self._endings[layout.horizon] = [] if circles else [Standstill(layout)]
        return self._endings[layout.horizon]

    @cached_property
    def _endings(self) -> dict[int, list[Constraint]]:
        return {}
