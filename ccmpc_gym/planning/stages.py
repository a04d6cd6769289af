"""How a plan's few stages cover many steps."""

import math
from functools import lru_cache
from itertools import takewhile

import numpy as np

from ccmpc_gym.checks import Array
from ccmpc_gym.compiled import compiled


def stage_lengths(stages: int, steps: int) -> tuple[int, ...]:
    """Single steps first, as many as leave enough for longer stages of one length to cover `steps`.

    >>> stage_lengths(5, 10)
    (1, 1, 3, 3, 3)
    """
    if steps <= stages or stages == 1:
        return (1,) * stages
    long = math.ceil((steps - 1) / (stages - 1))
    single = (stages * long - steps) // (long - 1)
    return (1,) * single + (long,) * (stages - single)


def graded_lengths(stages: int, steps: int) -> tuple[int, ...]:
    """As `stage_lengths`, but doubling on the way: for inputs that cannot jump.

    >>> graded_lengths(7, 24)
    (1, 1, 2, 4, 6, 6, 6)
    """
    doubling = 2 ** (np.arange(stages) - 1).clip(0, 30)
    for long in range(1, steps + 1):
        if (lengths := doubling.clip(max=long)).sum() >= steps:
            return tuple(lengths.tolist())
    return stage_lengths(stages, steps)


class Blocks:
    """Move blocking: a QP's variables each change one input over a block of stages."""

    def __init__(self, lengths: list[int], width: int) -> None:
        self.lengths, self.of_stage = np.array(lengths), np.arange(len(lengths)).repeat(lengths)
        self.starts, self.size = np.cumsum([0, *lengths[:-1]]), len(lengths) * width
        self.variables = width * self.of_stage[:, None] + np.arange(width)  # (N, m) of each input
        self.single_stages = len(list(takewhile(lambda length: length == 1, lengths)))  # at first

    def merged(self, slopes: Array) -> Array:
        """From slopes (..., N m) by the inputs to those by the variables."""
        by_stage = slopes.reshape(*slopes.shape[:-1], *self.variables.shape)
        return np.add.reduceat(by_stage, self.starts, axis=-2).reshape(*slopes.shape[:-1], -1)


def block_lengths(stages: int) -> list[int]:
    """Short where the plan is about to be applied, and longer after that.

    >>> block_lengths(15)
    [1, 1, 2, 3, 4, 4]
    """
    lengths, longest = [1], max(4, stages // 15)
    while left := stages - sum(lengths):
        lengths.append(min(len(lengths), longest, left))
    return lengths


@lru_cache(maxsize=64)
def by_step(lengths: tuple[int, ...], ramps: bool) -> Array:
    """The matrix (N, N) from the stages' inputs to those of the first N steps.

    They are held, or else they ramp from each stage's middle to the next one's.
    """
    each, middles = np.eye(len(lengths)), np.cumsum(lengths) - (np.array(lengths) + 1) / 2
    if not ramps:
        return each.repeat(lengths, axis=0)[: len(lengths)].copy()
    return np.column_stack([np.interp(range(len(lengths)), middles, one) for one in each])


def averaging(lengths: tuple[int, ...]) -> Array:
    """The matrix (N, steps) that takes an input for each step to their mean over each stage."""
    return (np.eye(len(lengths)) / lengths).repeat(lengths, axis=1)


@compiled
def shift(plans: Array, lengths: np.ndarray, rest: Array, shifted: Array) -> None:
    """Moved on a step, each stage loses a step of its own input and gains one of the next's."""
    for plan in range(len(plans)):
        for stage in range(len(lengths)):
            share = 1 / lengths[stage]
            for k in range(len(rest)):
                following = plans[plan, stage + 1, k] if stage + 1 < len(lengths) else rest[k]
                shifted[plan, stage, k] = (1 - share) * plans[plan, stage, k] + share * following
