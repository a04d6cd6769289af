"""How a plan's few stages cover many steps, and how a QP's few variables cover the stages."""

import math
from functools import lru_cache
from itertools import takewhile
from typing import NamedTuple

import numpy as np

from ccmpc_gym.checks import Array, Integers
from ccmpc_gym.compiled import compiled
from ccmpc_gym.planning.settings import Settings
from ccmpc_gym.robots.actuators.actuator import Actuator
from ccmpc_gym.robots.dynamics import Dynamics
from ccmpc_gym.robots.turning import seconds_to_turn_round


class Stages(NamedTuple):
    """Says how a plan is divided."""

    lengths: tuple[int, ...]  # the steps for which each stage holds its input; the first is 1
    blocks: list[int] | None = None  # with move blocking, the stages in each block


def stages_for(dynamics: Dynamics, settings: Settings, actuator: Actuator, steps: int) -> Stages:
    """Return `settings.horizon` stages that cover at least so many `steps`."""
    # A robot that cannot stop must skim past things, and a long stage is checked too coarsely.
    if actuator.gradual or seconds_to_turn_round(dynamics, settings.input_fraction):
        return Stages(graded_lengths(settings.horizon, steps))
    is_blocked = settings.shortcuts and dynamics.linear
    blocks = block_lengths(settings.horizon) if is_blocked else None
    return Stages(stage_lengths(settings.horizon, steps), blocks)


def stage_lengths(stages: int, steps: int) -> tuple[int, ...]:
    """Return as many single steps as can be, then longer stages of one length, to cover `steps`.

    >>> stage_lengths(5, 10)
    (1, 1, 3, 3, 3)
    """
    if steps <= stages or stages == 1:
        return (1,) * stages
    long = math.ceil((steps - 1) / (stages - 1))
    single = (stages * long - steps) // (long - 1)
    return (1,) * single + (long,) * (stages - single)


def graded_lengths(stages: int, steps: int) -> tuple[int, ...]:
    """Return lengths that double up to the longest, to cover `steps` with a fine start.

    >>> graded_lengths(7, 24)
    (1, 1, 2, 4, 6, 6, 6)
    """
    doubling = 2 ** (np.arange(stages) - 1).clip(0, 30)
    for longest in range(1, steps + 1):
        lengths = doubling.clip(max=longest)
        if lengths.sum() >= steps:
            return tuple(lengths.tolist())
    return stage_lengths(stages, steps)


def block_lengths(stages: int) -> list[int]:
    """Return blocks that are short where the plan is about to be applied, and longer after that.

    >>> block_lengths(15)
    [1, 1, 2, 3, 4, 4]
    """
    longest = max(4, stages // 15)
    lengths = [1]
    while left := stages - sum(lengths):
        lengths.append(min(len(lengths), longest, left))
    return lengths


class Blocks:
    """Describes move blocking: each of a QP's variables changes one input over a block of stages.

    Args:
        lengths: how many stages each block has.

    Attributes:
        size: V, the number of variables.
        starts: the first stage of each block.
        variables: (N, m) the variable that changes each of a plan's inputs.
        single_stages: how many stages at the start are blocks of their own.
    """

    def __init__(self, lengths: list[int], input_dim: int) -> None:
        self.lengths = np.array(lengths)
        self.size = len(lengths) * input_dim
        self.starts = self.lengths.cumsum() - lengths
        self.variables = np.arange(self.size).reshape(-1, input_dim).repeat(lengths, axis=0)
        self.single_stages = len(list(takewhile(lambda length: length == 1, lengths)))

    def merged(self, slopes: Array) -> Array:
        """Turn slopes (..., N m) by the inputs into slopes (..., V) by the variables."""
        lead = slopes.shape[:-1]
        by_stage = slopes.reshape(*lead, *self.variables.shape)
        return np.add.reduceat(by_stage, self.starts, axis=-2).reshape(*lead, -1)


@lru_cache(maxsize=64)
def by_step(lengths: tuple[int, ...], gradual: bool) -> Array:
    """Return the matrix (N, N) that takes the stages' inputs to those of the first N steps.

    Inputs are held, or if they are `gradual`, they ramp from each stage's middle to the next one's.
    """
    stages = len(lengths)
    if not gradual:
        return np.eye(stages).repeat(lengths, axis=0)[:stages].copy()
    middles = np.cumsum(lengths) - (np.array(lengths) + 1) / 2
    return np.column_stack([np.interp(range(stages), middles, unit) for unit in np.eye(stages)])


def averaging(lengths: tuple[int, ...]) -> Array:
    """Return the matrix (N, steps) that takes an input for each step to each stage's mean."""
    return (np.eye(len(lengths)) / lengths).repeat(lengths, axis=1)


@compiled
def shift(plans: Array, lengths: Integers, rest: Array, shifted: Array) -> None:
    """Fill in `shifted` with `plans` (B, N, m) one step later, and `rest` (m,) after their end.

    Each stage loses a step of its own input, and gains one of the next stage's.
    """
    for plan in range(len(plans)):
        for stage in range(len(lengths)):
            share = 1 / lengths[stage]
            for k in range(len(rest)):
                following = plans[plan, stage + 1, k] if stage + 1 < len(lengths) else rest[k]
                shifted[plan, stage, k] = (1 - share) * plans[plan, stage, k] + share * following
