"""The quadratic programme that a QP solver is handed."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ccmpc_gym.checks import Array
from ccmpc_gym.planning.rows import padded

UNBOUNDED = 1e30


class Subproblem:
    """Minimise `x'Hx / 2 + f'x` with `lower <= [x; rows @ x] <= upper`, in reused buffers.

    The variables are the flattened inputs, then any slacks. Only the first `count` rows are in
    use, and no row has an upper bound. Up to `padded(count)`, the others are zero and always hold.
    A label identifies a variable or a row from one linearisation to the next.
    """

    def __init__(self, hessian: Array, scale: float, capacity: int, constant: bool) -> None:
        capacity = padded(capacity + 1)
        self.hessian, self.scale, self.constant_cost = hessian, scale, constant
        self.size, self.count = len(hessian), 0
        self.relaxed = False  # with a slack on its rows, it always has a solution
        self.gradient = np.zeros(self.size)
        self.rows = np.zeros((capacity, self.size))
        self.lower = np.append(np.zeros(self.size), np.full(capacity, -1.0))
        self.upper = np.full(self.size + capacity, UNBOUNDED)
        self.labels = np.arange(self.size + capacity)
        self.hint: Any = None  # the solver's own, from its last solution; None for a cold start
        self.seen = np.zeros(capacity, dtype=bool)
        self.arrays = (self.rows, self.lower, self.upper, self.labels, self.seen)
        self._workspaces: dict[int, Any] = {}  # the solver's own, by padded row count

    def clear_rows(self) -> None:
        self.rows[: padded(0)] = 0.0
        self.lower[self.size : self.size + padded(0)] = -1.0

    def workspace(self, build: Callable[["Subproblem", int], Any], capacity: int) -> Any:
        """The solver's workspace for `capacity` rows, from `count` to `padded(count)`."""
        if capacity not in self._workspaces:
            self._workspaces[capacity] = build(self, capacity)
        return self._workspaces[capacity]


# Returns the minimiser, or None if there is none. Raises if the solver gives up.
QPSolver = Callable[[Subproblem], Array | None]
