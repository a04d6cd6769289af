"""Markdown tables for the docs."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np


def markdown(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)


def summary(times: np.ndarray) -> np.ndarray:
    """The mean, the median and the 99th percentile."""
    return np.array([times.mean(), np.median(times), np.percentile(times, 99)])
