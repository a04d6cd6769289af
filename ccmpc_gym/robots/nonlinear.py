"""Non-linear robots, from CasADi expressions."""

from collections.abc import Sequence
from typing import Any

import casadi
from numpy.typing import ArrayLike

from ccmpc_gym import checks
from ccmpc_gym.checks import Array
from ccmpc_gym.fixed import fix
from ccmpc_gym.robots.bodies.sweep import SweptSpheres
from ccmpc_gym.robots.dynamics import MAX_INPUTS, Bounds, Dynamics
from ccmpc_gym.robots.motion import Predictor
from ccmpc_gym.robots.symbolic import (
    SymbolicPredictor,
    SymbolicStage,
    check_symbols,
    held_stage,
    single_step,
)


class NonlinearDynamics(Dynamics):
    """The robot `dx/dt = rate(x, u)`, with the input held for `dt` seconds.

    Args:
        x, u: the state and the input, CasADi symbols of shapes (n, 1) and (m, 1).
        rate: an expression in both, of shape (n, 1), or a list of n.
        integrator: "rk4" or "euler"; match your simulator. With "discrete", `rate` is the next
            state itself, and `dt` sets only the filter's look-ahead.

    The other arguments are those of `LinearDynamics`.
    """

    linear = False
    dt: float

    def __init__(
        self,
        x: Any,
        u: Any,
        rate: Any,
        dt: float,
        position_indices: Sequence[int],
        input_bounds: Bounds,
        *,
        state_bounds: Bounds | None = None,
        radius: float = 0.0,
        integrator: str = "rk4",
        velocity_indices: Sequence[int] | None = None,
        deceleration: ArrayLike | None = None,
        max_input_norm: float | None = None,
        max_input_rate: ArrayLike | None = None,
        body: SweptSpheres | None = None,
    ) -> None:
        dt = checks.number("dt", dt, 1e-4, 100)
        checks.choice("integrator", integrator, ("rk4", "euler", "discrete"))
        function = _rate_function(x, u, rate)
        states, inputs = x.numel(), u.numel()
        super().__init__(
            states, inputs, position_indices, input_bounds, state_bounds, radius,
            velocity_indices, deceleration, max_input_norm, max_input_rate, body,
        )  # fmt: skip
        fix(self, dt=dt, integrator=integrator)
        self._step = single_step(function, states, inputs, dt, integrator)

    def step(self, state: Any, control: Any) -> Any:
        if any(isinstance(one, casadi.SX | casadi.MX) for one in (state, control)):
            return self._step.following(state, control)
        return self._step.evaluate(
            _vector("state", state, self.state_dim), _vector("input", control, self.input_dim)
        )

    def step_seconds(self) -> float:
        return self.dt

    def predictor(self, lengths: tuple[int, ...]) -> Predictor:
        return SymbolicPredictor(list(map(self.stage, lengths)), self.input_high - self.input_low)

    def _make_stage(self, steps: int) -> SymbolicStage:
        return self._step if steps == 1 else held_stage(self._step, steps)


class ControlAffineDynamics(NonlinearDynamics):
    """The robot whose rate is `f(x) + g(x) u`. `f` has shape (n, 1), and `g` (n, m)."""

    def __init__(
        self,
        x: Any,
        f: Any,
        g: Any,
        dt: float,
        position_indices: Sequence[int],
        input_bounds: Bounds,
        *,
        state_bounds: Bounds | None = None,
        radius: float = 0.0,
        integrator: str = "rk4",
        velocity_indices: Sequence[int] | None = None,
        deceleration: ArrayLike | None = None,
        max_input_norm: float | None = None,
        max_input_rate: ArrayLike | None = None,
        body: SweptSpheres | None = None,
    ) -> None:
        drift, gain = _vector_fields(x, f, g)
        u = type(x).sym("u", gain.size2())
        super().__init__(
            x, u, drift + gain @ u, dt, position_indices, input_bounds,
            state_bounds=state_bounds, radius=radius, integrator=integrator,
            velocity_indices=velocity_indices, deceleration=deceleration,
            max_input_norm=max_input_norm, max_input_rate=max_input_rate, body=body,
        )  # fmt: skip


def _vector(name: str, value: Any, size: int) -> Array:
    result = checks.numbers(name, value).ravel()
    if result.size == 1:
        return result.repeat(size)
    if result.size != size:
        raise ValueError(f"this robot's {name} has {size} entries, got {result.size}")
    return result


def _rate_function(x: Any, u: Any, rate: Any) -> Any:
    check_symbols("x", x)
    check_symbols("u", u)
    if type(x) is not type(u):
        raise ValueError("x and u must be of one kind: both casadi.SX, or both casadi.MX")
    if casadi.depends_on(u, x):
        raise ValueError("x and u must be different symbols")
    try:
        column = casadi.vertcat(*rate) if isinstance(rate, list | tuple) else rate
        function = casadi.Function("rate", [x, u], [type(x)(column)]).expand()
    except (RuntimeError, NotImplementedError, TypeError) as error:
        raise ValueError(
            "rate must be a CasADi formula in x and u alone, or a list of them"
        ) from error
    if function.size_out(0) != x.shape:
        raise ValueError(f"rate must have the shape of x, {x.shape}, got {function.size_out(0)}")
    return function


def _vector_fields(x: Any, f: Any, g: Any) -> tuple[Any, Any]:
    check_symbols("x", x)
    try:
        drift, gain = type(x)(f), type(x)(g)
        casadi.Function("fields", [x], [drift, gain])
    except (RuntimeError, NotImplementedError) as error:
        raise ValueError(
            "f and g must be CasADi expressions in x alone, or constants; if the input enters in "
            "another way, use NonlinearDynamics"
        ) from error
    size = x.numel()
    if drift.shape != (size, 1) or gain.size1() != size:
        raise ValueError(
            f"f must have shape ({size}, 1) and g ({size}, inputs), "
            f"got {drift.shape} and {gain.shape}"
        )
    checks.integer("the number of inputs", gain.size2(), 1, MAX_INPUTS)
    return drift, gain
