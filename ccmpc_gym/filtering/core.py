"""One step of the filter for a batch of robots. Every public filter and wrapper runs this."""

from typing import Any

import numpy as np

from ccmpc_gym import checks
from ccmpc_gym.batch import ALONE, Subset
from ccmpc_gym.checks import Array
from ccmpc_gym.constraints.interface import Condition
from ccmpc_gym.filtering.decision import Actions, decide
from ccmpc_gym.filtering.delay import UnderWay
from ccmpc_gym.filtering.diagnosis import Alarm, FallbackWarning
from ccmpc_gym.filtering.intent import Steering
from ccmpc_gym.filtering.look_ahead import Level, LookAhead
from ccmpc_gym.filtering.model_error import ModelWatch
from ccmpc_gym.filtering.plan import Plan
from ccmpc_gym.filtering.presets import PRESETS
from ccmpc_gym.filtering.surroundings import BoundMargins
from ccmpc_gym.obstacles.batches import Forecasts, each_of, obstacles_of, points_of
from ccmpc_gym.planning.problem import Problem, rollout
from ccmpc_gym.planning.settings import override
from ccmpc_gym.planning.solvers import make_solver
from ccmpc_gym.planning.warm_start import RELAXED, Outcome, WarmStart
from ccmpc_gym.robots.dynamics import Dynamics

MAX_ROBOTS = 100_000
_ENTRIES_AT_ONCE = 2_000_000  # robots x obstacles x stages x inputs of a plan; it bounds memory
_ROBOTS_AT_ONCE = 256
_FORMS = 100, 2, 10**9  # more than there are of levels, drifts and points


class FilterCore:
    """Holds all that `count` robots remember. Its callers check the arguments' types and shapes."""

    def __init__(
        self,
        dynamics: Dynamics,
        count: int,
        preset: str,
        solver: str,
        conditions: tuple[Condition, ...],
        overrides: dict[str, Any],
    ) -> None:
        if not isinstance(dynamics, Dynamics):
            raise ValueError(
                f"dynamics must be a LinearDynamics or NonlinearDynamics, got {dynamics!r:.80}"
            )
        named = PRESETS[checks.choice("preset", preset, PRESETS)]
        self.settings = settings = override(named, {"delay": dynamics.delay, **overrides})
        self.dynamics, self.count = dynamics, checks.integer("count", count, 1, MAX_ROBOTS)
        self.solver = make_solver(solver)
        warns = named.look_ahead > 0 and not settings.look_ahead
        self.look_ahead = LookAhead(dynamics, settings, conditions, count, warns)
        self._under_way = (
            UnderWay(dynamics, settings, conditions, count) if settings.delay else None
        )
        self.watch, self._alarm = ModelWatch(dynamics, count), Alarm(dynamics, settings.delay)
        self._fallbacks = FallbackWarning()

        model, self._first, _ = self.look_ahead.level(0)
        self._margins = BoundMargins(self._first.bounds, count, dynamics.state_dim)
        self._moves = np.zeros((count, dynamics.state_dim))  # in the last plan's first step
        self.warm_start = WarmStart.fresh(model, count)
        at_rest = rollout(model, self._moves, self.warm_start.inputs)
        self.outcome = Outcome(at_rest, self.warm_start.status)  # of the last step
        self._numbers = self.look_ahead.numbers.copy()  # of the levels that decided it

    @property
    def steps_ahead(self) -> int:
        """Of the longest plan of the next step."""
        return self.look_ahead.level(max(self.look_ahead.numbers)).model.steps + self.settings.delay

    def level_of(self, robot: int) -> Level:
        """The one that decided its last step."""
        return self.look_ahead.level(self._numbers[robot])

    def reset(self, robots: np.ndarray) -> None:
        for memory in (self.look_ahead, self._under_way, self.watch, self._margins):
            if memory is not None:
                memory.reset(robots)
        fresh = WarmStart.fresh(self.look_ahead.level(0).model, len(robots))
        self.warm_start, self._moves[robots] = Subset(robots).put(self.warm_start, fresh), 0.0

    def step(
        self,
        states: Array,
        forecasts: Forecasts,
        proposed: Array,
        added: tuple[Condition, ...] = (),
        offer: Plan | None = None,
        in_episode: bool = False,
    ) -> Outcome:
        """Only a lone robot can `offer` a plan. If the step is refused, nothing has changed.

        `in_episode` says that each state follows the last one, unless `reset` came between.
        """
        settings, deadline = self.settings, self.settings.deadline()
        offer = offer if settings.use_plan else None
        self._refuse_misfits(forecasts, added, offer)

        drifting = self.watch.compare(states, in_episode) if settings.watch_model else set()
        delayed, starts = None, states
        if self._under_way:
            delayed, starts = self._under_way.until_arrival(states)
        self.look_ahead.make_room_to_stop(starts, self._moves, self.warm_start)
        margins = self._margins.at(starts)

        outcome, warm = self.outcome, self.warm_start
        for (model, surroundings, steering), drifts, group in self._groups(forecasts, drifting):
            own_starts, own_margins, first, own_warm = group.take(starts, margins, proposed, warm)
            obstacles, drift = obstacles_of(forecasts, group), None
            if self._under_way and delayed:
                clear, obstacles = self._under_way.wait(group.of(delayed), obstacles, added)
            if drifts:
                drift = self.watch.drift(group.rows, model.frame.samples, settings.delay)
            constraints = surroundings.constraints(obstacles, added, own_margins, drift)
            problem = Problem.of(model, self.solver, constraints, own_starts, deadline)
            decided, own_warm = decide(problem, _actions(problem, steering, first, offer), own_warm)
            if delayed:  # the inputs under way may lead into something
                decided = decided._replace(status=np.maximum(decided.status, RELAXED * ~clear))
            outcome, warm = group.put(outcome, decided), group.put(warm, own_warm)

        self.outcome, self.warm_start, self._numbers = outcome, warm, self.look_ahead.numbers.copy()
        self._moves = outcome.plans.motion.knots[:, 2] - starts
        self.look_ahead.stretch_if_stuck(warm)
        if self._under_way:
            self._under_way.send(outcome.plans.inputs[:, 0])
        if settings.watch_model:
            self.watch.record(states, delayed or outcome.plans)
            for robot in drifting:
                self._alarm.consider(self.watch, robot)
        self._fallbacks.consider(outcome, self.solver)
        return outcome

    def _refuse_misfits(
        self, forecasts: Forecasts, added: tuple[Condition, ...], offer: Plan | None
    ) -> None:
        for forecast in each_of(forecasts):
            self._first.require_fit(forecast)
        if added:
            self._first.bound(added)
        if offer is not None:
            self.look_ahead.level(0).steering.offers.cost(offer)

    def _groups(self, forecasts: Forecasts, drifting: set[int]) -> list[tuple[Level, bool, Subset]]:
        """Robots whose problems have the same form, with their level and whether they drift.

        So a robot's problem is just what it would be alone.
        """
        numbers = self.look_ahead.numbers
        if self.count == 1:
            return [(self.look_ahead.level(numbers[0]), bool(drifting), ALONE)]
        points = [points_of(one) for one in forecasts] if isinstance(forecasts, list) else 0
        drifts = np.zeros(self.count, bool)
        drifts[list(drifting)] = True
        forms = np.ravel_multi_index(np.broadcast_arrays(numbers, drifts, points), _FORMS)
        most, groups = max([1, *(one.means.shape[-3] for one in each_of(forecasts))]), []
        for form in np.unique(forms):
            robots = np.flatnonzero(forms == form)
            level = self.look_ahead.level(numbers[robots[0]])
            entries = most * level.model.horizon * level.model.size
            size = min(max(_ENTRIES_AT_ONCE // entries, 1), _ROBOTS_AT_ONCE)
            for rows in np.split(robots, range(size, len(robots), size)):
                groups.append((level, drifts.item(rows[0]), Subset(rows, len(rows) == self.count)))
        return groups


def _actions(problem: Problem, steering: Steering, proposed: Array, offer: Plan | None) -> Actions:
    if offer is not None:
        offers = steering.offers
        return Actions(proposed, steering, offers.inputs(offer, proposed[0]), offers.cost(offer))
    if steering.guesser and problem.model.settings.guess_plan == "always":
        guesser = steering.guesser
        return Actions(proposed, steering, guesser.guess(problem.states, proposed), guesser.cost)
    return Actions(proposed, steering)
