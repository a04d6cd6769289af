"""Linear robots."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ccmpc_gym import checks
from ccmpc_gym.checks import Array
from ccmpc_gym.compiled import compiled
from ccmpc_gym.robots.dynamics import Bounds, Dynamics


class LinearDynamics(Dynamics):
    """The discrete-time robot `x' = A x + B u`.

    Args:
        A, B: shapes (n, n) and (n, m), for one step of the environment.
        position_indices: where the position is in the state.
        input_bounds, state_bounds: `(low, high)`. State bounds may be infinite.
        radius: the robot's radius, in metres.
        velocity_indices, deceleration: where the position's rate is in the state, and how hard
            each axis can brake (m/s^2). With them, a plan ends with room to stop in bounds.
    """

    linear = True

    def __init__(
        self,
        A: ArrayLike,
        B: ArrayLike,
        position_indices: Sequence[int],
        input_bounds: Bounds,
        *,
        state_bounds: Bounds | None = None,
        radius: float = 0.0,
        velocity_indices: Sequence[int] | None = None,
        deceleration: ArrayLike | None = None,
    ) -> None:
        self.B = checks.finite("B", B)
        if self.B.ndim != 2:
            raise ValueError(f"B must have shape (states, inputs), got {self.B.shape}")
        states, inputs = self.B.shape
        self.A = checks.finite("A", A, (states, states))
        super().__init__(
            states, inputs, position_indices, input_bounds, state_bounds, radius,
            velocity_indices, deceleration,
        )  # fmt: skip
        self._sensitivities: dict[int, Array] = {}

    def step(self, state: Any, control: Any) -> Any:
        return self.A @ state + self.B @ control

    def rollout(self, state: Array, inputs: Array) -> Array:
        states = np.empty((len(inputs) + 1, self.state_dim))
        _roll(self.A, self.B, state, inputs, states)
        return states

    def sensitivity(self, state: Array, inputs: Array) -> Array:
        horizon, width = inputs.shape
        if horizon not in self._sensitivities:
            result = np.zeros((horizon + 1, self.state_dim, inputs.size))
            for stage in range(horizon):
                result[stage + 1] = self.A @ result[stage]
                result[stage + 1, :, stage * width : (stage + 1) * width] = self.B
            self._sensitivities[horizon] = result
        return self._sensitivities[horizon]


@compiled
def _roll(A: Array, B: Array, state: Array, inputs: Array, states: Array) -> None:
    for row in range(len(state)):
        states[0, row] = state[row]
    for stage in range(len(inputs)):
        for row in range(len(state)):
            total = 0.0
            for column in range(len(state)):
                total += A[row, column] * states[stage, column]
            for column in range(B.shape[1]):
                total += B[row, column] * inputs[stage, column]
            states[stage + 1, row] = total


def double_integrator(
    dim: int,
    dt: float,
    input_bounds: Bounds,
    *,
    state_bounds: Bounds | None = None,
    radius: float = 0.0,
) -> LinearDynamics:
    """A point mass under exact zero-order hold: state (position, velocity), input acceleration.

    >>> planar = double_integrator(2, dt=0.5, input_bounds=(-4, 4))
    >>> planar.step([0, 0, 1, 0], [0, 4]).tolist()
    [0.5, 0.5, 1.0, 2.0]
    """
    dim = checks.integer("dim", dim, 1, 3)
    dt = checks.number("dt", dt, 1e-4, 100)
    low, high = checks.bounds("input_bounds", input_bounds, dim, checks.LARGEST)
    return LinearDynamics(
        np.kron([[1, dt], [0, 1]], np.eye(dim)),
        np.kron([[dt**2 / 2], [dt]], np.eye(dim)),
        range(dim),
        input_bounds,
        state_bounds=state_bounds,
        radius=radius,
        velocity_indices=range(dim, 2 * dim),
        deceleration=np.minimum(-low, high).clip(min=0),
    )


def printed_integrator(dt: float, input_bounds: Bounds, state_bounds: Bounds) -> LinearDynamics:
    """The paper's matrices as printed, where the input is the next velocity."""
    return LinearDynamics(
        np.kron([[1, dt], [0, 0]], np.eye(3)),
        np.kron([[0], [1]], np.eye(3)),
        range(3),
        input_bounds,
        state_bounds=state_bounds,
    )
