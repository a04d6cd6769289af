"""The arrays that a `Model`'s compiled code and its hooks share, for one robot at a time.

Compiled code cannot make arrays, so its plans lie in numbered places. Hooks know only the first,
the trial. Python puts a `Trajectory` there, and takes a copy out.
"""

from typing import NamedTuple

import numpy as np

from ccmpc_gym.checks import Array
from ccmpc_gym.compiled import compiled, helper
from ccmpc_gym.constraints.interface import INDEX
from ccmpc_gym.hooks import Hook, call, count, item
from ccmpc_gym.robots.limits import Limits
from ccmpc_gym.robots.motion import Motion

TRIAL = 0
START, PREVIOUS, BEST_YET = range(1, 4)  # a search's own places
SPARE_PLACES = range(4, 8)  # for the caller of a search

# Grades: not finite; finite, but failed or untested; safe; and safe, with none better on any side.
RUNAWAY, UNSAFE, SAFE, UNBEATEN = range(4)


class Trajectory(NamedTuple):
    inputs: Array  # (N, m)
    motion: Motion
    finite: bool
    safe: bool  # it is finite, and passes the exact test of every constraint

    @property
    def states(self) -> Array:
        """(N + 1, n)."""
        return self.motion.knots[::2]


class Plans(NamedTuple):
    inputs: Array  # (places, N, m)
    knots: Array  # (places, 2 N + 1, n)
    slop: Array
    grades: np.ndarray  # (places,)

    def put(self, plan: Trajectory) -> None:
        self.inputs[TRIAL], self.grades[TRIAL] = plan.inputs, plan.finite + plan.safe
        self.knots[TRIAL], self.slop[TRIAL] = plan.motion

    def take(self, place: int) -> Trajectory:
        grade = self.grades.item(place)
        motion = Motion(self.knots[place].copy(), self.slop[place].copy())
        return Trajectory(self.inputs[place].copy(), motion, grade != RUNAWAY, grade >= SAFE)


class Bench(NamedTuple):
    """The plans, and the targets and limits of the next search."""

    plans: Plans
    state_targets: Array  # (N + 1, n)
    input_targets: Array  # (N, m)
    limits: Limits


class Trials(NamedTuple):
    """One `Problem`'s hooks for the trial plan."""

    roll: Hook  # writes its motion, and says whether that is finite
    tests: list[Hook]  # one for each constraint


def new_bench(stages: int, size: int, rest: Array) -> Bench:
    places, inputs = SPARE_PLACES.stop, (stages, len(rest))
    motions = np.zeros((2, places, 2 * stages + 1, size))
    plans = Plans(np.zeros((places, *inputs)), motions[0], motions[1], np.zeros(places, np.int64))
    limits = Limits(np.zeros((2, *inputs)), np.zeros(stages), rest.copy())
    return Bench(plans, np.zeros((stages + 1, size)), np.zeros(inputs), limits)


@helper
def copy_into(target: Array, source: Array) -> None:
    """For C-ordered arrays of one size."""
    written, read = target.flat, source.flat
    for index in range(INDEX(target.size)):
        written[index] = read[index]


@helper
def copy_plan(plans: Plans, source: int, target: int) -> None:
    copy_into(plans.inputs[target], plans.inputs[source])
    copy_into(plans.knots[target], plans.knots[source])
    copy_into(plans.slop[target], plans.slop[source])
    plans.grades[target] = plans.grades[source]


@helper
def roll_out(grades: np.ndarray, trials: Trials) -> bool:
    """Whether the trial plan is finite. It stays untested."""
    grades[TRIAL] = UNSAFE if call(trials.roll) else RUNAWAY
    return grades[TRIAL] != RUNAWAY


@compiled
def judge(grades: np.ndarray, trials: Trials) -> bool:
    """Whether the trial plan is safe. Every status rests on this alone."""
    if not roll_out(grades, trials):
        return False
    for index in range(count(trials.tests)):
        if not call(item(trials.tests, index)):
            return False
    grades[TRIAL] = SAFE
    return True
