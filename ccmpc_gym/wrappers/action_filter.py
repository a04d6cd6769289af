"""One robot's filter in the units of an action space, with the episode's totals."""

from typing import Any

import gymnasium as gym
import numpy as np

from ccmpc_gym import checks
from ccmpc_gym.checks import Array
from ccmpc_gym.filtering.filter import FilterResult, PredictiveFilter
from ccmpc_gym.filtering.plan import Plan
from ccmpc_gym.obstacles.forecast import Forecast

CHANGED_BENEATH = (
    "{culprit} changes the action after the filter has checked it. Put the filter inside it: "
    "{wrapper}(SafetyFilter(env)), not SafetyFilter({wrapper}(env))"
)


class ActionFilter:
    """The robot's input is the action times `scale`."""

    def __init__(self, predictive: PredictiveFilter, space: gym.Space, scale: Any) -> None:
        dynamics = predictive.dynamics
        shape = (dynamics.input_dim,)
        if not isinstance(space, gym.spaces.Box) or space.shape != shape or space.dtype.kind != "f":
            raise ValueError(
                f"the action space must be a float Box of shape {shape}, one entry for each "
                f"input of the dynamics; got {space}"
            )
        self.predictive, self._dtype = predictive, space.dtype
        self._scale = checks.spread("action_scale", scale, shape, 1e-9)
        self._low, self._high = space.low.astype(np.float64), space.high.astype(np.float64)
        rounding = 1e-6 * (dynamics.input_high - dynamics.input_low)
        excess = np.maximum(
            self._low * self._scale - dynamics.input_low,
            dynamics.input_high - self._high * self._scale,
        )
        if (excess > rounding).any():
            raise ValueError(
                f"input_bounds {dynamics.input_low} to {dynamics.input_high} reach past the "
                f"action space {space}; narrow them, or pass action_scale if the input is a "
                f"multiple of the action"
            )
        # A float32 bound such as 0.1 lies a hair past the same bound in float64. That must not
        # turn a saturated action into a correction.
        self._snap_low, self._snap_high = (
            np.where(np.abs(bound - edge * self._scale) <= rounding, bound, edge * self._scale)
            for bound, edge in ((dynamics.input_low, self._low), (dynamics.input_high, self._high))
        )
        self._interventions = self._relaxed = 0

    def reset(self) -> None:
        self.predictive.reset()
        self._interventions = self._relaxed = 0

    def clip(self, actions: Any, shape: tuple[int, ...]) -> np.ndarray:
        """`actions`, checked, inside the action space and of its type."""
        checked = checks.finite("action", actions, shape)
        return np.minimum(np.maximum(checked, self._low), self._high).astype(self._dtype)

    def step(
        self, state: Array, forecast: Forecast, proposed: np.ndarray, plan: Plan | None
    ) -> tuple[dict[str, Any], FilterResult]:
        """The filter's `info` entries for a clipped action, and its whole result."""
        wanted = np.minimum(np.maximum(proposed * self._scale, self._snap_low), self._snap_high)
        result = self.predictive._step(state, forecast, wanted, plan)
        status, intervened = result.status, False
        if status == "passed":
            applied = proposed.copy()
        else:
            applied = self.clip(result.input / self._scale, proposed.shape)
            intervened = applied.tolist() != proposed.tolist()
            if status == "corrected" and not intervened:  # the correction was rounded away
                status = "passed"
        self._interventions += intervened
        self._relaxed += status in ("relaxed", "fallback")
        info = {
            "proposed_action": proposed,
            "applied_action": applied,
            "intervened": intervened,
            "filter_status": status,
            "episode_interventions": self._interventions,
            "episode_relaxed": self._relaxed,
        }
        return info, result
