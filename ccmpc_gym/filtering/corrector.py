"""The filter's decision: pass a proposed input, or find the nearest one with a safe plan."""

import numpy as np

from ccmpc_gym.checks import Array
from ccmpc_gym.constraints.interface import Condition
from ccmpc_gym.filtering.plan import Plan
from ccmpc_gym.filtering.surroundings import Surroundings
from ccmpc_gym.obstacles.forecast import Forecast
from ccmpc_gym.planning.inputs import first_change, splice
from ccmpc_gym.planning.planner import Outcome, Planner
from ccmpc_gym.planning.problem import Cost, Model, Objective, Problem, Search, Trajectory

_TAIL_WEIGHT = 1e-4  # of the later inputs against the first: just enough for a unique plan
_SAME_INPUT = 2e-5  # a smaller correction, as a share of half the range, is solver noise
_STEADY = 0.03  # of half the range, between two corrections of a robot that leans on something

Reading = tuple[Array, Forecast | None, tuple[Condition, ...]]  # what is sensed for one step


class Corrector:
    """One robot's memory from step to step."""

    def __init__(self, model: Model, solver: str, conditions: tuple[Condition, ...]) -> None:
        dynamics, horizon = model.dynamics, model.horizon
        self.model, self.planner = model, Planner(model, solver)
        self.surroundings = Surroundings(model, conditions)
        weights = model.half_range.reshape(horizon, -1) ** -2.0
        weights[1:] *= _TAIL_WEIGHT
        self._first_input_cost = Cost(np.zeros((horizon, dynamics.state_dim)), weights)
        self._no_state_targets = np.zeros((horizon + 1, dynamics.state_dim))
        self._plan_cost: tuple[tuple[bytes, bytes], Cost] | None = None
        self._rest = dynamics.rest_input.copy()
        self._resting = np.tile(self._rest, (horizon, 1))
        self._no_box = np.ones_like(model.full_box) * [[[-np.inf]], [[np.inf]]]
        # If the proposal had a safe continuation, the optimum could cost no more than the
        # dearest tail does. So a correction that costs more than this was needed.
        dearest = np.abs(model.reserved_box - self._resting).max(axis=0)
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
        if plan is not None and self.model.settings.use_plan:
            cost = self._cost_of(plan)
            outcome = self._keep_plan(self.surroundings.problem(*reading), proposed, plan, cost)
        else:
            outcome = self._keep_input(self.surroundings.problem(*reading), proposed)
        trajectory, status = outcome
        if status == "optimal":
            status = "passed" if trajectory.inputs[0].tolist() == proposed.tolist() else "corrected"
        self.passed_last = status == "passed"
        self.planner.keep(outcome)
        return trajectory, status

    def _starting_with(self, problem: Problem, first: Array, later: Array) -> Trajectory:
        """`first`, then `later`, then rest, inside the input bounds."""
        inputs = np.empty(self._resting.shape)
        splice(first, later, self._rest, self.model.reserved_box, inputs)
        return problem.judge(inputs)

    def _keep_input(self, problem: Problem, proposed: Array) -> Outcome:
        shifted = self._starting_with(problem, proposed, self.planner.last_inputs[2:])
        if shifted.safe:
            return shifted, "optimal"
        targets = self._resting.copy()
        targets[0] = shifted.inputs[0]
        objective = Objective(self._first_input_cost, self._no_state_targets, targets)
        # Only the order depends on the last step: a policy that was safe then likely is now.
        if self.passed_last and (found := self._continued(problem, objective, shifted)):
            return found, "optimal"
        start, half_range = shifted, self.model.half_range
        if self._steady and not self.passed_last:  # so this correction is near the last one
            inputs = shifted.inputs.copy()
            inputs[0] = self.planner.last_inputs[0]
            start = problem.start(inputs)
        best, status = self.planner.solve(problem, objective, start)
        self._steady = first_change(best.inputs, self.planner.last_inputs, half_range) < _STEADY
        change = first_change(best.inputs, targets, half_range)
        if status == "optimal" and 0 < change**2 <= self._dearest_tail:
            start = self._starting_with(problem, proposed, best.inputs[1:])
            if found := start if start.safe else self._continued(problem, objective, start):
                return found, "optimal"
        return best, status

    def _continued(
        self, problem: Problem, objective: Objective, start: Trajectory
    ) -> Trajectory | None:
        """Any safe plan with the same first input as `start`."""
        pinned = self.model.reserved_box.copy()
        pinned[:, 0] = start.inputs[0]
        return self.planner.attempt(problem, objective, start, Search(pinned, None, True))

    def _keep_plan(self, problem: Problem, proposed: Array, plan: Plan, cost: Cost) -> Outcome:
        planner, later = self.planner, plan.inputs[1:]
        intended = self._starting_with(problem, proposed, later)
        if intended.safe:
            return intended, "optimal"
        targets = np.empty(self._resting.shape)
        splice(proposed, later, self._rest, self._no_box, targets)
        objective = Objective(cost, problem.start(targets).states.copy(), targets)
        best, status = planner.solve(problem, objective, problem.start(planner.shifted()))
        change = first_change(best.inputs, targets, self.model.half_range)
        if status == "optimal" and 0 < change < _SAME_INPUT:
            unchanged = self._starting_with(problem, proposed, best.inputs[1:])
            if unchanged.safe:
                return unchanged, "optimal"
        return best, status

    def _cost_of(self, plan: Plan) -> Cost:
        """The same object for the same weights, so that solvers reuse what they built."""
        if plan.inputs.shape[1:] != self._rest.shape:
            raise ValueError(
                f"the plan's inputs must have {len(self._rest)} columns, "
                f"got shape {plan.inputs.shape}"
            )
        key = (plan.state_weights.tobytes(), plan.input_weights.tobytes())
        if self._plan_cost is None or self._plan_cost[0] != key:
            weights = (plan.state_weights, plan.input_weights)
            self._plan_cost = key, Cost.uniform(self.model.dynamics, self.model.horizon, *weights)
        return self._plan_cost[1]
