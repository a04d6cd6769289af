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
from ccmpc_gym.envs.vector_info import VectorStep, only, reset_mask
from ccmpc_gym.filtering.filter import BatchFilter
from ccmpc_gym.filtering.surroundings import Conditions, checked_for_each
from ccmpc_gym.obstacles.kalman import KalmanForecaster
from ccmpc_gym.obstacles.tracking.tracker import Tracker
from ccmpc_gym.robots.dynamics import Dynamics
from ccmpc_gym.wrappers.common import FilterWrapper
from ccmpc_gym.wrappers.description import Arguments
from ccmpc_gym.wrappers.layers import autoreset_mode, layers_of
from ccmpc_gym.wrappers.receipts import Receipts

_SPEC_FIELDS = "id", "entry_point", "vector_entry_point", "max_episode_steps", "disable_env_checker"
_OF_MAKE_VEC = ("vectorization_mode", "vector_kwargs", "wrappers")  # it keeps these for itself


class VectorSafetyFilter(FilterWrapper, VectorWrapper):
    """A `SafetyFilter` for each robot of a vector environment, decided as one batch.

    It takes the same arguments, in any autoreset mode. The sub-environments of a `SyncVectorEnv`
    describe themselves. A natively batched environment has `dynamics`, and a `sense(horizon)`
    for the whole batch.

    Args:
        sense: `sense(envs.unwrapped, horizon)` returns the states (B, n), the forecasts as a
            `BatchFilter` takes them, and optionally constraints for that step.
        forecaster: each robot gets a copy, and `sense` returns each robot's detections.
        constraints: one list for all, or a list for each robot.

    >>> envs = VectorSafetyFilter(gym.make_vec("MovingObstacles-v0", 2), solver="daqp")
    >>> _ = envs.reset(seed=0)
    >>> envs.step(np.zeros((2, 3)))[4]["filter_status"].tolist()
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
        conditions = None if constraints is None else checked_for_each(constraints, env.num_envs)
        given = Arguments(dynamics, sense, forecaster, action_scale, actions, conditions)
        self._keywords = {"preset": preset, "solver": solver, "enforce": enforce, **overrides}
        self._keywords |= {"explain": explain, **given.for_a_spec()}
        self._mode, stacks = autoreset_mode(env), [layers_of(env)]
        if isinstance(env.unwrapped, SyncVectorEnv):
            stacks = [stacks[0] + layers_of(one) for one in env.unwrapped.envs]

        def build(dynamics: Dynamics, **keywords: Any) -> BatchFilter:
            return BatchFilter(dynamics, env.num_envs, preset, solver, **keywords, **overrides)

        self._attach(stacks, env.single_action_space, given, enforce, explain, build)
        if (space := self._filter.actions.space) is not env.single_action_space:
            self.single_action_space, self.action_space = space, batch_space(space, env.num_envs)
        self._ended = np.zeros(env.num_envs, bool)  # and not yet reset

    @property
    def spec(self) -> EnvSpec | None:  # type: ignore[override]
        """Gymnasium records no vector wrappers, so the entry point builds the filter too."""
        if (inner := self.env.spec) is None:
            return None
        keywords = _by_name(inner.kwargs)
        own = {name: getattr(inner, name) for name in _SPEC_FIELDS}
        own["kwargs"] = {name: keywords.pop(name) for name in _OF_MAKE_VEC if name in keywords}
        if "safety_filter" in keywords:  # it was built from such a spec, and has been given that
            own = keywords.get("inner", {})
        return replace(
            inner,
            entry_point=None,
            vector_entry_point=f"{__name__}:{make_filtered.__name__}",
            max_episode_steps=None,
            kwargs=keywords | {"safety_filter": self._keywords, "inner": own},
        )

    def reset(
        self, *, seed: Any = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        chosen = reset_mask(options, self.num_envs)
        result = self.env.reset(seed=seed, options=options)
        self._restart(np.flatnonzero(chosen))
        self._ended[chosen] = False
        return result

    def step(self, actions: Any, *, proposed: Any = None) -> VectorStep:
        """`proposed` is as for a `SafetyFilter`."""
        if self._mode is AutoresetMode.DISABLED and self._ended.any():
            raise gym.error.ResetNeeded(
                f"the episodes of {np.flatnonzero(self._ended).tolist()} have ended; with "
                f"autoreset disabled, call reset(options={{'reset_mask': terminated | truncated}})"
            )
        batch, added = self._filter.step(actions, proposed)
        sent, applied = actions if batch is None else batch, added["applied_action"]
        observations, rewards, terminated, truncated, info = self._step_beneath(sent, applied)
        added |= self._filter.explained(info)

        self._ended, restarted = np.logical_or(terminated, truncated), self._ended
        if self._mode is AutoresetMode.SAME_STEP:
            restarted, self._ended = self._ended, restarted
        if robots := where(restarted):
            self._restart(robots.indices)
        if ended := where(self._ended):
            self._filter.pause(ended.indices)
        if isinstance(info.get("final_info"), dict) and self._mode is AutoresetMode.SAME_STEP:
            info = info | {"final_info": info["final_info"] | only(added, restarted)}
        elif self._mode is AutoresetMode.SAME_STEP:  # there is no other place for the last step's
            restarted = np.zeros_like(restarted)
        return observations, rewards, terminated, truncated, info | only(added, ~restarted)

    def _restart(self, robots: np.ndarray) -> None:
        self._filter.reset(robots)
        if not isinstance(self._receipts[0].receiver, gym.Env):
            self._receipts[0].reset(robots)
        else:
            for robot in robots:
                self._receipts[robot].reset(ALONE.indices)

    def _step_beneath(self, actions: Any, applied: np.ndarray) -> Any:
        each = self._receipts
        checked: list[tuple[Receipts, Any]]
        if isinstance(each[0].receiver, gym.Env):  # those that have ended are only reset
            moving = np.flatnonzero(~self._ended).tolist()
            checked = [(each[row], [row]) for row in moving if each[row].needed]
        else:
            checked = [(each[0], slice(None))] * each[0].needed
        with ExitStack() as stack:
            for receipts, _ in checked:
                stack.enter_context(receipts.noting())
            result = self.env.step(actions)
        for receipts, rows in checked:
            receipts.check(applied[rows], np.logical_or(*result[2:4])[rows].any())
        return result


def _by_name(value: Any) -> Any:
    """With an `AutoresetMode` as its name, which JSON can hold."""
    if isinstance(value, dict):
        return {key: _by_name(one) for key, one in value.items()}
    return value.value if isinstance(value, AutoresetMode) else value


def make_filtered(
    safety_filter: dict[str, Any], inner: dict[str, Any] | None = None, **keywords: Any
) -> VectorSafetyFilter:
    """Stored specs name this function. One with no `inner` spec is of MovingObstacles-v0."""
    spec = EnvSpec(**inner) if inner else "MovingObstacles-v0"
    return VectorSafetyFilter(gym.make_vec(spec, **keywords), **safety_filter)
