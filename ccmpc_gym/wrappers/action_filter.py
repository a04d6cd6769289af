"""One robot's filter in the units of an action space, with the episode's totals."""

import math
from typing import Any

import gymnasium as gym
import numpy as np

from ccmpc_gym import checks
from ccmpc_gym.checks import Array
from ccmpc_gym.compiled import compiled
from ccmpc_gym.filtering.filter import PredictiveFilter
from ccmpc_gym.filtering.plan import Plan
from ccmpc_gym.filtering.surroundings import Reading
from ccmpc_gym.planning.problem import Trajectory

_FLOAT32_ROUNDING = 3e-7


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
        scale = checks.spread("action_scale", scale, shape, 1e-9)
        low, high = space.low.astype(np.float64), space.high.astype(np.float64)
        rounding = 1e-6 * (dynamics.input_high - dynamics.input_low)
        excess = np.maximum(
            low * scale - dynamics.input_low,
            dynamics.input_high - high * scale,
        )
        if (excess > rounding).any():
            raise ValueError(
                f"input_bounds {dynamics.input_low} to {dynamics.input_high} reach past the "
                f"action space {space}; narrow them, or pass action_scale if the input is a "
                f"multiple of the action"
            )
        # A float32 bound such as 0.1 lies a hair past the same bound in float64. That must not
        # turn a saturated action into a correction.
        snapped = (
            np.where(np.abs(bound - edge * scale) <= rounding, bound, edge * scale)
            for bound, edge in ((dynamics.input_low, low), (dynamics.input_high, high))
        )
        ones = np.ones(shape)
        self._into_space = np.array([ones, ones, low, high])
        self._to_input = np.array([scale, ones, *snapped])
        self._to_action = np.array([ones, scale, low, high])
        self._interventions = self._relaxed = 0

    def reset(self) -> None:
        self.predictive.reset()
        self._interventions = self._relaxed = 0

    def clip(self, actions: Any, shape: tuple[int, ...]) -> np.ndarray:
        """`actions`, checked, inside the action space and of its type."""
        checked = checks.finite("action", actions, shape)
        _convert(checked, self._into_space)
        return checked.astype(self._dtype)

    def step(
        self, reading: Reading, proposed: np.ndarray, plan: Plan | None
    ) -> tuple[dict[str, Any], Trajectory]:
        """The filter's `info` entries for a clipped action, and the plan that it found."""
        wanted = proposed.astype(np.float64)
        _convert(wanted, self._to_input)
        if (norm := self.predictive.dynamics.max_input_norm) is not None:
            length = math.hypot(*wanted.tolist())
            if norm < length <= (1 + _FLOAT32_ROUNDING) * norm:  # likewise for a round limit
                wanted *= norm / length
        found, status = self.predictive.decide(reading, wanted, plan, in_episode=True)
        intervened = False
        if status == "passed":
            applied = proposed.copy()
        else:
            action = found.inputs[0].copy()
            _convert(action, self._to_action)
            applied = action.astype(self._dtype)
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
            "model_error": self.predictive.model_error,
        }
        return info, found


@compiled
def _convert(values: Array, rule: Array) -> None:
    """In place. `rule` (4, m) holds a factor, a divisor, and the result's low and high limits."""
    rows = values.reshape(-1, rule.shape[1])
    for row in range(len(rows)):
        for k in range(rule.shape[1]):
            rows[row, k] = min(max(rows[row, k] * rule[0, k] / rule[1, k], rule[2, k]), rule[3, k])
