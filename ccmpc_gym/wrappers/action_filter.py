"""A fleet's decisions in the units of an action space, with each episode's totals."""

import math
from functools import cached_property
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from ccmpc_gym import checks
from ccmpc_gym.checks import Array
from ccmpc_gym.compiled import compiled, helper
from ccmpc_gym.filtering.desk import PASSED, STATUSES, Decisions
from ccmpc_gym.filtering.fleet import Fleet
from ccmpc_gym.hooks import Hook, Rebound, bound
from ccmpc_gym.planning.planner import OPTIMAL
from ccmpc_gym.robots.motion import all_finite

_FLOAT32_ROUNDING = 3e-7
_STATUSES = np.array(STATUSES, dtype=object)


class _Books(NamedTuple):
    """The actions are those of the space's type, as float64."""

    proposed: Array  # (B, m)
    applied: Array  # (B, m)
    intervened: np.ndarray  # (B,)
    interventions: np.ndarray  # (B,) in the episode
    relaxed: np.ndarray


class ActionFilter(Rebound):
    """A robot's input is its action times `scale`. Call `propose`, step the fleet, and read."""

    def __init__(self, fleet: Fleet, space: gym.Space, scale: Any) -> None:
        dynamics, (robots, width) = fleet.dynamics, fleet.decisions.proposed.shape
        if (
            not isinstance(space, gym.spaces.Box)
            or space.shape != (width,)
            or space.dtype.kind != "f"
        ):
            raise ValueError(
                f"the action space must be a float Box of shape {(width,)}, one entry for each "
                f"input of the dynamics; got {space}"
            )
        self.fleet, self._dtype = fleet, space.dtype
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
        self._units = scale, np.array([low, high]), np.array([*snapped])
        self._books = _Books(
            np.zeros((robots, width)), np.zeros((robots, width)), np.zeros(robots, dtype=bool),
            np.zeros(robots, np.int64), np.zeros(robots, np.int64),
        )  # fmt: skip

    def reset(self, robot: int) -> None:
        self.fleet.reset(robot)
        self._books.interventions[robot] = self._books.relaxed[robot] = 0

    def propose(self, actions: Any, shape: tuple[int, ...]) -> None:
        """Check `actions`, and hand them to the fleet."""
        plain = isinstance(actions, np.ndarray) and actions.dtype is self._dtype
        plain = plain and actions.shape == shape
        self._books.proposed[:] = actions if plain else checks.finite("action", actions, shape)
        if not self._to_inputs():
            checks.finite("action", np.nan)

    def info(self) -> dict[str, Any]:
        """A lone robot's entries, once for each step."""
        self._to_actions()
        proposed, applied, intervened, interventions, relaxed = self._books
        return {
            "proposed_action": proposed[0].astype(self._dtype),
            "applied_action": applied[0].astype(self._dtype),
            "intervened": intervened.item(0),
            "filter_status": STATUSES[self.fleet.decisions.statuses.item(0)],
            "episode_interventions": interventions.item(0),
            "episode_relaxed": relaxed.item(0),
            "model_error": self.fleet.model_errors.item(0),
        }

    def infos(self) -> dict[str, np.ndarray]:
        """The same for a batch. Those of a robot that is not running mean nothing."""
        self._to_actions()
        proposed, applied, intervened, interventions, relaxed = self._books
        return {
            "proposed_action": proposed.astype(self._dtype),
            "applied_action": applied.astype(self._dtype),
            "intervened": intervened.copy(),
            "filter_status": _STATUSES[self.fleet.decisions.statuses],
            "episode_interventions": interventions.copy(),
            "episode_relaxed": relaxed.copy(),
            "model_error": self.fleet.model_errors.copy(),
        }

    @cached_property
    def _to_inputs(self) -> Hook:
        norm, inputs = self.fleet.dynamics.max_input_norm or np.inf, self.fleet.decisions.proposed
        return bound(_to_inputs, self._books.proposed, self._units, self._digits, norm, inputs)

    @cached_property
    def _to_actions(self) -> Hook:
        return bound(_to_actions, self.fleet.decisions, self._units, self._digits, self._books)

    @property
    def _digits(self) -> tuple[int, int]:
        return int(np.finfo(self._dtype).nmant), int(np.finfo(self._dtype).minexp)


_Units = tuple[Array, Array, Array]  # the scale, and the limits (2, m) of actions and of inputs


@helper
def _as_action(value: float, limits: Array, k: int, digits: tuple[int, int]) -> float:
    """Inside the space, and rounded as by its type, which has these `nmant` and `minexp`."""
    value = min(max(value, limits[0, k]), limits[1, k])
    if digits[0] >= 23:
        return np.float64(np.float32(value)) if digits[0] == 23 else value
    last_place = max(math.frexp(value)[1] - 1, digits[1]) - digits[0]
    return math.ldexp(np.rint(math.ldexp(value, -last_place)), last_place)


@compiled
def _to_inputs(
    actions: Array, units: _Units, digits: tuple[int, int], norm: float, inputs: Array
) -> bool:
    """False if an action is not finite."""
    scale, space, limits = units
    if not all_finite(actions):
        return False
    for robot in range(len(actions)):
        squared = 0.0
        for k in range(len(scale)):
            actions[robot, k] = _as_action(actions[robot, k], space, k, digits)
            inputs[robot, k] = min(max(actions[robot, k] * scale[k], limits[0, k]), limits[1, k])
            squared += inputs[robot, k] ** 2
        if norm < math.sqrt(squared) <= (1 + _FLOAT32_ROUNDING) * norm:  # likewise, if it is round
            for k in range(len(scale)):
                inputs[robot, k] *= norm / math.sqrt(squared)
    return True


@compiled
def _to_actions(
    decisions: Decisions, units: _Units, digits: tuple[int, int], books: _Books
) -> None:
    (scale, space, _), statuses = units, decisions.statuses
    for robot in range(len(statuses)):
        changed = False
        for k in range(len(scale)):
            action = books.proposed[robot, k]
            if statuses[robot] != PASSED:
                action = _as_action(decisions.inputs[robot, k] / scale[k], space, k, digits)
            books.applied[robot, k], changed = action, changed or action != books.proposed[robot, k]
        if statuses[robot] == OPTIMAL and not changed:  # the correction was rounded away
            statuses[robot] = PASSED
        books.intervened[robot] = changed
        books.interventions[robot] += changed
        books.relaxed[robot] += statuses[robot] > OPTIMAL
