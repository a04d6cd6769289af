"""Conversions between the actions of a Gymnasium space and the inputs of the dynamics.

Shapes use B robots, m inputs and A discrete actions. A batch of actions has the shape
(B, *space.shape), and the space's dtype.
"""

import math
from typing import Any

import gymnasium as gym
import numpy as np

from ccmpc_gym import checks
from ccmpc_gym.checks import Array, Integers, Mask
from ccmpc_gym.robots.dynamics import Dynamics
from ccmpc_gym.robots.table import checked_table
from ccmpc_gym.wrappers.description import DISCRETE_SPACES, Description
from ccmpc_gym.wrappers.layers import action_space_of

ActionBatch = np.ndarray

_BOUND_ROUNDING = 1e-6  # as a share of an input's range
_NORM_ROUNDING = 3e-7  # the share by which float32 can lengthen an action
_SMALLEST_SCALE = 1e-9


class BoxActions:
    """Converts continuous actions. A robot's input is its action, flattened, times `scale`.

    Args:
        space: the action space of one robot, which must be a float `Box` of m entries.
        dynamics: the robot, whose input bounds must lie within the scaled space.
        scale: one factor or m of them, or None for 1.
    """

    def __init__(self, space: gym.Space, dynamics: Dynamics, scale: Any) -> None:
        input_dim = dynamics.input_dim
        if (
            not isinstance(space, gym.spaces.Box)
            or space.dtype.kind != "f"
            or math.prod(space.shape) != input_dim
        ):
            raise ValueError(
                f"the action space must be a float Box of {input_dim} entries, one for each input "
                f"of the dynamics, or else discrete, with a table of each action's input as "
                f"`actions`; got {space}"
            )
        self.space = space
        self.scale = _checked_scale(scale, input_dim)
        self._max_norm = dynamics.max_input_norm
        self._action_low = space.low.astype(np.float64).ravel()
        self._action_high = space.high.astype(np.float64).ravel()

        low = self._action_low * self.scale
        high = self._action_high * self.scale
        rounding = _BOUND_ROUNDING * (dynamics.input_high - dynamics.input_low)
        if (np.maximum(low - dynamics.input_low, dynamics.input_high - high) > rounding).any():
            raise ValueError(
                f"input_bounds {dynamics.input_low} to {dynamics.input_high} reach past the "
                f"action space {space}; narrow them, or pass action_scale if the input is a "
                f"multiple of the action"
            )
        # A float32 bound such as 0.1 lies a hair past the same bound in float64. That must not
        # turn a saturated action into a correction.
        self._input_low = _snapped(low, dynamics.input_low, rounding)
        self._input_high = _snapped(high, dynamics.input_high, rounding)

    def read(self, actions: Any, batch_shape: tuple[int, ...]) -> tuple[ActionBatch, Array]:
        """Check a policy's actions, and return them clipped to the space, and their inputs (B, m).

        Args:
            actions: what was passed to `step`.
            batch_shape: (B,) for a batch of actions, or () for a single one.
        """
        checked = checks.finite("action", actions, batch_shape + self.space.shape)
        vectors = self._clip_and_cast(checked.reshape(-1, len(self.scale)))
        inputs = np.minimum(np.maximum(vectors * self.scale, self._input_low), self._input_high)
        if max_norm := self._max_norm:  # rounding past the norm must not be a correction either
            norms = np.sqrt((inputs * inputs).sum(axis=1))
            just_over = (max_norm < norms) & (norms <= (1 + _NORM_ROUNDING) * max_norm)
            inputs[just_over] *= max_norm / norms[just_over, None]
        return vectors.reshape(-1, *self.space.shape), inputs

    def from_inputs(self, inputs: Array, valid: Any = None) -> ActionBatch:
        """Return the actions that give `inputs` (B, m). Only `TableActions` uses `valid`."""
        return self._clip_and_cast(inputs / self.scale).reshape(-1, *self.space.shape)

    def as_vectors(self, actions: Any) -> np.ndarray:
        """Return one action, or a batch of them, flattened to (B, m) in the action's units."""
        return np.reshape(actions, (-1, len(self.scale)))

    def _clip_and_cast(self, vectors: Array) -> np.ndarray:
        clipped = np.minimum(np.maximum(vectors, self._action_low), self._action_high)
        return clipped.astype(self.space.dtype)


class TableActions:
    """Converts discrete actions. A robot's input is the action's row of a table.

    Args:
        space: the environment's action space for one robot. If it is a `Box`, the policy is given
            a discrete space in its place, whose actions number the table's rows.
        dynamics: the robot, within whose limits each row must lie.
        scale: the ratio of an input to the action of a `Box`, or None for 1.
        table: the inputs (A, m). It may also have an axis for each part of a `MultiDiscrete`.

    Attributes:
        space: the discrete space that the policy acts in.
        table: (A, m) the checked inputs.
        box: the conversion to the environment's `Box`, or None if its own actions are discrete.
    """

    def __init__(self, space: gym.Space, dynamics: Dynamics, scale: Any, table: Any) -> None:
        input_dim = dynamics.input_dim
        table = checks.finite("actions", table)
        self.scale = _checked_scale(scale, input_dim)
        self.space: Any = space
        self.box = None
        if not isinstance(space, DISCRETE_SPACES):
            self.box = BoxActions(space, dynamics, scale)
            self.space = _discrete_space_for(table, input_dim)

        # A `Discrete` is treated as a `MultiDiscrete` of one part.
        self._part_sizes = np.ravel(self.space.nvec if self.space.shape else self.space.n).tolist()
        self._part_starts = np.ravel(self.space.start)
        flat_shape = (math.prod(self._part_sizes), input_dim)
        shapes: list[tuple[int, ...]] = [flat_shape]
        if len(self._part_sizes) != 1:
            shapes.append((*self._part_sizes, input_dim))
        if table.shape not in shapes and (*table.shape, 1) not in shapes:
            raise ValueError(
                f"actions must hold the input of each action of {self.space}, in the shape "
                f"{' or '.join(map(str, shapes))}; got {table.shape}"
            )
        self.table = checked_table(dynamics, table.reshape(flat_shape))

    def read(self, actions: Any, batch_shape: tuple[int, ...]) -> tuple[ActionBatch, Array]:
        """Check a policy's actions, and return them as a batch, and their inputs (B, m).

        Args:
            actions: what was passed to `step`.
            batch_shape: (B,) for a batch of actions, or () for a single one.
        """
        checked = checks.finite("action", actions)
        if not self._in_space(checked, batch_shape):
            for_each = f"for each of {batch_shape[0]} robots " if batch_shape else ""
            raise ValueError(f"the action {for_each}must be in {self.space}, got {actions!r:.80}")
        batch = checked.astype(self.space.dtype).reshape(-1, *self.space.shape)
        return batch, self.table[self.row_indices(batch)]

    def row_indices(self, actions: Any) -> Integers:
        """Return the table's row (B,) for one action, or for each of a batch."""
        parts = np.reshape(actions, (-1, len(self._part_sizes))) - self._part_starts
        return np.ravel_multi_index(tuple(parts.T.astype(np.int64)), self._part_sizes)

    def from_inputs(self, inputs: Array, valid: Any = True) -> ActionBatch:
        """Return the actions that give `inputs` (B, m), which must be rows of the table.

        Where several actions have the same row, it takes the first that is `valid` (B, A).
        """
        matches = (self.table == inputs[:, None]).all(axis=2) & valid
        parts = np.transpose(np.unravel_index(matches.argmax(axis=1), self._part_sizes))
        return (parts + self._part_starts).astype(self.space.dtype).reshape(-1, *self.space.shape)

    def as_vectors(self, actions: Any) -> Array:
        """Return the rows (B, m) of one action or a batch, in the units of a `Box`'s action."""
        return self.table[self.row_indices(actions)] / self.scale

    def to_masks(self, allowed: Mask) -> Mask:
        """Return each robot's action mask as MaskablePPO takes it, from its `allowed` rows (B, A).

        Such a mask has a flag for each value of each part of the action in turn.
        """
        if len(self._part_sizes) == 1:
            return allowed.copy()
        grids = allowed.reshape(-1, *self._part_sizes)
        return np.array([np.concatenate(_product_within(grid)) for grid in grids])

    def from_masks(self, masks: Any) -> Mask:
        """Return the rows (B, A) that action masks allow. This is the reverse of `to_masks`."""
        flags = np.asarray(masks, bool).reshape(-1, sum(self._part_sizes))
        part_values = np.indices(self._part_sizes).reshape(len(self._part_sizes), -1)
        first_flags = np.cumsum([0, *self._part_sizes[:-1]])
        return flags[:, part_values + first_flags[:, None]].min(axis=1)  # all parts allow it

    def _in_space(self, actions: Array, batch_shape: tuple[int, ...]) -> bool:
        # Some policies give a `Discrete` action as an array of one entry.
        is_boxed_scalar = not self.space.shape and actions.shape == (*batch_shape, 1)
        if actions.shape != batch_shape + self.space.shape and not is_boxed_scalar:
            return False
        parts = actions.reshape(-1, len(self._part_sizes)) - self._part_starts
        return ((parts >= 0) & (parts < self._part_sizes) & (parts % 1 == 0)).all()


ActionMap = BoxActions | TableActions


def action_map_for(space: gym.Space, description: Description) -> ActionMap:
    """Return the conversion for an environment whose robots act in `space`."""
    dynamics = description.dynamics
    scale = description.action_scale
    if description.actions is None:
        return BoxActions(space, dynamics, scale)
    action_map = TableActions(space, dynamics, scale, description.actions)
    env_is_discrete = isinstance(action_space_of(description.layers[-1]), DISCRETE_SPACES)
    user_scales = description.arguments.action_scale is not None and (action_map.scale != 1).any()
    if env_is_discrete and user_scales:
        raise ValueError("the rows of actions are inputs already: scale them, with no action_scale")
    return action_map


def table_of(action_map: ActionMap) -> Array | None:
    """Return the inputs (A, m) of the discrete actions, or None if the actions are continuous."""
    return action_map.table if isinstance(action_map, TableActions) else None


def action_at(actions: ActionBatch, index: int) -> Any:
    """Return one action of a batch. That of a `Box` is an array, even if its shape is ()."""
    return actions[index, ...] if actions.dtype.kind == "f" else actions[index]


def never_empty(valid: Mask) -> Mask:
    """Return the `valid` actions (B, A), with all made valid for a robot that has none."""
    return valid | ~valid.any(axis=1, keepdims=True)


def _checked_scale(scale: Any, input_dim: int) -> Array:
    factors = checks.numbers("action_scale", 1.0 if scale is None else scale)
    return checks.broadcast("action_scale", factors.ravel(), (input_dim,), _SMALLEST_SCALE)


def _snapped(values: Array, targets: Array, tolerance: Array) -> Array:
    """Return `values`, with each that is within `tolerance` of its target replaced by that."""
    return np.where(np.abs(targets - values) <= tolerance, targets, values)


def _discrete_space_for(table: Array, input_dim: int) -> gym.Space:
    if table.ndim > 2:
        return gym.spaces.MultiDiscrete(list(table.shape[:-1]))
    return gym.spaces.Discrete(max(table.size // input_dim, 1))


def _product_within(allowed: Mask) -> list[Mask]:
    """Return a mask for each axis of `allowed`, such that all their combinations are allowed.

    It drops values one at a time, each time the one with the smallest share of allowed
    combinations. So if any combination is allowed, at least one is left.
    """
    kept = [np.ones(size, bool) for size in allowed.shape]
    while not (remaining := allowed[np.ix_(*kept)]).all():
        candidates = (
            (np.take(remaining, position, axis).mean(), axis, value)
            for axis, mask in enumerate(kept)
            for position, value in enumerate(np.flatnonzero(mask))
            if remaining.shape[axis] > 1
        )
        _share, axis, value = min(candidates)
        kept[axis][value] = False
    return kept
