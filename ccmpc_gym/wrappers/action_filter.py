"""The filter's inputs and outcomes in the units of an action space, with each episode's totals."""

from typing import Any

import gymnasium as gym
import numpy as np

from ccmpc_gym import checks
from ccmpc_gym.batch import where
from ccmpc_gym.checks import Array
from ccmpc_gym.filtering.core import FilterCore
from ccmpc_gym.planning.warm_start import CORRECTED, PASSED, STATUSES, Outcome

_FLOAT32_ROUNDING = 3e-7
_STATUSES = np.array(STATUSES, dtype=object)


class ActionFilter:
    """A robot's input is its action times `scale`."""

    def __init__(self, core: FilterCore, space: gym.Space, scale: Any) -> None:
        dynamics, width = core.dynamics, core.dynamics.input_dim
        if (
            not isinstance(space, gym.spaces.Box)
            or space.shape != (width,)
            or space.dtype.kind != "f"
        ):
            raise ValueError(
                f"the action space must be a float Box of shape {(width,)}, one entry for each "
                f"input of the dynamics; got {space}"
            )
        self._core, self._dtype = core, space.dtype
        scale = checks.spread("action_scale", scale, (width,), 1e-9)
        low, high = space.low.astype(np.float64), space.high.astype(np.float64)
        rounding = 1e-6 * (dynamics.input_high - dynamics.input_low)
        excess = np.maximum(low * scale - dynamics.input_low, dynamics.input_high - high * scale)
        if (excess > rounding).any():
            raise ValueError(
                f"input_bounds {dynamics.input_low} to {dynamics.input_high} reach past the "
                f"action space {space}; narrow them, or pass action_scale if the input is a "
                f"multiple of the action"
            )
        # A float32 bound such as 0.1 lies a hair past the same bound in float64. That must not
        # turn a saturated action into a correction.
        snapped = (
            np.where(np.abs(limit - edge * scale) <= rounding, limit, edge * scale)
            for limit, edge in ((dynamics.input_low, low), (dynamics.input_high, high))
        )
        self._scale, self._space, self._limits = scale, (low, high), tuple(snapped)
        self._interventions, self._relaxed = np.zeros((2, core.count), np.int64)

    def reset(self, robots: np.ndarray) -> None:
        self._core.reset(robots)
        self._interventions[robots] = self._relaxed[robots] = 0

    def read(self, actions: Array) -> tuple[np.ndarray, Array]:
        """Finite `actions` (B, m) as the space has them, and the inputs that they ask for."""
        proposed, (low, high) = self._in_space(actions), self._limits
        inputs = np.minimum(np.maximum(proposed * self._scale, low), high)
        if norm := self._core.dynamics.max_input_norm:  # rounding must not count here either
            lengths = np.sqrt((inputs * inputs).sum(axis=1))
            rounded = (norm < lengths) & (lengths <= (1 + _FLOAT32_ROUNDING) * norm)
            inputs[rounded] *= norm / lengths[rounded, None]
        return proposed, inputs

    def infos(self, proposed: np.ndarray, outcome: Outcome) -> dict[str, np.ndarray]:
        """The filter's entries for a batch. Call it once for each step."""
        applied, status, changed = proposed.copy(), outcome.status, np.zeros(len(proposed), bool)
        if acted := where(status):
            applied = acted.put(
                applied, self._in_space(acted.of(outcome.plans.inputs)[:, 0] / self._scale)
            )
            changed = (applied != proposed).any(axis=1)
            status = np.where(changed | (status > CORRECTED), status, PASSED)  # rounded away
            self._interventions += changed
            self._relaxed += status > CORRECTED
        return {
            "proposed_action": proposed,
            "applied_action": applied,
            "intervened": changed,
            "filter_status": _STATUSES.take(status),
            "episode_interventions": self._interventions.copy(),
            "episode_relaxed": self._relaxed.copy(),
            "model_error": self._core.watch.errors.copy(),
        }

    def _in_space(self, actions: Array) -> np.ndarray:
        return np.minimum(np.maximum(actions, self._space[0]), self._space[1]).astype(self._dtype)
