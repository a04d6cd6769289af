"""The steps of a robot that is written in CasADi, and plans of them."""

import math
import threading
from collections.abc import Callable
from functools import lru_cache, reduce
from itertools import groupby, pairwise
from typing import Any

import casadi
import numpy as np

from ccmpc_gym.checks import Array
from ccmpc_gym.compiled import compiled
from ccmpc_gym.robots.motion import (
    PADDING_FACTOR,
    PROBE_UNIT,
    PROBES,
    Motion,
    Sensitivity,
    chained,
    control_points,
    probed_across,
)

Rate = Callable[[Any, Any], Any]

_ASIDE = 1e-7  # how far from a kink its derivative is taken
_MOST_EXPANDED = 20_000  # operations; written out they run a quarter sooner, and build slower
_one_at_a_time = threading.Lock()  # a robot is shared, and so is the buffer of its step


def check_symbols(name: str, given: Any) -> None:
    symbolic = isinstance(given, casadi.SX | casadi.MX)
    if not (symbolic and given.is_valid_input() and given.is_column()):
        raise ValueError(
            f"{name} must be a column of CasADi symbols, such as casadi.SX.sym('{name}', 4)"
        )


class SymbolicStage:
    """CasADi functions of a stage's state and input, from its control point, end and their
    padding."""

    def __init__(self, state: Any, control: Any, parts: tuple[Any, Any, Any], curved: bool) -> None:
        (middle, end, padding), states = parts, state.numel()
        self.curved = np.full(states, curved)
        knots, both = casadi.vertcat(middle, end), casadi.vertcat(state, control)
        pattern = casadi.DM.ones(casadi.jacobian_sparsity(knots, both))
        self.dependencies = pattern.full().reshape(2, states, -1) != 0

        def function(*results: Any) -> Any:
            dense = [casadi.densify(result) for result in results]
            return casadi.Function("step", [state, control], dense, {"cse": True})

        self.following, self.control_point = function(end), function(middle)
        self.enclosed = function(end, knots, padding)
        # Transposed, because CasADi stores by column and NumPy by row.
        self.jacobian = function(casadi.jacobian(knots, both).T)

    def evaluate(self, state: Array, control: Array) -> Array:
        with _one_at_a_time:
            return _buffered_step(self)(state[None], control[None])[0]


@lru_cache(maxsize=16)
def _buffered_step(stage: SymbolicStage) -> "_Buffered":
    return _Buffered(stage.following, stage.curved.shape)


def single_step(rate: Rate, states: int, inputs: int, dt: float, integrator: str) -> SymbolicStage:
    state, control = casadi.SX.sym("x", states), casadi.SX.sym("u", inputs)
    if integrator == "rk4":
        middle, end = _runge_kutta(rate, state, control, dt)
        padding = _padding(rate, state, control, dt, (middle, end))
    else:
        change = rate(state, control)
        end = change if integrator == "discrete" else state + dt * change
        middle, padding = (state + end) / 2, casadi.SX(2 * states, 1)
    return SymbolicStage(state, control, (middle, end, padding), integrator == "rk4")


def held_stage(step: SymbolicStage, steps: int) -> SymbolicStage:
    """That many steps under one input. Its end is theirs exactly."""
    state, control = step.following.sx_in()
    knots = [state]
    for _ in range(steps):
        knots += [step.control_point(knots[-1], control), step.following(knots[-1], control)]
    pulls = control_points(state, probed_across(knots), knots[-1])
    middle = pulls[len(pulls) // 2]
    padding = casadi.vertcat(PADDING_FACTOR * _furthest(pulls, middle), casadi.SX(state.numel(), 1))
    return SymbolicStage(state, control, (middle, knots[-1], padding), True)


def _furthest(pulls: list[Any], control_point: Any) -> Any:
    return reduce(casadi.fmax, (casadi.fabs(pull - control_point) for pull in pulls))


def _runge_kutta(rate: Rate, state: Any, control: Any, dt: float) -> tuple[Any, Any]:
    """The control point, by the method's own interpolation, and the next state."""
    k1 = rate(state, control)
    k2 = rate(state + dt / 2 * k1, control)
    k3 = rate(state + dt / 2 * k2, control)
    k4 = rate(state + dt * k3, control)
    return state + dt / 6 * (2 * k1 + k2 + k3 - k4), state + dt / 6 * (k1 + 2 * k2 + 2 * k3 + k4)


def _padding(rate: Rate, state: Any, control: Any, dt: float, knots: tuple[Any, Any]) -> Any:
    """How far both knots must be free to move for the curve to follow a finer integration."""
    flow = [state]
    for before, after in pairwise((0, *PROBES, PROBE_UNIT)):
        flow.append(_runge_kutta(rate, flow[-1], control, dt * (after - before) / PROBE_UNIT)[1])
    inside = _furthest(control_points(state, flow[1:-1], flow[-1]), knots[0])
    return PADDING_FACTOR * casadi.vertcat(inside, casadi.fabs(flow[-1] - knots[1]))


class _Buffered:
    """Calls a CasADi function of two arguments without the slow conversion to and from `DM`."""

    def __init__(self, function: Any, shape: tuple[int, ...]) -> None:
        self._function = function  # the buffer does not keep it alive
        self._buffer, self._evaluate = function.buffer()
        self._first, self._second = (np.zeros(function.size_in(k)[::-1]) for k in range(2))
        self._result = np.zeros(shape)
        self._buffer.set_arg(0, self._first.data)
        self._buffer.set_arg(1, self._second.data)
        self._buffer.set_res(0, self._result.data)

    def __call__(self, firsts: Array, seconds: Array) -> Array:
        """The result for each row of a batch."""
        results = np.empty((len(firsts), *self._result.shape))
        for row in range(len(firsts)):
            self._first[:], self._second[:] = firsts[row], seconds[row]
            self._evaluate()
            results[row] = self._result
        return results


def _plan_functions(stages: list[SymbolicStage], size: int, width: int) -> tuple[Any, Any]:
    """The knots and padding from the first state, and the Jacobians from every stage's start."""
    state, inputs = casadi.MX.sym("x", size), casadi.MX.sym("u", width, len(stages))
    starts = casadi.MX.sym("starts", size, len(stages))
    knots, padding, jacobians, end, first = [state], [casadi.DM.zeros(size)], [], state, 0
    for stage, run in groupby(stages):
        count = len(list(run))
        these, first = slice(first, first + count), first + count
        ends, own_knots, own_padding = stage.enclosed.mapaccum(count)(end, inputs[:, these])
        knots, padding, end = [*knots, own_knots], [*padding, own_padding], ends[:, -1]
        jacobians.append(stage.jacobian.map(count)(starts[:, these], inputs[:, these]))
    roll = casadi.Function("roll", [state, inputs], [casadi.veccat(*knots, *padding)])
    differentiate = casadi.Function("differentiate", [starts, inputs], [casadi.veccat(*jacobians)])
    if sum(stage.enclosed.n_instructions() for stage in stages) > _MOST_EXPANDED:
        return roll, differentiate
    return roll.expand(), differentiate.expand()


class SymbolicPredictor:
    def __init__(self, stages: list[SymbolicStage], input_range: Array) -> None:
        self._stages, self._input_range = stages, input_range
        size, width = len(stages[0].curved), len(input_range)
        roll, differentiate = _plan_functions(stages, size, width)
        self._roll = _Buffered(roll, (2, 2 * len(stages) + 1, size))
        self._jacobians = _Buffered(differentiate, (len(stages), 2, size, size + width))

    def __reduce__(self) -> tuple[Any, ...]:
        return SymbolicPredictor, (self._stages, self._input_range)  # a copy gets its own buffers

    def predict(self, states: Array, inputs: Array) -> tuple[Motion, np.ndarray]:
        both, finite = self._roll(states, inputs), np.empty(len(states), bool)
        _mark_finite(both, finite)
        return Motion(np.ascontiguousarray(both[:, 0]), np.ascontiguousarray(both[:, 1])), finite

    def sensitivity(self, motion: Motion, inputs: Array) -> Sensitivity:
        starts = motion.knots[:, :-1:2]
        jacobians = self._jacobians(starts, inputs)
        if np.count_nonzero(np.isfinite(jacobians)) < jacobians.size:
            # A norm or a root has no derivative at zero, but it has one just beside.
            aside = self._jacobians(starts + _ASIDE, inputs + _ASIDE * self._input_range)
            jacobians = np.where(np.isfinite(jacobians), jacobians, aside)
            jacobians[~np.isfinite(jacobians)] = 0.0
        return chained(jacobians, self._input_range)


@compiled
def _mark_finite(batch: Array, finite: np.ndarray) -> None:
    for row in range(len(batch)):
        finite[row] = True
        for value in batch[row].flat:
            finite[row] &= math.isfinite(value)
