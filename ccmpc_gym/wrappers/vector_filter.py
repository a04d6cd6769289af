"""The Gymnasium vector wrapper around `BatchFilter`."""

from collections.abc import Callable, Iterable
from contextlib import ExitStack
from dataclasses import replace
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.envs.registration import EnvSpec
from gymnasium.vector import AutoresetMode, SyncVectorEnv, VectorEnv, VectorWrapper
from gymnasium.vector.utils import batch_space
from numpy.typing import ArrayLike

from ccmpc_gym.batch import ALONE, where
from ccmpc_gym.checks import Integers, Mask
from ccmpc_gym.envs.vector_info import VectorStep, info_of, reset_mask
from ccmpc_gym.filtering.conditions import Conditions, checked_for_each
from ccmpc_gym.filtering.filter import BatchFilter
from ccmpc_gym.obstacles.kalman import KalmanForecaster
from ccmpc_gym.obstacles.tracking.tracker import Tracker
from ccmpc_gym.robots.dynamics import Dynamics
from ccmpc_gym.wrappers.common import FilterWrapper
from ccmpc_gym.wrappers.delivery import DeliveryCheck
from ccmpc_gym.wrappers.description import Arguments
from ccmpc_gym.wrappers.layers import autoreset_mode, layers_of
from ccmpc_gym.wrappers.reporting import BatchInfo
from ccmpc_gym.wrappers.spaces import ActionBatch

# What `make_filtered` needs of the wrapped environment's spec, to build that again.
_INNER_SPEC_FIELDS = (
    "id",
    "entry_point",
    "vector_entry_point",
    "max_episode_steps",
    "disable_env_checker",
)
# `gym.make_vec` takes these out of a spec's keywords for itself, so they go into the inner spec.
_MAKE_VEC_KEYWORDS = ("vectorization_mode", "vector_kwargs", "wrappers")


class VectorSafetyFilter(FilterWrapper, VectorWrapper):
    """Gives each robot of a vector environment a `SafetyFilter`, and decides them as one batch.

    The sub-environments of a `SyncVectorEnv` describe themselves, as for a `SafetyFilter`. A
    natively batched environment has `dynamics`, and one `sense(horizon)` for the whole batch. An
    argument wins over the attribute of the same name.

    Args:
        env: a vector environment of B robots, in any autoreset mode.
        preset: the settings to start from, as for a `SafetyFilter`.
        solver: "clarabel" (the default, through CVXPY), "cvxpy:NAME" for any solver that CVXPY
            has installed, "daqp" (the quickest) or "ipopt".
        dynamics: the model of every robot, with n states and m inputs.
        sense: a function that is called as `sense(env.unwrapped, horizon)` before each step. It
            returns the states (B, n), the forecasts as a `BatchFilter` takes them, and optionally
            constraints for that step.
        forecaster: a `Tracker` or a `KalmanForecaster`, of which each robot gets a copy. With one,
            `sense` returns each robot's detected positions in place of the forecasts.
        action_scale: one factor or m of them. The dynamics' input is the action times this.
        constraints: the `Walls` and `Barrier` objects to keep at every step, as one list for all
            the robots or a list for each.
        actions: a table (A, m) with the input of each of A discrete actions.
        enforce: if false, every action is applied as it came, and `info["safe_action"]` holds the
            filter's.
        explain: if true, `info` also holds the fields of `explain()`.
        **overrides: settings that replace the preset's, such as `margin` and `delay`.

    >>> envs = VectorSafetyFilter(gym.make_vec("MovingObstacles-v0", 2), solver="daqp")
    >>> _ = envs.reset(seed=0)
    >>> *_, info = envs.step(np.zeros((2, 3)))
    >>> info["filter_status"].tolist()
    ['passed', 'passed']
    """

    def __init__(
        self,
        env: VectorEnv,
        preset: str = "robust",
        solver: str = "clarabel",
        *,
        dynamics: Dynamics | None = None,
        sense: Callable[[Any, int], tuple[Any, ...]] | None = None,
        forecaster: Tracker | KalmanForecaster | None = None,
        action_scale: ArrayLike | None = None,
        constraints: Conditions | Iterable[Conditions] = None,
        actions: ArrayLike | None = None,
        enforce: bool = True,
        explain: bool = False,
        **overrides: Any,
    ) -> None:
        if not isinstance(env, VectorEnv):
            raise ValueError(
                f"VectorSafetyFilter wraps a Gymnasium vector environment, as from gym.make_vec; "
                f"got {env!r:.80}. For one environment, use SafetyFilter"
            )
        super().__init__(env)
        conditions = None
        if constraints is not None:
            conditions = checked_for_each(constraints, env.num_envs).as_given()
        arguments = Arguments(dynamics, sense, forecaster, action_scale, actions, conditions)
        self._spec_keywords = {
            "preset": preset,
            "solver": solver,
            "enforce": enforce,
            **overrides,
            "explain": explain,
            **arguments.for_spec(),
        }
        self._autoreset_mode = autoreset_mode(env)
        self._ended = np.zeros(env.num_envs, bool)  # the robots that are waiting for their reset

        def make_filter(dynamics: Dynamics, **keywords: Any) -> BatchFilter:
            return BatchFilter(dynamics, env.num_envs, preset, solver, **keywords, **overrides)

        self._attach_filter(
            make_filter=make_filter,
            stacks=_layer_stacks(env),
            space=env.single_action_space,
            arguments=arguments,
            enforce=enforce,
            explain=explain,
        )
        if (space := self._filter.action_map.space) is not env.single_action_space:
            self.single_action_space = space
            self.action_space = batch_space(space, env.num_envs)
        self._checks_delivery = any(delivery.needed for delivery in self._deliveries)
        self._each_robot_has_a_receiver = isinstance(self._deliveries[0].receiver, gym.Env)

    @property
    def spec(self) -> EnvSpec | None:  # type: ignore[override]
        """A spec from which `gym.make_vec` builds both the environment and this filter.

        Gymnasium records no vector wrappers, so the spec has an entry point of its own for that.
        """
        if (env_spec := self.env.spec) is None:
            return None
        keywords = _for_json(env_spec.kwargs)
        inner = {name: getattr(env_spec, name) for name in _INNER_SPEC_FIELDS}
        inner["kwargs"] = {
            name: keywords.pop(name) for name in _MAKE_VEC_KEYWORDS if name in keywords
        }
        if "safety_filter" in keywords:  # built from such a spec, which `make_vec` then gave to it
            inner = keywords.get("inner", {})
        return replace(
            env_spec,
            entry_point=None,
            vector_entry_point=f"{__name__}:{make_filtered.__name__}",
            max_episode_steps=None,
            kwargs=keywords | {"safety_filter": self._spec_keywords, "inner": inner},
        )

    def reset(
        self, *, seed: Any = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        """Reset all the robots and their filters, or only those in `options["reset_mask"]`."""
        mask = reset_mask(options, self.num_envs)
        result = self.env.reset(seed=seed, options=options)
        self._reset_filters(np.flatnonzero(mask))
        self._ended[mask] = False
        return result

    def step(self, actions: Any, *, proposed: Any = None) -> VectorStep:
        """Filter the actions, step the environment, and add the filter's entries to `info`.

        Args:
            actions: the policy's action for each robot.
            proposed: with `enforce=False`, other actions for the filter to judge while `actions`
                are applied.
        """
        if self._autoreset_mode is AutoresetMode.DISABLED and self._ended.any():
            raise gym.error.ResetNeeded(
                f"the episodes of {np.flatnonzero(self._ended).tolist()} have ended; with "
                f"autoreset disabled, call reset(options={{'reset_mask': terminated | truncated}})"
            )
        env_actions, filter_info = self._filter.step(actions, proposed)
        if env_actions is not None:
            actions = env_actions
        result = self._step_env(actions, filter_info["applied_action"])
        observations, rewards, terminated, truncated, info = result
        self._filter.add_explanation(filter_info, info)
        restarted = self._follow_autoreset(np.logical_or(terminated, truncated))
        info = self._merged_info(info, filter_info, restarted)
        return observations, rewards, terminated, truncated, info

    def _step_env(self, actions: Any, applied: ActionBatch) -> Any:
        """Step the environment, and check where needed that it got the `applied` actions."""
        if not self._checks_delivery:
            return self.env.step(actions)
        deliveries = self._deliveries_to_check()
        with ExitStack() as stack:
            for delivery in deliveries:
                stack.enter_context(delivery.recording())
            observations, rewards, terminated, truncated, info = self.env.step(actions)
        ended = np.logical_or(terminated, truncated)
        for delivery, robots in deliveries.items():
            delivery.check(applied[robots], ended[robots].any())
        return observations, rewards, terminated, truncated, info

    def _deliveries_to_check(self) -> dict[DeliveryCheck, slice]:
        """Return the checks that this step needs, each with the robots that it covers."""
        if not self._each_robot_has_a_receiver:
            shared = self._deliveries[0]
            return {shared: slice(None)} if shared.needed else {}
        stepping = np.flatnonzero(~self._ended).tolist()  # the others are only reset
        return {
            self._deliveries[robot]: slice(robot, robot + 1)
            for robot in stepping
            if self._deliveries[robot].needed
        }

    def _follow_autoreset(self, ended: Mask) -> Mask:
        """Reset the filters of the robots that the environment has just reset, and return those.

        Args:
            ended: (B,) the robots whose episodes ended in this step.
        """
        if self._autoreset_mode is AutoresetMode.SAME_STEP:
            restarted = ended
        else:
            restarted = self._ended
            self._ended = ended
        if robots := where(restarted):
            self._reset_filters(robots.indices)
        if robots := where(self._ended):
            self._filter.pause(robots.indices)
        return restarted

    def _merged_info(
        self, info: dict[str, Any], filter_info: BatchInfo, restarted: Mask
    ) -> dict[str, Any]:
        """Return the environment's `info` with the filter's entries, each in its own episode."""
        if self._autoreset_mode is AutoresetMode.SAME_STEP:
            final_info = info.get("final_info")
            if not isinstance(final_info, dict):  # an episode's last entries have no other place
                return info | info_of(filter_info, np.ones_like(restarted))
            info = info | {"final_info": final_info | info_of(filter_info, restarted)}
        return info | info_of(filter_info, ~restarted)

    def _reset_filters(self, robots: Integers) -> None:
        self._filter.reset(robots)
        if self._each_robot_has_a_receiver:
            for robot in robots:
                self._deliveries[robot].reset(ALONE.indices)
        else:
            self._deliveries[0].reset(robots)


def make_filtered(
    safety_filter: dict[str, Any], inner: dict[str, Any] | None = None, **keywords: Any
) -> VectorSafetyFilter:
    """Build a vector environment with its filter. Stored specs name this as their entry point.

    Args:
        safety_filter: the keywords of the `VectorSafetyFilter`.
        inner: the fields of the environment's own spec. A stored spec that lacks them is of
            MovingObstacles-v0.
        **keywords: those of `gym.make_vec`.
    """
    spec = EnvSpec(**inner) if inner else "MovingObstacles-v0"
    return VectorSafetyFilter(gym.make_vec(spec, **keywords), **safety_filter)


def _layer_stacks(env: VectorEnv) -> list[list[Any]]:
    """Return the layers down to each sub-environment of a `SyncVectorEnv`, or else one stack."""
    shared = layers_of(env)
    if isinstance(env.unwrapped, SyncVectorEnv):
        return [shared + layers_of(sub_env) for sub_env in env.unwrapped.envs]
    return [shared]


def _for_json(value: Any) -> Any:
    """Return `value` with each `AutoresetMode` in it replaced by its string, for JSON."""
    if isinstance(value, dict):
        return {key: _for_json(entry) for key, entry in value.items()}
    return value.value if isinstance(value, AutoresetMode) else value
