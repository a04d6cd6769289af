"""Linear robots, given by their matrices or fitted to recorded steps."""

import math
from collections.abc import Callable, Iterable, Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ccmpc_gym import checks
from ccmpc_gym.checks import Array, Mask
from ccmpc_gym.compiled import compiled
from ccmpc_gym.fixed import fix, frozen
from ccmpc_gym.robots.bodies.sweep import SweptSpheres
from ccmpc_gym.robots.dynamics import MAX_DT, MIN_DT, Bounds, Dynamics, checked_dt
from ccmpc_gym.robots.identification import FitReport, identify
from ccmpc_gym.robots.motion import (
    PADDING_FACTOR,
    PROBE_UNIT,
    PROBES,
    Motion,
    Predictor,
    Sensitivity,
    chain_jacobians,
    control_points,
    states_at_probes,
)
from ccmpc_gym.robots.recording import Recording

_ROUNDING = 1e-10  # a matrix entry below this share of its usual size counts as zero

# The order of a stage's maps: those to its two knots, and then those to its deviations.
_CONTROL_POINT = 0
_END = 1
_KNOT_MAPS = 2


class LinearDynamics(Dynamics):
    """Models the discrete-time robot `x' = A x + B u`, with n states and m inputs.

    Args:
        A: (n, n) the state matrix, for one step of the environment.
        B: (n, m) the input matrix, for the same step.
        position_indices: where the position is in the state.
        input_bounds: `(low, high)`, each one number or m of them.
        state_bounds: `(low, high)`, each one number or n of them. They may be infinite.
        radius: the robot's radius, in metres.
        velocity_indices: where the position's rate is in the state. With these and `deceleration`,
            a plan ends with room to stop.
        deceleration: how hard each axis can brake, in m/s^2. Give it with `velocity_indices`.
        max_input_norm: a limit on the input's Euclidean length, besides its bounds.
        dt: the seconds that a step takes, for the filter's look-ahead. Without it, they are read
            from A as if velocities were in m/s, or else from B as if the top speed were 1 m/s.
        max_input_rate: the most that each input changes in a second. The robot follows a command
            at that rate, as it does behind a rate limiter or a velocity smoother. `step` takes the
            input that it has reached.
        body: the robot's shape as a `Body`, in place of a `radius`.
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
        state_dim, input_dim = B.shape
        A = checks.finite("A", A, (state_dim, state_dim))
        fix(self, A=A, B=B)
        super().__init__(
            state_dim=state_dim,
            input_dim=input_dim,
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
        if dt is not None:
            fix(self, dt=checked_dt(dt))

    @staticmethod
    def fit(
        episodes: Iterable[tuple[ArrayLike, ArrayLike]],
        position_indices: Sequence[int],
        input_bounds: Bounds,
        **keywords: Any,
    ) -> "FittedDynamics":
        """Fit a linear model and its delay to recorded episodes.

        Args:
            episodes: for each, a pair of its states (T + 1, n) and the inputs (T, m) sent at them.
            position_indices: where the position is in the state.
            input_bounds: `(low, high)`, each one number or m of them.
            **keywords: the constructor's keywords. A `max_input_rate` needs a `dt` too.

        Returns:
            The robot. It also has the `delay` that was found, and a `report` of how well it fits.

        Raises:
            ValueError: if the episodes do not determine a model.
        """
        recording = Recording(episodes)
        state_dim = recording.state_dim

        def robot_with(matrix: Array) -> FittedDynamics:
            A, B = np.hsplit(matrix, [state_dim])
            return FittedDynamics(A, B, position_indices, input_bounds, **keywords)

        # A robot that never moves checks the arguments before any work is done.
        blank = robot_with(np.eye(state_dim, state_dim + recording.input_dim))
        if blank.max_input_rate is not None:
            if blank.dt is None:
                raise ValueError("to fit a robot with a max_input_rate, give its dt too")
            recording.limit_rate(blank.rest_input, blank.dt * blank.max_input_rate)
        matrix, report = identify(
            recording,
            position=list(blank.position_indices),
            step_seconds=lambda matrix: robot_with(matrix).step_seconds(),
        )
        fitted = robot_with(matrix)
        fix(fitted, delay=report.delay, report=report)
        return fitted

    def step(self, state: Any, control: Any) -> Any:
        return self.A @ state + self.B @ control

    def step_seconds(self) -> float:
        if self.dt is not None:
            return self.dt
        position = list(self.position_indices)
        by_states = np.abs(np.delete(self.A[position], position, axis=1)).max(initial=0)
        by_inputs = np.abs(self.B[position] * (self.input_high - self.input_low) / 2).max()
        return float(np.clip(by_states or by_inputs, MIN_DT, MAX_DT))

    @cached_property
    def stopping_law(self) -> Array:
        """The matrix (m, n + 1) that maps the state, with a 1 appended, to the `stopping_input`."""
        # The law is affine, so its values at zero and at each unit vector determine it.
        states = np.vstack([np.zeros(self.state_dim), np.eye(self.state_dim)])
        inputs = super().brakes()(states)
        offset = inputs[0]
        gains = inputs[1:] - offset
        return frozen(np.column_stack([gains.T, offset]))

    def brakes(self) -> Callable[[Array], Array]:
        gains = self.stopping_law[:, :-1].T.copy()
        offset = self.stopping_law[:, -1]
        return partial(_affine, gains, offset)

    def predictor(self, lengths: tuple[int, ...]) -> Predictor:
        stages = [self.stage(steps) for steps in lengths]
        # Stages differ in their numbers of deviations. Maps of zeros fill up the shorter lists.
        most_maps = max((len(stage.maps) for stage in stages), default=_KNOT_MAPS)
        maps = np.zeros((len(stages), most_maps, self.state_dim, self.state_dim + self.input_dim))
        for index, stage in enumerate(stages):
            maps[index, : len(stage.maps)] = stage.maps
        return _LinearPredictor(maps, self.input_high - self.input_low)

    def _make_stage(self, steps: int) -> "_LinearStage":
        step = np.hstack([self.A, self.B])
        if steps == 1:
            return _LinearStage(_maps_at_probes(step), step)
        knots = [np.eye(*step.shape)]
        so_far = np.eye(step.shape[1])  # from the stage's state and input to the present step's
        for _ in range(steps):
            knots.extend(self.stage(1).maps[:_KNOT_MAPS] @ so_far)
            so_far[: self.state_dim] = knots[-1]
        return _LinearStage(states_at_probes(knots), knots[-1])


class FittedDynamics(LinearDynamics):
    """Models a linear robot that `LinearDynamics.fit` has fitted to recorded episodes.

    Attributes:
        delay: the dead time in steps that was found. A filter assumes it unless given another.
        report: how well the model fits the recorded episodes.
    """

    report: FitReport


class _LinearStage:
    """Implements `Stage` for a linear robot.

    A map is a matrix (n, n + m) that multiplies the stage's first state and its input.

    Args:
        probed: the map to the state at each probe, or None if the robot moves in straight lines.
        end: the map to the state at the end.

    Attributes:
        maps: (2 + J, n, n + m) the maps to the control point, to the end, and to J deviations from
            the curve. The largest deviation is the control point's padding.
    """

    def __init__(self, probed: list[Array] | None, end: Array) -> None:
        start = np.eye(*end.shape)
        midpoint = (start + end) / 2
        if probed is None:
            self.maps = np.array([midpoint, end])
        else:
            candidates = np.array(control_points(start, probed, end))
            control = candidates[len(candidates) // 2]  # that of the middle probe
            offsets = candidates - control
            # Rounding must not hide the zeros: they say which knots no input can move.
            noise = _ROUNDING * np.maximum(np.abs(probed).max(axis=0), np.abs(end))
            deviations = np.where(np.abs(offsets) > noise, PADDING_FACTOR * offsets, 0)
            control = np.where(np.abs(control - midpoint) > noise, control, midpoint)
            control = np.where(np.abs(control) > noise, control, 0)
            nonzero = [deviation for deviation in deviations if deviation.any()]
            self.maps = np.array([control, end, *nonzero])
        self.dependencies = self.maps[:_KNOT_MAPS] != 0
        bends = (self.maps[_CONTROL_POINT] != midpoint).any(axis=1)
        deviates = self.maps[_KNOT_MAPS:].any(axis=(0, 2))
        self.curved = bends | deviates

    def control_point(self, state: Any, control: Any) -> Any:
        return _apply_map(self.maps[_CONTROL_POINT], state, control)

    def following(self, state: Any, control: Any) -> Any:
        return _apply_map(self.maps[_END], state, control)


def _apply_map(matrix: Array, state: Any, control: Any) -> Any:
    by_state, by_input = np.hsplit(matrix, [len(matrix)])
    return by_state @ state + by_input @ control


def _maps_at_probes(step: Array) -> list[Array] | None:
    """Return `[A B]` at each probe, for the continuous system whose zero-order hold is `step`.

    Return None if there is no such system. The robot then moves in straight lines, as it does
    under Euler's rule.
    """
    from scipy.linalg import sqrtm

    state_dim, width = step.shape
    augmented = np.vstack([step, np.eye(width)[state_dim:]])  # the input is held
    eigenvalues = np.linalg.eigvals(augmented)
    if ((eigenvalues.real < 1e-12) & (np.abs(eigenvalues.imag) < 1e-12)).any():
        return None  # the matrix has no real logarithm

    # Each square root halves the time, down to one PROBE_UNIT-th of a step.
    root = augmented
    for _ in range(PROBE_UNIT.bit_length() - 1):
        root = np.real(sqrtm(root))
        root[np.abs(root) < 1e-14 * np.abs(root).max(axis=0)] = 0.0

    # In a sampled system, an input that moves a state within a step has moved it at the end.
    moved_within = root[:state_dim, state_dim:].any(axis=1)
    moved_at_end = step[:, state_dim:].any(axis=1)
    rebuilt = np.linalg.matrix_power(root, PROBE_UNIT)[:state_dim]
    if (moved_within & ~moved_at_end).any() or not np.allclose(rebuilt, step, rtol=1e-6, atol=1e-9):
        return None
    return [np.linalg.matrix_power(root, probe)[:state_dim] for probe in PROBES]


def _affine(gains: Array, offset: Array, states: Array) -> Array:
    # Each state gets a product of its own, so that the rounding does not depend on the batch.
    return (states[:, None] @ gains)[:, 0] + offset


class _LinearPredictor:
    """Implements `Predictor` for a linear robot.

    Args:
        maps: (N, 2 + J, n, n + m) the maps of each stage.
        input_range: (m,) the width of each input's bounds.
    """

    def __init__(self, maps: Array, input_range: Array) -> None:
        self._maps = maps
        self._input_range = input_range
        # A tuple's length is part of its type, so Numba unrolls the loops that these two size.
        self._per_state = (0,) * maps.shape[2]
        self._per_input = (0,) * len(input_range)
        self._sensitivity: Sensitivity | None = None  # the same for every plan

    def predict(self, states: Array, inputs: Array) -> tuple[Motion, Mask]:
        shape = (len(states), 2 * len(self._maps) + 1, states.shape[1])
        knots = np.empty(shape)
        padding = np.zeros(shape)
        finite = np.empty(len(states), bool)
        _roll(self._maps, self._per_state, self._per_input, states, inputs, knots, padding, finite)
        return Motion(knots, padding), finite

    def sensitivity(self, motion: Motion, inputs: Array) -> Sensitivity:
        if self._sensitivity is None:
            jacobians = self._maps[None, :, :_KNOT_MAPS].copy()
            self._sensitivity = chain_jacobians(jacobians, self._input_range)
        return self._sensitivity


@compiled
def _roll(
    maps: Array,
    per_state: tuple[int, ...],
    per_input: tuple[int, ...],
    states: Array,
    inputs: Array,
    knots: Array,
    padding: Array,
    finite: Mask,
) -> None:
    """Fill `knots`, `finite`, and `padding`, which starts at zero."""
    state_dim = len(per_state)
    input_dim = len(per_input)
    for plan in range(len(states)):
        finite[plan] = True
        for i in range(state_dim):
            knots[plan, 0, i] = states[plan, i]
        for stage in range(inputs.shape[1]):
            start = 2 * stage
            control = start + 1
            for part in range(maps.shape[1]):
                for i in range(state_dim):
                    value = 0.0
                    for k in range(input_dim):
                        value += maps[stage, part, i, state_dim + k] * inputs[plan, stage, k]
                    for j in range(state_dim):
                        value += maps[stage, part, i, j] * knots[plan, start, j]
                    if not math.isfinite(value):
                        finite[plan] = False
                    if part < _KNOT_MAPS:
                        knots[plan, control + part, i] = value
                    elif abs(value) > padding[plan, control, i]:
                        padding[plan, control, i] = abs(value)
