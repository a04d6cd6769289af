"""Moving obstacles as a constraint."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ccmpc_gym.checks import Array, Integers, Mask
from ccmpc_gym.constraints.chance import loops, maths
from ccmpc_gym.constraints.chance.ellipsoids import Ellipsoids
from ccmpc_gym.constraints.interface import Constraint, Formula, Priority, Rows, empty_rows
from ccmpc_gym.constraints.layout import PlanLayout
from ccmpc_gym.robots.bodies.spheres import Ball
from ccmpc_gym.robots.motion import Motion

_SMOOTHING = 1e-10  # keeps IPOPT's square roots differentiable at zero
_ALL_PAIRS = np.empty((0, 0, 0), bool)  # what the kernels get where `chosen` is None


@dataclass(eq=False)
class ChanceConstraint(Constraint):
    """Keeps the S spheres of each of B robots clear of up to M obstacles, for N stages."""

    ellipsoids: Ellipsoids
    counts: Integers  # (B,) how many obstacles each robot has; the rest are filler
    centres: Array  # (B, M, N + 1, d) in metres
    bends: Array  # (B, M, N) the metres by which each leaves the straight line within a stage
    first_stage: int  # the first that an input can move
    priority: Priority = Priority.MARGIN
    chosen: Mask | None = None  # (B, M, S) the only pairs of an obstacle and a sphere that count

    cause = "obstacle"
    on_spheres = True

    def __post_init__(self) -> None:
        self.slack_count = self.bends.shape[2]
        self._axes = (0,) * self.centres.shape[3]

    def check(self, robots: Integers, motion: Motion, candidates: Mask) -> Mask:
        safe = candidates.copy()
        self._run(loops.check, robots, motion, safe)
        return safe

    def linearise(self, robots: Integers, motion: Motion) -> Rows:
        plans, _, spheres, dim = motion.knots.shape
        pairs = min(spheres * self.centres.shape[1], self.ellipsoids.caution.most_pairs)
        rows = empty_rows(plans, pairs * self.slack_count * loops.ROWS_PER_STAGE, terms=2 * dim)
        self._run(loops.linearise, robots, motion, pairs, rows)
        return rows

    def _run(self, kernel: Any, robots: Integers, motion: Motion, *last_arguments: Any) -> None:
        kernel(
            robots,
            motion.knots,
            motion.padding,
            self.counts,
            _ALL_PAIRS if self.chosen is None else self.chosen,
            self.centres,
            self.bends,
            self.ellipsoids.tables,
            self.first_stage,
            self._axes,
            *last_arguments,
        )

    def rooms(self, centres: Array) -> Array:
        """Return the metres (B,) by which the obstacles could grow, where they and the robots are.

        Args:
            centres: (B, S, d) those of each robot's spheres.
        """
        rooms = np.full(len(centres), np.inf)
        chosen = _ALL_PAIRS if self.chosen is None else self.chosen
        tables = self.ellipsoids.tables
        loops.lower_rooms(centres, self.counts, chosen, self.centres, tables, self._axes, rooms)
        return rooms

    def when_hemmed_in(self) -> Constraint:
        if self.priority is not Priority.MARGIN:
            return self
        return replace(self, ellipsoids=self.ellipsoids.hemmed_in)

    def at_any_speed(self) -> Constraint:
        return replace(self, first_stage=self.slack_count)

    def without_margin(self) -> Constraint | None:
        if self.priority is not Priority.MARGIN:
            return None
        return replace(self, ellipsoids=self.ellipsoids.bare, priority=Priority.BODY)

    def starts_inside(self, robots: Integers, motion: Motion) -> Mask:
        return self._overlaps(robots, motion).max(axis=1)

    def split_for_escape(self, robots: Integers, motion: Motion) -> list[Constraint]:
        """Split off the obstacles that are entered. They keep their margin, with other slacks."""
        entered = np.zeros((*self.bends.shape[:2], motion.knots.shape[2]), bool)
        entered[robots] = self._overlaps(robots, motion)[..., None]
        chosen = True if self.chosen is None else self.chosen
        if self.priority is Priority.BODY:
            return [replace(self, chosen=chosen & ~entered, priority=Priority.SOLID)]
        return [replace(self, chosen=chosen & ~entered), replace(self, chosen=chosen & entered)]

    def first_step(self) -> Constraint:
        """Return the constraint on the first stage alone. It can be checked, but not linearised."""
        return replace(
            self, centres=self.centres[:, :, :2].copy(), bends=self.bends[..., :1].copy()
        )

    def _overlaps(self, robots: Integers, motion: Motion) -> Mask:
        """Return which obstacles (B, M) the body is in at the start of each motion."""
        semi_axes, _, rotations = self.ellipsoids.forecast.batched_constants()
        indices = robots % len(rotations)
        radii = self.ellipsoids.layout.body.radii[:, None]
        offsets = motion.knots[:, None, 0] - self.centres[:, :, :1].take(robots, axis=0)
        sizes = semi_axes.take(indices, axis=0)[:, :, None] + radii
        scaled = offsets @ rotations.take(indices, axis=0) / sizes
        is_inside = np.vecdot(scaled, scaled) < 1
        if self.chosen is not None:
            is_inside &= self.chosen[robots]
        return is_inside.any(axis=2)

    def formula(self, robot: int, motion: Motion) -> Formula | None:
        """Return the paper's constraint, for a round robot: a body would need too many pairs."""
        tables = self.ellipsoids.tables
        noise = self.ellipsoids.noise
        is_round = isinstance(self.ellipsoids.layout.body, Ball)
        if self.priority is not Priority.MARGIN or self.chosen is not None or not is_round:
            return None
        count = self.counts[robot]
        horizon = self.slack_count
        table = tables[robot % len(tables), 0, :count]
        centres = self.centres[robot, :count]
        shapes = table["W"].reshape(*table.shape, -1)
        ends = table[:, 1:]
        parameters = np.dstack(  # (M, N, P), in the order that `_condition` reads
            [
                centres[:, :-1],
                centres[:, 1:],
                shapes[:, 1:],
                noise[robot % len(noise), :count, 1:].reshape(count, horizon, -1),
                *(ends[name] for name in ("gamma", "zeta", "pace", "quantile", "growth")),
            ]
        )
        offsets = motion.knots[0, : 2 * horizon + 1 : 2, 0] - centres
        squared = np.einsum("mni,mnij,mnj->nm", offsets, table["W"], offsets)[1:]
        nearest_first = parameters[squared.argsort(), np.arange(horizon)[:, None]]
        others = self.at_any_speed()  # only its rows between the samples are left
        return Formula(_condition, nearest_first, self.first_stage, others)


def _condition(
    layout: PlanLayout, state: Any, following: Any, parameters: Any, relaxed: Any
) -> Any:
    """Return the paper's constraint in CasADi; where `relaxed`, the same set as metres of room."""
    import casadi

    dim = layout.dynamics.dim
    splits = np.cumsum([0, dim, dim, dim**2, dim**2, 1, 1, 1, 1, 1]).tolist()
    centre_now, centre, *matrices, gamma, zeta, pace, quantile, growth = casadi.vertsplit(
        parameters, splits
    )
    shape, noise = (matrix.reshape((dim, dim)) for matrix in matrices)
    position = list(layout.dynamics.position_indices)
    offset_now = state[position] - centre_now
    offset = following[position] - centre

    mean, variance = maths.condition_moments((offset_now, offset), shape, noise, gamma, growth)
    margin = maths.chance_margin(mean, variance + _SMOOTHING, quantile, zeta)
    squared = maths.barrier(offset, shape) + 1
    rise = squared - 1 - maths.starting_barrier(offset_now, shape, growth)
    margin = casadi.fmin(margin, pace * margin + (1 - pace) * rise)

    needed = casadi.sqrt(casadi.fmax(squared - margin, _SMOOTHING))
    radii = casadi.sqrt(squared + _SMOOTHING) - needed - pace * loops.BACKOFF
    metres = casadi.sqrt(dim / casadi.trace(shape)) * radii
    return casadi.if_else(relaxed, metres, margin - 2 * pace * loops.BACKOFF)
