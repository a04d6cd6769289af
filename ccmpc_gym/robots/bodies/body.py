"""`Body`: spheres whose centres the user writes in CasADi."""

from typing import Any

import casadi
import numpy as np
from numpy.typing import ArrayLike

from ccmpc_gym import checks
from ccmpc_gym.checks import Array
from ccmpc_gym.compiled import compiled
from ccmpc_gym.fixed import FixedSettings, fix
from ccmpc_gym.robots.bodies.sweep import MAX_SPHERES, SweptSpheres
from ccmpc_gym.robots.intervals import Tape, enclose, record
from ccmpc_gym.robots.motion import Motion
from ccmpc_gym.robots.symbolic import check_symbols

MAX_OPERATIONS = 20_000
_AT_ONCE = 32  # states for each call to CasADi
_NOT_SMOOTH = (
    "FABS FMIN FMAX SIGN COPYSIGN FLOOR CEIL FMOD REMAINDER LT LE EQ NE AND OR NOT IF_ELSE_ZERO"
)


class Body(FixedSettings, SweptSpheres):
    """A robot's shape as spheres that move with its state, for `body=`; see docs/bodies.md.

    Args:
        x: the robot's whole state, a column of CasADi symbols.
        centres: a list with the 2 or 3 coordinates of each sphere, as smooth expressions in `x`.
        radii: in metres: one number, or one for each sphere.

    >>> x = casadi.SX.sym("x", 3)
    >>> nose = x[:2] + casadi.vertcat(casadi.cos(x[2]), casadi.sin(x[2]))
    >>> Body(x, [x[:2], nose], radii=0.6).centres_at([1, 2, 0]).tolist()
    [[1.0, 2.0], [2.0, 2.0]]
    """

    def __init__(self, x: Any, centres: Any, radii: ArrayLike) -> None:
        function, state = _function(x, centres, radii), casadi.SX.sym("x", x.numel())
        (dim, count), flat = function.size_out(0), casadi.vec(function(state))
        slopes = casadi.jacobian(flat, state)
        reads = casadi.DM.ones(slopes.sparsity()).full().reshape(count, dim, -1) != 0
        if not reads.any():
            raise ValueError("the centres do not depend on x")
        fix(
            self, ("x", "centres"), radii=checks.spread("radii", radii, (count,), 0), dim=dim,
            reads=reads, affine=not casadi.depends_on(slopes, state),
        )  # fmt: skip
        self._centres, self._slopes = (
            _dense([state], one).map(_AT_ONCE) for one in (flat, casadi.vec(slopes.T))
        )
        self._places = record(_dense([state], flat), "centres")
        self._jerks_and_slopes = record(_jerks_and_slopes(state, flat, slopes), "centres")

    def __deepcopy__(self, memo: dict[int, Any]) -> "Body":
        return self  # never changed

    def centres_at(self, states: ArrayLike) -> Array:
        """The centres (..., S, d) at `states` (..., n)."""
        return _evaluated(self._centres, self._checked(states), self.reads.shape[:2])

    def slopes_at(self, states: Array) -> Array:
        return _evaluated(self._slopes, states, self.reads.shape)

    def envelopes(self, low: Array, high: Array) -> tuple[Array, Array]:
        box, ends = np.array([low, high]), np.empty((2, *self.reads.shape[:2]))
        enclose(self._places, box, np.zeros((len(self._places[0]), 2)), ends.reshape(2, -1))
        radii = np.linalg.norm(ends[1] - ends[0], axis=1) / 2
        return np.nan_to_num(ends.mean(axis=0)), np.nan_to_num(radii, nan=np.inf)

    def _bound(self, states: Motion) -> tuple[Array, Array]:
        (plans, knots, size), shape = states.knots.shape, self.reads.shape[:2]
        jerks, padding = np.empty((plans, knots // 2, *shape)), np.zeros((plans, knots, *shape))
        flat = (one.reshape(*one.shape[:2], -1) for one in (jerks, padding))
        _bound(self._jerks_and_slopes, np.argwhere(self.reads.reshape(-1, size)), *states, *flat)
        return jerks, padding


def _function(x: Any, centres: Any, radii: ArrayLike) -> Any:
    """Of the state, with a column for each centre."""
    check_symbols("x", x)
    try:
        function = casadi.Function("centres", [x], [_columns(type(x), centres, radii)]).expand()
    except (RuntimeError, NotImplementedError, TypeError) as error:
        raise ValueError(
            "centres must be a list of points with equally many coordinates, each a CasADi "
            "formula in x alone"
        ) from error
    dim, count = function.size_out(0)
    checks.integer("the number of spheres", count, 1, MAX_SPHERES)
    checks.integer("the number of each centre's coordinates", dim, 1, 3)
    checks.integer("the centres' operations", function.n_instructions(), 0, MAX_OPERATIONS)
    used = set(map(function.instruction_id, range(function.n_instructions())))
    for name in _NOT_SMOOTH.split():
        if getattr(casadi, f"OP_{name}") in used:
            raise ValueError(
                f"centres must be smooth, to be followed between two samples, but they use "
                f"CasADi's {name.lower()}. In place of fabs(a), write sqrt(a**2 + 1e-4)"
            )
    return function


def _columns(kind: Any, centres: Any, radii: ArrayLike) -> Any:
    if not isinstance(centres, kind):
        points = (one if isinstance(one, list | tuple | np.ndarray) else [one] for one in centres)
        return kind(casadi.horzcat(*(casadi.veccat(*map(kind, one)) for one in points)))
    rows, columns = centres.shape
    if rows == columns > 1:
        raise ValueError(
            "centres is a square matrix, so its rows or its columns could be the spheres; give a "
            "list, such as casadi.horzsplit(centres) for columns"
        )
    count = np.size(radii) if np.ndim(radii) else 1 if 1 in centres.shape else max(rows, columns)
    return centres.T if rows == count else centres


def _dense(inputs: list[Any], result: Any) -> Any:
    return casadi.Function("body", inputs, [casadi.densify(result)], {"cse": True})


def _jerks_and_slopes(state: Any, centres: Any, slopes: Any) -> Any:
    """For a state on a quadratic curve, from its value, velocity and acceleration. The slopes that
    can differ from zero follow the jerks, row by row."""
    velocity, acceleration = (casadi.SX.sym(name, state.numel()) for name in "va")
    moving, rates = casadi.vertcat(state, velocity), casadi.vertcat(velocity, acceleration)
    for _ in range(3):
        centres = casadi.jtimes(centres, moving, rates)
    result = casadi.vertcat(centres, *slopes.T.nonzeros())
    return _dense([casadi.vertcat(moving, acceleration)], result)


def _evaluated(function: Any, states: Array, shape: tuple[int, ...]) -> Array:
    """With a buffer for this call alone, as threads may share the body."""
    size = states.shape[-1]
    count = states.size // size
    given = np.zeros((-(-count // _AT_ONCE), _AT_ONCE * size))
    given.ravel()[: states.size] = states.ravel()
    results, (buffer, evaluate) = np.empty((len(given), _AT_ONCE, *shape)), function.buffer()
    for some, theirs in zip(given, results, strict=True):
        buffer.set_arg(0, some.data)
        buffer.set_res(0, theirs.data)
        evaluate()
    return results.reshape(-1, *shape)[:count].reshape(*states.shape[:-1], *shape)


@compiled
def _bound(
    tape: Tape, reads: np.ndarray, knots: Array, padding: Array, jerks: Array, moved: Array
) -> None:
    """`reads` lists the entry and the state of each slope that the tape gives."""
    size, entries = knots.shape[2], jerks.shape[2]
    box, registers = np.empty((2, 3 * size)), np.zeros((len(tape[0]), 2))
    ends, moves = np.empty((2, entries + len(reads))), np.empty(entries)
    for plan, stage in np.ndindex(len(knots), jerks.shape[1]):
        for k in range(size):
            first, last = knots[plan, 2 * stage, k], knots[plan, 2 * stage + 2, k]
            control = knots[plan, 2 * stage + 1, k]
            play = padding[plan, 2 * stage : 2 * stage + 3, k].max()
            box[0, k], box[1, k] = (
                min(first, control, last) - play,
                max(first, control, last) + play,
            )
            early, late = 2 * (control - first), 2 * (last - control)
            box[0, size + k], box[1, size + k] = min(early, late), max(early, late)
            box[0, 2 * size + k] = box[1, 2 * size + k] = late - early
        enclose(tape, box, registers, ends)
        for entry in range(entries):
            jerks[plan, stage, entry] = max(-ends[0, entry], ends[1, entry])
        for knot in range(2 * stage, 2 * stage + 3):
            moves[:] = 0.0
            for slope in range(len(reads)):
                play = padding[plan, knot, reads[slope, 1]]
                if play > 0:
                    steepest = max(-ends[0, entries + slope], ends[1, entries + slope])
                    moves[reads[slope, 0]] += steepest * play
            for entry in range(entries):
                moved[plan, knot, entry] = np.maximum(moved[plan, knot, entry], moves[entry])
