"""Linear robots."""

import math
from collections.abc import Callable, Iterable, Sequence
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from ccmpc_gym import checks
from ccmpc_gym.checks import Array
from ccmpc_gym.compiled import compiled
from ccmpc_gym.fixed import fix, frozen
from ccmpc_gym.robots.bodies.sweep import SweptSpheres
from ccmpc_gym.robots.dynamics import Bounds, Dynamics
from ccmpc_gym.robots.motion import (
    PADDING_FACTOR,
    PROBE_UNIT,
    PROBES,
    Motion,
    Predictor,
    Sensitivity,
    chained,
    control_points,
    probed_across,
)

if TYPE_CHECKING:
    from ccmpc_gym.robots.fitting import FittedDynamics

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
        max_input_norm: a limit on the input's length, besides its bounds.
        dt: the seconds that a step takes, for the filter's look-ahead. Without it, they are read
            from A as if velocities were in m/s, or else from B as if the top speed were 1 m/s.
        max_input_rate: the most that each input changes in a second: the robot follows a command
            at that rate, as behind a velocity smoother. `step` takes the input that it has reached.
        body: its shape as a `Body`, in place of a `radius`.
    """

    linear = True
    A: Array
    B: Array
    dt: float | None = None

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
        max_input_norm: float | None = None,
        dt: float | None = None,
        max_input_rate: ArrayLike | None = None,
        body: SweptSpheres | None = None,
    ) -> None:
        B = checks.finite("B", B)
        if B.ndim != 2:
            raise ValueError(f"B must have shape (states, inputs), got {B.shape}")
        states, inputs = B.shape
        fix(self, A=checks.finite("A", A, (states, states)), B=B)
        super().__init__(
            states, inputs, position_indices, input_bounds, state_bounds, radius,
            velocity_indices, deceleration, max_input_norm, max_input_rate, body,
        )  # fmt: skip
        if dt is not None:
            fix(self, dt=checks.number("dt", dt, 1e-4, 100))

    @staticmethod
    def fit(
        episodes: Iterable[tuple[ArrayLike, ArrayLike]],
        position_indices: Sequence[int],
        input_bounds: Bounds,
        **keywords: Any,
    ) -> "FittedDynamics":
        """The model of recorded `episodes`, each its states (T + 1, n) and inputs (T, m).

        It takes the constructor's keywords. The result has a `report` of how well it fits, and
        the `delay` that it found. Data that determine no model raise `ValueError`.
        """
        from ccmpc_gym.robots.fitting import fit

        return fit(episodes, position_indices, input_bounds, keywords)

    def step(self, state: Any, control: Any) -> Any:
        return self.A @ state + self.B @ control

    def step_seconds(self) -> float:
        if self.dt is not None:
            return self.dt
        position = list(self.position_indices)
        by_states = np.abs(np.delete(self.A[position], position, axis=1)).max(initial=0)
        by_inputs = np.abs(self.B[position] * (self.input_high - self.input_low) / 2).max()
        return float(np.clip(by_states or by_inputs, 1e-4, 100))

    @cached_property
    def stopping_law(self) -> Array:
        """`stopping_input` is this matrix times the state and a 1."""
        at_zero, *others = super().brakes()(np.eye(self.state_dim + 1)[:, 1:].copy())
        return frozen(np.column_stack([*(np.array(others) - at_zero), at_zero]))

    def brakes(self) -> Callable[[Array], Array]:
        return partial(_affine, self.stopping_law[:, :-1].T.copy(), self.stopping_law[:, -1])

    def predictor(self, lengths: tuple[int, ...]) -> Predictor:
        each = [self.stage(steps).maps for steps in lengths]
        maps = np.zeros((len(each), max(map(len, each), default=2), *self.stage(1).maps.shape[1:]))
        for stage, own in enumerate(each):
            maps[stage, : len(own)] = own
        return _LinearPredictor(maps, self.input_high - self.input_low)

    def _make_stage(self, steps: int) -> "_LinearStage":
        end = np.hstack([self.A, self.B])
        if steps == 1:
            return _LinearStage(_within_step(end), end)
        both, knots = np.eye(end.shape[1]), [np.eye(*end.shape)]
        for _ in range(steps):
            knots += list(self.stage(1).maps[:2] @ both)
            both[: len(end)] = knots[-1]
        return _LinearStage(probed_across(knots), knots[-1])


class _LinearStage:
    """`maps` (2 + J, n, n + m) lead from a state and an input to the control point, to the end,
    and to the J departures from the curve whose largest is the control point's padding.
    """

    def __init__(self, probed: list[Array] | None, end: Array) -> None:
        start = np.eye(*end.shape)
        midpoint = (start + end) / 2
        self.maps = np.array([midpoint, end])
        if probed is not None:
            pulls = np.array(control_points(start, probed, end))
            control = pulls[len(pulls) // 2]
            # Rounding must not hide the zeros: they say which knots no input can move.
            noise = _ROUNDING * np.maximum(np.abs(probed).max(axis=0), np.abs(end))
            off = np.where(np.abs(pulls - control) > noise, PADDING_FACTOR * (pulls - control), 0)
            control = np.where(np.abs(control - midpoint) > noise, control, midpoint)
            control = np.where(np.abs(control) > noise, control, 0)
            self.maps = np.array([control, end, *(one for one in off if one.any())])
        self.dependencies = self.maps[:2] != 0
        self.curved = (self.maps[0] != midpoint).any(axis=1) | self.maps[2:].any(axis=(0, 2))

    def control_point(self, state: Any, control: Any) -> Any:
        return self._apply(0, state, control)

    def following(self, state: Any, control: Any) -> Any:
        return self._apply(1, state, control)

    def _apply(self, part: int, state: Any, control: Any) -> Any:
        by_state, by_input = np.hsplit(self.maps[part], [len(self.curved)])
        return by_state @ state + by_input @ control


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


def _affine(matrix: Array, offset: Array, states: Array) -> Array:
    return (states[:, None] @ matrix)[:, 0] + offset  # row by row, so any batch rounds alike


class _LinearPredictor:
    def __init__(self, maps: Array, input_range: Array) -> None:
        self._maps, self._input_range = maps, input_range
        self._sizes = (0,) * maps.shape[2], (0,) * len(input_range)
        self._sensitivity: Sensitivity | None = None

    def predict(self, states: Array, inputs: Array) -> tuple[Motion, np.ndarray]:
        shape = len(states), 2 * len(self._maps) + 1, states.shape[1]
        knots, padding, finite = np.empty(shape), np.zeros(shape), np.empty(len(states), bool)
        _roll(self._maps, *self._sizes, states, inputs, knots, padding, finite)
        return Motion(knots, padding), finite

    def sensitivity(self, motion: Motion, inputs: Array) -> Sensitivity:
        if self._sensitivity is None:
            self._sensitivity = chained(self._maps[None, :, :2].copy(), self._input_range)
        return self._sensitivity


@compiled
def _roll(
    maps: Array,
    state_axes: tuple[int, ...],
    input_axes: tuple[int, ...],
    states: Array,
    inputs: Array,
    knots: Array,
    padding: Array,
    finite: np.ndarray,
) -> None:
    """The tuples are as long as the state and the input, so that Numba unrolls the loops."""
    size, width = len(state_axes), len(input_axes)
    for robot in range(len(states)):
        finite[robot] = True
        for row in range(size):
            knots[robot, 0, row] = states[robot, row]
        for stage in range(inputs.shape[1]):
            for part in range(maps.shape[1]):
                for row in range(size):
                    value = 0.0
                    for k in range(width):
                        value += maps[stage, part, row, size + k] * inputs[robot, stage, k]
                    for k in range(size):
                        value += maps[stage, part, row, k] * knots[robot, 2 * stage, k]
                    if not math.isfinite(value):
                        finite[robot] = False
                    if part < 2:
                        knots[robot, 2 * stage + 1 + part, row] = value
                    elif abs(value) > padding[robot, 2 * stage + 1, row]:
                        padding[robot, 2 * stage + 1, row] = abs(value)
