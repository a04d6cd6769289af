"""How a plan's few stages cover many steps."""

import math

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
