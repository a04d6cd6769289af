"""The Gymnasium wrapper around `PredictiveFilter`."""

from collections.abc import Callable
from typing import Any, SupportsFloat

import gymnasium as gym
from numpy.typing import ArrayLike

from ccmpc_gym.batch import ALONE
from ccmpc_gym.compiled import running_time
from ccmpc_gym.filtering.filter import PredictiveFilter
from ccmpc_gym.filtering.plan import offered_plan
from ccmpc_gym.filtering.surroundings import Conditions, checked_conditions
from ccmpc_gym.fixed import fix, fixed_names
from ccmpc_gym.obstacles.kalman import KalmanForecaster
from ccmpc_gym.obstacles.tracking.tracker import Tracker
from ccmpc_gym.robots.dynamics import Dynamics
from ccmpc_gym.wrappers.beneath import checked_step
from ccmpc_gym.wrappers.common import FilterWrapper
from ccmpc_gym.wrappers.description import Arguments
from ccmpc_gym.wrappers.layers import layers_of
from ccmpc_gym.wrappers.ledger import rows_of


class SafetyFilter(FilterWrapper, gym.Wrapper, gym.utils.RecordConstructorArgs):
    """Replaces each action that has no safe plan by one that has; see docs/filter.md.

    An environment that has `dynamics` and `sense(horizon)` needs no arguments. It may also have
    `forecaster`, `action_scale`, `constraints` and `actions`. An argument wins over its attribute.

    Args:
        preset: "robust", "smooth", "paper", "deterministic", "distance" or "one-step".
        solver: "clarabel", "daqp" (the fast one) or "ipopt".
        dynamics: the robot's model; see docs/own-simulator.md.
        sense: `sense(env.unwrapped, horizon)` returns the state, the obstacles, and optionally
            constraints for that step.
        forecaster: with one, the obstacles are detections. Without, a `Forecast` or None.
        action_scale: the dynamics' input is the action times this.
        constraints: `Walls` and `Barrier`s to keep at every step.
        actions: the input (n, m) of each discrete action. Only those are ever applied.
        enforce: if false, every action is applied, and `info["safe_action"]` has the filter's.
        explain: if true, `info` also has the fields of `explain()`.
        overrides: settings that replace the preset's, such as `margin` and `delay`.

    >>> env = SafetyFilter(gym.make("MovingObstacles-v0"), solver="daqp")
    >>> _ = env.reset(seed=0)
    >>> env.step([0.0, 0.1, 0.0])[4]["filter_status"]
    'passed'
    """

    predictive: PredictiveFilter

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
        actions: ArrayLike | None = None,
        enforce: bool = True,
        explain: bool = False,
        **overrides: Any,
    ) -> None:
        conditions = None if constraints is None else checked_conditions(constraints)
        given = Arguments(dynamics, sense, forecaster, action_scale, actions, conditions)
        gym.utils.RecordConstructorArgs.__init__(
            self, preset=preset, solver=solver, **given.for_a_spec(), enforce=enforce,
            explain=explain,            _disable_deepcopy=True, **overrides,
        )  # fmt: skip
        if isinstance(env, gym.vector.VectorEnv):
            raise ValueError("SafetyFilter wraps one environment; use VectorSafetyFilter")
        gym.Wrapper.__init__(self, env)

        def build(dynamics: Dynamics, **keywords: Any) -> PredictiveFilter:
            return PredictiveFilter(dynamics, preset, solver, **keywords, **overrides)

        fix(
            self,
            predictive=self._attach(
                [layers_of(env)], env.action_space, given, enforce, explain, build
            ),
        )
        if self._filter.actions.space is not env.action_space:
            self.action_space = self._filter.actions.space
        self.own_forecaster = next(iter(self._filter.sensors.each[0].forecasters), None)
        self.filter_seconds = 0.0  # not in `info`, which must be the same for the same seed

    def set_wrapper_attr(self, name: str, value: Any, *, force: bool = True) -> bool:
        """Raises for one of the filter's settings, unless something beneath has that name."""
        if name in fixed_names(self) and not self.env.has_wrapper_attr(name):
            setattr(self, name, value)
        return super().set_wrapper_attr(name, value, force=force)

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        result = self.env.reset(seed=seed, options=options)
        self._filter.reset(ALONE.indices)
        self._receipts[0].reset(ALONE.indices)
        return result

    def step(
        self, action: Any, *, proposed: Any = None
    ) -> tuple[Any, SupportsFloat, bool, bool, dict[str, Any]]:
        """With `enforce=False`, the filter can judge a `proposed` action while `action` is applied.

        So it can label a learner's states with a teacher's filtered actions.
        """
        began = running_time()
        offer = offered_plan(action if proposed is None else proposed)
        batch, infos = self._filter.step(action, proposed, offer)
        self.filter_seconds = running_time() - began
        if batch is not None:
            action = batch[0, ...] if batch.dtype.kind == "f" else batch[0]
        (receipts,) = self._receipts
        if not receipts.needed:
            observation, reward, terminated, truncated, info = checked_step(self.env, action)
        else:
            with receipts.noting():
                observation, reward, terminated, truncated, info = checked_step(self.env, action)
            receipts.check(infos["applied_action"], terminated or truncated)
        infos |= self._filter.explained(info)
        return observation, reward, terminated, truncated, {**info, **rows_of(infos)[0]}
