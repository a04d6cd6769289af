"""One step of the filter for a batch of robots. Every public filter and wrapper runs this."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from ccmpc_gym import checks
from ccmpc_gym.batch import Subset, where
from ccmpc_gym.checks import Array
from ccmpc_gym.constraints.chance.ellipsoids import Drift
from ccmpc_gym.constraints.contacts.constraint import own_shapes
from ccmpc_gym.constraints.interface import Constraint
from ccmpc_gym.filtering import discrete
from ccmpc_gym.filtering.decision import Actions, decide
from ccmpc_gym.filtering.delay import UnderWay
from ccmpc_gym.filtering.diagnosis import Alarm, FallbackWarning, InsideWarning
from ccmpc_gym.filtering.explanation import Inquiry
from ccmpc_gym.filtering.groups import MAX_ROBOTS, Group, alike
from ccmpc_gym.filtering.input_rates import InputRates
from ccmpc_gym.filtering.intent import Steering
from ccmpc_gym.filtering.look_ahead import Level, LookAhead
from ccmpc_gym.filtering.model_error import ModelWatch
from ccmpc_gym.filtering.plan import Plan
from ccmpc_gym.filtering.presets import PRESETS
from ccmpc_gym.filtering.room import Allowance, Room, room_for, slowed
from ccmpc_gym.filtering.surroundings import Added, BoundMargins, joined
from ccmpc_gym.obstacles.batches import Forecasts, each_of, obstacles_of
from ccmpc_gym.planning.braking import then_braking
from ccmpc_gym.planning.model import Model
from ccmpc_gym.planning.problem import Problem, Trajectory, rollout
from ccmpc_gym.planning.settings import override
from ccmpc_gym.planning.solvers import make_solver
from ccmpc_gym.planning.stages import by_step
from ccmpc_gym.planning.warm_start import RELAXED, Outcome, WarmStart
from ccmpc_gym.robots.dynamics import Dynamics
from ccmpc_gym.robots.motion import Motion
from ccmpc_gym.robots.rate_limiter import RateLimiter
from ccmpc_gym.robots.table import box_inside, checked_table, rows_for


class FilterCore:
    """Holds all that `count` robots remember. Its callers check the arguments' types and shapes.

    With a `table` (n, m), the robots can apply only its rows.
    """

    look_ahead_type = LookAhead

    def __init__(
        self,
        dynamics: Dynamics,
        count: int,
        preset: str,
        solver: str,
        conditions: Added,
        overrides: dict[str, Any],
        table: Any = None,
    ) -> None:
        if not isinstance(dynamics, Dynamics):
            raise ValueError(
                f"dynamics must be a LinearDynamics or NonlinearDynamics, got {dynamics!r:.80}"
            )
        named = PRESETS[checks.choice("preset", preset, PRESETS)]
        self.settings = settings = override(named, {"delay": dynamics.delay, **overrides})
        self.dynamics, self.count = dynamics, checks.integer("count", count, 1, MAX_ROBOTS)
        self.solver = make_solver(solver)
        self.table = None if table is None else checked_table(dynamics, table)
        self.for_each = conditions if isinstance(conditions, list) else ()
        conditions = () if isinstance(conditions, list) else conditions
        if self.table is not None:
            dynamics = dynamics.narrowed(box_inside(dynamics, self.table))
        warns = named.look_ahead > 0 and not settings.look_ahead
        self.look_ahead = self.look_ahead_type(dynamics, settings, conditions, count, warns)
        self.present = np.ones(count, bool)  # the others are left out of a step
        self._under_way = (
            UnderWay(dynamics, settings, conditions, count) if settings.delay else None
        )
        self.watch, self._alarm = ModelWatch(dynamics, count), Alarm(dynamics, settings.delay)
        self.rates = InputRates(dynamics, count)
        self._fallbacks, self._inside = FallbackWarning(), InsideWarning()

        model, self._first, _ = self.look_ahead.level(0)
        self._margins = BoundMargins(self._first.bounds, count, dynamics.state_dim)
        self._moves = np.zeros((count, dynamics.state_dim))  # in the last plan's first step
        self._allowance = Allowance.none(count)
        self._chosen = discrete.Memory(*np.tile([[model.rest], [0 * model.rest]], (1, count, 1)))
        self.warm_start = self._fresh(count)
        at_rest = rollout(Problem.of(model, None, [], self._moves), model.resting(count))
        # The first `horizon` stages of the last step's plans.
        self.outcome = Outcome(at_rest, self.warm_start.status).first(settings.horizon)
        self._numbers = self.look_ahead.numbers.copy()  # of the levels that decided it
        self._decisions: list[tuple[Group, Actions, Outcome]] = []  # of the last step
        self._arriving: Trajectory | None = None  # the inputs under way at this step
        self._step_by_step = dynamics.predictor((1,) * settings.horizon)
        self.refuse_misfits(None, self.for_each, None)

    @property
    def steps_ahead(self) -> int:
        """Of the longest plan of the next step."""
        levels = map(self.look_ahead.level, set(self.look_ahead.numbers))
        return max([level.model.steps for level in levels]) + self.settings.delay

    def level_of(self, robot: int) -> Level:
        """The one that decided its last step."""
        return self.look_ahead.level(self._numbers[robot])

    def reset(self, robots: np.ndarray) -> None:
        for memory in (self.look_ahead, self._under_way, self.watch, self.rates, self._margins):
            if memory is not None:
                memory.reset(robots)
        fresh = self._fresh(len(robots))
        self.warm_start, self._moves[robots] = Subset(robots).put(self.warm_start, fresh), 0.0
        self._allowance = Subset(robots).put(self._allowance, Allowance.none(len(robots)))
        self._decisions = self._decisions if len(robots) < self.count else []
        self._chosen.proposed[robots], self._chosen.remainder[robots] = self.dynamics.rest_input, 0

    def _fresh(self, count: int) -> WarmStart:
        model = self.look_ahead.level(0).model
        return WarmStart.fresh(model, count).over(self.look_ahead.most_stages)

    def amend(self, applied: Array) -> None:
        """The robots were sent `applied` (B, m) at their last step, whatever that had decided."""
        plans, started = self.outcome.plans, self.warm_start.step > 0
        if other := where(started & (applied != plans.inputs[:, 0]).any(axis=1)):
            inputs, starts = other.take(applied, plans.states[:, 0])
            if self._under_way:
                self._under_way.resend(other.indices, inputs)
            else:
                commands, inputs = inputs, self.rates.amend(other, inputs)
                if self.settings.watch_model:
                    self.watch.amend(other.indices, commands, inputs)
            held = inputs[:, None].repeat(self.settings.horizon, axis=1)
            motion, _ = self._step_by_step.predict(starts.copy(), held)
            self._moves[other.indices] = np.nan_to_num(motion.knots[:, 2] - starts)

    def step(
        self,
        states: Array,
        forecasts: Forecasts,
        proposed: Array,
        added: Added = (),
        offer: Plan | None = None,
        in_episode: bool = False,
        applied: Array | None = None,
        valid: np.ndarray | None = None,
    ) -> Outcome:
        """Only a lone robot can `offer` a plan. If the step is refused, nothing has changed.

        `in_episode` says that each state follows the last one, unless `reset` came between.
        `valid` (B, n) are the rows of the table that may take an unsafe one's place.
        """
        offer, added = offer if self.settings.use_plan else None, joined(self.for_each, added)
        self.refuse_misfits(forecasts, added, offer)
        proposed = self.in_table(proposed)
        if applied is not None:
            self.amend(applied)
        outcome, warm = self.outcome, self.warm_start
        decisions: list[tuple[Group, Actions, Outcome]] = []
        for group in self._groups(states, forecasts, added, in_episode):
            robots, own_warm = group.robots, self._warm_start_of(group)
            actions, decided, own_warm = self._decide(
                group, robots.of(proposed), own_warm, offer, valid
            )
            store = robots.fill if decisions else robots.put  # one copy is enough
            outcome = store(outcome, decided.first(self.settings.horizon))
            warm = store(warm, own_warm.over(self.look_ahead.most_stages))
            decisions.append((group, actions, decided))

        self._decisions = decisions
        self.outcome, self.warm_start, self._numbers = outcome, warm, self.look_ahead.numbers.copy()
        knots = outcome.plans.motion.knots
        self._moves = knots[:, 2] - knots[:, 0]
        self.look_ahead.stretch_if_stuck(warm)
        if self._under_way:
            self._under_way.send(outcome.plans.inputs[:, 0])
        arriving = self._arriving or outcome.plans
        reached = self.rates.advance(arriving.inputs[:, 0])
        if self.settings.watch_model:
            self.watch.record(states, arriving, reached)
            for robot in self.watch.drifting():
                self._diagnose(robot)
        self._fallbacks.consider(outcome, self.solver)
        return outcome

    @property
    def idle_input(self) -> Array:
        """For a robot that proposes none."""
        rest, table = self.dynamics.rest_input, self.table
        return rest if table is None else table[np.linalg.norm(table - rest, axis=1).argmin()]

    def in_table(self, inputs: Array) -> Array:
        """Raises if there is a table, and the `inputs` (B, m) are not its rows."""
        return inputs if self.table is None else rows_for(self.dynamics, self.table, inputs)

    def _warm_start_of(self, group: Group) -> WarmStart:
        return group.robots.of(self.warm_start).over(group.problem.model.horizon)

    def _decide(
        self,
        group: Group,
        proposed: Array,
        warm: WarmStart,
        offer: Plan | None,
        valid: np.ndarray | None,
    ) -> tuple[Actions, Outcome, WarmStart]:
        robots, problem, steering, _, _, _, clear, room, unavoidable = group
        if room:
            self._allowance = robots.put(self._allowance, room.allowance)
            clear = (room.speeds == 1) & (True if clear is None else clear)
        if self.table is None:
            first = slowed(problem, proposed, room.speeds) if room else proposed
            actions = _actions(problem, steering, first, offer)
            decided, warm = decide(problem, actions, warm)
        else:
            actions, choice = Actions(proposed, steering), self._choice(group, valid)
            decided, warm, chosen = discrete.choose(problem, choice, proposed, warm)
            self._chosen = robots.put(self._chosen, chosen)
        self._inside.consider(problem, decided)
        if unavoidable:
            clear = _steps_clear(problem, unavoidable, decided.plans, clear)
        if clear is not None:  # the inputs under way lead into something, or a margin is not had
            decided = decided._replace(status=np.maximum(decided.status, RELAXED * ~clear))
        return actions, decided, warm

    def inquiries(self) -> list[Inquiry]:
        """Into the last step of each robot that took part in it."""
        each = {
            robot: Inquiry(group, actions, row, decided)
            for group, actions, decided in self._decided()
            for row, robot in enumerate(group.robots.indices.tolist())
        }
        return [each[robot] for robot in sorted(each)]

    def _decided(self) -> list[tuple[Group, Actions, Outcome]]:
        if not self._decisions:
            raise ValueError("there is no step to explain yet; call step first")
        return self._decisions

    def plans_by_step(self) -> tuple[Array, Array]:
        """The inputs (B, N, m) and states of the last step's plans, a step apart."""
        plans, horizon = self.outcome.plans, self.settings.horizon
        inputs, states = plans.inputs.copy(), plans.states.copy()
        for group, _, decided in self._decisions:
            if (model := group.problem.model).ramps or model.steps > model.horizon:
                rows, own = group.robots.indices, group.problem.reached(decided.plans.inputs)
                reached = by_step(model.layout.lengths, model.ramps)[:horizon] @ own
                motion, _ = self._step_by_step.predict(group.problem.states, reached)
                inputs[rows, 1:], states[rows] = reached[:, 1:], motion.knots[:, ::2]
        return inputs, states

    def _diagnose(self, robot: int) -> None:
        if self.watch.errors[robot] > self._alarm.large and self.rates.fit(self.watch, robot):
            self.look_ahead.note_rates(robot, self.rates.found[robot], self.warm_start)
            self._moves[robot] = 0.0  # the last plan was wrong about its speed
        self._alarm.consider(self.watch, self.rates, robot)

    def allowed(
        self, states: Array, forecasts: Forecasts, added: Added, valid: np.ndarray
    ) -> np.ndarray:
        """The rows of the table (B, n) that a `step` with these arguments would leave as they are.

        That step's result is the same whether this was called or not.
        """
        added = joined(self.for_each, added)
        self.refuse_misfits(forecasts, added, None)
        masks = np.ones((self.count, self._candidates), bool)
        for group in self._groups(states, forecasts, added, in_episode=True):
            warm, choice = self._warm_start_of(group), self._choice(group, valid)
            masks[group.robots.indices] = discrete.allowed(group.problem, choice, warm)
        return masks & valid

    @property
    def _candidates(self) -> int:
        return 1 if self.table is None else len(self.table)

    def _choice(self, group: Group, valid: np.ndarray | None) -> discrete.Choice:
        assert self.table is not None
        valid = np.ones((self.count, len(self.table)), bool) if valid is None else valid
        valid, last = group.robots.take(valid, self._chosen)
        numbers = np.where(valid, np.arange(len(self.table)), valid.argmax(axis=1)[:, None])
        return discrete.Choice(self.table[numbers], group.steering, last)

    def refuse_misfits(self, forecasts: Forecasts, added: Added, offer: Plan | None) -> None:
        for forecast in each_of(forecasts):
            self._first.require_fit(forecast)
        for own in added if isinstance(added, list) else (added,):
            self._first.bound(own)
        if offer is not None:
            self.look_ahead.level(0).steering.offers.cost(offer)

    def _take_in(
        self, states: Array, in_episode: bool
    ) -> tuple[Trajectory | None, Array, RateLimiter]:
        """The inputs under way, and the states and smoother after them. Twice counts as once."""
        if self.settings.watch_model:
            self.watch.compare(states, in_episode)
        delayed, starts, smoother = None, states, self.rates.smoother
        if self._under_way:
            delayed, starts, smoother = self._under_way.until_arrival(states, smoother)
        self.look_ahead.make_room_to_stop(starts, smoother, self._moves, self.warm_start)
        return delayed, starts, smoother

    def _alike(self, forecasts: Forecasts, added: Added) -> list[tuple[Level, bool, Subset]]:
        drifting = self.watch.drifting()
        return alike(self.look_ahead, self.present, drifting, forecasts, added, self._candidates)

    def _groups(
        self, states: Array, forecasts: Forecasts, added: Added, in_episode: bool
    ) -> Iterator[Group]:
        """Take in the robots' new states, and set up their problems."""
        settings, deadline, clear = self.settings, self.settings.deadline(), None
        delayed, starts, smoother = self._take_in(states, in_episode)
        margins, self._arriving = self._margins.at(starts), delayed

        for (model, surroundings, steering), drifts, robots in self._alike(forecasts, added):
            own_starts, own_margins, under_way = robots.take(starts, margins, delayed)
            obstacles = later = obstacles_of(forecasts, robots)
            own = [added[row] for row in robots.indices] if isinstance(added, list) else added
            if self._under_way and under_way:
                clear, later = self._under_way.wait(under_way, obstacles, own)
            drift = self._drift(model, robots) if drifts else None
            fixed, limited = (
                surroundings.fixed(own, own_margins),
                robots.of(smoother) if model.ramps else None,
            )
            problem = Problem.of(model, self.solver, fixed, own_starts, deadline, limited)
            room = self._room(problem, robots, drift) if drifts or settings.margin else None
            by_sphere = None if drift is None else Drift(drift, self.watch.shares(robots.indices))
            moving, unavoidable = surroundings.avoidable(later, by_sphere)
            arm, kept = own_shapes(model.layout, drift), room.constraints if room else fixed
            problem = problem._replace(constraints=moving + kept + arm)
            given = fixed + arm, obstacles, under_way
            yield Group(robots, problem, steering, *given, clear, room, unavoidable)

    def _drift(self, model: Model, robots: Subset) -> Array:
        return self.watch.drift(robots.indices, model.layout.samples, self.settings.delay)

    def _room(self, problem: Problem, robots: Subset, drift: Array | None) -> Room | None:
        """None if the robots can keep to their constraints as they are."""
        if not problem.constraints:
            return None
        plans, status = self.outcome
        relaxed = robots.of((status >= RELAXED) | (self.warm_start.step == 0))
        if drift is None and not relaxed.any():
            return None
        return room_for(problem, drift, *robots.take(self._allowance, plans.states[:, 1]), relaxed)


def _steps_clear(
    problem: Problem, constraint: Constraint, plans: Trajectory, clear: np.ndarray | None
) -> np.ndarray:
    """Of the robots that are `clear` so far, those whose first step keeps it."""
    step = Motion(*(one[:, :3].copy() for one in plans.motion))
    candidates = plans.finite if clear is None else plans.finite & clear
    return constraint.check(problem.robots, problem.model.layout.sweep(step), candidates)


def _actions(problem: Problem, steering: Steering, proposed: Array, offer: Plan | None) -> Actions:
    if offer is not None:
        offers = steering.offers
        return Actions(proposed, steering, offers.inputs(offer, proposed[0]), offers.cost(offer))
    if steering.guesser and problem.model.settings.guess_plan == "always":
        guess = steering.guesser.guess(problem.states, proposed)
        if problem.model.in_team:  # its plans are long enough to stop in the rest
            guess = then_braking(problem, guess, problem.model.horizon // 3)
        return Actions(proposed, steering, guess, steering.guesser.cost)
    return Actions(proposed, steering)
