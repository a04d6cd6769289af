"""The quadratic programme that a QP solver is handed."""

from collections.abc import Callable, Hashable
from hashlib import sha256
from typing import Any, NamedTuple

import numpy as np

from ccmpc_gym.checks import Array
from ccmpc_gym.compiled import helper
from ccmpc_gym.planning.rows import padded

UNBOUNDED = 1e30
AT_UPPER, AT_LOWER = 1, 3  # in `sides`, as DAQP has them


class Table(NamedTuple):
    """A label identifies a variable or a row from one linearisation to the next. They rise."""

    rows: Array
    lower: Array
    upper: Array
    labels: np.ndarray
    seen: np.ndarray  # by label, the rows that this search has had


class Answer(NamedTuple):
    minimiser: Array
    multipliers: Array  # as `lower`: above zero at an upper bound, below at a lower, else zero
    sides: np.ndarray  # likewise, where the answer is expected to be at a bound; else zero


class Subproblem:
    """Minimise `x'Hx / 2 + f'x` with `lower <= [x; rows @ x] <= upper`, in reused buffers.

    The variables are the flattened inputs, then any slacks. Only the first `count` rows of a solve
    are in use, and none has an upper bound. Up to `padded(count)`, the others are zero and hold.
    """

    def __init__(self, hessian: Array, capacity: int, constant: bool, relaxed: bool) -> None:
        self.hessian, self.constant_cost = hessian, constant
        self.relaxed = relaxed  # with a slack on its rows, it always has a solution
        self.size, capacity = len(hessian), padded(capacity + 1)
        self.gradient, both = np.zeros(self.size), self.size + capacity
        self.rows = np.zeros((capacity, self.size))
        self.lower = np.append(np.zeros(self.size), np.full(capacity, -1.0))
        self.upper = np.full(both, UNBOUNDED)
        seen = np.zeros(capacity, dtype=bool)
        self.table = Table(self.rows, self.lower, self.upper, np.arange(both), seen)
        self.answer = Answer(np.zeros(self.size), np.zeros(both), np.zeros(both, np.intc))
        self.workspaces: dict[int, Any] = {}  # the solver's own

    @property
    def cost_key(self) -> Hashable:
        """Equal for subproblems whose solver may keep the same Hessian, or keeps none."""
        return sha256(self.hessian.tobytes()).digest() if self.constant_cost else self.size


# With the row count. It fills in the `answer`, or says that there is none, or raises.
QPSolver = Callable[[Subproblem, int], bool]

# The bounds that were active in an answer: their labels, rising and ended by -1, and multipliers.
Hint = tuple[np.ndarray, Array]


@helper
def note_active(multipliers: Array, labels: np.ndarray, used: int, hint: Hint) -> None:
    active = 0
    for row in range(used):
        if multipliers[row] != 0 and active < len(hint[0]) - 1:
            hint[0][active], hint[1][active] = labels[row], multipliers[row]
            active += 1
    hint[0][active] = -1


@helper
def expect_active(hint: Hint, table: Table, count: int, sides: np.ndarray) -> None:
    """What was active in the last answer mostly still is."""
    size, row = table.rows.shape[1], 0
    for place in range(size + padded(count)):
        sides[place] = 0
    for old in range(len(hint[0])):
        if hint[0][old] < 0:
            break
        while row < size + count and table.labels[row] < hint[0][old]:
            row += 1
        if row < size + count and table.labels[row] == hint[0][old]:
            sides[row] = AT_UPPER if hint[1][old] > 0 else AT_LOWER


@helper
def gain_left(hint: Hint, table: Table, count: int, point: Array) -> float:
    """About how much the cost can still fall, once the rows are written about the last answer.

    That `point` was on each active row. Each is worth its multiplier for the room that it now has.
    """
    size, row, gain = table.rows.shape[1], 0, 0.0
    for old in range(len(hint[0])):
        if hint[0][old] < 0:
            break
        if hint[0][old] >= size:
            while row < count and table.labels[size + row] < hint[0][old]:
                row += 1
            if row == count or table.labels[size + row] != hint[0][old]:
                return np.inf
            room = -table.lower[size + row]
            for v in range(point.size):
                room += table.rows[row, v] * point.flat[v]
            gain += abs(hint[1][old] * room)
    return gain
