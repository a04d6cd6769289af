"""The filter's core for those robots of a team that have the same dynamics."""

from typing import Any, NamedTuple

import numpy as np

from ccmpc_gym.batch import Subset, where
from ccmpc_gym.checks import Array, Integers, Mask
from ccmpc_gym.constraints.interface import Constraint
from ccmpc_gym.constraints.tightened import Tightened, extra_padding
from ccmpc_gym.filtering.adaptation.adaptation import Estimate
from ccmpc_gym.filtering.allowance import Kind
from ccmpc_gym.filtering.conditions import NO_CONDITIONS
from ccmpc_gym.filtering.core import FilterCore, Situation
from ccmpc_gym.filtering.explanation import Explainer
from ccmpc_gym.filtering.groups import Group, Task
from ccmpc_gym.filtering.room import short_of_room
from ccmpc_gym.filtering.strategies.strategy import Strategy
from ccmpc_gym.filtering.team.look_ahead import TeamLookAhead
from ccmpc_gym.filtering.team.paths import Paths, TeamPaths, paths_of
from ccmpc_gym.filtering.team.rooms import Spheres
from ccmpc_gym.filtering.team.separation import Separation
from ccmpc_gym.filtering.team.standstill import Standstill
from ccmpc_gym.filtering.team.strategy import IN_A_TEAM
from ccmpc_gym.obstacles.batches import points_of_each
from ccmpc_gym.planning.braking import braking_after
from ccmpc_gym.planning.model import Model
from ccmpc_gym.planning.problem import Problem, Trajectory, rollout
from ccmpc_gym.planning.sides import has_sides
from ccmpc_gym.planning.warm_start import held_for
from ccmpc_gym.robots.agility import reach_of
from ccmpc_gym.robots.dynamics import Dynamics
from ccmpc_gym.robots.motion import Motion
from ccmpc_gym.robots.turning import seconds_to_turn_round

_OVERRULED = 1e-3  # of half an input's range


class Meeting(NamedTuple):
    """Holds what all robots know of the team at one step."""

    team: TeamPaths
    deadline: float  # as of a `Problem`


class TeamCore(FilterCore):
    """Adds the planes between teammates, and rest at the end, to each robot's problem.

    At each step, all of a team's cores `take_in` their states, and give their `last_paths`. Then
    each gets the `meeting`, and makes its `step`.

    Args:
        numbers: (B,) its robots' numbers in the team.
        *arguments: those of a `FilterCore` after `count`.
    """

    look_ahead_type = TeamLookAhead
    look_ahead: TeamLookAhead
    meeting: Meeting

    def __init__(self, dynamics: Dynamics, numbers: Integers, *arguments: Any) -> None:
        super().__init__(dynamics, len(numbers), *arguments)
        self.numbers = numbers
        self._keeps_right = has_sides(dynamics)
        self._can_stand = not seconds_to_turn_round(dynamics, self.settings.input_fraction)
        self._standstills: dict[int, Standstill] = {}  # by the length of plan
        self._overruled = np.zeros(self.count, bool)  # at the last step

    @property
    def idle_input(self) -> Array:
        """The input (m,) of a robot that proposes none."""
        rest = self.dynamics.rest_input
        if self.table is None:
            return rest
        return self.table[np.linalg.norm(self.table - rest, axis=1).argmin()]

    @property
    def last_inputs(self) -> Array:
        """The inputs (B, m) of the last step, which are at rest for a robot that has made none."""
        has_stepped = self.warm_start.step[:, None] > 0
        return np.where(has_stepped, self.outcome.plans.inputs[:, 0], self.dynamics.rest_input)

    def attend(self, present: Mask) -> None:
        """Let only these robots (B,) take part from now on. The others remember nothing."""
        if afresh := where(~(present & self.present)):
            self.reset(afresh.indices)
        self.present = present

    def amend(self, applied: Array) -> None:
        """Also forget the plans of robots that were sent quite another input."""
        changes = np.abs(applied - self.last_inputs)
        super().amend(applied)
        overruled = (changes / self.look_ahead.first.model.half_range).max(axis=1) > _OVERRULED
        warm = self.warm_start
        self.warm_start = warm._replace(
            safe=warm.safe & ~overruled, solved=warm.solved & ~overruled
        )
        self._overruled |= overruled

    def take_in(self, situation: Situation) -> None:
        """Take in the robots' states at the start of a step."""
        warm = self.warm_start
        sees = np.array(points_of_each(situation.forecasts, self.count)) > 0
        self.look_ahead.look_far(np.flatnonzero(sees & self.present), warm)
        self._estimate = super().observe(situation)

    def spheres(self) -> Spheres:
        """Return the spheres of the robots that are present, where their next plans start."""
        body = self.dynamics.spheres
        centres = body.centres_at(self._estimate.states[self.present])
        owners = self.numbers[self.present].repeat(len(body.radii))
        return Spheres(centres.reshape(-1, body.dim), np.resize(body.radii, len(owners)), owners)

    def last_paths(self, rooms: Array | None) -> list[Paths]:
        """Return where the robots go if they follow their last plans.

        A robot that has no plan yet, or was not sent its input, brakes.

        Args:
            rooms: the metres that each robot of the team may keep, if any model is in error.
        """
        warm = self.warm_start
        self._rooms = None if rooms is None else rooms[self.numbers]
        has_no_plan = self._overruled | (warm.step == 0)
        groups = self._groups(None, NO_CONDITIONS)
        # Both robots of a pair take it in the order of their paths, so that is fixed here.
        groups.sort(
            key=lambda one: (
                one.level.growth,
                one.level.model.actuator.gradual,
                one.delay,
                one.drifts,
            )
        )
        paths = []
        for group in groups:
            robots = group.robots
            model = group.level.model
            estimate = robots.of(self._estimate)
            problem = Problem.of(model, [], estimate.states, estimate.actuator_state)
            if lost := where(robots.of(has_no_plan)):
                stop = braking_after(lost.of(problem), model.resting(len(lost.indices)))
                warm.inputs[robots.then(lost).indices] = held_for(stop.inputs, warm.inputs.shape[1])
            plans = rollout(problem, warm.inputs[robots.indices, : model.horizon])
            drift = self._allowance_of(group) if group.drifts else None
            in_flight = robots.of(estimate.in_flight.get(group.delay))
            paths.append(self._paths(model, robots, in_flight, plans, drift))
        return paths

    def observe(self, situation: Situation) -> Estimate:
        """Return the estimate that `take_in` has made of this step."""
        return self._estimate

    def new_paths(self) -> list[Paths]:
        """Return the paths of the plans that the last step made."""
        return [
            self._paths(task.level.model, task.robots, task.in_flight, decision.plans)
            for task, _, decision, _ in self.records
        ]

    def explainers_among(self, team: TeamPaths) -> list[Explainer]:
        """Return the `explainers`, which measure their distances from the paths of `team`."""
        for record in self.records:
            for constraint in record.task.fixed:
                if isinstance(constraint, Separation):
                    constraint.team = team
        return self.explainers()

    def _choose_strategy(self, of_the_preset: type[Strategy]) -> type[Strategy]:
        if of_the_preset not in IN_A_TEAM:
            raise ValueError(f"this preset's {of_the_preset.__name__} does not work in a team")
        return IN_A_TEAM[of_the_preset]

    def _remember(self, *arguments: Any) -> None:
        self._overruled[:] = False
        super()._remember(*arguments)

    def _task(self, group: Group, *arguments: Any) -> Task:
        task = super()._task(group, *arguments)
        problem = task.problem
        layout = problem.model.layout
        team = self.meeting.team
        spheres = team.spheres_of(group.robots.of(self.numbers), len(layout.body.radii))
        apart = Separation.of(layout, team, spheres, group.delay, group.level.builder.fall)
        kept: Constraint = apart
        if group.drifts:
            assert task.drift is not None
            allowed = self._allowance_of(group)
            kept = Tightened(apart, layout, allowed)
            wanted = task.drift.metres[:, 0]
            problem = short_of_room(problem, team.margin + allowed[:, 0], team.margin + wanted)
        constraints = [*problem.constraints, kept]
        if self._can_stand:
            if layout.horizon not in self._standstills:
                self._standstills[layout.horizon] = Standstill(layout)
            constraints.insert(0, self._standstills[layout.horizon])
        clear = task.safe_in_flight
        if task.in_flight:
            clear = clear & apart.check_from_now(
                problem.robots, layout.sweep(task.in_flight.motion)
            )
        problem = problem._replace(constraints=constraints, deadline=self.meeting.deadline)
        return task._replace(problem=problem, fixed=[*task.fixed, apart], safe_in_flight=clear)

    def _allowance_of(self, group: Group) -> Array:
        """Return the metres (B, N + 1) that robots whose model is in error keep from teammates."""
        assert self._rooms is not None
        robots = group.robots
        drift = self.adaptation.drift(robots, group.level.model, group.delay)
        return self._allowances.fit(Kind.TEAMMATES, robots, drift.metres, robots.of(self._rooms))

    def _paths(
        self,
        model: Model,
        robots: Subset,
        in_flight: Trajectory | None,
        plans: Trajectory,
        drift: Array | None = None,
    ) -> Paths:
        """Return the paths of the robots' spheres from now on, padded by the metres of `drift`."""
        layout = model.layout
        motion = plans.motion
        if runaway := where(~plans.finite):  # such a robot is taken to stand where it is
            motion.knots[runaway.indices] = motion.knots[runaway.indices, :1]
            motion.padding[runaway.indices] = 0.0
        knots, padding = (part.copy() for part in layout.sweep(motion))
        if drift is not None:
            padding += extra_padding(layout, drift, on_spheres=True)[:, : padding.shape[1]]
        if in_flight:
            first = layout.sweep(in_flight.motion)
            padding[:, 0] = first.padding[:, -1]
            knots = np.hstack([first.knots[:, :-1], knots])
            padding = np.hstack([first.padding[:, :-1], padding])
        velocities = np.zeros((len(knots), layout.body.dim))
        if self._keeps_right:
            velocities = robots.of(self.adaptation.moves)[:, model.position]
        reach = reach_of(model.dynamics, model.steps, self.settings.keep_bounds)
        numbers = robots.of(self.numbers)
        return paths_of(numbers, Motion(knots, padding), layout.body.radii, velocities, reach)
