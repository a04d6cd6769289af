"""The Gymnasium wrapper around `PredictiveFilter`."""

import copy
import time
from collections.abc import Callable
from typing import Any, SupportsFloat

import gymnasium as gym
from numpy.typing import ArrayLike

from ccmpc_gym import checks
from ccmpc_gym.checks import Array
from ccmpc_gym.envs.base import Overlay, RobotEnv
from ccmpc_gym.filtering.filter import PredictiveFilter
from ccmpc_gym.filtering.plan import offered_plan
from ccmpc_gym.obstacles.forecast import Forecast
from ccmpc_gym.obstacles.kalman import KalmanForecaster
from ccmpc_gym.robots.dynamics import Dynamics
from ccmpc_gym.wrappers.action_filter import CHANGED_BENEATH, ActionFilter

_HOW_TO_WRAP = """\
SafetyFilter cannot read {env}. Give it the robot's dynamics and a function that senses:

    def sense(env, horizon):
        return state, Forecast(means, covariances, radii=0.5)

    SafetyFilter(env, dynamics=double_integrator(2, dt=0.1, input_bounds=(-1, 1)), sense=sense)

With forecaster=KalmanForecaster(dt, radius), sense returns positions in place of a Forecast."""

_ACTION_REPEATERS = ("MaxAndSkipObservation", "RepeatAction", "MaxAndSkipEnv")


class SafetyFilter(gym.Wrapper, gym.utils.RecordConstructorArgs):
    """Replaces each action by the nearest one that keeps a safe plan; see docs/filter.md.

    Args:
        preset: "robust", "paper", "deterministic", "distance" or "one-step".
        solver: "clarabel", "daqp" (the fast one) or "ipopt".
        dynamics, sense: for your own environment. `sense(env.unwrapped, horizon)` returns the
            robot's state and a `Forecast`.
        forecaster: with one, `sense` returns obstacle positions in place of the `Forecast`.
        action_scale: the dynamics' input is the action times this.
        overrides: settings that replace the preset's, such as `horizon` or `gamma`.

    >>> env = SafetyFilter(gym.make("MovingObstacles-v0"), solver="daqp")
    >>> _ = env.reset(seed=0)
    >>> env.step([0.0, 0.1, 0.0])[4]["filter_status"]
    'passed'
    """

    def __init__(
        self,
        env: gym.Env,
        preset: str = "robust",
        solver: str = "clarabel",
        *,
        dynamics: Dynamics | None = None,
        sense: Callable[[Any, int], tuple[ArrayLike, Any]] | None = None,
        forecaster: KalmanForecaster | None = None,
        action_scale: ArrayLike | None = None,
        **overrides: Any,
    ) -> None:
        gym.utils.RecordConstructorArgs.__init__(
            self, preset=preset, solver=solver, dynamics=dynamics, sense=sense,
            forecaster=forecaster, action_scale=action_scale, _disable_deepcopy=True, **overrides,
        )  # fmt: skip
        if isinstance(env, gym.vector.VectorEnv):
            raise ValueError("SafetyFilter wraps one environment; use VectorSafetyFilter")
        gym.Wrapper.__init__(self, env)
        _refuse_action_wrappers(env)
        self._base = base = env.unwrapped
        if isinstance(base, RobotEnv):
            dynamics = base.task.dynamics if dynamics is None else dynamics
            action_scale = base.task.max_acceleration if action_scale is None else action_scale
            if forecaster is not None and sense is None:
                raise ValueError("forecaster needs a sense function that returns the positions")
        elif dynamics is None or sense is None:
            raise ValueError(_HOW_TO_WRAP.format(env=base))
        if sense is not None and not callable(sense):
            raise ValueError(f"sense must be a function of (env, horizon), got {sense!r:.80}")
        self._sense = sense
        self._forecaster = copy.deepcopy(forecaster)  # one may be handed to many environments
        self._sensed: tuple[Array, Forecast] | None = None
        self.predictive = PredictiveFilter(dynamics, preset, solver, **overrides)
        self._actions = ActionFilter(
            self.predictive, env.action_space, 1.0 if action_scale is None else action_scale
        )
        self._started = False
        self.settings = self.predictive.settings
        self.filter_seconds = 0.0  # not in `info`, which must be the same for the same seed

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        self._actions.reset()
        if self._forecaster is not None:
            self._forecaster.reset()
        self._started, self._sensed = True, None
        return self.env.reset(seed=seed, options=options)

    def step(self, action: Any) -> tuple[Any, SupportsFloat, bool, bool, dict[str, Any]]:
        if not self._started:
            raise gym.error.ResetNeeded("call reset() on the filtered environment first")
        began = time.perf_counter()
        proposed = self._actions.clip(action, (self.predictive.dynamics.input_dim,))
        state, forecast = self._read()
        added, result = self._actions.step(state, forecast, proposed, offered_plan(action))
        self.filter_seconds = time.perf_counter() - began
        self._sensed = None

        base, applied = self._base, added["applied_action"]
        if isinstance(base, RobotEnv) and base.render_mode is not None:
            problem = self.predictive._problem
            base.overlay = Overlay(
                added["filter_status"], proposed.copy(), result.states, forecast.means[:, 1],
                problem.shapes, problem.noise, self.settings,
            )  # fmt: skip
        observation, reward, terminated, truncated, info = self.env.step(applied.copy())
        if isinstance(base, RobotEnv) and base.last_action.tolist() != applied.tolist():
            raise ValueError(CHANGED_BENEATH.format(culprit="A wrapper", wrapper="Wrapper"))
        return observation, reward, terminated, truncated, {**info, **added}

    def _read(self) -> tuple[Array, Forecast]:
        horizon = self.predictive.horizon
        if self._sense is None:
            return self._base.sense(horizon)  # type: ignore[attr-defined]
        if self._sensed is not None:  # a refused step must not feed the forecaster twice
            return self._sensed
        reading = self._sense(self._base, horizon)
        if not isinstance(reading, tuple | list) or len(reading) != 2:
            raise ValueError(f"sense must return (state, obstacles), got {reading!r:.80}")
        dynamics = self.predictive.dynamics
        state = checks.finite("the state from sense", reading[0], (dynamics.state_dim,))
        if self._forecaster is None:
            return state, reading[1]
        self._forecaster.update(reading[1])
        self._sensed = state, self._forecaster.forecast(horizon, dynamics.dim)
        return self._sensed


def _refuse_action_wrappers(env: gym.Env) -> None:
    while isinstance(env, gym.Wrapper):
        name = type(env).__name__
        if isinstance(env, SafetyFilter):
            raise ValueError("this environment already has a SafetyFilter; use only one")
        if isinstance(env, gym.wrappers.Autoreset):
            raise ValueError(
                "Autoreset hides resets from the filter: use Autoreset(SafetyFilter(env))"
            )
        if (
            isinstance(env, gym.ActionWrapper)
            or name in _ACTION_REPEATERS
            or env.action_space != env.env.action_space
        ):
            raise ValueError(CHANGED_BENEATH.format(culprit=name, wrapper=name))
        env = env.env
