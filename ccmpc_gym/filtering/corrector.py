"""The filter's decision: pass a proposed input, or find the best one that has a safe plan."""

import numpy as np

from ccmpc_gym.checks import Array
from ccmpc_gym.constraints.interface import Condition
from ccmpc_gym.filtering.intent import Intent
from ccmpc_gym.filtering.plan import Plan
from ccmpc_gym.filtering.surroundings import Surroundings
from ccmpc_gym.obstacles.forecast import Forecast
from ccmpc_gym.planning.braking import braking
from ccmpc_gym.planning.inputs import first_change, with_first
from ccmpc_gym.planning.planner import Outcome, Planner
from ccmpc_gym.planning.problem import Cost, Model, Objective, Problem, Search, Trajectory
from ccmpc_gym.planning.stages import averaging

_TAIL_WEIGHT = 1e-4  # of the later inputs against the first: just enough for a unique plan
_SAME_INPUT = 2e-5  # a smaller correction, as a share of half the range, is solver noise
_STEADY = 0.03  # of half the range, between two corrections of a robot that leans on something

Reading = tuple[Array, Forecast | None, tuple[Condition, ...]]  # what is sensed for one step


class Corrector:
    """One robot's memory from step to step. Without an `intent`, it makes no guesses."""

    def __init__(
        self, model: Model, solver: str, conditions: tuple[Condition, ...], intent: Intent | None
    ) -> None:
        dynamics, horizon = model.dynamics, model.horizon
        self.model, self.planner, self.intent = model, Planner(model, solver), intent
        self.surroundings = Surroundings(model, conditions)
        weights = model.half_range.reshape(horizon, -1) ** -2.0
        weights[1:] *= _TAIL_WEIGHT
        self._first_input_cost = Cost(np.zeros((horizon, dynamics.state_dim)), weights)
        self._no_state_targets = np.zeros((horizon + 1, dynamics.state_dim))
        self._plan_cost: tuple[tuple[bytes, bytes], Cost] | None = None
        self._averaging = averaging(model.frame.lengths)
        # If the proposal had a safe continuation, the optimum could cost no more than the
        # dearest tail does. So a correction that costs more than this was needed.
        dearest = np.abs(model.reserved.box - model.resting).max(axis=0)
        self._dearest_tail = float((weights * dearest**2)[1:].sum())
        self.passed_last, self._steady = True, False

    def reset(self) -> None:
        self.planner.reset()
        self.surroundings.reset()
        self.passed_last, self._steady = True, False

    def step(self, reading: Reading, proposed: Array, plan: Plan | None) -> Outcome:
        """The caller has checked the state (n,) and `proposed` (m,), and must not edit the result.

        The status is the filter's: "passed" or "corrected" in place of "optimal".
        """
        settings = self.model.settings
        if plan is not None and settings.use_plan:
            cost = self._cost_of(plan)
            problem = self.surroundings.problem(*reading)
            outcome = self._keep_plan(problem, proposed, self._offered(proposed, plan), cost)
        elif self.intent is not None and settings.guess_plan == "always":
            problem = self.surroundings.problem(*reading)
            targets = self.intent.guess(problem, proposed)
            outcome = self._keep_plan(problem, proposed, targets, self.intent.cost)
        else:
            outcome = self._keep_input(self.surroundings.problem(*reading), proposed)
        trajectory, status = outcome
        if status == "optimal":
            status = "passed" if trajectory.inputs[0].tolist() == proposed.tolist() else "corrected"
        self.passed_last = status == "passed"
        self.planner.keep(outcome)
        return trajectory, status

    def _starting_with(self, problem: Problem, first: Array, plan: Array) -> Trajectory:
        """`plan` with `first` in place of its first input, inside the limits."""
        inputs = np.empty(plan.shape)
        with_first(first, plan, self.model.reserved[:], inputs)
        return problem.judge(inputs)

    def _keep_input(self, problem: Problem, proposed: Array) -> Outcome:
        """Pass `proposed` if any safe plan starts with it."""
        model = self.model
        shifted = self._starting_with(problem, proposed, self.planner.shifted())
        if shifted.safe:
            return shifted, "optimal"
        stopped = None
        if self.intent is not None:
            stop = braking(model, model.reserved, shifted.states[1], first=1)
            stopped = self._starting_with(problem, proposed, stop)
            if stopped.safe and self.passed_last:
                return stopped, "optimal"
        targets = model.resting.copy()
        targets[0] = shifted.inputs[0]
        nearest = Objective(self._first_input_cost, self._no_state_targets, targets)
        # Only the order depends on the last step: a policy that was safe then likely is now.
        if self.passed_last and (found := self._continued(problem, nearest, shifted)):
            return found, "optimal"
        if self.intent is None or stopped is None:
            return self._nearest(problem, nearest, shifted)
        guess = problem.start(self.intent.guess(problem, targets[0]))
        objective = Objective(self.intent.cost, guess.states.copy(), guess.inputs)
        objective = objective if guess.finite else nearest
        if stopped.safe:  # amid corrections, a plan that goes on keeps the side that was chosen
            return self._continued(problem, objective, shifted) or stopped, "optimal"
        start = shifted if self.passed_last else problem.start(self.planner.shifted())
        best, status = self.planner.solve(problem, objective, start)
        # Unlike the nearest input, the best plan says nothing of whether `proposed` was safe.
        found = (
            self._continued_like(problem, objective, proposed, best)
            if status == "optimal"
            else None
        )
        return found or best, status

    def _nearest(self, problem: Problem, objective: Objective, shifted: Trajectory) -> Outcome:
        start, first, half_range = shifted, shifted.inputs[0], self.model.half_range
        if self._steady and not self.passed_last:  # so this correction is near the last one
            inputs = shifted.inputs.copy()
            inputs[0] = self.planner.last_inputs[0]
            start = problem.start(inputs)
        best, status = self.planner.solve(problem, objective, start)
        self._steady = first_change(best.inputs, self.planner.last_inputs, half_range) < _STEADY
        change = first_change(best.inputs, shifted.inputs, half_range)
        if status == "optimal" and 0 < change**2 <= self._dearest_tail:
            return self._continued_like(problem, objective, first, best) or best, status
        return best, status

    def _continued_like(
        self, problem: Problem, objective: Objective, first: Array, plan: Trajectory
    ) -> Trajectory | None:
        """Any safe plan that starts with `first`, looked for near `plan`."""
        start = self._starting_with(problem, first, plan.inputs)
        return start if start.safe else self._continued(problem, objective, start)

    def _continued(
        self, problem: Problem, objective: Objective, start: Trajectory
    ) -> Trajectory | None:
        """Any safe plan with the same first input as `start`."""
        pinned = self.model.reserved.pinned(start.inputs[0])
        return self.planner.attempt(problem, objective, start, Search(pinned, None, True))

    def _keep_plan(self, problem: Problem, proposed: Array, targets: Array, cost: Cost) -> Outcome:
        planner = self.planner
        intended = self._starting_with(problem, proposed, targets)
        if intended.safe:
            return intended, "optimal"
        objective = Objective(cost, problem.start(targets).states.copy(), targets)
        best, status = planner.solve(problem, objective, problem.start(planner.shifted()))
        change = first_change(best.inputs, targets, self.model.half_range)
        if status == "optimal" and 0 < change < _SAME_INPUT:
            unchanged = self._starting_with(problem, proposed, best.inputs)
            if unchanged.safe:
                return unchanged, "optimal"
        return best, status

    def _offered(self, proposed: Array, plan: Plan) -> Array:
        """A policy's inputs, one for each step, as the stages' targets."""
        model = self.model
        inputs, given = np.tile(model.full.rest, (model.steps, 1)), plan.inputs[: model.steps]
        inputs[: len(given)], inputs[0] = given, proposed
        if model.steps == model.horizon:
            return inputs
        if self.intent is not None and len(given) >= model.horizon:  # it was cut short, not ended
            inputs[len(given) :] = np.where(self.intent.held, given[-1], model.full.rest)
        return self._averaging @ inputs

    def _cost_of(self, plan: Plan) -> Cost:
        """The same object for the same weights, so that solvers reuse what they built."""
        if plan.inputs.shape[1] != self.model.dynamics.input_dim:
            raise ValueError(
                f"the plan's inputs must have {self.model.dynamics.input_dim} columns, "
                f"got shape {plan.inputs.shape}"
            )
        key = (plan.state_weights.tobytes(), plan.input_weights.tobytes())
        if self._plan_cost is None or self._plan_cost[0] != key:
            self._plan_cost = key, Cost.uniform(self.model, plan.state_weights, plan.input_weights)
        return self._plan_cost[1]
