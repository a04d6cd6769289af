"""The predictive safety filter as users call it: its arguments checked, its results copied."""

from dataclasses import fields
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ccmpc_gym import checks
from ccmpc_gym.checks import Array
from ccmpc_gym.constraints.interface import Condition
from ccmpc_gym.filtering.delay import UnderWay
from ccmpc_gym.filtering.diagnosis import Alarm
from ccmpc_gym.filtering.look_ahead import LookAhead
from ccmpc_gym.filtering.model_error import ModelWatch
from ccmpc_gym.filtering.plan import Plan
from ccmpc_gym.filtering.presets import PRESETS
from ccmpc_gym.filtering.surroundings import Conditions, Drift, Reading, checked_conditions
from ccmpc_gym.fixed import FixedSettings, fix
from ccmpc_gym.obstacles.forecast import Forecast
from ccmpc_gym.planning.planner import Outcome
from ccmpc_gym.planning.problem import Trajectory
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
        warns = PRESETS[preset].look_ahead > 0 and not settings.look_ahead
        self._step_by_step = dynamics.predictor((1,) * self.horizon)
        self.decider = LookAhead(dynamics, settings, solver, self.constraints, warns)
        self._under_way = UnderWay(dynamics, settings, self.constraints) if settings.delay else None
        self._watch = ModelWatch(dynamics) if settings.watch_model else None
        self.alarm = Alarm(dynamics, settings.delay)

    @property
    def steps_ahead(self) -> int:
        """How many steps the plans now reach ahead. A forecast of that many is used in full."""
        return self.decider.corrector.model.steps + self.settings.delay

    @property
    def model_error(self) -> float:
        """The metres by which the model has lately missed the robot's position, 0.6 s ahead."""
        return self._watch.error if self._watch else 0.0

    def reset(self) -> None:
        """Forget the last plan, the inputs under way and the model's error."""
        for memory in (self.decider, self._under_way, self._watch):
            if memory is not None:
                memory.reset()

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
        found, status = self.decide(reading, proposed, plan, in_episode=False)
        inputs, states = found.inputs.copy(), found.states.copy()
        if self.decider.corrector.model.steps > self.horizon:
            inputs = np.repeat(inputs, self.decider.corrector.model.frame.lengths, axis=0)
            inputs = inputs[: self.horizon].copy()
            states = self._step_by_step.predict(states[:1], inputs[None])[0].knots[0, ::2].copy()
        return FilterResult(inputs[0].copy(), status, inputs, states)

    def decide(
        self, reading: Reading, proposed: Array, plan: Plan | None, in_episode: bool
    ) -> Outcome:
        """`step` for the wrappers, which check its arguments and know when an episode starts."""
        if (watch := self._watch) is None:
            return self._on_arrival(reading, proposed, plan, None)[0]
        seen = watch.compare(reading.state, in_episode)
        drift = watch.drift(seen, in_episode, self.settings.delay)
        outcome, now = self._on_arrival(reading, proposed, plan, drift)
        watch.keep(seen, drift, (reading.state.copy(), now.inputs[0], now.motion.knots[0, 2]))
        if drift is not None:
            self.alarm.consider(watch)
        return outcome

    def _on_arrival(
        self, reading: Reading, proposed: Array, plan: Plan | None, drift: Drift | None
    ) -> tuple[Outcome, Trajectory]:
        """The decision for when the input will arrive, and the motion that starts now."""
        if self._under_way is None:
            reading = reading if drift is None else reading._replace(drift=drift)
            outcome = self.decider.step(reading, proposed, plan)
            return outcome, outcome[0]
        reading, until_then = self._under_way.on_arrival(reading)
        found, status = self.decider.step(reading._replace(drift=drift), proposed, plan)
        self._under_way.send(found.inputs[0])
        if not until_then.safe and status != "fallback":
            status = "relaxed"
        return (found, status), until_then

    def margins(self, forecast: Forecast) -> Array:
        """For a picture: the semi-axes (M, d) about each obstacle that the robot cannot stay in."""
        return self.decider.corrector.surroundings.bodies(forecast).margins.copy()
