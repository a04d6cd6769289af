"""The arrays and hooks that `decision.py` works with."""

from typing import NamedTuple

import numpy as np

from ccmpc_gym.checks import Array
from ccmpc_gym.hooks import Hook
from ccmpc_gym.planning.bench import SPARE_PLACES, Bench, Trials
from ccmpc_gym.planning.planner import Memory
from ccmpc_gym.robots.limits import Limits

PASSED = 0  # the others are the planner's, whose `OPTIMAL` then means corrected
STATUSES = ("passed", "corrected", "relaxed", "fallback")
ALL_USUAL = -1

# The last plan moved on, the intended one, where the correcting search began, and what it found.
SHIFTED, INTENDED, ORIGIN, CHOSEN = SPARE_PLACES


class Decisions(NamedTuple):
    """Each robot's latest step."""

    states: Array  # (B, n)
    proposed: Array  # (B, m)
    usual: np.ndarray  # (B,) whether it shares the usual problem
    inputs: Array  # (B, m) what to apply
    statuses: np.ndarray  # (B,) places in `STATUSES`
    following: Array  # (B, n) the state that the input leads to
    moves: Array  # (B,) the metres to there


class Choices(NamedTuple):
    """What each robot's next decision starts from."""

    # (B, N, m) the last plan that steered. Those of later passes only show that they are safe.
    inputs: Array
    seconds_left: Array  # (B,) for which it counts
    passed: np.ndarray  # (B,) at the last step
    steady: np.ndarray  # (B,) whether the last two nearest inputs were alike


class Way(NamedTuple):
    """The hooks for one cost."""

    search: Hook  # an `Optimiser`'s
    go_on: Hook  # (robot, whether the trial was found from `ORIGIN`): the ladder; gives the status
    looks_round: bool  # if its plan stalls


class Habits(NamedTuple):
    keeps_plan: bool  # whether the whole intended plan must be safe for the input to pass
    guesses: bool
    shortcuts: bool
    dearest_change: float  # squared; a nearest input further off than this was needed
    speeds: np.ndarray  # (m,) the inputs that command a speed, if only some do; else empty
    position: np.ndarray
    lengths: np.ndarray
    half_range: Array


class Desk(NamedTuple):
    """All that the decisions on one `Problem` work with."""

    bench: Bench
    state: Array  # the problem's
    turn_to: Hook  # (robot): gives the problem that robot's obstacles
    trials: Trials
    reserved: Limits
    habits: Habits
    intend: Hook  # (robot): writes the offered or guessed plan as the trial's inputs
    brake: Hook
    nearest: Way
    steering: Way
    memory: Memory
    choices: Choices
    decisions: Decisions
