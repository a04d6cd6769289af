"""One step of the filter for a batch of robots. Every public filter and wrapper runs this."""

from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ccmpc_gym import checks
from ccmpc_gym.batch import Subset, where
from ccmpc_gym.checks import Array, Integers, Mask
from ccmpc_gym.constraints.chance.ellipsoids import Drift
from ccmpc_gym.constraints.contacts.constraint import contact_constraints, contact_rooms
from ccmpc_gym.constraints.interface import Priority
from ccmpc_gym.filtering.adaptation.adaptation import Adaptation, Estimate
from ccmpc_gym.filtering.alarms import FallbackWarning, InsideWarning
from ccmpc_gym.filtering.allowance import Allowances, KeptMetres, Kind
from ccmpc_gym.filtering.builder import BoundMargins
from ccmpc_gym.filtering.conditions import NO_CONDITIONS, ConditionSets
from ccmpc_gym.filtering.explanation import Explainer
from ccmpc_gym.filtering.groups import Group, Task, groups_of
from ccmpc_gym.filtering.look_ahead import Level, LookAhead
from ccmpc_gym.filtering.outcome import Outcome, Record
from ccmpc_gym.filtering.presets import PRESETS
from ccmpc_gym.filtering.room import fitted_to_the_room, fixed_allowance, short_of_room
from ccmpc_gym.filtering.strategies.strategy import Proposal, Strategy
from ccmpc_gym.filtering.strategies.table import TableStrategy
from ccmpc_gym.obstacles.batches import Forecasts, Obstacles, each_of, obstacles_of
from ccmpc_gym.planning.problem import Problem
from ccmpc_gym.planning.settings import override
from ccmpc_gym.planning.solvers import make_solver
from ccmpc_gym.planning.status import RELAXED, classify, is_changed
from ccmpc_gym.planning.warm_start import WarmStart
from ccmpc_gym.robots.dynamics import Dynamics
from ccmpc_gym.robots.table import box_inside, checked_table

MAX_ROBOTS = 100_000


class Situation(NamedTuple):
    """Holds what B robots sense at one step."""

    states: Array  # (B, n)
    forecasts: Forecasts
    conditions: ConditionSets = NO_CONDITIONS  # for this step alone
    in_episode: bool = False  # whether each state is known to follow the last, unless `reset` came


class FilterCore:
    """Holds all that `count` robots remember. Its callers check the arguments' types and shapes.

    Args:
        conditions: those to keep at every step.
        overrides: settings that replace the preset's.
        table: (n, m) if given, the robots can apply only its rows.

    Attributes:
        preset_settings: the preset's for this robot, without the overrides.
        present: (B,) the robots that take part in a step.
        outcome: that of the last step, with the first `horizon` stages of its plans.
        records: the last step of each group of robots.
    """

    look_ahead_type: type[LookAhead] = LookAhead

    def __init__(
        self,
        dynamics: Dynamics,
        count: int,
        preset: str,
        solver: str,
        conditions: ConditionSets,
        overrides: dict[str, Any],
        table: Any = None,
    ) -> None:
        if not isinstance(dynamics, Dynamics):
            raise ValueError(
                f"dynamics must be a LinearDynamics or NonlinearDynamics, got {dynamics!r:.80}"
            )
        named = PRESETS[checks.choice("preset", preset, PRESETS)]
        self.dynamics = dynamics
        self.count = checks.integer("count", count, 1, MAX_ROBOTS)
        self.solver = make_solver(solver)
        self.conditions = conditions
        self.table = None
        if table is not None:
            self.table = checked_table(dynamics, table)
            dynamics = dynamics.narrowed(box_inside(dynamics, self.table))
        self.preset_settings = named.settings_for(dynamics)
        settings = override(self.preset_settings, {"delay": dynamics.delay, **overrides})
        self.settings = settings
        self._strategy_type = self._choose_strategy(named.strategy_for(settings))
        self.adaptation = Adaptation(dynamics, settings, count)
        is_cut_short = named.settings.look_ahead > 0 and not settings.look_ahead
        self.look_ahead = self.look_ahead_type(
            dynamics,
            settings,
            count,
            self.adaptation.actuation.declared,
            self._make_strategy,
            is_cut_short,
        )
        self.require_fit(None, conditions)

        first = self.look_ahead.first
        self._bound_margins = BoundMargins(first.builder.bounds, count, dynamics.state_dim)
        self._allowances = Allowances(count, first.model.layout.length)
        self._warnings = InsideWarning(), FallbackWarning()
        self.present = np.ones(count, bool)
        self.warm_start = self._fresh(count)
        self.records: list[Record] = []
        self.outcome = Outcome.before_any_step(first.model, count)

    def step(self, situation: Situation, proposal: Proposal, applied: Array | None = None) -> None:
        """Decide each robot's next input, as `outcome`. Bad arguments raise, and change nothing.

        Args:
            applied: (B, m) what the robots were really sent at their last step, as for `amend`.
        """
        self.require_fit(situation.forecasts, situation.conditions)
        proposal = self.look_ahead.first.strategy.accepted(proposal)
        if applied is not None:
            self.amend(applied)

        deadline = self.settings.deadline()
        estimate = self.observe(situation)
        records = []
        for task in self._tasks(situation, estimate, deadline):
            proposed = task.robots.of(proposal)
            decision = task.level.strategy.decide(task.problem, proposed, self._warm_start_of(task))
            changed = is_changed(decision.plans.inputs, proposed.inputs)
            status = classify(task.promised(decision), decision.solved, changed)
            records.append(Record(task, proposed, decision, status))
        self._remember(situation.states, estimate, records)

    def allowed(self, situation: Situation, valid: Mask) -> Mask:
        """Return those of the table's `valid` rows (B, n) that a `step` would not change.

        That step's result is the same whether this was called or not.
        """
        self.require_fit(situation.forecasts, situation.conditions)
        allowed = valid.copy()
        deadline = self.settings.deadline()
        for task in self._tasks(situation, self.observe(situation), deadline):
            strategy = task.level.strategy
            assert isinstance(strategy, TableStrategy)
            allowed[task.robots.indices] &= strategy.allowed(
                task.problem, task.robots.of(valid), self._warm_start_of(task)
            )
        return allowed

    def amend(self, applied: Array) -> None:
        """Note that the robots were sent `applied` (B, m) at their last step."""
        plans = self.outcome.plans
        has_stepped = self.warm_start.step > 0
        if starting := where(~has_stepped):
            self.adaptation.start_moving(starting, starting.of(applied))
        if overruled := where(has_stepped & (applied != plans.inputs[:, 0]).any(axis=1)):
            self.adaptation.amend(overruled, *overruled.take(applied, plans.states[:, 0]))

    def reset(self, robots: Integers) -> None:
        """Start a new episode for the robots with these indices."""
        for part in (self.look_ahead, self.adaptation, self._bound_margins, self._allowances):
            part.reset(robots)
        self.warm_start = Subset(robots).put(self.warm_start, self._fresh(len(robots)))
        if len(robots) == self.count:
            self.records = []

    def require_fit(self, forecasts: Forecasts, conditions: ConditionSets) -> None:
        """Raise `ValueError` if a forecast or a condition does not fit the robots."""
        builder = self.look_ahead.first.builder
        for forecast in each_of(forecasts):
            builder.require_fit(forecast)
        for robot_conditions in conditions.sets:
            builder.bind(robot_conditions)

    def observe(self, situation: Situation) -> Estimate:
        """Take in the robots' states, and give each robot plans that are long enough to stop in."""
        estimate = self.adaptation.update(situation.states, situation.in_episode)
        self._allowances.keep_only(self.adaptation.monitor.drifting())
        for robot in estimate.changed:
            self._allowances.reset(np.array([robot]))  # its room was judged by the wrong model
            actuator = self.adaptation.actuation.actuator_of(robot)
            self.look_ahead.change_actuator(robot, actuator, self.warm_start)
        self.look_ahead.make_room_to_stop(estimate, self.adaptation.moves, self.warm_start)
        return estimate

    @property
    def steps_ahead(self) -> int:
        """How many steps the longest plan of the next step reaches ahead, with any delay."""
        return self.look_ahead.steps_ahead + self.adaptation.actuation.longest_delay

    @property
    def model_errors(self) -> Array:
        """The metres (B,) by which the model has lately missed each robot. It is not a copy."""
        return self.adaptation.monitor.errors

    def level_of(self, robot: int) -> Level:
        """Return the level that decided this robot's last step, or else the first level."""
        for record in self.records:
            if robot in record.task.robots.indices:
                return record.task.level
        return self.look_ahead.first

    def explainers(self) -> list[Explainer]:
        """Return an explainer for each robot that took part in the last step, in their order."""
        if not self.records:
            raise ValueError("there is no step to explain yet; call step first")
        by_robot = {
            robot: Explainer(record, index)
            for record in self.records
            for index, robot in enumerate(record.task.robots.indices.tolist())
        }
        return [by_robot[robot] for robot in sorted(by_robot)]

    def _choose_strategy(self, of_the_preset: type[Strategy]) -> type[Strategy]:
        return of_the_preset

    def _make_strategy(self, *arguments: Any) -> Strategy:
        strategy: Any = self._strategy_type(*arguments)
        if self.table is None:
            return strategy
        return TableStrategy(strategy, self.table, self.dynamics)

    def _fresh(self, count: int) -> WarmStart:
        return self.look_ahead.first.strategy.fresh(count).with_stages(self.look_ahead.most_stages)

    def _warm_start_of(self, task: Task) -> WarmStart:
        return task.robots.of(self.warm_start).with_stages(task.level.model.horizon)

    def _groups(self, forecasts: Forecasts, conditions: ConditionSets) -> list[Group]:
        drifting = self.adaptation.monitor.drifting()
        delays = self.adaptation.actuation.delays
        levels = self.look_ahead.levels
        return groups_of(levels, delays, self.present, drifting, forecasts, conditions)

    def _tasks(self, situation: Situation, estimate: Estimate, deadline: float) -> Iterator[Task]:
        """Yield the problem of each group of robots."""
        conditions = self.conditions + situation.conditions
        bound_margins = self._bound_margins.at(estimate.states)
        for group in self._groups(situation.forecasts, conditions):
            robots = group.robots
            yield self._task(
                group,
                robots.of(estimate),
                obstacles_of(situation.forecasts, robots),
                conditions.of_robots(robots.indices),
                robots.of(bound_margins),
                deadline,
            )

    def _task(
        self,
        group: Group,
        estimate: Estimate,
        obstacles: Obstacles | None,
        conditions: ConditionSets,
        bound_margins: Array | None,
        deadline: float,
    ) -> Task:
        """Return one group's problem, from its own part of the other arguments."""
        robots = group.robots
        level = group.level
        in_flight = robots.of(estimate.in_flight.get(group.delay))
        safe_in_flight, on_arrival = self.adaptation.across_the_delay(
            in_flight, obstacles, conditions
        )
        fixed = level.builder.fixed(conditions, bound_margins)
        problem = Problem.of(
            level.model, fixed, estimate.states, estimate.actuator_state, self.solver, deadline
        )
        drift = None
        kept = KeptMetres()
        if group.drifts:
            drift = self.adaptation.drift(robots, level.model, group.delay)
            problem, kept = self._with_allowances(drift, problem, group, on_arrival)
        problem = self._fitted_to_the_room(problem, robots, kept.fixed)
        moving, unavoidable = level.builder.avoidable(on_arrival, kept.obstacles)
        own_body = contact_constraints(level.model.layout, kept.own_body)
        return Task(
            robots=robots,
            level=level,
            problem=problem.with_constraints([*moving, *problem.constraints, *own_body]),
            fixed=[*fixed, *own_body],
            obstacles=obstacles,
            in_flight=in_flight,
            safe_in_flight=safe_in_flight,
            drift=drift,
            unavoidable=unavoidable,
        )

    def _with_allowances(
        self, drift: Drift, problem: Problem, group: Group, obstacles: Obstacles | None
    ) -> tuple[Problem, KeptMetres]:
        """Cut the `drift` to the room from each kind of thing, and slow robots that lack room."""
        robots = group.robots
        layout = problem.model.layout
        fit = partial(self._allowances.fit, robots=robots, drift=drift.metres)
        last_states = robots.of(self.outcome.plans.states[:, 0])
        fixed = fixed_allowance(problem, self._allowances, robots, drift.metres, last_states)
        own_body = fit(Kind.OWN_BODY, rooms=contact_rooms(layout, problem.states))
        moving = fit(
            Kind.OBSTACLES, rooms=group.level.builder.rooms_from(obstacles, problem.states)
        )
        wanted = drift.metres[:, 0]
        margins = layout.margins
        for metres, margin in ((fixed, margins.walls), (moving, margins.obstacles)):
            problem = short_of_room(problem, margin + metres[:, 0], margin + wanted)
        return problem, KeptMetres(fixed, drift._replace(metres=moving), own_body)

    def _fitted_to_the_room(
        self, problem: Problem, robots: Subset, allowance: Array | None
    ) -> Problem:
        """Fit the fixed constraints to the room that there is, if any robot may be short of it."""
        priorities = [one.priority for one in problem.constraints]
        if allowance is None and Priority.MARGIN not in priorities:
            return problem
        unsure = robots.of((self.outcome.status >= RELAXED) | (self.warm_start.step == 0))
        if allowance is not None or where(unsure):
            return fitted_to_the_room(problem, unsure, allowance)
        return problem

    def _remember(self, states: Array, estimate: Estimate, records: list[Record]) -> None:
        """Gather the groups' results, and move all that the robots remember on to the next step."""
        self.records = records
        for record in records:
            robots = record.task.robots
            # The first group's results go into a copy, which the other groups can then fill in.
            store = robots.put if record is records[0] else robots.fill
            warm = record.decision.warm.with_stages(self.look_ahead.most_stages)
            self.warm_start = store(self.warm_start, warm)
            outcome = Outcome(record.decision.plans, record.status).first(self.settings.horizon)
            self.outcome = store(self.outcome, outcome)
        self.look_ahead.stretch_if_stuck(self.warm_start)
        self.adaptation.record(states, estimate, self.outcome.plans)
        for record in records:
            if not all(record.decision.safe.tolist()):
                for warning in self._warnings:
                    warning.consider(record.task.problem, record.decision)
