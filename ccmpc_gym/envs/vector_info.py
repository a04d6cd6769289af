"""Gymnasium's conventions for a vector environment's `info` and partial resets."""

from typing import Any

import numpy as np

from ccmpc_gym.checks import Array, Mask

# Gymnasium's result of a step: observations, rewards, terminations, truncations and info.
VectorStep = tuple[np.ndarray, Array, Mask, Mask, dict[str, Any]]


def with_masks(info: dict[str, Any], present: Mask) -> dict[str, Any]:
    """Return `info` with the mask `present` (B,) as `_key` beside each key, to say who gave it."""
    return info | {f"_{key}": present.copy() for key in info}


def info_of(info: dict[str, np.ndarray], present: Mask) -> dict[str, Any]:
    """Return the `info` of only those sub-environments that are `present` (B,), with its masks.

    The entries of the others are zero or None, as Gymnasium leaves them.
    """
    if not present.all():
        info = {key: batch.copy() for key, batch in info.items()}
        for batch in info.values():
            batch[~present] = None if batch.dtype == object else 0
    return with_masks(info, present)


def reset_mask(options: dict[str, Any] | None, count: int) -> Mask:
    """Return which of `count` sub-environments a reset with these `options` is for."""
    mask = np.asarray((options or {}).get("reset_mask", np.ones(count, dtype=bool)))
    if mask.shape != (count,) or mask.dtype != bool or not mask.any():
        raise ValueError(f"reset_mask must be {count} booleans, at least one true")
    return mask
