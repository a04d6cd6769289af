"""The Gymnasium wrapper around `PredictiveFilter`."""

from collections.abc import Callable
from functools import partial
from typing import Any, SupportsFloat

import gymnasium as gym
from numpy.typing import ArrayLike

from ccmpc_gym.batch import ALONE
from ccmpc_gym.compiled import running_time
from ccmpc_gym.filtering.conditions import Conditions, checked_conditions
from ccmpc_gym.filtering.filter import PredictiveFilter
from ccmpc_gym.filtering.plan import offered_plan
from ccmpc_gym.fixed import fix, fixed_names
from ccmpc_gym.obstacles.kalman import KalmanForecaster
from ccmpc_gym.obstacles.tracking.tracker import Tracker
from ccmpc_gym.robots.dynamics import Dynamics
from ccmpc_gym.wrappers.beneath import checked_step
from ccmpc_gym.wrappers.common import FilterWrapper
from ccmpc_gym.wrappers.description import Arguments
from ccmpc_gym.wrappers.layers import layers_of
from ccmpc_gym.wrappers.reporting import info_of_robot
from ccmpc_gym.wrappers.spaces import action_at


class SafetyFilter(FilterWrapper, gym.Wrapper, gym.utils.RecordConstructorArgs):
    """Passes each action that starts a safe plan, and replaces any other by one that does.

    An environment that has the attributes `dynamics` and `sense(horizon)` needs no other
    arguments. It may also have `forecaster`, `action_scale`, `constraints` and `actions`. An
    argument wins over the attribute of the same name.

    Args:
        env: the environment of one robot.
        preset: the settings to start from: "robust", "smooth", "paper", "deterministic",
            "distance" or "one-step".
        solver: "clarabel" (the default, through CVXPY), "cvxpy:NAME" for any solver that CVXPY
            has installed, "daqp" (the quickest) or "ipopt".
        dynamics: the robot's model, with n states and m inputs.
        sense: a function that is called as `sense(env.unwrapped, horizon)` before each step. It
            returns the state (n,), the obstacles, and optionally constraints for that step. The
            obstacles are a `Forecast` for the next `horizon` steps, or None.
        forecaster: a `Tracker` or a `KalmanForecaster`. With one, `sense` returns detected
            positions as its obstacles.
        action_scale: one factor or m of them. The dynamics' input is the action times this.
        constraints: the `Walls` and `Barrier` objects to keep at every step.
        actions: a table (A, m) with the input of each of A discrete actions. Only those inputs
            are ever applied.
        enforce: if false, every action is applied as it came, and `info["safe_action"]` holds the
            filter's.
        explain: if true, `info` also holds the fields of `explain()`.
        **overrides: settings that replace the preset's, such as `margin` and `delay`.

    Attributes:
        predictive: the `PredictiveFilter` that decides the steps.
        own_forecaster: this wrapper's copy of the forecaster, or None.
        filter_seconds: the time that the filter took in the last step.

    >>> env = SafetyFilter(gym.make("MovingObstacles-v0"), solver="daqp")
    >>> _ = env.reset(seed=0)
    >>> *_, info = env.step([0.0, 0.1, 0.0])
    >>> info["filter_status"]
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
        arguments = Arguments(dynamics, sense, forecaster, action_scale, actions, conditions)
        gym.utils.RecordConstructorArgs.__init__(
            self,
            preset=preset,
            solver=solver,
            **arguments.for_spec(),
            enforce=enforce,
            explain=explain,
            _disable_deepcopy=True,
            **overrides,
        )
        if isinstance(env, gym.vector.VectorEnv):
            raise ValueError("SafetyFilter wraps one environment; use VectorSafetyFilter")
        gym.Wrapper.__init__(self, env)

        predictive = self._attach_filter(
            make_filter=partial(PredictiveFilter, preset=preset, solver=solver, **overrides),
            stacks=[layers_of(env)],
            space=env.action_space,
            arguments=arguments,
            enforce=enforce,
            explain=explain,
        )
        fix(self, predictive=predictive)
        if self._filter.action_map.space is not env.action_space:
            self.action_space = self._filter.action_map.space
        self.own_forecaster = self._filter.sensors.first_forecaster
        self.filter_seconds = 0.0  # not in `info`, which must be the same for the same seed

    def set_wrapper_attr(self, name: str, value: Any, *, force: bool = True) -> bool:
        """Set an attribute as Gymnasium does, but raise if only the filter has it as a setting."""
        if name in fixed_names(self) and not self.env.has_wrapper_attr(name):
            setattr(self, name, value)  # this refuses a new value, and says why
        return super().set_wrapper_attr(name, value, force=force)

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        """Reset the environment, and make the filter forget the last episode."""
        result = self.env.reset(seed=seed, options=options)
        self._filter.reset(ALONE.indices)
        self._deliveries[0].reset(ALONE.indices)
        return result

    def step(
        self, action: Any, *, proposed: Any = None
    ) -> tuple[Any, SupportsFloat, bool, bool, dict[str, Any]]:
        """Filter the action, step the environment, and add the filter's entries to `info`.

        Args:
            action: the policy's action.
            proposed: with `enforce=False`, another action for the filter to judge while `action`
                is applied. This lets it label a learner's states with a teacher's filtered actions.
        """
        start_time = running_time()
        plan = offered_plan(action if proposed is None else proposed)
        env_actions, filter_info = self._filter.step(action, proposed, plan)
        self.filter_seconds = running_time() - start_time
        if env_actions is not None:
            action = action_at(env_actions, 0)

        (delivery,) = self._deliveries
        if delivery.needed:
            with delivery.recording():
                observation, reward, terminated, truncated, info = checked_step(self.env, action)
            delivery.check(filter_info["applied_action"], ended=terminated or truncated)
        else:
            observation, reward, terminated, truncated, info = checked_step(self.env, action)

        self._filter.add_explanation(filter_info, info)
        return observation, reward, terminated, truncated, {**info, **info_of_robot(filter_info, 0)}
