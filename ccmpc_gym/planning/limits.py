"""The bounds on a plan's states, as one table of linear rows."""

from typing import NamedTuple

import numpy as np

from ccmpc_gym.checks import Array
from ccmpc_gym.planning.settings import Settings
from ccmpc_gym.robots.dynamics import Dynamics

_BRAKING_CHORDS = 6


class StateLimits(NamedTuple):
    """Row r reads `x[stage, i] * a + x[stage, j] * b <= c`."""

    where: np.ndarray  # (R, 3) integers: stage, i, j
    terms: Array  # (R, 3): a, b, c


def steerable_states(dynamics: Dynamics, horizon: int) -> np.ndarray:
    """Which states (horizon + 1, n) any input can move; the others are left out of a problem."""
    generator = np.random.default_rng(0)
    steerable = np.zeros((horizon + 1, dynamics.state_dim), dtype=bool)
    # A derivative that vanishes at several random points vanishes everywhere. NaN counts as
    # steerable, which keeps the constraint.
    for _ in range(1 if dynamics.linear else 3):
        state = generator.uniform(0.1, 1, dynamics.state_dim)
        inputs = generator.uniform(
            dynamics.input_low, dynamics.input_high, (horizon, dynamics.input_dim)
        )
        steerable |= (dynamics.sensitivity(state, inputs) != 0).any(axis=2)
    return steerable


def state_limits(
    dynamics: Dynamics,
    settings: Settings,
    steerable: np.ndarray,
    terminal_bounds: tuple[Array, Array] | None,
    braking_room: bool,
) -> StateLimits:
    horizon = settings.horizon
    rows: list[tuple[float, ...]] = []

    def keep_within(stage: int, low: Array, high: Array) -> None:
        for index in np.flatnonzero(steerable[stage]).tolist():
            for sign, bound in ((1, high[index]), (-1, -low[index])):
                if np.isfinite(bound):
                    rows.append((stage, index, index, sign, 0, bound))

    if settings.keep_bounds:
        half_width = (dynamics.state_high - dynamics.state_low) / 2
        margin = settings.bounds_margin * np.where(np.isfinite(half_width), half_width, 1.0)
        low, high = dynamics.state_low + margin, dynamics.state_high - margin
        for stage in range(1, horizon + 1):
            keep_within(stage, low, high)
        if braking_room:
            rows += _braking_rows(dynamics, settings, low, high)
    if terminal_bounds is not None:
        keep_within(horizon, *terminal_bounds)
    table = np.array(rows, dtype=np.float64).reshape(-1, 6)
    return StateLimits(table[:, :3].astype(np.int64), table[:, 3:].copy())


def _braking_rows(
    dynamics: Dynamics, settings: Settings, low: Array, high: Array
) -> list[tuple[float, ...]]:
    """`p + v^2 / 2a <= wall` at the last stage, with the parabola replaced by chords above it."""
    rows: list[tuple[float, ...]] = []
    axes = zip(
        dynamics.position_indices, dynamics.velocity_indices, dynamics.deceleration, strict=False
    )
    for position, velocity, full_braking in axes:
        braking = settings.input_fraction * full_braking
        for sign, side in ((1, high), (-1, -low)):
            if not (np.isfinite(side[position]) and braking > 0):
                continue
            run_up = min(high[position] - low[position], 1000.0)
            fastest = min(side[velocity], np.sqrt(2 * full_braking * run_up))
            speeds = fastest * np.linspace(0, 1, _BRAKING_CHORDS + 1) ** 1.5
            for slow, fast in zip(speeds[:-1], speeds[1:], strict=True):  # noqa: RUF007
                slope, offset = (slow + fast) / (2 * braking), slow * fast / (2 * braking)
                rows.append(
                    (
                        settings.horizon,
                        position,
                        velocity,
                        sign,
                        sign * slope,
                        side[position] + offset,
                    )
                )
    return rows
