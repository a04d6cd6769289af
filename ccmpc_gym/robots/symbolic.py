"""The `Stage` and the `Predictor` of a robot that is written in CasADi."""

import math
import threading
from collections.abc import Callable
from functools import lru_cache, reduce
from itertools import groupby, pairwise
from typing import Any

import casadi
import numpy as np

from ccmpc_gym.checks import Array, Mask
from ccmpc_gym.compiled import compiled
from ccmpc_gym.robots.motion import (
    PADDING_FACTOR,
    PROBE_UNIT,
    PROBES,
    Motion,
    Sensitivity,
    chain_jacobians,
    control_points,
    states_at_probes,
)

Rate = Callable[[Any, Any], Any]  # dx/dt, from the state and the input

_KINK_OFFSET = 1e-7  # how far from a kink its derivative is taken
# A plan of at most this many operations is expanded into scalar ones. That takes longer to build,
# and saves a quarter of each run.
_MOST_EXPANDED = 20_000
_step_lock = threading.Lock()  # threads share a robot, and so the buffer of its step


def check_symbols(name: str, value: Any) -> None:
    """Raise `ValueError` unless `value`, the argument `name`, is a column of CasADi symbols."""
    is_symbolic = isinstance(value, casadi.SX | casadi.MX)
    if not (is_symbolic and value.is_valid_input() and value.is_column()):
        raise ValueError(
            f"{name} must be a column of CasADi symbols, such as casadi.SX.sym('{name}', 4)"
        )


class SymbolicStage:
    """Implements `Stage` by CasADi functions of the stage's first state and its input.

    Args:
        state: (n,) the symbols of the first state.
        control: (m,) the symbols of the input.
        control_point: (n,) the control point, as an expression in those.
        end: (n,) the state at the end, likewise.
        padding: (2 n,) the padding of the control point and then of the end, likewise.
        curved: whether the states may leave the straight line from the start to the end.
        steps: how many steps it lasts.
        slopes: (2 n, n + m) stand-ins for the knots' derivatives, in which `state` is that of the
            middle step. By default the derivatives are exact.

    Attributes:
        enclosed: the function that gives the end (n,), both knots (2 n,) and their padding (2 n,).
        jacobian: the function that gives the knots' derivatives (n + m, 2 n).
    """

    def __init__(
        self,
        state: Any,
        control: Any,
        control_point: Any,
        end: Any,
        padding: Any,
        curved: bool,
        steps: int = 1,
        slopes: Any = None,
    ) -> None:
        def function(*results: Any) -> Any:
            dense = [casadi.densify(result) for result in results]
            return casadi.Function("step", [state, control], dense, {"cse": True})

        state_dim = state.numel()
        knots = casadi.vertcat(control_point, end)
        arguments = casadi.vertcat(state, control)
        pattern = casadi.DM.ones(casadi.jacobian_sparsity(knots, arguments))
        self.steps = steps
        self.curved = np.full(state_dim, curved)
        self.dependencies = pattern.full().reshape(2, state_dim, -1) != 0
        self.following = function(end)
        self.control_point = function(control_point)
        self.enclosed = function(end, knots, padding)
        # It is transposed, because CasADi stores by column and NumPy by row.
        self.jacobian = function(
            (casadi.jacobian(knots, arguments) if slopes is None else slopes).T
        )

    def evaluate(self, state: Array, control: Array) -> Array:
        """Return the end state (n,) as numbers, for the first `state` (n,) and the input (m,)."""
        with _step_lock:
            return _buffered_step(self)(state[None], control[None])[0]


def single_step(
    rate: Rate, state_dim: int, input_dim: int, dt: float, integrator: str
) -> SymbolicStage:
    """Return the stage that lasts one step.

    Args:
        rate: the CasADi function for dx/dt, or for the next state if the integrator is "discrete".
        state_dim: n.
        input_dim: m.
        dt: the seconds that a step takes.
        integrator: "rk4", "euler" or "discrete". Under the last two, the robot moves in a straight
            line from one state to the next.
    """
    state = casadi.SX.sym("x", state_dim)
    control = casadi.SX.sym("u", input_dim)
    if integrator == "rk4":
        control_point, end = _runge_kutta(rate, state, control, dt)
        padding = _runge_kutta_padding(rate, state, control, dt, control_point, end)
        return SymbolicStage(state, control, control_point, end, padding, curved=True)
    value = rate(state, control)
    end = value if integrator == "discrete" else state + dt * value
    midpoint = (state + end) / 2
    no_padding = casadi.SX(2 * state_dim, 1)
    return SymbolicStage(state, control, midpoint, end, no_padding, curved=False)


def held_stage(step: SymbolicStage, steps: int) -> SymbolicStage:
    """Return the stage that repeats `step` so many times under one input.

    It ends exactly where the single steps do, so only its control point needs padding.
    """
    state, control = step.following.sx_in()
    knots = [state]
    for _ in range(steps):
        start = knots[-1]
        knots.append(step.control_point(start, control))
        knots.append(step.following(start, control))
    end = knots[-1]
    candidates = control_points(state, states_at_probes(knots), end)
    control_point = candidates[len(candidates) // 2]  # that of the middle probe
    control_padding = PADDING_FACTOR * _largest_deviation(candidates, control_point)
    padding = casadi.vertcat(control_padding, casadi.SX(state.numel(), 1))
    slopes = _held_slopes(step, steps)
    return SymbolicStage(
        state, control, control_point, end, padding, curved=True, steps=steps, slopes=slopes
    )


def _held_slopes(step: SymbolicStage, steps: int) -> Any:
    """Return the knots' derivatives (2 n, n + m), as if all `steps` had those of the middle one.

    That takes a matrix power in place of a pass through each step. Derivatives only guide a search.
    """
    state, control = step.following.sx_in()
    arguments = casadi.vertcat(state, control)
    start, control_point, end = (
        casadi.jacobian(casadi.vertcat(knot, control), arguments)
        for knot in (state, step.control_point(state, control), step.following(state, control))
    )
    half = casadi.mpower(end, steps // 2)
    middle = half
    whole = half @ half
    if steps % 2:
        middle = (start + 2 * control_point + end) / 4 @ half
        whole = end @ whole
    states = slice(state.numel())
    return casadi.vertcat((2 * middle - (start + whole) / 2)[states, :], whole[states, :])


def _largest_deviation(candidates: list[Any], control_point: Any) -> Any:
    return reduce(casadi.fmax, (casadi.fabs(point - control_point) for point in candidates))


def _runge_kutta(rate: Rate, state: Any, control: Any, dt: float) -> tuple[Any, Any]:
    """Return the control point, by the method's own interpolation, and the next state."""
    k1 = rate(state, control)
    k2 = rate(state + dt / 2 * k1, control)
    k3 = rate(state + dt / 2 * k2, control)
    k4 = rate(state + dt * k3, control)
    control_point = state + dt / 6 * (2 * k1 + k2 + k3 - k4)
    end = state + dt / 6 * (k1 + 2 * k2 + 2 * k3 + k4)
    return control_point, end


def _runge_kutta_padding(
    rate: Rate, state: Any, control: Any, dt: float, control_point: Any, end: Any
) -> Any:
    """Return how far (2 n,) both knots must be free to move, to follow a finer integration."""
    fine = [state]  # the start, the state at each probe, and the end
    for before, after in pairwise((0, *PROBES, PROBE_UNIT)):
        _, reached = _runge_kutta(rate, fine[-1], control, dt * (after - before) / PROBE_UNIT)
        fine.append(reached)
    candidates = control_points(state, fine[1:-1], fine[-1])
    control_error = _largest_deviation(candidates, control_point)
    end_error = casadi.fabs(fine[-1] - end)
    return PADDING_FACTOR * casadi.vertcat(control_error, end_error)


class _Buffered:
    """Calls a CasADi function of states and inputs, without the slow conversions to and from `DM`.

    Args:
        function: the function, which has one dense result.
        shape: the shape in which to read that result.
    """

    def __init__(self, function: Any, shape: tuple[int, ...]) -> None:
        self._function = function  # the buffer does not keep it alive
        self._buffer, self._evaluate = function.buffer()
        self._states = np.zeros(function.size_in(0)[::-1])
        self._inputs = np.zeros(function.size_in(1)[::-1])
        self._result = np.zeros(shape)
        self._buffer.set_arg(0, self._states.data)
        self._buffer.set_arg(1, self._inputs.data)
        self._buffer.set_res(0, self._result.data)

    def __call__(self, states: Array, inputs: Array) -> Array:
        """Return the result for each member of a batch."""
        results = np.empty((len(states), *self._result.shape))
        for index in range(len(states)):
            self._states[:] = states[index]
            self._inputs[:] = inputs[index]
            self._evaluate()
            results[index] = self._result
        return results


@lru_cache(maxsize=16)
def _buffered_step(stage: SymbolicStage) -> _Buffered:
    return _Buffered(stage.following, stage.curved.shape)


def _plan_functions(stages: list[SymbolicStage], state_dim: int, input_dim: int) -> tuple[Any, Any]:
    """Return two CasADi functions for whole plans.

    The first gives the knots and their padding, from the first state and the inputs. The second
    gives every stage's Jacobian, from the inputs and the state at each stage's middle step.
    """
    state = casadi.MX.sym("x", state_dim)
    inputs = casadi.MX.sym("u", input_dim, len(stages))
    starts = casadi.MX.sym("starts", state_dim, len(stages))
    knots = [state]
    padding = [casadi.DM.zeros(state_dim)]
    jacobians = []
    reached = state
    first = 0
    for stage, repeats in groupby(stages):  # a run of equal stages becomes one loop
        count = len(list(repeats))
        run = slice(first, first + count)
        ends, run_knots, run_padding = stage.enclosed.mapaccum(count)(reached, inputs[:, run])
        knots.append(run_knots)
        padding.append(run_padding)
        jacobians.append(stage.jacobian.map(count)(starts[:, run], inputs[:, run]))
        reached = ends[:, -1]
        first += count
    roll = casadi.Function("roll", [state, inputs], [casadi.veccat(*knots, *padding)])
    differentiate = casadi.Function("differentiate", [starts, inputs], [casadi.veccat(*jacobians)])
    if sum(stage.enclosed.n_instructions() for stage in stages) > _MOST_EXPANDED:
        return roll, differentiate
    return roll.expand(), differentiate.expand()


class SymbolicPredictor:
    """Implements `Predictor` for a robot that is written in CasADi.

    Args:
        stages: the N stages of its plans.
        input_range: (m,) the width of each input's bounds.
    """

    def __init__(self, stages: list[SymbolicStage], input_range: Array) -> None:
        self._stages = stages
        self._input_range = input_range
        state_dim = len(stages[0].curved)
        input_dim = len(input_range)
        horizon = len(stages)
        # (N, 3) the weights of a stage's knots in the state from which its middle step starts.
        shares = np.array([(stage.steps - 1) / (2 * stage.steps) for stage in stages])
        self._weights = np.column_stack([(1 - shares) ** 2, 2 * shares * (1 - shares), shares**2])
        roll, differentiate = _plan_functions(stages, state_dim, input_dim)
        self._roll = _Buffered(roll, (2, 2 * horizon + 1, state_dim))
        self._jacobians = _Buffered(differentiate, (horizon, 2, state_dim, state_dim + input_dim))

    def __reduce__(self) -> tuple[Any, ...]:
        return SymbolicPredictor, (self._stages, self._input_range)  # a copy gets its own buffers

    def predict(self, states: Array, inputs: Array) -> tuple[Motion, Mask]:
        rolled = self._roll(states, inputs)
        finite = np.empty(len(states), bool)
        _mark_finite(rolled, finite)
        knots = np.ascontiguousarray(rolled[:, 0])
        padding = np.ascontiguousarray(rolled[:, 1])
        return Motion(knots, padding), finite

    def sensitivity(self, motion: Motion, inputs: Array) -> Sensitivity:
        starts = _weighted(motion.knots, self._weights)
        jacobians = self._jacobians(starts, inputs)
        if np.count_nonzero(np.isfinite(jacobians)) < jacobians.size:
            # A norm or a root has no derivative at zero, but it has one just beside.
            nearby_inputs = inputs + _KINK_OFFSET * self._input_range
            nearby = self._jacobians(starts + _KINK_OFFSET, nearby_inputs)
            jacobians = np.where(np.isfinite(jacobians), jacobians, nearby)
            jacobians[~np.isfinite(jacobians)] = 0.0
        return chain_jacobians(jacobians, self._input_range)


@compiled
def _weighted(knots: Array, weights: Array) -> Array:
    """Return a point (B, N, n) of each stage, from the `weights` (N, 3) of its `knots`."""
    points = np.zeros((len(knots), len(weights), knots.shape[2]))
    for plan, stage, index in np.ndindex(points.shape):
        for knot in range(3):
            if weights[stage, knot]:  # a later knot may not be finite
                value = knots[plan, 2 * stage + knot, index]
                points[plan, stage, index] += weights[stage, knot] * value
    return points


@compiled
def _mark_finite(batch: Array, finite: Mask) -> None:
    for index in range(len(batch)):
        finite[index] = True
        for value in batch[index].flat:
            finite[index] &= math.isfinite(value)
