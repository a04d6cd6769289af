"""Compiled loops over a plan's inputs (N, m) and their limits."""

import math

from ccmpc_gym.checks import Array
from ccmpc_gym.compiled import compiled
from ccmpc_gym.robots.limits import bring_inside

_TINY = 1e-12


@compiled
def clip_into(values: Array, limits: tuple[Array, Array, Array], inputs: Array) -> bool:
    """Write the leading `values` to `inputs`, inside `limits`. False if one is not finite."""
    horizon, width = inputs.shape
    for stage in range(horizon):
        for k in range(width):
            inputs[stage, k] = values[stage * width + k]
            if not math.isfinite(inputs[stage, k]):
                return False
    bring_inside(inputs, limits)
    return True


@compiled
def with_first(
    first: Array, plan: Array, limits: tuple[Array, Array, Array], inputs: Array
) -> None:
    """Write `plan` with `first` in place of its first input, all inside `limits`."""
    for stage in range(len(inputs)):
        for k in range(len(first)):
            inputs[stage, k] = plan[stage, k] if stage else first[k]
    bring_inside(inputs, limits)


@compiled
def first_change(before: Array, after: Array, half_range: Array) -> float:
    """The distance between two plans' first inputs, each in units of half its range."""
    squared = 0.0
    for k in range(before.shape[1]):
        squared += ((after[0, k] - before[0, k]) / half_range[k]) ** 2
    return math.sqrt(squared)


@compiled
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
