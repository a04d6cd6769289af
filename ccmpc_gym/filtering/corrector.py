"""The filter's decision: pass a proposed input, or find the best one that has a safe plan."""

import numpy as np

from ccmpc_gym.checks import Array
from ccmpc_gym.constraints.interface import Condition
from ccmpc_gym.filtering.intent import Intent
from ccmpc_gym.filtering.offers import Offers
from ccmpc_gym.filtering.plan import Plan
from ccmpc_gym.filtering.surroundings import Reading, Surroundings
from ccmpc_gym.planning.braking import braking
from ccmpc_gym.planning.inputs import first_change, with_first
from ccmpc_gym.planning.planner import Outcome, Planner
from ccmpc_gym.planning.problem import Cost, Model, Objective, Problem, Search, Trajectory
from ccmpc_gym.robots.motion import first_move
from ccmpc_gym.robots.scaling import Scaling

_TAIL_WEIGHT = 1e-4  # of the later inputs against the first: just enough for a unique plan
_SAME_INPUT = 2e-5  # a smaller correction, as a share of half the range, is solver noise
_CHOICE_SECONDS = 0.45  # of passes, after which the side that was chosen is forgotten
_STEADY = 0.03  # of half the range, between two corrections of a robot that leans on something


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
        self._offers = Offers(model, False if intent is None else intent.held)
        # If the proposal had a safe continuation, the optimum could cost no more than the
        # dearest tail does. So a correction that costs more than this was needed.
        dearest = np.abs(model.reserved.box - model.resting).max(axis=0)
        self._dearest_tail = float((weights * dearest**2)[1:].sum())
        scales = model.settings.scale_inputs and not dynamics.linear
        self._scaling = Scaling(dynamics, intent.held) if intent and scales else None
        self.reset()

    def reset(self) -> None:
        self.planner.reset()
        self.surroundings.reset()
        self.passed_last, self._steady = True, False
        # The last plan that steered. The plans of the passes in between only show that it is safe.
        self._choice, self._choice_lasts = self.model.resting, 0.0
        self.last_move = 0.0  # metres, in the step that was last decided

    def take_over(self, other: "Corrector") -> None:
        """Carry on the episode of `other`, whose plans have another length."""
        self.reset()
        self.planner.take_over(other.planner)
        self.surroundings.take_over(other.surroundings)

    def step(self, reading: Reading, proposed: Array, plan: Plan | None) -> Outcome:
        """The caller has checked the state (n,) and `proposed` (m,), and must not edit the result.

        The status is the filter's: "passed" or "corrected" in place of "optimal".
        """
        settings = self.model.settings
        if plan is not None and settings.use_plan:
            targets, cost = self._offers.read(plan, proposed)
            outcome = self._keep_plan(self._problem(reading, proposed), proposed, targets, cost)
        elif self.intent is not None and settings.guess_plan == "always":
            problem = self._problem(reading, proposed)
            targets = self.intent.guess(problem, proposed)
            outcome = self._keep_plan(problem, proposed, targets, self.intent.cost)
        else:
            outcome = self._keep_input(self._problem(reading, proposed), proposed)
        trajectory, status = outcome
        if status == "optimal":
            status = "passed" if trajectory.inputs[0].tolist() == proposed.tolist() else "corrected"
        self.passed_last = status == "passed"
        self.last_move = first_move(trajectory.motion.knots, self.model.dynamics.position_indices)
        self.planner.keep(outcome)
        if self._choice_lasts > 0:
            self._choice = self.planner.shifted(self._choice)
            self._choice_lasts -= self.model.step_seconds * self.passed_last
        return trajectory, status

    def _starting_with(self, problem: Problem, first: Array, plan: Array) -> Trajectory:
        """`plan` with `first` in place of its first input, inside the limits."""
        inputs = np.empty(plan.shape)
        with_first(first, plan, problem.reserved[:], inputs)
        return problem.judge(inputs)

    def _problem(self, reading: Reading, proposed: Array) -> Problem:
        problem = self.surroundings.problem(reading)
        if self._scaling and (shares := self._scaling.shares(reading.state, proposed)):
            return problem._replace(shares=shares.working, later_shares=shares.later)
        return problem

    def _keep_input(self, problem: Problem, proposed: Array) -> Outcome:
        """Pass `proposed` if any safe plan starts with it."""
        model, intent = self.model, self.intent
        shifted = self._starting_with(problem, proposed, self.planner.shifted())
        if shifted.safe:
            return shifted, "optimal"
        if intent is not None:
            stop = braking(model, problem.reserved, shifted.states[1], first=1)
            if (stopped := self._starting_with(problem, proposed, stop)).safe:
                return stopped, "optimal"
        targets = model.resting.copy()
        targets[0] = shifted.inputs[0]
        nearest = Objective(
            problem.weighed(self._first_input_cost), self._no_state_targets, targets
        )
        # Only the order depends on the last step: a policy that was safe then likely is now.
        if self.passed_last and (found := self._continued(problem, nearest, shifted)):
            return found, "optimal"
        if intent is None or not (guess := problem.start(intent.guess(problem, proposed))).finite:
            return self._nearest(problem, nearest, shifted)
        objective = intent.objective(guess, self.last_move)
        objective = objective._replace(cost=problem.weighed(objective.cost))
        start = problem.start(self._choice) if self._choice_lasts > 0 else shifted
        best, status = self.planner.solve(problem, objective, start)
        self._choice, self._choice_lasts = best.inputs, _CHOICE_SECONDS
        if status != "optimal":
            return best, status
        # Only the nearest input, and not the best, tells whether the proposal was safe after all.
        closest = self.planner.attempt(problem, nearest, best, Search(problem.reserved)) or best
        found = self._unchanged(problem, nearest, closest)
        return found or self._without_backing(
            problem, objective, best, intent.held, proposed
        ), status

    def _nearest(self, problem: Problem, nearest: Objective, shifted: Trajectory) -> Outcome:
        start, half_range = shifted, self.model.half_range
        if self._steady and not self.passed_last:  # so this correction is near the last one
            inputs = shifted.inputs.copy()
            inputs[0] = self.planner.last_inputs[0]
            start = problem.start(inputs)
        best, status = self.planner.solve(problem, nearest, start)
        self._steady = first_change(best.inputs, self.planner.last_inputs, half_range) < _STEADY
        return (status == "optimal" and self._unchanged(problem, nearest, best)) or best, status

    def _unchanged(
        self, problem: Problem, nearest: Objective, closest: Trajectory
    ) -> Trajectory | None:
        """A safe plan that starts with the proposal, if `closest` leaves room for one."""
        change = first_change(closest.inputs, nearest.input_targets, self.model.half_range)
        least_share = 1.0 if problem.shares is None else problem.shares.min()
        if (least_share * change) ** 2 > self._dearest_tail:
            return None
        return self._continued_like(problem, nearest, nearest.input_targets[0], closest)

    def _without_backing(
        self,
        problem: Problem,
        objective: Objective,
        plan: Trajectory,
        speeds: np.ndarray,
        proposed: Array,
    ) -> Trajectory:
        """A step back makes the proposal safe again, which undoes it. A turn on the spot stays.

        `speeds` (m,) marks the inputs that command a speed.
        """
        if speeds.all() or not speeds.any():
            return plan
        first, rest = plan.inputs[0], self.model.full.rest
        backing = speeds & ((first - rest) * (proposed - rest) < 0)
        if not (backing.any() and problem.judge(self.model.resting).safe):
            return plan
        return (
            self._continued_like(problem, objective, np.where(backing, rest, first), plan) or plan
        )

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
        pinned = problem.reserved.pinned(start.inputs[0])
        return self.planner.attempt(problem, objective, start, Search(pinned, None, True))

    def _keep_plan(self, problem: Problem, proposed: Array, targets: Array, cost: Cost) -> Outcome:
        planner = self.planner
        intended = self._starting_with(problem, proposed, targets)
        if intended.safe:
            return intended, "optimal"
        objective = Objective(problem.weighed(cost), problem.start(targets).states.copy(), targets)
        best, status = planner.solve(problem, objective, problem.start(planner.shifted()))
        change = first_change(best.inputs, targets, self.model.half_range)
        if status == "optimal" and 0 < change < _SAME_INPUT:
            unchanged = self._starting_with(problem, proposed, best.inputs)
            if unchanged.safe:
                return unchanged, "optimal"
        return best, status
