"""Compiled loops over a plan's inputs (N, m) and their limits."""

import math

import numpy as np

from ccmpc_gym.checks import Array
from ccmpc_gym.compiled import helper

_TINY = 1e-12


@helper
def hold_over_blocks(values: Array, edges: np.ndarray, inputs: Array) -> bool:
    """Write the leading `values` to the blocks of stages between `edges`. False if not finite."""
    width = inputs.shape[1]
    for block in range(len(edges) - 1):
        for k in range(width):
            if not math.isfinite(values.flat[block * width + k]):
                return False
            for stage in range(edges[block], edges[block + 1]):
                inputs[stage, k] = values.flat[block * width + k]
    return True


@helper
def mean_over_blocks(inputs: Array, edges: np.ndarray, values: Array) -> None:
    """Write the mean (K, m) of each block of stages between `edges` (K + 1,)."""
    for block in range(len(values)):
        first, end = edges[block], edges[block + 1]
        for k in range(inputs.shape[1]):
            total = 0.0
            for stage in range(first, end):
                total += inputs[stage, k]
            values[block, k] = total / (end - first)


@helper
def first_change(before: Array, after: Array, half_range: Array) -> float:
    """The distance between two plans' first inputs, each in units of half its range."""
    squared = 0.0
    for k in range(before.shape[1]):
        squared += ((after[0, k] - before[0, k]) / half_range[k]) ** 2
    return math.sqrt(squared)


@helper
def narrow(region: Array, inputs: Array, reach: Array) -> None:
    """Cut `region` (2, N, m) down to what is within `reach` (m,) of `inputs`."""
    for stage in range(len(inputs)):
        for k in range(len(reach)):
            low, high = region[0, stage, k], region[1, stage, k]
            middle = min(max(inputs[stage, k], low), high)
            region[0, stage, k] = max(low, middle - reach[k])
            region[1, stage, k] = min(high, middle + reach[k])


@helper
def trust_region(before: Array, after: Array, box: Array, region: Array) -> None:
    """Write the part of `box` within half the last step's length of `after`."""
    horizon, width = after.shape
    step = 0.0  # as a share of the box
    for stage in range(horizon):
        for k in range(width):
            span = max(box[1, stage, k] - box[0, stage, k], _TINY)
            step = max(step, abs(after[stage, k] - before[stage, k]) / span)
    for stage in range(horizon):
        for k in range(width):
            reach = 0.5 * step * (box[1, stage, k] - box[0, stage, k])
            region[0, stage, k] = max(box[0, stage, k], after[stage, k] - reach)
            region[1, stage, k] = min(box[1, stage, k], after[stage, k] + reach)
