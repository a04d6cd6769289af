"""The predictive safety filter."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ccmpc_gym import checks
from ccmpc_gym.checks import Array
from ccmpc_gym.constraints.kernels import clip_into
from ccmpc_gym.filtering.plan import Plan
from ccmpc_gym.filtering.presets import PRESETS
from ccmpc_gym.obstacles.forecast import Forecast
from ccmpc_gym.planning.planner import Outcome, Planner
from ccmpc_gym.planning.problem import Cost, Problem, Trajectory
from ccmpc_gym.planning.settings import override
from ccmpc_gym.robots.dynamics import Dynamics

_TAIL_WEIGHT = 1e-4  # of the later inputs against the first: just enough for a unique plan
_SAME_INPUT = 1e-5  # a smaller correction, as a share of the input's range, is solver noise


class FilterResult(NamedTuple):
    input: Array  # (m,) what to apply
    status: str  # "passed", "corrected", "relaxed" or "fallback"
    plan: Array  # (horizon, m) inputs, `input` first
    states: Array  # (horizon + 1, n) what the plan leads through, the present state first


class PredictiveFilter:
    """Changes a proposed input as little as it takes to keep a safe plan.

    It starts each step from its last plan, so call `reset` between episodes.

    >>> from ccmpc_gym import Forecast, double_integrator
    >>> robot = double_integrator(2, dt=0.1, input_bounds=(-4, 4))
    >>> post = Forecast(np.tile([2.0, 0.0], (1, 16, 1)), radii=1.0)
    >>> safety = PredictiveFilter(robot, solver="daqp")
    >>> safety.step([0, 0, 0, 0], post, [4, 0]).status
    'passed'
    >>> safety.step([0, 0, 2, 0], post, [4, 0]).status
    'corrected'
    """

    def __init__(
        self, dynamics: Dynamics, preset: str = "robust", solver: str = "clarabel", **overrides: Any
    ) -> None:
        if not isinstance(dynamics, Dynamics):
            raise ValueError(
                f"dynamics must be a LinearDynamics or ControlAffineDynamics, got {dynamics!r:.80}"
            )
        self.dynamics, self.preset, self.solver = dynamics, preset, solver
        self.settings = override(PRESETS[checks.choice("preset", preset, PRESETS)], overrides)
        self.horizon = horizon = self.settings.horizon
        self._problem = problem = Problem(dynamics, self.settings)
        self._planner = Planner(problem, solver)

        weights = problem.half_range.reshape(horizon, -1) ** -2.0
        weights[1:] *= _TAIL_WEIGHT
        self._first_input_cost = Cost(np.zeros((horizon, dynamics.state_dim)), weights)
        self._plan_cost: tuple[tuple[bytes, bytes], Cost] | None = None
        self._resting = np.tile(dynamics.rest_input, (horizon, 1))
        # If the proposal had a safe continuation, the optimum could cost no more than the
        # dearest tail does. So a correction that costs more than this was needed.
        dearest = np.abs(problem.reserved_box - self._resting).max(axis=0)
        self._dearest_tail = float((weights * dearest**2)[1:].sum())
        self._noise_floor = _SAME_INPUT * (dynamics.input_high - dynamics.input_low)
        self._passed_last = True

    def reset(self) -> None:
        """Forget the last plan."""
        self._planner.reset()
        self._passed_last = True

    def step(
        self, state: ArrayLike, forecast: Forecast, proposed: ArrayLike, plan: Plan | None = None
    ) -> FilterResult:
        """Filter `proposed` (m,) at `state` (n,). Bad arguments raise and change nothing."""
        state = checks.finite("state", state, (self.dynamics.state_dim,))
        proposed = checks.finite("the proposed input", proposed, (self.dynamics.input_dim,))
        if plan is not None and not isinstance(plan, Plan):
            raise ValueError(
                f"plan must be a Plan, such as Plan(inputs), got {type(plan).__name__}"
            )
        result = self._step(state, forecast, proposed, plan)
        return result._replace(input=result.input.copy(), plan=result.plan.copy())

    def _step(
        self, state: Array, forecast: Forecast, proposed: Array, plan: Plan | None
    ) -> FilterResult:
        """`step` for checked arrays. The result shares memory with the filter."""
        self._problem.load(state, forecast)
        if plan is not None and self.settings.use_plan:
            outcome = self._keep_plan(proposed, plan)
        else:
            outcome = self._keep_input(proposed)
        self._planner.keep(outcome)
        (inputs, states, _), status = outcome
        if status == "optimal":
            status = "passed" if inputs[0].tolist() == proposed.tolist() else "corrected"
        self._passed_last = status == "passed"
        return FilterResult(inputs[0], status, inputs, states)

    def _starting_with(self, first: Array, rest: Array) -> Trajectory:
        """`rest` with its first input replaced, inside the input bounds. Edits `rest`."""
        rest[0] = first
        clip_into(rest.ravel(), self._problem.reserved_box, rest)
        return self._problem.judge(rest)

    def _keep_input(self, proposed: Array) -> Outcome:
        problem, planner = self._problem, self._planner
        shifted = self._starting_with(proposed, planner.shifted())
        if shifted.safe:
            return Outcome(shifted, "optimal")
        targets = self._resting.copy()
        targets[0] = shifted.inputs[0]
        problem.cost = self._first_input_cost
        problem.input_targets, problem.state_targets = targets, shifted.states
        pinned = problem.reserved_box.copy()
        pinned[:, 0] = targets[0]
        # Only the order depends on the last step: a policy that was safe then likely is now.
        if self._passed_last and (found := planner.attempt(shifted, pinned, any_safe=True)):
            return Outcome(found, "optimal")
        outcome = planner.solve(shifted)
        correction = outcome.trajectory.inputs[0] - targets[0]
        price = correction**2 @ problem.cost.input_weights[0]
        if outcome.status == "optimal" and 0 < price <= self._dearest_tail:
            start = self._starting_with(proposed, outcome.trajectory.inputs.copy())
            if found := start if start.safe else planner.attempt(start, pinned, any_safe=True):
                return Outcome(found, "optimal")
        return outcome

    def _keep_plan(self, proposed: Array, plan: Plan) -> Outcome:
        problem, planner = self._problem, self._planner
        if plan.inputs.shape[1] != self.dynamics.input_dim:
            raise ValueError(
                f"the plan's inputs must have {self.dynamics.input_dim} columns, "
                f"got shape {plan.inputs.shape}"
            )
        problem.cost = self._cost_of(plan)
        targets = self._resting.copy()
        targets[: len(plan.inputs)] = plan.inputs[: self.horizon]
        targets[0] = proposed
        intended = self._starting_with(proposed, targets.copy())
        if intended.safe:
            return Outcome(intended, "optimal")

        problem.input_targets = targets
        problem.state_targets = self.dynamics.rollout(problem.state, targets)
        outcome = planner.solve(problem.judge(planner.shifted()))
        correction = np.abs(outcome.trajectory.inputs[0] - proposed)
        if outcome.status == "optimal" and (correction < self._noise_floor).all():
            unchanged = self._starting_with(proposed, outcome.trajectory.inputs.copy())
            if unchanged.safe:
                return Outcome(unchanged, "optimal")
        return outcome

    def _cost_of(self, plan: Plan) -> Cost:
        """The same object for the same weights, so that solvers reuse what they built."""
        key = (plan.state_weights.tobytes(), plan.input_weights.tobytes())
        if self._plan_cost is None or self._plan_cost[0] != key:
            cost = Cost.uniform(self.dynamics, self.horizon, plan.state_weights, plan.input_weights)
            self._plan_cost = key, cost
        return self._plan_cost[1]
