"""Non-linear control-affine robots, from CasADi expressions."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import casadi
import numpy as np
from numpy.typing import ArrayLike

from ccmpc_gym import checks
from ccmpc_gym.checks import Array
from ccmpc_gym.fixed import fix
from ccmpc_gym.robots.dynamics import Bounds, Dynamics
from ccmpc_gym.robots.motion import Predictor
from ccmpc_gym.robots.symbolic import (
    SymbolicPredictor,
    SymbolicStage,
    check_state_symbols,
    held_stage,
    single_step,
)


class ControlAffineDynamics(Dynamics):
    """The robot `dx/dt = f(x) + g(x) u`, with the input held for `dt` seconds.

    Args:
        x: the state, a CasADi symbol of shape (n, 1).
        f, g: expressions in `x`, of shapes (n, 1) and (n, m).
        integrator: "rk4" or "euler"; match your simulator. With "discrete", `f + g u` is
            the next state itself, and `dt` sets only the filter's look-ahead.

    The other arguments are those of `LinearDynamics`.
    """

    linear = False
    dt: float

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
    ) -> None:
        dt = checks.number("dt", dt, 1e-4, 100)
        checks.choice("integrator", integrator, ("rk4", "euler", "discrete"))
        fields = _vector_fields(x, f, g)
        states, inputs = fields.size_out(1)
        super().__init__(
            states, inputs, position_indices, input_bounds, state_bounds, radius,
            velocity_indices, deceleration, max_input_norm,
        )  # fmt: skip
        fix(self, dt=dt, integrator=integrator)
        self._step = single_step(partial(_rate, fields), states, inputs, dt, integrator)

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


def _vector(name: str, value: Any, size: int) -> Array:
    result = checks.numbers(name, value).ravel()
    if result.size == 1:
        return result.repeat(size)
    if result.size != size:
        raise ValueError(f"this robot's {name} has {size} entries, got {result.size}")
    return result


def _rate(fields: Any, state: Any, control: Any) -> Any:
    drift, gain = fields(state)
    return drift + gain @ control


def _vector_fields(x: Any, f: Any, g: Any) -> Any:
    check_state_symbols(x)
    try:
        fields = casadi.Function("fields", [x], [type(x)(f), type(x)(g)])
    except (RuntimeError, NotImplementedError) as error:
        raise ValueError("f and g must be CasADi expressions in x alone, or constants") from error
    size = x.numel()
    if fields.size_out(0) != (size, 1) or fields.size1_out(1) != size:
        raise ValueError(
            f"f must have shape ({size}, 1) and g ({size}, inputs), "
            f"got {fields.size_out(0)} and {fields.size_out(1)}"
        )
    return fields.expand()


def unicycle(
    dt: float,
    input_bounds: Bounds,
    *,
    state_bounds: Bounds | None = None,
    radius: float = 0.0,
    integrator: str = "rk4",
    max_input_norm: float | None = None,
) -> ControlAffineDynamics:
    """A differential-drive robot: state (x, y, heading), input (speed, turn rate)."""
    state = casadi.SX.sym("x", 3)
    gain = casadi.blockcat([[casadi.cos(state[2]), 0], [casadi.sin(state[2]), 0], [0, 1]])
    return ControlAffineDynamics(
        state, np.zeros(3), gain, dt, (0, 1), input_bounds,
        state_bounds=state_bounds, radius=radius, integrator=integrator,
        max_input_norm=max_input_norm,
    )  # fmt: skip
