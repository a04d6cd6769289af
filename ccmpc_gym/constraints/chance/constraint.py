"""Moving obstacles as a constraint."""

from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from ccmpc_gym.checks import Array
from ccmpc_gym.constraints.chance import loops, maths
from ccmpc_gym.constraints.chance.sweep import WORK_ROWS
from ccmpc_gym.constraints.interface import (
    Constraint,
    Frame,
    Rank,
    Rows,
    Statement,
    stated_rows,
    unused_rows,
)
from ccmpc_gym.obstacles.forecast import Forecast
from ccmpc_gym.robots.motion import Motion

MAX_ROW_ENTRIES = 50_000_000
_SMOOTHING = 1e-10  # keeps IPOPT's square roots differentiable at zero


class Caution(NamedTuple):
    gamma: float
    quantile: float
    zeta: float
    inflation: float
    use_noise: bool


class Bodies:
    """All that follows from a forecast's sizes and spread, which seldom change between steps."""

    def __init__(self, frame: Frame, caution: Caution, forecast: Forecast, robots: int = 1) -> None:
        dynamics, horizon = frame.dynamics, frame.horizon
        count, stages, dim = forecast.covariances.shape[:3]
        self.means_shape = (robots, count, stages, dim)
        if stages <= horizon or dim != dynamics.dim:
            raise ValueError(
                f"the forecast's means must have shape (obstacles, {horizon + 1} or more, "
                f"{dynamics.dim}): now, then each stage of the horizon; got {self.means_shape[1:]}"
            )
        if count * horizon**2 * dynamics.input_dim > MAX_ROW_ENTRIES:
            raise ValueError(
                f"obstacles x horizon^2 x inputs must be at most {MAX_ROW_ENTRIES:,}; "
                f"got {count} obstacles at horizon {horizon}"
            )
        self.frame, self.caution, self.key = frame, caution, forecast.key
        inflation = caution.inflation if caution.use_noise else 0.0
        self.shapes = maths.stage_shapes(forecast, horizon, dynamics.radius, inflation)
        self.noise = forecast.covariances[:, 1] * float(caution.use_noise)
        self.table = loops.tabulate(self.shapes, self.noise)
        self.first_stage = int(
            frame.steerable[2::2, dynamics.position_indices].any(axis=1).argmax()
        )
        gamma, quantile, zeta = caution[:3]
        constants = (float(gamma), quantile, float(zeta), float(self.first_stage))
        scratch = np.zeros((2 * horizon + 1, dim)), np.zeros((WORK_ROWS, dim))
        self.packed = (self.table, dynamics.position_indices, constants, *scratch)
        at, slack = loops.layout(count, horizon, dynamics.state_dim, dynamics.position_indices)
        self.rows = unused_rows(at, slack, robots)

    @cached_property
    def margins(self) -> Array:
        """The semi-axes (M, d) within which the next step may not even hold its distance.

        Along each axis, the condition with equal distances r now and next is a quadratic in r,
        once the small constant part of the variance is dropped.
        """
        shapes = np.diagonal(self.shapes[:, 1], axis1=1, axis2=2)
        noise = shapes * np.diagonal(self.noise, axis1=1, axis2=2)
        gamma = max(self.caution.gamma, 0.01)
        pull = self.caution.quantile * np.sqrt(noise) / gamma
        rest = 1 + (self.caution.zeta - noise.sum(axis=1, keepdims=True)) / gamma
        return (pull + np.sqrt((pull**2 + rest).clip(min=0))) / np.sqrt(shapes)


class ChanceConstraint(Constraint):
    """`bodies` about this step's centres, `means` (B, M, N + 1 or more, d)."""

    rank = Rank.MARGIN

    def __init__(self, bodies: Bodies, means: Array) -> None:
        if means.shape != bodies.means_shape:
            raise ValueError(f"the forecast's means must keep their shape {bodies.means_shape[1:]}")
        self.bodies, self.means, self.slacks = bodies, means, bodies.frame.horizon

    def test(self, motion: Motion, verdicts: Array) -> bool:
        return loops.test(motion.knots, motion.slop, self.means, self.bodies.packed, verdicts)

    def rows(self, about: Motion) -> Rows:
        rows = self.bodies.rows
        loops.write_rows(
            about.knots, about.slop, self.means, self.bodies.packed, rows.slopes, rows.bounds
        )
        return rows

    def statements(self, about: Motion) -> list[Statement]:
        """The count is padded to a power of two, so that few solvers are built."""
        bodies, count = self.bodies, self.means.shape[1]
        horizon = bodies.frame.horizon
        slots = np.minimum(np.arange(1 << (count - 1).bit_length()), count - 1)
        real = slots == np.arange(len(slots))
        parts = (self.means[0, slots, : horizon + 1], bodies.shapes[slots], bodies.noise[slots])
        stages = np.arange(bodies.first_stage, horizon)
        conditions = Statement(
            key=("chance", len(slots)),
            build=partial(_conditions, bodies),
            parameters=np.hstack([part.reshape(len(slots), -1) for part in parts]).ravel(),
            lower=np.where(real, 0.0, -np.inf).repeat(len(stages)),
            slack=np.tile(stages, len(slots)),
            local=False,
        )
        return [conditions, *self._between_samples(about, len(slots))]

    def _between_samples(self, about: Motion, capacity: int) -> list[Statement]:
        """The knots' rows, if any is in use. They wait until the conditions have cleared the
        samples, as each statement that is local costs further solves."""
        frame, position = self.bodies.frame, self.bodies.frame.dynamics.position_indices
        offsets = about.knots[0, ::2][:, position] - self.means[0, :, : frame.horizon + 1]
        if np.einsum("msi,mij,msj->ms", offsets, self.bodies.shapes[:, 0], offsets).min() < 1:
            return []
        _, _, slopes, bounds = self.rows(about)
        at, slack = loops.layout(capacity, frame.horizon, frame.dynamics.state_dim, position)
        knot_rows = np.flatnonzero(np.arange(len(at)) % loops.ROWS_PER_STEP)
        source = knot_rows.clip(max=bounds.size - 1)
        bounds = np.where(source == knot_rows, bounds[:, source], -np.inf)
        if np.isneginf(bounds).all():
            return []
        rows = Rows(at[knot_rows], slack[knot_rows], slopes[:, source], bounds)
        return [stated_rows(rows, about, frame)]


def _conditions(bodies: Bodies, knots: Any, parameters: Any, relaxed: bool) -> Any:
    """Each obstacle's and stage's condition in CasADi."""
    import casadi

    dynamics, horizon = bodies.frame[:2]
    dim, stages = dynamics.dim, horizon + 1
    positions = knots.reshape((dynamics.state_dim, -1))[list(dynamics.position_indices), ::2]
    rooms = []
    for obstacle in casadi.vertsplit(parameters, dim * (stages + dim * stages + dim)):
        columns = obstacle.reshape((dim, -1))
        offsets = casadi.horzsplit(positions - columns[:, :stages])
        *shapes, noise = casadi.horzsplit(columns[:, stages:], dim)
        for now in range(bodies.first_stage, horizon):
            pair = slice(now, now + 2)
            rooms.append(_room(bodies.caution, offsets[pair], shapes[pair], noise, relaxed))
    return casadi.vertcat(*rooms)


def _room(caution: Caution, offsets: Any, shapes: Any, noise: Any, relaxed: bool) -> Any:
    """The paper's constraint; if relaxed, the same set written as a distance in metres."""
    import casadi

    mean, variance = maths.condition_moments(offsets, shapes, noise, caution.gamma)
    margin = maths.chance_margin(mean, variance + _SMOOTHING, caution.quantile, caution.zeta)
    if not relaxed:
        return margin - 2 * loops.BACKOFF
    squared = maths.barrier(offsets[1], shapes[1]) + 1
    needed = casadi.sqrt(casadi.fmax(squared - margin, _SMOOTHING))
    radius = casadi.sqrt(noise.size1() / casadi.trace(shapes[1]))
    return radius * (casadi.sqrt(squared + _SMOOTHING) - needed - loops.BACKOFF)
