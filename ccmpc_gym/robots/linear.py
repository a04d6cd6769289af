"""Linear robots."""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ccmpc_gym import checks
from ccmpc_gym.checks import Array
from ccmpc_gym.compiled import compiled
from ccmpc_gym.fixed import fix
from ccmpc_gym.robots.dynamics import Bounds, Dynamics
from ccmpc_gym.robots.motion import (
    PROBE_UNIT,
    PROBES,
    SLOP_FACTOR,
    Motion,
    Predictor,
    Sensitivity,
    chained,
    control_points,
)

_ROUNDING = 1e-10


class LinearDynamics(Dynamics):
    """The discrete-time robot `x' = A x + B u`.

    Args:
        A, B: shapes (n, n) and (n, m), for one step of the environment.
        position_indices: where the position is in the state.
        input_bounds, state_bounds: `(low, high)`. State bounds may be infinite.
        radius: the robot's radius, in metres.
        velocity_indices, deceleration: where the position's rate is in the state, and how hard
            each axis can brake (m/s^2). With them, a plan ends with room to stop.
    """

    linear = True
    A: Array
    B: Array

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
        B = checks.finite("B", B)
        if B.ndim != 2:
            raise ValueError(f"B must have shape (states, inputs), got {B.shape}")
        states, inputs = B.shape
        fix(self, A=checks.finite("A", A, (states, states)), B=B)
        super().__init__(
            states, inputs, position_indices, input_bounds, state_bounds, radius,
            velocity_indices, deceleration,
        )  # fmt: skip

    def step(self, state: Any, control: Any) -> Any:
        return self.A @ state + self.B @ control

    def control_point(self, state: Any, control: Any) -> Any:
        return (
            self._maps[0, :, : self.state_dim] @ state
            + self._maps[0, :, self.state_dim :] @ control
        )

    def dependencies(self) -> np.ndarray:
        return self._maps[:2] != 0

    def curved(self) -> np.ndarray:
        midpoint = (np.eye(*self._maps[1].shape) + self._maps[1]) / 2
        return (self._maps[0] != midpoint).any(axis=1) | self._maps[2:].any(axis=(0, 2))

    def predictor(self, horizon: int) -> Predictor:
        return _LinearPredictor(self._maps, self.input_high - self.input_low, horizon)

    @cached_property
    def _maps(self) -> Array:
        """Matrices (2 + J, n, n + m) from a state and an input to the control point, to the next
        state, and to the J departures from the curve whose largest is the control point's slop.
        """
        start, end = np.eye(self.state_dim, sum(self.B.shape)), np.hstack([self.A, self.B])
        midpoint = (start + end) / 2
        probed = _within_step(end)
        if probed is None:
            return np.array([midpoint, end])
        pulls = np.array(control_points(start, probed, end))
        control = pulls[len(pulls) // 2]
        # Rounding must not hide the zeros: they say which knots no input can move.
        noise = _ROUNDING * np.maximum(np.abs(probed).max(axis=0), np.abs(end))
        departures = np.where(np.abs(pulls - control) > noise, SLOP_FACTOR * (pulls - control), 0)
        control = np.where(np.abs(control - midpoint) > noise, control, midpoint)
        control = np.where(np.abs(control) > noise, control, 0)
        return np.array([control, end, *(one for one in departures if one.any())])


def _within_step(step: Array) -> list[Array] | None:
    """`[A B]` at each probe, for the continuous system whose zero-order hold gives `step`.

    None if there is no such system. The robot then moves in straight lines, as under Euler's rule.
    """
    from scipy.linalg import sqrtm

    size, width = step.shape
    root = np.vstack([step, np.eye(width)[size:]])
    values = np.linalg.eigvals(root)
    if ((values.real < 1e-12) & (np.abs(values.imag) < 1e-12)).any():  # no real logarithm
        return None
    for _ in range(PROBE_UNIT.bit_length() - 1):
        root = np.real(sqrtm(root))
        root[np.abs(root) < 1e-14 * np.abs(root).max(axis=0)] = 0.0
    # In a sampled system, an input that moves a state within a step has moved it at the end.
    moved_then_not = root[:size, size:].any(axis=1) & ~step[:, size:].any(axis=1)
    whole = np.linalg.matrix_power(root, PROBE_UNIT)[:size]
    if moved_then_not.any() or not np.allclose(whole, step, rtol=1e-6, atol=1e-9):
        return None
    return [np.linalg.matrix_power(root, probe)[:size] for probe in PROBES]


class _LinearPredictor:
    def __init__(self, maps: Array, input_range: Array, horizon: int) -> None:
        self._maps, self._input_range, self._horizon = maps, input_range, horizon
        self._sizes = (0,) * maps.shape[1], (0,) * len(input_range)
        self._slop, self._exact = np.zeros(0), len(maps) == 2

    def predict(self, states: Array, inputs: Array) -> tuple[Motion, bool]:
        slop = self._slop  # if the curve is exact, it stays zero and can be handed out again
        if not self._exact or len(slop) != len(states):
            slop = self._slop = np.zeros((len(states), 2 * self._horizon + 1, states.shape[1]))
        knots = np.empty(slop.shape)
        return Motion(knots, slop), _roll(self._maps, self._sizes, states, inputs, knots, slop)

    def sensitivity(self, motion: Motion, inputs: Array) -> Sensitivity:
        return self._sensitivity

    @cached_property
    def _sensitivity(self) -> Sensitivity:
        return chained(np.tile(self._maps[:2], (1, self._horizon, 1, 1, 1)), self._input_range)


@compiled
def _roll(
    maps: Array, sizes: tuple[Any, Any], states: Array, inputs: Array, knots: Array, slop: Array
) -> bool:
    """`sizes` are tuples as long as the state and the input, so that Numba unrolls the loops."""
    size, width, total = len(sizes[0]), len(sizes[1]), 0.0
    for robot in range(len(states)):
        for row in range(size):
            knots[robot, 0, row] = states[robot, row]
        for stage in range(inputs.shape[1]):
            start = 2 * stage
            for part in range(len(maps)):
                for row in range(size):
                    value = 0.0
                    for column in range(size):
                        value += maps[part, row, column] * knots[robot, start, column]
                    for column in range(width):
                        value += maps[part, row, size + column] * inputs[robot, stage, column]
                    total += value
                    if part < 2:
                        knots[robot, start + 1 + part, row] = value
                    else:
                        slop[robot, start + 1, row] = max(slop[robot, start + 1, row], abs(value))
    return math.isfinite(total)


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
    robot = LinearDynamics(
        np.kron([[1, dt], [0, 1]], np.eye(dim)),
        np.kron([[dt**2 / 2], [dt]], np.eye(dim)),
        range(dim),
        input_bounds,
        state_bounds=state_bounds,
        radius=radius,
        velocity_indices=range(dim, 2 * dim),
        deceleration=np.minimum(-low, high).clip(min=0),
    )
    fix(robot, dt=dt)
    return robot


def printed_integrator(dt: float, input_bounds: Bounds, state_bounds: Bounds) -> LinearDynamics:
    """The paper's matrices as printed, where the input is the next velocity."""
    return LinearDynamics(
        np.kron([[1, dt], [0, 0]], np.eye(3)),
        np.kron([[0], [1]], np.eye(3)),
        range(3),
        input_bounds,
        state_bounds=state_bounds,
    )
