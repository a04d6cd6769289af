"""The Gymnasium wrapper around `PredictiveFilter`."""

import copy
import math
from collections.abc import Callable
from typing import Any, NamedTuple, SupportsFloat

import gymnasium as gym
import numpy as np
from numpy.typing import ArrayLike

from ccmpc_gym import checks
from ccmpc_gym.batch import ALONE
from ccmpc_gym.checks import Array
from ccmpc_gym.compiled import running_time
from ccmpc_gym.constraints.interface import Condition
from ccmpc_gym.constraints.walls.constraint import Walls
from ccmpc_gym.envs.base import RobotEnv
from ccmpc_gym.envs.picture import Overlay
from ccmpc_gym.filtering.filter import PredictiveFilter
from ccmpc_gym.filtering.plan import offered_plan
from ccmpc_gym.filtering.surroundings import Conditions, checked_conditions
from ccmpc_gym.fixed import FixedSettings, fix, fixed_names
from ccmpc_gym.obstacles.batches import checked_forecast
from ccmpc_gym.obstacles.forecast import Forecast
from ccmpc_gym.obstacles.kalman import KalmanForecaster
from ccmpc_gym.obstacles.staging import retimed
from ccmpc_gym.obstacles.tracking.tracker import Tracker
from ccmpc_gym.planning.settings import Settings
from ccmpc_gym.robots.dynamics import Dynamics
from ccmpc_gym.wrappers.action_filter import ActionFilter
from ccmpc_gym.wrappers.beneath import Receipts, checked_step, refuse_action_wrapper
from ccmpc_gym.wrappers.rehearsal import rehearse_env, rehearse_forecaster

_HOW_TO_WRAP = """\
SafetyFilter cannot read {env}. Give it the robot's dynamics and a function that senses:

    def sense(env, horizon):
        return state, Forecast(means, covariances, radii=0.5)

    SafetyFilter(env, dynamics=double_integrator(2, dt=0.1, input_bounds=(-1, 1)), sense=sense)

With forecaster=Tracker(dt, radius), sense returns detected positions in place of a Forecast."""


class Reading(NamedTuple):
    """What is sensed at one step."""

    state: Array
    forecast: Forecast | None
    added: tuple[Condition, ...] = ()


class SafetyFilter(FixedSettings, gym.Wrapper, gym.utils.RecordConstructorArgs):
    """Replaces each action that has no safe plan by one that has; see docs/filter.md.

    Args:
        preset: "robust", "smooth", "paper", "deterministic", "distance" or "one-step".
        solver: "clarabel", "daqp" (the fast one) or "ipopt".
        dynamics, sense: for your own environment. `sense(env.unwrapped, horizon)` returns the
            robot's state, a `Forecast` or None, and optionally more constraints for that step.
        forecaster: a `Tracker`. With one, `sense` returns detections in place of the `Forecast`.
        action_scale: the dynamics' input is the action times this.
        constraints: `Walls` and `Barrier`s to keep at every step.
        overrides: settings that replace the preset's, such as `margin` and `delay`.

    >>> env = SafetyFilter(gym.make("MovingObstacles-v0"), solver="daqp")
    >>> _ = env.reset(seed=0)
    >>> env.step([0.0, 0.1, 0.0])[4]["filter_status"]
    'passed'
    """

    predictive: PredictiveFilter
    settings: Settings

    def __init__(
        self,
        env: gym.Env,
        preset: str = "robust",
        solver: str = "clarabel",
        *,
        dynamics: Dynamics | None = None,
        sense: Callable[[Any, int], tuple[Any, ...]] | None = None,
        forecaster: Tracker | KalmanForecaster | None = None,
        action_scale: ArrayLike | None = None,
        constraints: Conditions = None,
        **overrides: Any,
    ) -> None:
        conditions = checked_conditions(constraints)
        gym.utils.RecordConstructorArgs.__init__(
            self, preset=preset, solver=solver, dynamics=dynamics, sense=sense,
            forecaster=forecaster, action_scale=action_scale, constraints=conditions or None,
            _disable_deepcopy=True, **overrides,
        )  # fmt: skip
        if isinstance(env, gym.vector.VectorEnv):
            raise ValueError("SafetyFilter wraps one environment; use VectorSafetyFilter")
        gym.Wrapper.__init__(self, env)
        _refuse_wrappers(env, may_skip=dynamics is not None)
        self._base = base = env.unwrapped
        own_dynamics = dynamics
        if isinstance(base, RobotEnv):
            own_scale = base.task.action_scale
            action_scale = own_scale if action_scale is None else action_scale
            if (
                dynamics is None
                and (checks.numbers("action_scale", action_scale) != own_scale).any()
            ):
                raise ValueError(
                    f"this environment's input is the action times {own_scale:g}; another "
                    f"action_scale needs dynamics in the same units"
                )
            dynamics = base.task.dynamics if dynamics is None else dynamics
            if forecaster is not None and sense is None:
                raise ValueError("forecaster needs a sense function that returns the positions")
        elif dynamics is None or sense is None:
            raise ValueError(_HOW_TO_WRAP.format(env=base))
        if sense is not None and not callable(sense):
            raise ValueError(f"sense must be a function of (env, horizon), got {sense!r:.80}")
        _refuse_another_step(forecaster, dynamics)
        self._sense = sense
        self.own_forecaster = copy.deepcopy(forecaster)  # one may be handed to many environments
        self._sensed: Reading | None = None
        predictive = PredictiveFilter(dynamics, preset, solver, constraints=conditions, **overrides)
        if sense is None:
            _refuse_another_state(dynamics, base)
        self._actions = ActionFilter(
            predictive.core, env.action_space, 1.0 if action_scale is None else action_scale
        )
        self._action_shape, self._started = (predictive.dynamics.input_dim,), False
        self.filter_seconds = 0.0  # not in `info`, which must be the same for the same seed
        names = {"sense", "forecaster", "action_scale"} | fixed_names(predictive)
        if isinstance(base, RobotEnv):
            names |= {"noise_var"} | fixed_names(base)
            self._receipts = Receipts(base, own_dynamics, predictive.settings.delay, sense is None)
            base.show_walls(_walls_among(conditions))
        fix(self, names, predictive=predictive, settings=predictive.settings)

    def set_wrapper_attr(self, name: str, value: Any, *, force: bool = True) -> bool:
        """Raises for one of the filter's settings, unless something beneath has that name."""
        if name in fixed_names(self) and not self.env.has_wrapper_attr(name):
            setattr(self, name, value)
        return super().set_wrapper_attr(name, value, force=force)

    def warm_up(self, obstacles: int = 0) -> None:
        """Do now what would else make some step slow. It changes no result.

        Afterwards, no step with up to that many `obstacles` compiles or builds anything, in the
        filter, its forecaster or a built-in environment.
        """
        self.predictive.warm_up(obstacles)
        for kind in (Tracker, KalmanForecaster):
            if isinstance(self.own_forecaster, kind):
                rehearse_forecaster(kind, self.predictive.dynamics.dim)
        if isinstance(self._base, RobotEnv):
            rehearse_env(self._base)

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        self._actions.reset(ALONE.rows)
        if self.own_forecaster is not None:
            self.own_forecaster.reset()
        if isinstance(self._base, RobotEnv):
            self._receipts.reset()
        self._started, self._sensed = True, None
        return self.env.reset(seed=seed, options=options)

    def step(self, action: Any) -> tuple[Any, SupportsFloat, bool, bool, dict[str, Any]]:
        if not self._started:
            raise gym.error.ResetNeeded("call reset() on the filtered environment first")
        began = running_time()
        proposed, inputs = self._actions.read(
            checks.finite("action", action, self._action_shape)[None]
        )
        state, forecast, conditions = reading = self._read()
        outcome = self.predictive.core.step(
            state[None], forecast, inputs, conditions, offered_plan(action), in_episode=True
        )
        infos = self._actions.infos(proposed, outcome)
        added = {key: batch[0] if batch.ndim > 1 else batch.item() for key, batch in infos.items()}
        self.filter_seconds = running_time() - began
        if self._sensed is not None:
            self._sensed = None

        base, applied = self._base, added["applied_action"]
        if not isinstance(base, RobotEnv):
            observation, reward, terminated, truncated, info = checked_step(
                self.env, applied.copy()
            )
            return observation, reward, terminated, truncated, {**info, **added}
        if base.render_mode is not None:
            base.show(self._overlay(added, reading))
        steps_before = base.steps_taken
        observation, reward, terminated, truncated, info = checked_step(self.env, applied.copy())
        self._receipts.check(applied, base.steps_taken - steps_before, terminated or truncated)
        return observation, reward, terminated, truncated, {**info, **added}

    def _read(self) -> Reading:
        horizon = self.predictive.steps_ahead
        if self._sense is None:
            skip = self._receipts.skip
            state, forecast = self._base.sense(horizon * skip)  # type: ignore[attr-defined]
            if skip > 1:
                forecast = retimed(forecast, skip * np.arange(horizon + 1))
            return Reading(np.array(state, np.float64), forecast)
        if self._sensed is not None:  # a refused step must not feed the forecaster twice
            return self._sensed
        reading = self._sense(self._base, horizon)
        if not isinstance(reading, tuple | list) or len(reading) not in (2, 3):
            raise ValueError(
                f"sense must return (state, obstacles) or (state, obstacles, constraints), "
                f"got {reading!r:.80}"
            )
        dynamics = self.predictive.dynamics
        state = checks.finite("the state from sense", reading[0], (dynamics.state_dim,))
        conditions = checked_conditions(reading[2]) if len(reading) == 3 else ()
        if self.own_forecaster is None:
            return Reading(state, checked_forecast(reading[1]), conditions)
        self.own_forecaster.update(reading[1])
        forecast = self.own_forecaster.forecast(horizon, dynamics.dim)
        self._sensed = Reading(state, forecast, conditions)
        return self._sensed

    def _overlay(self, added: dict[str, Any], reading: Reading) -> Overlay:
        _, forecast, conditions = reading
        centres = margins = np.empty((0, self.predictive.dynamics.dim))
        if forecast is not None:
            centres, margins = forecast.means[:, 1].copy(), self.predictive.margins(forecast)
        status, proposed = added["filter_status"], added["proposed_action"].copy()
        states = self.predictive.planned_states()
        return Overlay(status, proposed, states, centres, margins, _walls_among(conditions))


def _walls_among(conditions: tuple[Condition, ...]) -> tuple[Walls, ...]:
    return tuple(condition for condition in conditions if isinstance(condition, Walls))


def _refuse_another_state(dynamics: Dynamics, base: Any) -> None:
    own = base.task.dynamics
    if (dynamics.state_dim, dynamics.position_indices) != (own.state_dim, own.position_indices):
        raise ValueError(
            f"this environment has {own.state_dim} states with the position at "
            f"{own.position_indices}, but dynamics has {dynamics.state_dim} and "
            f"{dynamics.position_indices}; for another state, also give a sense function"
        )


def _refuse_another_step(forecaster: Any, dynamics: Any) -> None:
    dt = getattr(dynamics, "dt", None)
    if isinstance(forecaster, Tracker) and dt and not math.isclose(forecaster.dt, dt, rel_tol=0.02):
        raise ValueError(
            f"the Tracker's dt is {forecaster.dt:g} s, but the robot's step is {dt:g} s. Give it "
            f"the robot's; a slower sensor returns None, or its last frame, between frames"
        )


def _refuse_wrappers(env: gym.Env, may_skip: bool) -> None:
    while isinstance(env, gym.Wrapper):
        if isinstance(env, SafetyFilter):
            raise ValueError("this environment already has a SafetyFilter; use only one")
        refuse_action_wrapper(env, may_skip)
        env = env.env
