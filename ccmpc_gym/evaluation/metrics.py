"""Users' own figures: the sums of `info` keys over an episode."""

import math
from collections.abc import Mapping, Sequence
from numbers import Real
from statistics import fmean
from typing import Any

import numpy as np

MAX_METRICS = 1000


def checked_metrics(metrics: Any) -> tuple[str, ...]:
    """Return the keys that `metrics` names, each once. It may be a list, a lone key or None."""
    if metrics is None:
        return ()
    keys = [metrics] if isinstance(metrics, str) else metrics
    if not hasattr(keys, "__len__") or not all(isinstance(key, str) and key for key in keys):
        raise ValueError(f"metrics must be a list of info keys, got {metrics!r:.80}")
    if len(keys) > MAX_METRICS:
        raise ValueError(f"metrics may name up to {MAX_METRICS} keys, got {len(keys)}")
    return tuple(dict.fromkeys(keys))


def as_number(value: Any) -> float | None:
    """Return a number, a flag or an array of one number as a float, and anything else as None."""
    if isinstance(value, Real | np.bool_):
        return float(value)
    if hasattr(value, "shape") and math.prod(value.shape) == 1 and isinstance(value.item(), Real):
        return float(value.item())
    return None


def add_metrics(sums: dict[str, float], info: Mapping[str, Any]) -> None:
    """Add to each entry of `sums`, in place, the value that a step's `info` has for its key."""
    for key in sums:
        if key not in info:
            numeric_keys = [str(name) for name in info if as_number(info[name]) is not None]
            raise ValueError(
                f"the metric {key!r} must be in the info of every step, but this step's numbers "
                f"are: {', '.join(numeric_keys):.1000}"
            )
        value = as_number(info[key])
        if value is None or not math.isfinite(sums[key] + value):
            raise ValueError(
                f"the metric {key!r} must be one finite number at every step, got {info[key]!r:.80}"
            )
        sums[key] += value


def mean_metrics(episodes: Sequence[Mapping[str, float]]) -> dict[str, float]:
    """Return the mean of the episodes' sums, for each key that all of them have."""
    if not episodes:
        return {}
    shared_keys = [key for key in episodes[0] if all(key in sums for sums in episodes)]
    return {key: fmean(sums[key] for sums in episodes) for key in shared_keys}


def check_stored_metrics(stored: Any) -> None:
    """Refuse metrics that were read from a file, unless they are numbers by name."""
    if not isinstance(stored, dict) or not all(
        isinstance(value, Real) for value in stored.values()
    ):
        raise ValueError(f"metrics must be plain numbers by name, got {stored!r:.40}")
