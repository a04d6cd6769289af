"""Users' own figures: the sums of `info` keys over an episode."""

import math
from collections.abc import Mapping, Sequence
from numbers import Real
from statistics import fmean
from typing import Any

import numpy as np

MAX_METRICS = 1000


def checked_metrics(metrics: Any) -> tuple[str, ...]:
    """The keys, each once. A lone key will do."""
    keys = () if metrics is None else [metrics] if isinstance(metrics, str) else metrics
    if not hasattr(keys, "__len__") or not all(isinstance(key, str) and key for key in keys):
        raise ValueError(f"metrics must be a list of info keys, got {metrics!r:.80}")
    if len(keys) > MAX_METRICS:
        raise ValueError(f"metrics may name up to {MAX_METRICS} keys, got {len(keys)}")
    return tuple(dict.fromkeys(keys))


def as_number(value: Any) -> float | None:
    """A flag counts as 0 or 1, and an array of one number as that number."""
    if isinstance(value, Real | np.bool_):
        return float(value)
    if hasattr(value, "shape") and math.prod(value.shape) == 1 and isinstance(value.item(), Real):
        return float(value.item())
    return None


def add_metrics(sums: dict[str, float], info: Mapping[str, Any]) -> None:
    for key in sums:
        if key not in info:
            numeric = [str(name) for name in info if as_number(info[name]) is not None]
            raise ValueError(
                f"the metric {key!r} must be in the info of every step, but this step's numbers "
                f"are: {', '.join(numeric):.1000}"
            )
        value = as_number(info[key])
        if value is None or not math.isfinite(sums[key] + value):
            raise ValueError(
                f"the metric {key!r} must be one finite number at every step, got {info[key]!r:.80}"
            )
        sums[key] += value


def mean_metrics(episodes: Sequence[Mapping[str, float]]) -> dict[str, float]:
    """Of the keys that all the episodes have."""
    keys = (key for key in (episodes[0] if episodes else ()) if all(key in e for e in episodes))
    return {key: fmean(episode[key] for episode in episodes) for key in keys}


def stored_metrics(stored: Any) -> dict[str, float]:
    """From a file, in which anything may stand."""
    if not (isinstance(stored, dict) and all(isinstance(one, Real) for one in stored.values())):
        raise ValueError(f"metrics must be plain numbers by name, got {stored!r:.40}")
    return stored
