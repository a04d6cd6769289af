"""The robots whose plans have one length: their memory, and the hooks of their decisions."""

from collections.abc import Callable
from functools import cached_property, lru_cache, partial

import numpy as np

from ccmpc_gym.checks import Array
from ccmpc_gym.constraints.interface import Condition
from ccmpc_gym.filtering.decision import decide
from ccmpc_gym.filtering.desk import ALL_USUAL, ORIGIN, Choices, Decisions, Desk, Habits, Way
from ccmpc_gym.filtering.intent import Intent
from ccmpc_gym.filtering.offers import Offers
from ccmpc_gym.filtering.plan import Plan
from ccmpc_gym.filtering.surroundings import Reading, Surroundings
from ccmpc_gym.hooks import Hook, Rebound, bound, nothing
from ccmpc_gym.obstacles.forecast import Forecast
from ccmpc_gym.planning.bench import TRIAL
from ccmpc_gym.planning.braking import braker
from ccmpc_gym.planning.cost import Cost, Objective
from ccmpc_gym.planning.model import Model
from ccmpc_gym.planning.planner import Planner
from ccmpc_gym.planning.problem import Problem
from ccmpc_gym.robots.scaling import Scaling

_TAIL_WEIGHT = 1e-4  # of the later inputs against the first: just enough for a unique plan


class Corrector(Rebound):
    """Fills in the `decisions` on their proposals. Without an `intent`, it makes no guesses."""

    def __init__(
        self,
        model: Model,
        solver: str,
        conditions: tuple[Condition, ...],
        intent: Intent | None,
        decisions: Decisions,
    ) -> None:
        dynamics, horizon, robots = model.dynamics, model.horizon, len(decisions.proposed)
        self.model, self.planner, self.intent = model, Planner(model, solver, robots), intent
        self.surroundings, self._decisions = Surroundings(model, conditions, robots), decisions
        flags = np.ones(robots, dtype=bool), np.zeros(robots, dtype=bool)
        self._choices = Choices(self.planner.memory.inputs.copy(), np.zeros(robots), *flags)
        weights = model.half_range.reshape(horizon, -1) ** -2.0
        weights[1:] *= _TAIL_WEIGHT
        self._first_input_cost = Cost(np.zeros((horizon, dynamics.state_dim)), weights)
        self._offers = Offers(model, False if intent is None else intent.held)
        # If the proposal had a safe continuation, the optimum could cost no more than the
        # dearest tail does. So a correction that costs more than this was needed.
        dearest = np.abs(model.reserved.box - model.resting).max(axis=0)
        self._dearest_tail = float((weights * dearest**2)[1:].sum())
        scales = model.settings.scale_inputs and not dynamics.linear
        self.scaling = Scaling(dynamics, intent.held) if intent and scales else None

    def reset(self, robot: int) -> None:
        self.planner.reset(robot)
        self.surroundings.reset(robot)
        _, seconds_left, passed, steady = self._choices
        seconds_left[robot] = self._decisions.moves[robot] = 0.0
        passed[robot], steady[robot] = True, False

    def take_over(self, other: "Corrector", robot: int) -> None:
        """Carry on its episode with `other`, whose plans have another length."""
        self.reset(robot)
        self.planner.take_over(other.planner, robot)
        self.surroundings.take_over(other.surroundings, robot)

    def step(self, robot: int, reading: Reading, plan: Plan | None) -> None:
        """Afterwards its plan is the trial on the model's bench."""
        proposed = self._decisions.proposed[robot]
        cost = self._offered_cost(plan, proposed)
        problem = self.surroundings.problem(robot, reading)
        if self.scaling and (shares := self.scaling.shares(reading.state, proposed)):
            problem = Problem(self.model, problem.state, problem.constraints, *shares)
        self._deciders(problem, cost)(robot)

    def step_usual(self, forecast: Forecast | None, means: Array, plan: Plan | None) -> None:
        """`step` for all `usual` robots, in one compiled call. Only a lone one can offer a plan.

        `means` (B, M, points, d) replace those of `forecast`.
        """
        cost = None if plan is None else self._offered_cost(plan, self._decisions.proposed[0])
        self._deciders(self.surroundings.usual(forecast, means), cost)(ALL_USUAL)

    def _offered_cost(self, plan: Plan | None, proposed: Array) -> Cost | None:
        if plan is None or not self.model.settings.use_plan:
            return None
        return self._offers.read(plan, proposed)

    @cached_property
    def _deciders(self) -> Callable[[Problem, Cost | None], Hook]:
        return lru_cache(1)(lambda *key: bound(decide, self._desk(*key), numbers=1))

    def _desk(self, problem: Problem, offered: Cost | None) -> Desk:
        model, intent, nearest = self.model, self.intent, self._way(problem, self._first_input_cost)
        intend: Hook = nothing
        steering, speeds = nearest, np.zeros(0, dtype=bool)
        if offered is not None:
            intend, steering = self._offers.write, self._way(problem, offered)
        elif intent is not None:
            intend = intent.guesser(problem, self._decisions.proposed)
            steering, speeds = self._way(problem, intent.cost), intent.some_held
        least_share = 1.0 if problem.shares is None else float(problem.shares.min())
        habits = Habits(
            keeps_plan=offered is not None or model.settings.guess_plan == "always",
            guesses=intent is not None,
            shortcuts=self.planner.shortcuts,
            dearest_change=self._dearest_tail / least_share**2,
            speeds=speeds,
            position=model.position,
            lengths=model.lengths,
            half_range=model.half_range,
        )
        return Desk(
            model.bench, problem.state, self.surroundings.turn_to, problem.trials, problem.reserved,
            habits, intend, braker(model, problem.reserved), nearest, steering,
            self.planner.memory, self._choices, self._decisions,
        )  # fmt: skip

    def _way(self, problem: Problem, cost: Cost) -> Way:
        cost, other_sides = problem.weighed(cost), bool(self.model.settings.other_sides)
        search = self.planner.searcher(problem, cost, None)
        return Way(search, partial(self._go_on, problem, cost), other_sides and cost.has_states)

    def _go_on(self, problem: Problem, cost: Cost, robot: int, found: int) -> int:
        plans, state_targets, input_targets, _ = self.model.bench
        objective = Objective(cost, state_targets.copy(), input_targets.copy())
        start, first = plans.take(ORIGIN), plans.take(TRIAL) if found else None
        plan, status = self.planner.go_on(robot, problem, objective, start, first)
        plans.put(plan)
        return status
