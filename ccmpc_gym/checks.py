"""The array types, and argument checks whose messages name the argument and the allowed values.

Each check takes the argument's `name`, as the message is to show it, and the caller's `value`. It
returns the value in its checked form, or raises `ValueError`.
"""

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
_FLOAT_TYPES = (np.dtype(np.float64), np.dtype(np.float32))


def warn(message: str) -> None:
    """Issue a warning that points at the user's own line, however deep in the package this is."""
    frames = traceback.walk_stack(inspect.currentframe())
    modules = (frame.f_globals.get("__name__", "") for frame, _ in frames)
    in_package = takewhile(lambda module: module.startswith(f"{__package__}."), modules)
    warnings.warn(message, stacklevel=1 + len(list(in_package)))


def number(name: str, value: Any, low: float, high: float = LARGEST) -> float:
    """Return `value` as a float, which must lie in [low, high]. A bool is refused."""
    if isinstance(value, bool) or not isinstance(value, Real) or not low <= float(value) <= high:
        raise ValueError(f"{name} must be a number from {low:g} to {high:g}, got {value!r}")
    return float(value)


def integer(name: str, value: Any, low: int, high: int) -> int:
    """Return `value` as an int, which must lie in [low, high]. A bool or a float is refused."""
    is_whole = isinstance(value, int | Integral) and not isinstance(value, bool)
    if not (is_whole and low <= int(value) <= high):
        raise ValueError(f"{name} must be a whole number from {low} to {high}, got {value!r}")
    return int(value)


def flag(name: str, value: Any) -> bool:
    """Return `value`, which must be a Python or NumPy boolean, as a bool."""
    if not isinstance(value, bool | np.bool_):
        raise ValueError(f"{name} must be True or False, got {value!r}")
    return bool(value)


def choice(name: str, value: Any, allowed: Collection[str]) -> str:
    """Return `value`, which must be one of the `allowed` strings."""
    if not isinstance(value, str) or value not in allowed:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, allowed))}, got {value!r}")
    return value


def keywords(names: Collection[str], allowed: Collection[str]) -> None:
    """Raise `ValueError` if any of the keyword `names` is not among the `allowed` ones."""
    for name in names:
        if name not in allowed:
            raise ValueError(f"unknown keyword {name!r}; allowed: {', '.join(allowed)}")


def numbers(name: str, value: Any) -> Array:
    """Return `value` as a new, C-ordered float64 array. Text and complex values are refused."""
    try:
        result = np.asarray(value)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be a regular array of numbers: {error}") from None
    if result.dtype.kind not in "fiu":
        raise ValueError(f"{name} must hold real numbers, got {value!r:.80}")
    return result.astype(np.float64, order="C")


def finite(name: str, value: Any, shape: tuple[int, ...] | None = None) -> Array:
    """Return `value` as a new float64 array, which must be finite and have any given `shape`."""
    # This runs at every step, and on a short vector Python's sum is the quickest test.
    is_vector = isinstance(value, np.ndarray) and value.shape == shape and value.ndim == 1
    if is_vector and value.dtype in _FLOAT_TYPES and math.isfinite(sum(value.tolist())):
        return np.array(value, np.float64)
    result = numbers(name, value)
    if shape is not None and result.shape != shape:
        raise ValueError(f"{name} must have shape {shape}, got {result.shape}")
    if np.count_nonzero(np.isfinite(result)) < result.size:
        raise ValueError(f"{name} must be finite, but holds NaN or infinity")
    return result


def broadcast(
    name: str, value: Any, shape: tuple[int, ...], low: float = -LARGEST, high: float = LARGEST
) -> Array:
    """Return `value` broadcast to a new array of `shape`. Every entry must lie in [low, high]."""
    array = numbers(name, value)
    sizes = zip(array.shape[::-1], shape[::-1], strict=False)
    if array.ndim > len(shape) or any(size not in (1, wanted) for size, wanted in sizes):
        raise ValueError(f"{name} must be one value or have shape {shape}, got shape {array.shape}")
    result = np.empty(shape)
    result[...] = array
    if np.count_nonzero((result >= low) & (result <= high)) < result.size:
        raise ValueError(f"{name} must hold numbers from {low:g} to {high:g}, got {value!r:.80}")
    return result


def bounds(name: str, value: Any, size: int, limit: float = math.inf) -> tuple[Array, Array]:
    """Return a `(low, high)` pair as two arrays, with low < high in every entry.

    Args:
        name: the argument's name.
        value: the pair. Each side is one number or `size` of them. None means unbounded.
        size: the number of entries in each array.
        limit: the largest magnitude that a bound may have.
    """
    if value is None:
        value = (-math.inf, math.inf)
    try:
        low, high = value
    except (TypeError, ValueError):
        raise ValueError(f"{name} must be a pair (low, high), got {value!r:.80}") from None
    low = broadcast(name, low, (size,), -limit, limit)
    high = broadcast(name, high, (size,), -limit, limit)
    if not (low < high).all():
        raise ValueError(f"{name} must have low < high in every entry, got {low} and {high}")
    return low, high
