"""The predictive safety filter as users call it: its arguments checked, its results copied."""

from dataclasses import fields
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ccmpc_gym import checks
from ccmpc_gym.checks import Array
from ccmpc_gym.constraints.interface import Condition
from ccmpc_gym.filtering.desk import STATUSES
from ccmpc_gym.filtering.fleet import Fleet
from ccmpc_gym.filtering.look_ahead import Design
from ccmpc_gym.filtering.plan import Plan
from ccmpc_gym.filtering.presets import PRESETS
from ccmpc_gym.filtering.surroundings import Conditions, Reading, checked_conditions
from ccmpc_gym.fixed import FixedSettings, fix
from ccmpc_gym.obstacles.forecast import Forecast
from ccmpc_gym.planning.bench import TRIAL
from ccmpc_gym.planning.settings import Settings, override
from ccmpc_gym.robots.dynamics import Dynamics


class FilterResult(NamedTuple):
    input: Array  # (m,) what to apply
    status: str  # "passed", "corrected", "relaxed" or "fallback"
    plan: Array  # (horizon, m) the plan's first inputs, a step apart, `input` first
    states: Array  # (horizon + 1, n) what the plan leads through, from when `input` arrives


class PredictiveFilter(FixedSettings):
    """Passes a proposed input that has a safe plan, and steers where it has none.

    It starts each step from its last plan, so call `reset` between episodes.
    `constraints` are `Walls` and `Barrier`s to keep at every step.

    >>> import numpy as np
    >>> from ccmpc_gym import Forecast, double_integrator
    >>> robot = double_integrator(2, dt=0.1, input_bounds=(-4, 4))
    >>> post = Forecast(np.tile([2.0, 0.0], (1, 16, 1)), radii=1.0)
    >>> safety = PredictiveFilter(robot, solver="daqp")
    >>> safety.step([0, 0, 0, 0], post, [4, 0]).status
    'passed'
    >>> safety.step([0, 0, 2, 0], post, [4, 0]).status
    'corrected'
    """

    dynamics: Dynamics
    preset: str
    solver: str
    settings: Settings
    horizon: int
    constraints: tuple[Condition, ...]

    def __init__(
        self,
        dynamics: Dynamics,
        preset: str = "robust",
        solver: str = "clarabel",
        *,
        constraints: Conditions = None,
        **overrides: Any,
    ) -> None:
        if not isinstance(dynamics, Dynamics):
            raise ValueError(
                f"dynamics must be a LinearDynamics or NonlinearDynamics, got {dynamics!r:.80}"
            )
        overrides = {"delay": dynamics.delay, **overrides}
        settings = override(PRESETS[checks.choice("preset", preset, PRESETS)], overrides)
        fix(
            self, (setting.name for setting in fields(Settings)),
            dynamics=dynamics, preset=preset, solver=solver, settings=settings,
            horizon=settings.horizon, constraints=checked_conditions(constraints),
        )  # fmt: skip
        self._step_by_step = dynamics.predictor((1,) * self.horizon)
        warns = PRESETS[preset].look_ahead > 0 and not settings.look_ahead
        self.design = Design(dynamics, settings, solver, self.constraints, warns)
        self.fleet = Fleet(self.design, 1)

    @property
    def steps_ahead(self) -> int:
        """How many steps the plans now reach ahead. A forecast of that many is used in full."""
        return self.fleet.steps_ahead(0)

    @property
    def model_error(self) -> float:
        """The metres by which the model has lately missed the robot's position, 0.6 s ahead."""
        return self.fleet.model_errors.item(0)

    def reset(self) -> None:
        """Forget the last plan, the inputs under way and the model's error."""
        self.fleet.reset(0)

    def step(
        self,
        state: ArrayLike,
        forecast: Forecast | None,
        proposed: ArrayLike,
        plan: Plan | None = None,
        *,
        constraints: Conditions = None,
    ) -> FilterResult:
        """Filter `proposed` (m,) at `state` (n,). Bad arguments raise and change nothing.

        `forecast` is None if nothing moves. `constraints` are added for this step alone.
        """
        state = checks.finite("state", state, (self.dynamics.state_dim,))
        proposed = checks.finite("the proposed input", proposed, (self.dynamics.input_dim,))
        if plan is not None and not isinstance(plan, Plan):
            raise ValueError(
                f"plan must be a Plan, such as Plan(inputs), got {type(plan).__name__}"
            )
        reading = Reading(state, forecast, checked_conditions(constraints))
        self.fleet.decisions.proposed[0] = proposed
        self.fleet.step_lone(reading, plan, in_episode=False)
        model = self.fleet.corrector(0).model
        inputs, states = model.bench.plans.inputs[TRIAL].copy(), self.planned_states()
        if model.steps > self.horizon:
            inputs = np.repeat(inputs, model.lengths, axis=0)[: self.horizon].copy()
            states = self._step_by_step.predict(states[:1], inputs[None])[0].knots[0, ::2].copy()
        status = STATUSES[self.fleet.decisions.statuses.item(0)]
        return FilterResult(inputs[0].copy(), status, inputs, states)

    def planned_states(self) -> Array:
        """For a picture: where each stage of the last step's plan starts, and the last one ends."""
        return self.fleet.corrector(0).model.bench.plans.knots[TRIAL, ::2].copy()

    def margins(self, forecast: Forecast) -> Array:
        """For a picture: the semi-axes (M, d) about each obstacle that the robot cannot stay in."""
        return self.fleet.corrector(0).surroundings.bodies(forecast).margins.copy()
