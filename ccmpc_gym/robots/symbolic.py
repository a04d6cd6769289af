"""The steps of a robot that is written in CasADi, and plans of them."""

from collections.abc import Callable
from functools import partial, reduce
from itertools import groupby, pairwise
from typing import Any

import casadi
import numpy as np

from ccmpc_gym.checks import Array
from ccmpc_gym.hooks import Hook
from ccmpc_gym.robots.motion import (
    PROBE_UNIT,
    PROBES,
    SLOP_FACTOR,
    Motion,
    Sensitivity,
    all_finite,
    chained,
    control_points,
    probed_across,
)

Rate = Callable[[Any, Any], Any]

_ASIDE = 1e-7  # how far from a kink its derivative is taken


def check_symbols(name: str, given: Any) -> None:
    symbolic = isinstance(given, casadi.SX | casadi.MX)
    if not (symbolic and given.is_valid_input() and given.is_column()):
        raise ValueError(
            f"{name} must be a column of CasADi symbols, such as casadi.SX.sym('{name}', 4)"
        )


class SymbolicStage:
    """CasADi functions of a stage's state and input, from its control point, end and their slop."""

    def __init__(self, state: Any, control: Any, parts: tuple[Any, Any, Any], curved: bool) -> None:
        (middle, end, slop), states = parts, state.numel()
        self.curved = np.full(states, curved)
        knots, both = casadi.vertcat(middle, end), casadi.vertcat(state, control)
        pattern = casadi.DM.ones(casadi.jacobian_sparsity(knots, both))
        self.dependencies = pattern.full().reshape(2, states, -1) != 0

        def function(*results: Any) -> Any:
            dense = [casadi.densify(result) for result in results]
            return casadi.Function("step", [state, control], dense, {"cse": True})

        self.following, self.control_point = function(end), function(middle)
        self.enclosed = function(end, knots, slop)
        # Transposed, because CasADi stores by column and NumPy by row.
        self.jacobian = function(casadi.jacobian(knots, both).T)
        self._repeated: dict[int, tuple[Any, Any]] = {}

    def repeated(self, horizon: int) -> tuple[Any, Any]:
        """`enclosed` along a run of such stages, and `jacobian` at each."""
        if horizon not in self._repeated:
            self._repeated[horizon] = self.enclosed.mapaccum(horizon), self.jacobian.map(horizon)
        return self._repeated[horizon]

    def evaluate(self, state: Array, control: Array) -> Array:
        result = np.empty(len(state))
        _Buffered(self.following)((state, control), (result,))
        return result


def single_step(rate: Rate, states: int, inputs: int, dt: float, integrator: str) -> SymbolicStage:
    state, control = casadi.SX.sym("x", states), casadi.SX.sym("u", inputs)
    if integrator == "rk4":
        middle, end = _runge_kutta(rate, state, control, dt)
        slop = _slop(rate, state, control, dt, (middle, end))
    else:
        change = rate(state, control)
        end = change if integrator == "discrete" else state + dt * change
        middle, slop = (state + end) / 2, casadi.SX(2 * states, 1)
    return SymbolicStage(state, control, (middle, end, slop), integrator == "rk4")


def held_stage(step: SymbolicStage, steps: int) -> SymbolicStage:
    """That many steps under one input. Its end is theirs exactly."""
    state, control = step.following.sx_in()
    knots = [state]
    for _ in range(steps):
        knots += [step.control_point(knots[-1], control), step.following(knots[-1], control)]
    pulls = control_points(state, probed_across(knots), knots[-1])
    middle = pulls[len(pulls) // 2]
    slop = casadi.vertcat(SLOP_FACTOR * _furthest(pulls, middle), casadi.SX(state.numel(), 1))
    return SymbolicStage(state, control, (middle, knots[-1], slop), True)


def _furthest(pulls: list[Any], control_point: Any) -> Any:
    return reduce(casadi.fmax, (casadi.fabs(pull - control_point) for pull in pulls))


def _runge_kutta(rate: Rate, state: Any, control: Any, dt: float) -> tuple[Any, Any]:
    """The control point, by the method's own interpolation, and the next state."""
    k1 = rate(state, control)
    k2 = rate(state + dt / 2 * k1, control)
    k3 = rate(state + dt / 2 * k2, control)
    k4 = rate(state + dt * k3, control)
    return state + dt / 6 * (2 * k1 + k2 + k3 - k4), state + dt / 6 * (k1 + 2 * k2 + 2 * k3 + k4)


def _slop(rate: Rate, state: Any, control: Any, dt: float, knots: tuple[Any, Any]) -> Any:
    """How far both knots must be free to move for the curve to follow a finer integration."""
    flow = [state]
    for before, after in pairwise((0, *PROBES, PROBE_UNIT)):
        flow.append(_runge_kutta(rate, flow[-1], control, dt * (after - before) / PROBE_UNIT)[1])
    inside = _furthest(control_points(state, flow[1:-1], flow[-1]), knots[0])
    return SLOP_FACTOR * casadi.vertcat(inside, casadi.fabs(flow[-1] - knots[1]))


class _Buffered:
    """Calls a CasADi function on NumPy's own memory, without the slow conversion to `DM`."""

    def __init__(self, function: Any) -> None:
        self._function = function  # the buffer does not keep it alive
        self._buffer, self._evaluate = function.buffer()

    def __call__(self, arguments: tuple[Array, ...], results: tuple[Array, ...]) -> None:
        for index, argument in enumerate(arguments):
            self._buffer.set_arg(index, argument.data)
        for index, result in enumerate(results):
            self._buffer.set_res(index, result.data)
        self._evaluate()


class SymbolicPredictor:
    def __init__(self, stages: list[SymbolicStage], input_range: Array) -> None:
        self._arguments = stages, input_range
        self._input_range, self._horizon = input_range, 0
        self._runs: list[tuple[int, _Buffered, _Buffered]] = []  # of like stages, by their first
        for stage, run in groupby(stages):
            roll, differentiate = stage.repeated(count := len(list(run)))
            self._runs.append((self._horizon, _Buffered(roll), _Buffered(differentiate)))
            self._horizon += count

    def __reduce__(self) -> tuple[Any, ...]:
        return SymbolicPredictor, self._arguments  # a copy gets buffers of its own

    def predict(self, states: Array, inputs: Array) -> tuple[Motion, bool]:
        motion = Motion(*np.zeros((2, len(states), 2 * self._horizon + 1, states.shape[1])))
        return motion, self._roll(states, inputs, motion)

    def roller(self, states: Array, inputs: Array, motion: Motion) -> Hook:
        return partial(self._roll, states, inputs, motion)

    def _roll(self, states: Array, inputs: Array, motion: Motion) -> bool:
        (robots, size), (knots, slop) = states.shape, motion
        knots[:, 0], ends = states, np.empty((self._horizon, size))
        for robot in range(robots):
            for first, roll, _ in self._runs:
                start, later = knots[robot, 2 * first], (robot, slice(2 * first + 1, None))
                roll((start, inputs[robot, first:]), (ends, knots[later], slop[later]))
        return all_finite(knots) and all_finite(slop)

    def sensitivity(self, motion: Motion, inputs: Array) -> Sensitivity:
        starts = motion.knots[:, :-1:2].copy()
        jacobians = self._jacobians(starts, inputs)
        if not np.isfinite(jacobians).all():
            # A norm or a root has no derivative at zero, but it has one just beside.
            aside = self._jacobians(starts + _ASIDE, inputs + _ASIDE * self._input_range)
            jacobians = np.where(np.isfinite(jacobians), jacobians, aside)
            jacobians[~np.isfinite(jacobians)] = 0.0
        return chained(jacobians, self._input_range)

    def _jacobians(self, starts: Array, inputs: Array) -> Array:
        robots, horizon, size = starts.shape
        jacobians = np.empty((robots, horizon, 2, size, size + inputs.shape[2]))
        for robot in range(robots):
            for first, _, differentiate in self._runs:
                later = robot, slice(first, None)
                differentiate((starts[later], inputs[later]), (jacobians[later],))
        return jacobians
