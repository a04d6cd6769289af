"""`Body`: spheres whose centres the user writes in CasADi."""

import math
from typing import Any

import casadi
import numpy as np
from numpy.typing import ArrayLike

from ccmpc_gym import checks
from ccmpc_gym.checks import Array, Integers
from ccmpc_gym.compiled import compiled
from ccmpc_gym.fixed import FixedSettings, fix
from ccmpc_gym.robots.bodies.sweep import MAX_SPHERES, SweptSpheres
from ccmpc_gym.robots.intervals import Tape, enclose, record
from ccmpc_gym.robots.motion import Motion
from ccmpc_gym.robots.symbolic import check_symbols

MAX_OPERATIONS = 20_000
_CHUNK = 33  # the states that each call to CasADi evaluates: a usual plan's knots, with its stop
_NOT_SMOOTH = (
    "FABS FMIN FMAX SIGN COPYSIGN FLOOR CEIL FMOD REMAINDER LT LE EQ NE AND OR NOT IF_ELSE_ZERO"
)

# Indices into the first axis of an array of intervals.
_LOW = 0
_HIGH = 1


class Body(FixedSettings, SweptSpheres):
    """Describes a robot's shape as spheres that move with its state. A robot takes it as `body=`.

    Args:
        x: the robot's whole state, as a column of CasADi symbols.
        centres: a list with the 2 or 3 coordinates of each sphere's centre, in metres, as smooth
            expressions in `x`.
        radii: one number, or one for each sphere, in metres.

    Example:
        >>> x = casadi.SX.sym("x", 3)
        >>> nose = x[:2] + casadi.vertcat(casadi.cos(x[2]), casadi.sin(x[2]))
        >>> Body(x, [x[:2], nose], radii=0.6).centres_at([1, 2, 0]).tolist()
        [[1.0, 2.0], [2.0, 2.0]]
    """

    def __init__(self, x: Any, centres: Any, radii: ArrayLike) -> None:
        function = _checked_function(x, centres, radii)
        dim, count = function.size_out(0)
        state = casadi.SX.sym("x", x.numel())
        coordinates = casadi.vec(function(state))  # (S d,)
        jacobian = casadi.jacobian(coordinates, state)
        reads = casadi.DM.ones(jacobian.sparsity()).full().reshape(count, dim, -1) != 0
        if not reads.any():
            raise ValueError("the centres do not depend on x")
        fix(
            self,
            ("x", "centres"),
            radii=checks.broadcast("radii", radii, (count,), 0),
            dim=dim,
            reads=reads,
            affine=not casadi.depends_on(jacobian, state),
        )
        of_centres = _dense_function(state, coordinates)
        self._centres = of_centres.map(_CHUNK)
        self._slopes = _dense_function(state, casadi.vec(jacobian.T)).map(_CHUNK)
        self._centres_tape = record(of_centres, "centres")
        self._jerks_tape = record(_jerks_and_slopes(state, coordinates, jacobian), "centres")

    def __deepcopy__(self, memo: dict[int, Any]) -> "Body":
        return self  # it never changes

    def centres_at(self, states: ArrayLike) -> Array:
        """Return the centres (..., S, d) of the spheres at `states` (..., n), in metres."""
        return _evaluate(self._centres, self._checked(states), self.reads.shape[:2])

    def slopes_at(self, states: Array) -> Array:
        return _evaluate(self._slopes, states, self.reads.shape)

    def envelopes(self, low: Array, high: Array) -> tuple[Array, Array]:
        instructions, _ = self._centres_tape
        registers = np.zeros((len(instructions), 2))
        boxes = np.empty((2, *self.reads.shape[:2]))
        enclose(self._centres_tape, np.array([low, high]), registers, boxes.reshape(2, -1))
        radii = np.linalg.norm(boxes[_HIGH] - boxes[_LOW], axis=1) / 2
        return np.nan_to_num(boxes.mean(axis=0)), np.nan_to_num(radii, nan=np.inf)

    def _jerks_and_padding(self, states: Motion) -> tuple[Array, Array]:
        plans, knots, state_dim = states.knots.shape
        spheres, dim, _ = self.reads.shape
        stages = knots // 2
        jerks = np.empty((plans, stages, spheres * dim))
        padding = np.zeros((plans, knots, spheres * dim))
        nonzeros = np.argwhere(self.reads.reshape(-1, state_dim))
        _enclose_stages(self._jerks_tape, nonzeros, states.knots, states.padding, jerks, padding)
        return (
            jerks.reshape(plans, stages, spheres, dim),
            padding.reshape(plans, knots, spheres, dim),
        )


def _checked_function(x: Any, centres: Any, radii: ArrayLike) -> Any:
    """Return a CasADi function of the state, whose result (d, S) has a column for each centre."""
    check_symbols("x", x)
    try:
        function = casadi.Function("centres", [x], [_as_columns(type(x), centres, radii)]).expand()
    except (RuntimeError, NotImplementedError, TypeError) as error:
        raise ValueError(
            "centres must be a list of points with equally many coordinates, each a CasADi "
            "formula in x alone"
        ) from error
    dim, count = function.size_out(0)
    checks.integer("the number of spheres", count, 1, MAX_SPHERES)
    checks.integer("the number of each centre's coordinates", dim, 1, 3)
    checks.integer("the centres' operations", function.n_instructions(), 0, MAX_OPERATIONS)
    operations = set(map(function.instruction_id, range(function.n_instructions())))
    for name in _NOT_SMOOTH.split():
        if getattr(casadi, f"OP_{name}") in operations:
            raise ValueError(
                f"centres must be smooth, to be followed between two samples, but they use "
                f"CasADi's {name.lower()}. In place of fabs(a), write sqrt(a**2 + 1e-4)"
            )
    return function


def _as_columns(symbol_type: Any, centres: Any, radii: ArrayLike) -> Any:
    """Return a matrix (d, S), from a list of points or from a matrix that is either way round."""
    if not isinstance(centres, symbol_type):
        points = []
        for centre in centres:
            parts = centre if isinstance(centre, list | tuple | np.ndarray) else [centre]
            points.append(casadi.veccat(*map(symbol_type, parts)))
        return symbol_type(casadi.horzcat(*points))

    rows, columns = centres.shape
    if rows == columns > 1:
        raise ValueError(
            "centres is a square matrix, so its rows or its columns could be the spheres; give a "
            "list, such as casadi.horzsplit(centres) for columns"
        )
    if np.ndim(radii):
        count = np.size(radii)
    elif 1 in centres.shape:
        count = 1
    else:
        count = max(rows, columns)
    return centres.T if rows == count else centres


def _dense_function(argument: Any, result: Any) -> Any:
    return casadi.Function("body", [argument], [casadi.densify(result)], {"cse": True})


def _jerks_and_slopes(state: Any, coordinates: Any, jacobian: Any) -> Any:
    """Return a function for a state that moves along a quadratic curve.

    It takes the state, its velocity and its acceleration (3 n,). It gives the jerks of the
    `coordinates`, and then the structural nonzeros of their `jacobian`, row by row.
    """
    velocity = casadi.SX.sym("v", state.numel())
    acceleration = casadi.SX.sym("a", state.numel())
    variables = casadi.vertcat(state, velocity)
    rates = casadi.vertcat(velocity, acceleration)
    derivative = coordinates
    for _ in range(3):
        derivative = casadi.jtimes(derivative, variables, rates)
    result = casadi.vertcat(derivative, *jacobian.T.nonzeros())
    return _dense_function(casadi.vertcat(variables, acceleration), result)


def _evaluate(function: Any, states: Array, shape: tuple[int, ...]) -> Array:
    """Return the results (..., *shape) at `states` (..., n) of a function mapped over a chunk."""
    state_dim = states.shape[-1]
    count = states.size // state_dim
    chunks = np.zeros((math.ceil(count / _CHUNK), _CHUNK * state_dim))
    chunks.ravel()[: states.size] = states.ravel()
    results = np.empty((len(chunks), _CHUNK, *shape))
    buffer, evaluate = function.buffer()  # for this call alone, as threads may share the body
    for chunk, result in zip(chunks, results, strict=True):
        buffer.set_arg(0, chunk.data)
        buffer.set_res(0, result.data)
        evaluate()
    return results.reshape(-1, *shape)[:count].reshape(*states.shape[:-1], *shape)


@compiled
def _enclose_stages(
    tape: Tape,
    nonzeros: Integers,
    knots: Array,
    state_padding: Array,
    jerks: Array,
    padding: Array,
) -> None:
    """Bound the jerk and the padding of the centres' coordinates, by interval arithmetic.

    Args:
        tape: that of `_jerks_and_slopes`.
        nonzeros: (Z, 2) the coordinate and the state of each slope that the tape gives.
        knots: (B, 2 N + 1, n) those of the states.
        state_padding: (B, 2 N + 1, n) that of those knots.
        jerks: (B, N, S d) gets the bounds on the jerk.
        padding: (B, 2 N + 1, S d) starts as zeros, and gets what the states' padding amounts to.
    """
    state_dim = knots.shape[2]
    coordinates = jerks.shape[2]
    instructions, _ = tape
    registers = np.zeros((len(instructions), 2))
    box = np.empty((2, 3 * state_dim))
    bounds = np.empty((2, coordinates + len(nonzeros)))
    shifts = np.empty(coordinates)
    for plan, stage in np.ndindex(len(knots), jerks.shape[1]):
        # The box holds the state, its velocity and its acceleration over the whole stage.
        for k in range(state_dim):
            start = knots[plan, 2 * stage, k]
            control = knots[plan, 2 * stage + 1, k]
            end = knots[plan, 2 * stage + 2, k]
            most_padding = state_padding[plan, 2 * stage : 2 * stage + 3, k].max()
            box[_LOW, k] = min(start, control, end) - most_padding
            box[_HIGH, k] = max(start, control, end) + most_padding
            start_velocity = 2 * (control - start)
            end_velocity = 2 * (end - control)
            box[_LOW, state_dim + k] = min(start_velocity, end_velocity)
            box[_HIGH, state_dim + k] = max(start_velocity, end_velocity)
            box[_LOW, 2 * state_dim + k] = end_velocity - start_velocity
            box[_HIGH, 2 * state_dim + k] = end_velocity - start_velocity
        enclose(tape, box, registers, bounds)
        for k in range(coordinates):
            jerks[plan, stage, k] = max(-bounds[_LOW, k], bounds[_HIGH, k])

        # A state's padding shifts a coordinate by at most the steepest slope times as much.
        for knot in range(2 * stage, 2 * stage + 3):
            shifts[:] = 0.0
            for nonzero in range(len(nonzeros)):
                coordinate = nonzeros[nonzero, 0]
                state = nonzeros[nonzero, 1]
                if state_padding[plan, knot, state] > 0:
                    output = coordinates + nonzero
                    steepest = max(-bounds[_LOW, output], bounds[_HIGH, output])
                    shifts[coordinate] += steepest * state_padding[plan, knot, state]
            for k in range(coordinates):  # unlike `max`, `np.maximum` keeps a NaN
                padding[plan, knot, k] = np.maximum(padding[plan, knot, k], shifts[k])
