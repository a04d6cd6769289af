"""`Barrier`, and the constraint that one filter makes of it."""

import copy
from typing import Any

import casadi
import numpy as np

from ccmpc_gym.checks import Array, Integers, Mask
from ccmpc_gym.constraints.barrier import loops
from ccmpc_gym.constraints.interface import INDEX, Condition, Constraint, Nearest, Priority, Rows
from ccmpc_gym.constraints.layout import PlanLayout
from ccmpc_gym.fixed import fix
from ccmpc_gym.robots.intervals import NOT_A_FORMULA, Tape, enclose, record
from ccmpc_gym.robots.motion import Motion
from ccmpc_gym.robots.symbolic import check_symbols

MAX_COMPONENTS = 200
MAX_OPERATIONS = 100_000
_BACKOFF = 1e-3  # of the robot's length; rows ask for this much more than the check does
_TRUTH_VALUES = (
    casadi.OP_LT,
    casadi.OP_LE,
    casadi.OP_EQ,
    casadi.OP_NE,
    casadi.OP_AND,
    casadi.OP_OR,
    casadi.OP_NOT,
)


class Barrier(Condition):
    """Holds your own condition `h(x) >= 0`, which the filter keeps at every instant.

    Args:
        x: the robot's whole state, as a column of CasADi symbols.
        h: an expression in `x`, or a vector or list of them, all of which must hold.

    Attributes:
        function: h, as a CasADi function of the state.

    Example:
        >>> x = casadi.SX.sym("x", 4)
        >>> Barrier(x, [4 - casadi.sumsqr(x[:2]), 1 - x[2]]).function([1, 1, 0, 0]).elements()
        [2.0, 1.0]
    """

    function: Any
    # The tape of h is public so that a journal records it, and so can tell two barriers apart.
    operations: Integers
    constants: Array

    def __init__(self, x: Any, h: Any) -> None:
        function = _as_function(x, h)
        state = casadi.SX.sym("x", x.numel())
        values = function(state)
        count = values.numel()
        length = function.n_instructions()
        if not 1 <= count <= MAX_COMPONENTS or length > MAX_OPERATIONS:
            raise ValueError(
                f"h must have 1 to {MAX_COMPONENTS} rows and at most {MAX_OPERATIONS:,} "
                f"operations, got {count} and {length:,}; for geometry, use Walls"
            )
        if any(value.op() in _TRUTH_VALUES for value in casadi.vertsplit(values)):
            raise ValueError("h is a comparison, which is never negative; for a >= b, give a - b")
        if not casadi.depends_on(values, state):
            raise ValueError("h does not depend on x")
        self._values = operations, constants = record(function)
        fix(self, ("x", "h"), function=function, operations=operations, constants=constants)
        table = casadi.densify(casadi.horzcat(casadi.jacobian(values, state), values).T)
        self._gradients = record(casadi.Function("slope", [state], [casadi.vec(table)]))

    def __deepcopy__(self, memo: dict[int, Any]) -> "Barrier":
        return self  # it never changes

    def bind(self, layout: PlanLayout) -> Constraint:
        size = layout.dynamics.state_dim
        if self.function.numel_in(0) != size:
            raise ValueError(
                f"a Barrier's x must be the robot's whole state, of {size} "
                f"entries; got {self.function.numel_in(0)}"
            )
        return _BarrierConstraint(layout, self.function, self._values, self._gradients)


def _as_function(x: Any, h: Any) -> Any:
    check_symbols("x", x)
    expressions = h if isinstance(h, list | tuple) else [h]
    try:
        values = casadi.veccat(*map(type(x), expressions))
        function = casadi.Function("h", [x], [casadi.densify(values)])
    except (RuntimeError, NotImplementedError, TypeError) as error:
        raise ValueError("h must be a CasADi expression in x alone, or a list of them") from error
    try:
        # With equal terms merged, a comparison narrows the interval of each use of its terms.
        return function.expand("h", {"cse": True})
    except RuntimeError as error:
        raise ValueError(f"h {NOT_A_FORMULA}") from error


class _BarrierConstraint(Constraint):
    """Keeps each component of h, with a slack of its own so that breaking one frees no other."""

    cause = "barrier"
    priority = Priority.SOLID
    on_spheres = False

    def __init__(self, layout: PlanLayout, function: Any, values: Tape, gradients: Tape) -> None:
        size = layout.dynamics.state_dim
        self.slack_count = count = function.numel_out(0)
        box = np.zeros((2, size))
        self._h = loops.Evaluator.of(values, box, count)
        self._gradient = loops.Evaluator.of(gradients, box, count * (size + 1))
        self._path_count = 2 if any(stage.curved.any() for stage in layout.stages) else 1
        self._backoff = _BACKOFF * layout.length
        # If not None, only the components that are broken at the start count, or only the others.
        self._only_broken: bool | None = None

        # A component that reads more than the position may forbid stopping, as a least speed does.
        reads = casadi.DM.ones(function.jac_sparsity(0, 0)).full()
        on_position = ~np.delete(reads, layout.dynamics.position_indices, axis=1).any(axis=1)
        self.needs_stop = bool(layout.stop and on_position.any())
        must_stop = on_position[None] & self.needs_stop
        self._stage_counts = np.where(must_stop, layout.horizon + 1, layout.horizon)

        # Each row reads all three knots of its stage.
        self._row_shape = count, self._stage_counts.max(), loops.ROWS_PER_STAGE
        self._slack_indices, stages, _ = np.indices(self._row_shape).reshape(3, 1, -1)
        self._entries = (2 * size * stages[..., None] + range(3 * size)).astype(INDEX)

    def check(self, robots: Integers, motion: Motion, candidates: Mask) -> Mask:
        safe = candidates.copy()
        stage_counts = self._stages_to_keep(motion)
        loops.check(self._h, motion.knots, motion.padding, stage_counts, self._path_count, safe)
        return safe

    def linearise(self, robots: Integers, motion: Motion) -> Rows:
        knots, padding = motion
        bounds = np.full((len(robots), *self._row_shape), -np.inf)
        slopes = np.zeros((*bounds.shape, 3, knots.shape[2]))
        stage_counts = self._stages_to_keep(motion)
        loops.linearise(
            self._h,
            self._gradient,
            knots,
            padding,
            stage_counts,
            self._path_count,
            self._backoff,
            slopes,
            bounds,
        )
        _, count, terms = self._entries.shape
        return Rows(
            counts=np.array([count]),
            entries=self._entries,
            slopes=slopes.reshape(-1, count, terms),
            bounds=bounds.reshape(-1, count),
            slack_indices=self._slack_indices,
        )

    def starts_inside(self, robots: Integers, motion: Motion) -> Mask:
        return np.any(self._broken_at_start(motion), axis=1)

    def split_for_escape(self, robots: Integers, motion: Motion) -> list[Constraint]:
        holding = copy.copy(self)
        vars(holding).update(_only_broken=False)
        broken = copy.copy(self)
        vars(broken).update(_only_broken=True, priority=Priority.FIRM)
        return [holding, broken]

    def nearest(self, steps: Integers, states: Array, centres: Array) -> list[Nearest]:
        least = np.empty((len(states) - 1, self.slack_count))
        loops.least_on_lines(self._h, states, least)
        return [Nearest(least.min(axis=1), least.argmin(axis=1), centres[1:, 0], self.slack_count)]

    def _broken_at_start(self, motion: Motion) -> Mask:
        """Return which components (B, H) are negative or undefined at the start of each plan."""
        h = self._h
        holds = []
        for state in motion.knots[:, 0]:
            h.box[:] = state
            enclose(h.tape, h.box, h.registers, h.bounds)
            holds.append(h.bounds[0] >= 0)
        return ~np.array(holds)

    def _stages_to_keep(self, motion: Motion) -> Integers:
        """Return for how many stages (B or 1, H) each component must hold."""
        if self._only_broken is None:
            return self._stage_counts
        chosen = self._broken_at_start(motion) == self._only_broken
        return np.where(chosen, self._stage_counts, loops.LEFT_OUT)
