"""Argument checks whose messages name the argument and the allowed values."""

import inspect
import math
import traceback
import warnings
from collections.abc import Collection
from itertools import takewhile
from numbers import Integral, Real
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
Mask = np.ndarray  # of booleans
Integers = np.ndarray  # of indices or counts

# Far above any physical quantity in SI units, and small enough that squares do not overflow.
LARGEST = 1e9
_FLOATS = (np.dtype(np.float64), np.dtype(np.float32))


def warn(message: str) -> None:
    """At the user's own line, however deep in the package this is called."""
    frames = traceback.walk_stack(inspect.currentframe())
    modules = (frame.f_globals.get("__name__", "") for frame, _ in frames)
    ours = takewhile(lambda module: module.startswith(f"{__package__}."), modules)
    warnings.warn(message, stacklevel=1 + len(list(ours)))


def number(name: str, value: Any, low: float, high: float = LARGEST) -> float:
    """`value` as a float in [low, high]."""
    if isinstance(value, bool) or not isinstance(value, Real) or not low <= float(value) <= high:
        raise ValueError(f"{name} must be a number from {low:g} to {high:g}, got {value!r}")
    return float(value)


def integer(name: str, value: Any, low: int, high: int) -> int:
    """`value` as an int in [low, high]."""
    is_whole = isinstance(value, int | Integral) and not isinstance(value, bool)
    if not (is_whole and low <= int(value) <= high):
        raise ValueError(f"{name} must be a whole number from {low} to {high}, got {value!r}")
    return int(value)


def flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise ValueError(f"{name} must be True or False, got {value!r}")
    return bool(value)


def choice(name: str, value: Any, allowed: Collection[str]) -> str:
    if not isinstance(value, str) or value not in allowed:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, allowed))}, got {value!r}")
    return value


def keywords(given: Collection[str], allowed: Collection[str]) -> None:
    for name in given:
        if name not in allowed:
            raise ValueError(f"unknown keyword {name!r}; allowed: {', '.join(allowed)}")


def numbers(name: str, value: Any) -> Array:
    """`value` as a new float64 array. Text and complex values are refused, not converted."""
    try:
        result = np.asarray(value)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be a regular array of numbers: {error}") from None
    if result.dtype.kind not in "fiu":
        raise ValueError(f"{name} must hold real numbers, got {value!r:.80}")
    return result.astype(np.float64, order="C")


def finite(name: str, value: Any, shape: tuple[int, ...] | None = None) -> Array:
    """`value` as a new, finite float64 array, of exactly `shape` if that is given."""
    # This runs at every step, and on a short vector Python's sum is the quickest test.
    is_vector = isinstance(value, np.ndarray) and value.shape == shape and value.ndim == 1
    if is_vector and value.dtype in _FLOATS and math.isfinite(sum(value.tolist())):
        return np.array(value, np.float64)
    result = numbers(name, value)
    if shape is not None and result.shape != shape:
        raise ValueError(f"{name} must have shape {shape}, got {result.shape}")
    if np.count_nonzero(np.isfinite(result)) < result.size:
        raise ValueError(f"{name} must be finite, but holds NaN or infinity")
    return result


def spread(
    name: str, value: Any, shape: tuple[int, ...], low: float = -LARGEST, high: float = LARGEST
) -> Array:
    """`value` repeated to fill `shape`, with every entry in [low, high]."""
    given, result = numbers(name, value), np.empty(shape)
    sizes = zip(given.shape[::-1], shape[::-1], strict=False)
    if given.ndim > len(shape) or any(own not in (1, wanted) for own, wanted in sizes):
        raise ValueError(f"{name} must be one value or have shape {shape}, got shape {given.shape}")
    result[...] = given
    if np.count_nonzero((result >= low) & (result <= high)) < result.size:
        raise ValueError(f"{name} must hold numbers from {low:g} to {high:g}, got {value!r:.80}")
    return result


def bounds(name: str, value: Any, size: int, limit: float = math.inf) -> tuple[Array, Array]:
    """A `(low, high)` pair as two arrays of `size` entries; None means unbounded."""
    if value is None:
        value = (-math.inf, math.inf)
    try:
        low, high = value
    except (TypeError, ValueError):
        raise ValueError(f"{name} must be a pair (low, high), got {value!r:.80}") from None
    low, high = (spread(name, side, (size,), -limit, limit) for side in (low, high))
    if not (low < high).all():
        raise ValueError(f"{name} must have low < high in every entry, got {low} and {high}")
    return low, high
