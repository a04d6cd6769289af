"""Non-linear control-affine robots, from CasADi expressions."""

from collections.abc import Sequence
from typing import Any

import casadi
import numpy as np
from numpy.typing import ArrayLike

from ccmpc_gym import checks
from ccmpc_gym.checks import Array
from ccmpc_gym.robots.dynamics import Bounds, Dynamics


class ControlAffineDynamics(Dynamics):
    """The robot `dx/dt = f(x) + g(x) u`, with the input held for `dt` seconds.

    Args:
        x: the state, a CasADi symbol of shape (n, 1).
        f, g: expressions in `x`, of shapes (n, 1) and (n, m).
        integrator: "rk4" or "euler"; match your simulator. With "discrete", `f + g u` is
            the next state itself and `dt` is not used.

    The other arguments are those of `LinearDynamics`.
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
    ) -> None:
        dt = checks.number("dt", dt, 1e-4, 100)
        checks.choice("integrator", integrator, ("rk4", "euler", "discrete"))
        fields = _vector_fields(x, f, g)
        states, inputs = fields.size_out(1)
        super().__init__(
            states, inputs, position_indices, input_bounds, state_bounds, radius,
            velocity_indices, deceleration,
        )  # fmt: skip
        self._step = _discretise(fields, dt, integrator)
        self._unrolled: dict[int, tuple[_Buffered, _Buffered]] = {}

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_unrolled": {}}

    def step(self, state: Any, control: Any) -> Any:
        result = self._step(state, control)
        return result.full().ravel() if isinstance(result, casadi.DM) else result

    def rollout(self, state: Array, inputs: Array) -> Array:
        return self._unroll(len(inputs))[0](state, inputs).reshape(-1, self.state_dim)

    def sensitivity(self, state: Array, inputs: Array) -> Array:
        return self._unroll(len(inputs))[1](state, inputs).reshape(-1, self.state_dim, inputs.size)

    def _unroll(self, horizon: int) -> tuple["_Buffered", "_Buffered"]:
        if horizon not in self._unrolled:
            states = [casadi.SX.sym("x", self.state_dim)]
            inputs = casadi.SX.sym("u", horizon * self.input_dim)
            for control in casadi.vertsplit(inputs, self.input_dim):
                states.append(self._step(states[-1], control))
            path = casadi.vertcat(*states)
            # Transposed, because CasADi stores by column and NumPy by row.
            derivative = casadi.jacobian(path, inputs).T
            arguments = [states[0], inputs]
            self._unrolled[horizon] = _Buffered(arguments, path), _Buffered(arguments, derivative)
        return self._unrolled[horizon]


class _Buffered:
    """A CasADi function of (state, inputs) that skips the slow conversion to and from `DM`."""

    def __init__(self, arguments: list[Any], expression: Any) -> None:
        self._function = casadi.Function("unrolled", arguments, [casadi.densify(expression)])
        self._buffer, self._evaluate = self._function.buffer()
        self._state, self._inputs = (np.zeros(symbol.numel()) for symbol in arguments)
        self._result = np.zeros(expression.numel())
        self._buffer.set_arg(0, self._state.data)
        self._buffer.set_arg(1, self._inputs.data)
        self._buffer.set_res(0, self._result.data)

    def __call__(self, state: Array, inputs: Array) -> Array:
        self._state[:] = state
        self._inputs[:] = inputs.ravel()
        self._evaluate()
        return self._result.copy()


def _vector_fields(x: Any, f: Any, g: Any) -> Any:
    if not isinstance(x, casadi.SX | casadi.MX) or not x.is_valid_input() or not x.is_column():
        raise ValueError("x must be a column of CasADi symbols, such as casadi.SX.sym('x', 4)")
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


def _discretise(fields: Any, dt: float, integrator: str) -> Any:
    state = casadi.SX.sym("x", fields.size1_out(1))
    control = casadi.SX.sym("u", fields.size2_out(1))

    def rate(at: Any) -> Any:
        drift, gain = fields(at)
        return drift + gain @ control

    k1 = rate(state)
    if integrator == "discrete":
        following = k1
    elif integrator == "euler":
        following = state + dt * k1
    else:
        k2 = rate(state + dt / 2 * k1)
        k3 = rate(state + dt / 2 * k2)
        following = state + dt / 6 * (k1 + 2 * k2 + 2 * k3 + rate(state + dt * k3))
    return casadi.Function("step", [state, control], [following])


def unicycle(
    dt: float,
    input_bounds: Bounds,
    *,
    state_bounds: Bounds | None = None,
    radius: float = 0.0,
    integrator: str = "rk4",
) -> ControlAffineDynamics:
    """A differential-drive robot: state (x, y, heading), input (speed, turn rate)."""
    state = casadi.SX.sym("x", 3)
    gain = casadi.blockcat([[casadi.cos(state[2]), 0], [casadi.sin(state[2]), 0], [0, 1]])
    return ControlAffineDynamics(
        state, np.zeros(3), gain, dt, (0, 1), input_bounds,
        state_bounds=state_bounds, radius=radius, integrator=integrator,
    )  # fmt: skip
