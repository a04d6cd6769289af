"""The predictive safety filter as users call it: its arguments checked, its results copied."""

from dataclasses import fields
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ccmpc_gym import checks
from ccmpc_gym.checks import Array
from ccmpc_gym.constraints.interface import Condition
from ccmpc_gym.filtering.look_ahead import LookAhead
from ccmpc_gym.filtering.plan import Plan
from ccmpc_gym.filtering.presets import PRESETS
from ccmpc_gym.filtering.surroundings import Conditions, checked_conditions
from ccmpc_gym.fixed import FixedSettings, fix
from ccmpc_gym.obstacles.forecast import Forecast
from ccmpc_gym.planning.settings import Settings, override
from ccmpc_gym.robots.dynamics import Dynamics


class FilterResult(NamedTuple):
    input: Array  # (m,) what to apply
    status: str  # "passed", "corrected", "relaxed" or "fallback"
    plan: Array  # (horizon, m) the plan's first inputs, a step apart, `input` first
    states: Array  # (horizon + 1, n) what the plan leads through, the present state first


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
                f"dynamics must be a LinearDynamics or ControlAffineDynamics, got {dynamics!r:.80}"
            )
        settings = override(PRESETS[checks.choice("preset", preset, PRESETS)], overrides)
        fix(
            self, (setting.name for setting in fields(Settings)),
            dynamics=dynamics, preset=preset, solver=solver, settings=settings,
            horizon=settings.horizon, constraints=checked_conditions(constraints),
        )  # fmt: skip
        warns = PRESETS[preset].look_ahead > 0 and not settings.look_ahead
        self._step_by_step = dynamics.predictor((1,) * self.horizon)
        self.decider = LookAhead(dynamics, settings, solver, self.constraints, warns)

    @property
    def steps_ahead(self) -> int:
        """How many steps the plans now cover. A forecast of that many is used in full."""
        return self.decider.corrector.model.steps

    def reset(self) -> None:
        """Forget the last plan."""
        self.decider.reset()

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
        reading = state, forecast, checked_conditions(constraints)
        found, status = self.decider.step(reading, proposed, plan)
        inputs, states = found.inputs.copy(), found.states.copy()
        if self.steps_ahead > self.horizon:
            inputs = np.repeat(inputs, self.decider.corrector.model.frame.lengths, axis=0)
            inputs = inputs[: self.horizon].copy()
            states = self._step_by_step.predict(state[None], inputs[None])[0].knots[0, ::2].copy()
        return FilterResult(inputs[0].copy(), status, inputs, states)

    def margins(self, forecast: Forecast) -> Array:
        """For a picture: the semi-axes (M, d) about each obstacle that the robot cannot stay in."""
        return self.decider.corrector.surroundings.bodies(forecast).margins.copy()
