"""`Barrier`, and the constraint that one filter makes of it."""

import copy
from typing import Any

import casadi
import numpy as np

from ccmpc_gym.checks import Array
from ccmpc_gym.constraints.barrier import loops
from ccmpc_gym.constraints.interface import INDEX, Condition, Constraint, Nearest, Priority, Rows
from ccmpc_gym.constraints.layout import PlanLayout
from ccmpc_gym.fixed import fix
from ccmpc_gym.robots.intervals import NOT_A_FORMULA, Tape, enclose, record
from ccmpc_gym.robots.motion import Motion
from ccmpc_gym.robots.symbolic import check_symbols

MAX_ROWS = 200
MAX_OPERATIONS = 100_000
_TRUTH_VALUES = (
    casadi.OP_LT, casadi.OP_LE, casadi.OP_EQ, casadi.OP_NE, casadi.OP_AND, casadi.OP_OR,
    casadi.OP_NOT,
)  # fmt: skip


class Barrier(Condition):
    """Your own condition `h(x) >= 0`, kept at every instant; see docs/walls-and-barriers.md.

    Args:
        x: the robot's whole state, a column of CasADi symbols.
        h: an expression in `x`, or a vector or list of them, all of which must hold.

    >>> x = casadi.SX.sym("x", 4)
    >>> Barrier(x, [4 - casadi.sumsqr(x[:2]), 1 - x[2]]).function([1, 1, 0, 0]).elements()
    [2.0, 1.0]
    """

    function: Any  # the rows of h, as a CasADi function of the state
    operations: np.ndarray
    constants: Array

    def __init__(self, x: Any, h: Any) -> None:
        function = _function(x, h)
        state = casadi.SX.sym("x", x.numel())
        rows = function(state)
        if not 1 <= rows.numel() <= MAX_ROWS or function.n_instructions() > MAX_OPERATIONS:
            raise ValueError(
                f"h must have 1 to {MAX_ROWS} rows and at most {MAX_OPERATIONS:,} operations, got "
                f"{rows.numel()} and {function.n_instructions():,}; for geometry, use Walls"
            )
        if any(row.op() in _TRUTH_VALUES for row in casadi.vertsplit(rows)):
            raise ValueError("h is a comparison, which is never negative; for a >= b, give a - b")
        if not casadi.depends_on(rows, state):
            raise ValueError("h does not depend on x")
        operations, constants = record(function)
        fix(self, ("x", "h"), function=function, operations=operations, constants=constants)
        both = casadi.densify(casadi.horzcat(casadi.jacobian(rows, state), rows).T)
        self._with_gradient = record(casadi.Function("slope", [state], [casadi.vec(both)]))

    def __deepcopy__(self, memo: dict[int, Any]) -> "Barrier":
        return self  # never changed

    def bind(self, layout: PlanLayout) -> Constraint:
        if self.function.numel_in(0) != layout.dynamics.state_dim:
            raise ValueError(
                f"a Barrier's x must be the robot's whole state, of {layout.dynamics.state_dim} "
                f"entries; got {self.function.numel_in(0)}"
            )
        tape = self.operations.copy(), self.constants.copy()
        return _BarrierConstraint(layout, self.function, (tape, self._with_gradient))


def _function(x: Any, h: Any) -> Any:
    check_symbols("x", x)
    try:
        rows = casadi.veccat(*(type(x)(one) for one in (h if isinstance(h, list | tuple) else [h])))
        function = casadi.Function("h", [x], [casadi.densify(rows)])
    except (RuntimeError, NotImplementedError, TypeError) as error:
        raise ValueError("h must be a CasADi expression in x alone, or a list of them") from error
    try:
        return function.expand("h", {"cse": True})  # so a comparison narrows each use of a term
    except RuntimeError as error:
        raise ValueError(f"h {NOT_A_FORMULA}") from error


class _BarrierConstraint(Constraint):
    """Each row of h has a slack of its own, so that breaking one does not free the others."""

    priority, on_spheres, cause = Priority.SOLID, False, "barrier"

    def __init__(self, layout: PlanLayout, function: Any, tapes: tuple[Tape, Tape]) -> None:
        dynamics, size, count = layout.dynamics, layout.dynamics.state_dim, function.numel_out(0)
        registers = np.zeros((max(len(steps) for steps, _ in tapes), 2))
        self._function = *tapes, registers, np.zeros((2, size)), np.zeros((2, count * (size + 1)))
        self._chosen, self._lines = np.zeros(count, dtype=bool), np.zeros((loops.LINES, size + 1))

        # A row that reads more than the position may forbid stopping, as a least speed does.
        reads = casadi.DM.ones(function.jac_sparsity(0, 0)).full()
        on_position = ~np.delete(reads, dynamics.position_indices, axis=1).any(axis=1)
        self.slack_count, self.needs_stop = count, bool(layout.stop and on_position.any())
        self._stages = layout.horizon + (on_position & self.needs_stop)
        self._backoff = loops.BACKOFF * layout.length
        self._broken: bool | None = None  # only the rows that do not hold at the start, or that do
        self._paths = 2 if any(stage.curved.any() for stage in layout.stages) else 1

        self._shape = count, self._stages.max(), loops.ROWS_PER_STAGE
        rows, stages, _ = np.indices(self._shape).reshape(3, 1, -1)
        self._slacks, self._at = (
            rows,
            (2 * size * stages[..., None] + range(3 * size)).astype(INDEX),
        )

    def check(self, robots: np.ndarray, motion: Motion, candidates: np.ndarray) -> np.ndarray:
        safe, plans = candidates.copy(), np.stack(motion, axis=1)
        for plan in np.flatnonzero(candidates):
            robot = plans[plan], self._stages_from(motion.knots[plan, 0]), self._paths
            safe[plan] = loops.check(robot, self._function, self._chosen)
        return safe

    def linearise(self, robots: np.ndarray, motion: Motion) -> Rows:
        bounds = np.full((len(robots), *self._shape), -np.inf)
        slopes = np.zeros((*bounds.shape, 3, motion.knots.shape[2]))
        for plan, both in enumerate(np.stack(motion, axis=1)):
            robot = both, self._stages_from(both[0, 0]), self._paths
            given = self._chosen, self._lines, self._backoff
            loops.linearise(robot, self._function, *given, slopes[plan], bounds[plan])
        _, count, terms = self._at.shape
        slopes, bounds = slopes.reshape(-1, count, terms), bounds.reshape(-1, count)
        return Rows(np.array([count]), self._at, slopes, bounds, self._slacks)

    def starts_inside(self, robots: np.ndarray, motion: Motion) -> np.ndarray:
        return np.array([self._broken_at(state).any() for state in motion.knots[:, 0]])

    def split_for_escape(self, robots: np.ndarray, motion: Motion) -> list[Constraint]:
        holding, broken = copy.copy(self), copy.copy(self)
        vars(holding).update(_broken=False)
        vars(broken).update(_broken=True, priority=Priority.FIRM)
        return [holding, broken]

    def nearest(self, steps: np.ndarray, states: Array, centres: Array) -> list[Nearest]:
        least = np.empty((len(states) - 1, len(self._stages)))
        loops.least_on_lines(self._function, states, self._chosen, least)
        return [Nearest(least.min(axis=1), least.argmin(axis=1), centres[1:, 0], least.shape[1])]

    def _broken_at(self, state: Array) -> np.ndarray:
        tape, _, registers, _, bounds = self._function
        enclose(tape, np.array([state, state]), registers, bounds)
        return ~(bounds[0, : len(self._stages)] >= 0)

    def _stages_from(self, state: Array) -> np.ndarray:
        """How many (H,) each row holds for; -1 for one that is left out."""
        if self._broken is None:
            return self._stages
        return np.where(self._broken_at(state) == self._broken, self._stages, -1)
