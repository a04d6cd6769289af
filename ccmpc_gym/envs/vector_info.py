"""Gymnasium's conventions for a vector environment's `info` and partial resets."""

from typing import Any

import numpy as np

VectorStep = tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, dict[str, Any]]


def with_masks(info: dict[str, Any], present: np.ndarray) -> dict[str, Any]:
    """Beside each key, `_key` says which sub-environments gave it."""
    return info | {f"_{key}": present.copy() for key in info}


def only(info: dict[str, np.ndarray], present: np.ndarray) -> dict[str, Any]:
    """`with_masks`, and with zeros or None for the others, as Gymnasium leaves them."""
    if not present.all():
        info = {key: batch.copy() for key, batch in info.items()}
        for batch in info.values():
            batch[~present] = None if batch.dtype == object else 0
    return with_masks(info, present)


def reset_mask(options: dict[str, Any] | None, count: int) -> np.ndarray:
    """The sub-environments that a reset with these options is for."""
    mask = np.asarray((options or {}).get("reset_mask", np.ones(count, dtype=bool)))
    if mask.shape != (count,) or mask.dtype != bool or not mask.any():
        raise ValueError(f"reset_mask must be {count} booleans, at least one true")
    return mask
