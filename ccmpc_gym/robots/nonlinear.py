"""Non-linear robots, from CasADi expressions."""

from collections.abc import Sequence
from typing import Any

import casadi
from numpy.typing import ArrayLike

from ccmpc_gym import checks
from ccmpc_gym.checks import Array
from ccmpc_gym.fixed import fix
from ccmpc_gym.robots.bodies.sweep import SweptSpheres
from ccmpc_gym.robots.dynamics import MAX_INPUTS, Bounds, Dynamics, checked_dt
from ccmpc_gym.robots.motion import Predictor
from ccmpc_gym.robots.symbolic import (
    SymbolicPredictor,
    SymbolicStage,
    check_symbols,
    held_stage,
    single_step,
)

_SYMBOLIC = (casadi.SX, casadi.MX)


class NonlinearDynamics(Dynamics):
    """Models the robot `dx/dt = rate(x, u)`, whose input is held for each step.

    Args:
        x: the state, a column (n, 1) of CasADi symbols.
        u: the input, a column (m, 1) of other symbols of the same kind.
        rate: a CasADi expression (n, 1) in `x` and `u`, or a list of n expressions.
        dt: the seconds that a step takes.
        position_indices: where the position is in the state.
        input_bounds: `(low, high)`, each one number or one for each input.
        state_bounds: `(low, high)`, each one number or one for each state. They may be infinite.
        radius: the robot's radius, in metres.
        integrator: "rk4" or "euler", whichever your simulator uses. With "discrete", `rate` is the
            next state itself, and `dt` sets only the filter's look-ahead.
        velocity_indices: where the position's rate is in the state. With these and `deceleration`,
            a plan ends with room to stop.
        deceleration: how hard each axis can brake, in m/s^2. Give it with `velocity_indices`.
        max_input_norm: a limit on the input's Euclidean length, besides its bounds.
        max_input_rate: the most that each input changes in a second, as for `LinearDynamics`.
        body: the robot's shape as a `Body`, in place of a `radius`.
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
        dt = checked_dt(dt)
        checks.choice("integrator", integrator, ("rk4", "euler", "discrete"))
        function = _rate_function(x, u, rate)
        super().__init__(
            state_dim=x.numel(),
            input_dim=u.numel(),
            position_indices=position_indices,
            input_bounds=input_bounds,
            state_bounds=state_bounds,
            radius=radius,
            velocity_indices=velocity_indices,
            deceleration=deceleration,
            max_input_norm=max_input_norm,
            max_input_rate=max_input_rate,
            body=body,
        )
        fix(self, dt=dt, integrator=integrator)
        self._step = single_step(function, self.state_dim, self.input_dim, dt, integrator)

    def step(self, state: Any, control: Any) -> Any:
        if isinstance(state, _SYMBOLIC) or isinstance(control, _SYMBOLIC):
            return self._step.following(state, control)
        state = _checked_vector("state", state, self.state_dim)
        control = _checked_vector("input", control, self.input_dim)
        return self._step.evaluate(state, control)

    def step_seconds(self) -> float:
        return self.dt

    def predictor(self, lengths: tuple[int, ...]) -> Predictor:
        stages = [self.stage(steps) for steps in lengths]
        return SymbolicPredictor(stages, self.input_high - self.input_low)

    def _make_stage(self, steps: int) -> SymbolicStage:
        return self._step if steps == 1 else held_stage(self._step, steps)


class ControlAffineDynamics(NonlinearDynamics):
    """Models the robot `dx/dt = f(x) + g(x) u`, whose input is held for each step.

    Args:
        x: the state, a column (n, 1) of CasADi symbols.
        f: (n, 1) the drift, as a CasADi expression in `x` or as a constant.
        g: (n, m) the input matrix, likewise.
        dt: the seconds that a step takes.
        position_indices: where the position is in the state.
        input_bounds: `(low, high)`, each one number or one for each input.
        state_bounds: `(low, high)`, each one number or one for each state. They may be infinite.
        radius: the robot's radius, in metres.
        integrator: "rk4", "euler" or "discrete", as for `NonlinearDynamics`.
        velocity_indices: where the position's rate is in the state. With these and `deceleration`,
            a plan ends with room to stop.
        deceleration: how hard each axis can brake, in m/s^2. Give it with `velocity_indices`.
        max_input_norm: a limit on the input's Euclidean length, besides its bounds.
        max_input_rate: the most that each input changes in a second, as for `LinearDynamics`.
        body: the robot's shape as a `Body`, in place of a `radius`.
    """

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
            x=x,
            u=u,
            rate=drift + gain @ u,
            dt=dt,
            position_indices=position_indices,
            input_bounds=input_bounds,
            state_bounds=state_bounds,
            radius=radius,
            integrator=integrator,
            velocity_indices=velocity_indices,
            deceleration=deceleration,
            max_input_norm=max_input_norm,
            max_input_rate=max_input_rate,
            body=body,
        )


def _checked_vector(name: str, value: Any, size: int) -> Array:
    """Return `value` as a vector (size,). A single number fills all of it."""
    result = checks.numbers(name, value).ravel()
    if result.size == 1:
        return result.repeat(size)
    if result.size != size:
        raise ValueError(f"this robot's {name} has {size} entries, got {result.size}")
    return result


def _rate_function(x: Any, u: Any, rate: Any) -> Any:
    """Check a user's symbols and expression, and return them as an SX function of x and u."""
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
    """Check a user's `f` and `g`, and return them as expressions of the same kind as `x`."""
    check_symbols("x", x)
    try:
        drift = type(x)(f)
        gain = type(x)(g)
        casadi.Function("fields", [x], [drift, gain])  # this fails if they use other symbols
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
