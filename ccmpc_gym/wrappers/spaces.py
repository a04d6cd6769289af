"""Between the actions of a Gymnasium space and the inputs of the dynamics, for a batch."""

import math
from typing import Any

import gymnasium as gym
import numpy as np

from ccmpc_gym import checks
from ccmpc_gym.checks import Array
from ccmpc_gym.robots.dynamics import Dynamics
from ccmpc_gym.robots.table import checked_table
from ccmpc_gym.wrappers.description import DISCRETE, Description

_FLOAT32_ROUNDING = 3e-7


class BoxActions:
    """A robot's input is its action, flattened, times `scale`."""

    def __init__(self, space: gym.Space, dynamics: Dynamics, scale: Any) -> None:
        width = dynamics.input_dim
        is_box = isinstance(space, gym.spaces.Box) and space.dtype.kind == "f"
        if not (isinstance(space, gym.spaces.Box) and is_box and math.prod(space.shape) == width):
            raise ValueError(
                f"the action space must be a float Box of {width} entries, one for each input of "
                f"the dynamics, or else discrete, with a table of each action's input as "
                f"`actions`; got {space}"
            )
        self.space, self.scale, self._norm = space, _scale(scale, width), dynamics.max_input_norm
        self._low, self._high = (one.astype(np.float64).ravel() for one in (space.low, space.high))
        low, high = self._low * self.scale, self._high * self.scale
        rounding = 1e-6 * (dynamics.input_high - dynamics.input_low)
        if (np.maximum(low - dynamics.input_low, dynamics.input_high - high) > rounding).any():
            raise ValueError(
                f"input_bounds {dynamics.input_low} to {dynamics.input_high} reach past the "
                f"action space {space}; narrow them, or pass action_scale if the input is a "
                f"multiple of the action"
            )
        # A float32 bound such as 0.1 lies a hair past the same bound in float64. That must not
        # turn a saturated action into a correction.
        self._limits = tuple(
            np.where(np.abs(limit - edge) <= rounding, limit, edge)
            for limit, edge in ((dynamics.input_low, low), (dynamics.input_high, high))
        )

    def read(self, actions: Any, lead: tuple[int, ...]) -> tuple[np.ndarray, Array]:
        """`actions` as a batch that the space holds, and the inputs (B, m) that they ask for."""
        given = checks.finite("action", actions, lead + self.space.shape)
        proposed, (low, high) = self._in_space(given.reshape(-1, len(self.scale))), self._limits
        inputs = np.minimum(np.maximum(proposed * self.scale, low), high)
        if norm := self._norm:  # rounding must not count here either
            lengths = np.sqrt((inputs * inputs).sum(axis=1))
            rounded = (norm < lengths) & (lengths <= (1 + _FLOAT32_ROUNDING) * norm)
            inputs[rounded] *= norm / lengths[rounded, None]
        return proposed.reshape(-1, *self.space.shape), inputs

    def for_inputs(self, inputs: Array, valid: Any = None) -> np.ndarray:
        return self._in_space(inputs / self.scale).reshape(-1, *self.space.shape)

    def as_vectors(self, actions: Any) -> np.ndarray:
        """(B, m), in the units of the action."""
        return np.reshape(actions, (-1, len(self.scale)))

    def _in_space(self, actions: Array) -> np.ndarray:
        return np.minimum(np.maximum(actions, self._low), self._high).astype(self.space.dtype)


class TableActions:
    """A robot's input is a row of a table. Over a `Box`, the actions are the rows' numbers."""

    def __init__(self, space: gym.Space, dynamics: Dynamics, scale: Any, table: Any) -> None:
        given, width = checks.finite("actions", table), dynamics.input_dim
        self.box, self.scale = None, _scale(scale, width)
        self.space: Any = space
        if not isinstance(space, DISCRETE):
            self.box, self.space = BoxActions(space, dynamics, scale), _numbering(given, width)
        self._sizes = np.ravel(self.space.nvec if self.space.shape else self.space.n).tolist()
        self._start, count = np.ravel(self.space.start), math.prod(self._sizes)
        shapes = dict.fromkeys([(count, width), (*self._sizes, width)])
        if given.shape not in shapes and (*given.shape, 1) not in shapes:
            raise ValueError(
                f"actions must hold the input of each action of {self.space}, in the shape "
                f"{' or '.join(map(str, shapes))}; got {given.shape}"
            )
        self.rows = checked_table(dynamics, given.reshape(count, width))

    def read(self, actions: Any, lead: tuple[int, ...]) -> tuple[np.ndarray, Array]:
        """`actions` as a batch that the space holds, and the inputs (B, m) that they ask for."""
        given, shape = checks.finite("action", actions), lead + self.space.shape
        fits = given.shape == shape or (not self.space.shape and given.shape == (*lead, 1))
        places = given.reshape(-1, len(self._sizes)) - self._start if fits else np.array([-1])
        if not ((places >= 0) & (places < self._sizes) & (places % 1 == 0)).all():
            each = f"for each of {lead[0]} robots " if lead else ""
            raise ValueError(f"the action {each}must be in {self.space}, got {actions!r:.80}")
        proposed = given.astype(self.space.dtype).reshape(-1, *self.space.shape)
        return proposed, self.rows[self.numbers(proposed)]

    def numbers(self, actions: Any) -> np.ndarray:
        """(B,) of their rows."""
        places = np.reshape(actions, (-1, len(self._sizes))) - self._start
        return np.ravel_multi_index(tuple(places.T.astype(np.int64)), self._sizes)

    def for_inputs(self, inputs: Array, valid: Any = True) -> np.ndarray:
        """`valid` (B, n) chooses between actions that have the same row."""
        numbers = ((self.rows == inputs[:, None]).all(axis=2) & valid).argmax(axis=1)
        places = np.transpose(np.unravel_index(numbers, self._sizes)) + self._start
        return places.astype(self.space.dtype).reshape(-1, *self.space.shape)

    def as_vectors(self, actions: Any) -> np.ndarray:
        """(B, m), in the units of a box's action."""
        return self.rows[self.numbers(actions)] / self.scale

    def masks(self, allowed: np.ndarray) -> np.ndarray:
        """As MaskablePPO takes them, from the rows (B, n) that are allowed."""
        if len(self._sizes) == 1:
            return allowed.copy()
        return np.array(
            [np.concatenate(_product_within(one.reshape(self._sizes))) for one in allowed]
        )

    def rows_in(self, masks: Any) -> np.ndarray:
        """The reverse of `masks`."""
        flags = np.asarray(masks, bool).reshape(-1, sum(self._sizes))
        places = np.indices(self._sizes).reshape(len(self._sizes), -1)
        return flags[:, places + np.cumsum([0, *self._sizes[:-1]])[:, None]].min(axis=1)


def _numbering(table: Array, width: int) -> gym.Space:
    if table.ndim > 2:
        return gym.spaces.MultiDiscrete(list(table.shape[:-1]))
    return gym.spaces.Discrete(max(table.size // width, 1))


def _product_within(allowed: np.ndarray) -> list[np.ndarray]:
    """For each axis, a mask of its values, such that all their combinations are allowed.

    The value with the smallest share of allowed combinations goes first, so some always stay.
    """
    kept = [np.ones(size, bool) for size in allowed.shape]
    while not (left := allowed[np.ix_(*kept)]).all():
        shares = (
            (np.take(left, place, axis).mean(), axis, value)
            for axis, mask in enumerate(kept)
            for place, value in enumerate(np.flatnonzero(mask))
            if left.shape[axis] > 1
        )
        _, axis, value = min(shares)
        kept[axis][value] = False
    return kept


def _scale(scale: Any, width: int) -> Array:
    given = checks.numbers("action_scale", 1.0 if scale is None else scale)
    return checks.spread("action_scale", given.ravel(), (width,), 1e-9)


def actions_of(space: gym.Space, description: Description) -> BoxActions | TableActions:
    given = space, description.dynamics, description.action_scale
    if description.actions is None:
        return BoxActions(*given)
    actions, bare = TableActions(*given, description.actions), description.layers[-1]
    is_discrete = isinstance(getattr(bare, "single_action_space", bare.action_space), DISCRETE)
    if is_discrete and description.given.action_scale is not None and (actions.scale != 1).any():
        raise ValueError("the rows of actions are inputs already: scale them, with no action_scale")
    return actions
