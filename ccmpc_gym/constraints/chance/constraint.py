"""Moving obstacles as a constraint."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ccmpc_gym.checks import Array
from ccmpc_gym.constraints.chance import loops, maths
from ccmpc_gym.constraints.chance.ellipsoids import Ellipsoids
from ccmpc_gym.constraints.interface import Constraint, Formula, Priority, Rows, empty_rows
from ccmpc_gym.constraints.layout import PlanLayout
from ccmpc_gym.robots.bodies.spheres import Ball
from ccmpc_gym.robots.motion import Motion

_SMOOTHING = 1e-10  # keeps IPOPT's square roots differentiable at zero
_ALL = np.empty((0, 0, 0), bool)


@dataclass(eq=False)
class ChanceConstraint(Constraint):
    """One step's obstacles. Those past a robot's count are filler."""

    ellipsoids: Ellipsoids
    counts: np.ndarray  # (B,)
    centres: Array  # (B, M, N + 1, d)
    bends: Array  # (B, M, N) the metres by which each leaves the straight line within a stage
    first_stage: int  # the first that an input can move
    priority: Priority = Priority.MARGIN
    chosen: np.ndarray | None = None  # (B, M, S) the only obstacles that count, for each sphere

    on_spheres, cause = True, "obstacle"

    def __post_init__(self) -> None:
        self.slack_count, axes = self.bends.shape[2], (0,) * self.centres.shape[3]
        chosen = _ALL if self.chosen is None else self.chosen
        obstacles = self.counts, chosen, self.centres, self.bends, self.ellipsoids.tables
        self._given = *obstacles, self.ellipsoids.caution.quantile, self.first_stage, axes

    def check(self, robots: np.ndarray, motion: Motion, candidates: np.ndarray) -> np.ndarray:
        safe = candidates.copy()
        loops.check(robots, motion.knots, motion.padding, *self._given, safe)
        return safe

    def linearise(self, robots: np.ndarray, motion: Motion) -> Rows:
        _, spheres, count, _, _ = self.ellipsoids.tables.shape
        capacity = spheres * count * self.slack_count * loops.ROWS_PER_STAGE
        rows = empty_rows(len(robots), capacity, 2 * self.centres.shape[3])
        loops.linearise(robots, motion.knots, motion.padding, *self._given, rows)
        return rows

    def less_cautious(self) -> "ChanceConstraint":
        eased = self.ellipsoids.eased
        return self if eased is None else replace(self, ellipsoids=eased)

    def without_margin(self) -> "ChanceConstraint | None":
        if self.priority is not Priority.MARGIN:
            return None
        return replace(self, ellipsoids=self.ellipsoids.bare, priority=Priority.BODY)

    def starts_inside(self, robots: np.ndarray, motion: Motion) -> np.ndarray:
        return self._overlaps(robots, motion).max(axis=1)

    def split_for_escape(self, robots: np.ndarray, motion: Motion) -> list[Constraint]:
        """An obstacle that is entered keeps its margin, with slacks of its own."""
        entered = np.zeros((*self.bends.shape[:2], motion.knots.shape[2]), bool)
        entered[robots] = self._overlaps(robots, motion)[..., None]
        chosen = True if self.chosen is None else self.chosen
        if self.priority is Priority.BODY:
            return [replace(self, chosen=chosen & ~entered, priority=Priority.SOLID)]
        return [replace(self, chosen=chosen & ~entered), replace(self, chosen=chosen & entered)]

    def first_step(self) -> "ChanceConstraint":
        """To check, and not to linearise."""
        return replace(
            self, centres=self.centres[:, :, :2].copy(), bends=self.bends[:, :, :1].copy()
        )

    def _overlaps(self, robots: np.ndarray, motion: Motion) -> np.ndarray:
        """(B, M) at the start."""
        semi_axes, _, rotations = self.ellipsoids.forecast.batched_constants()
        own, radii = robots % len(rotations), self.ellipsoids.layout.body.radii[:, None]
        offsets = motion.knots[:, None, 0] - self.centres[robots, :, None, 0]
        scaled = offsets @ rotations[own] / (semi_axes[own, :, None] + radii)
        chosen = True if self.chosen is None else self.chosen[robots]
        return (chosen & (np.vecdot(scaled, scaled) < 1)).any(axis=2)

    def formula(self, robot: int, motion: Motion) -> Formula | None:
        """For a round robot. A body has more pairs that matter than a programme has room for."""
        is_round = isinstance(self.ellipsoids.layout.body, Ball)
        if self.priority is not Priority.MARGIN or self.chosen is not None or not is_round:
            return None
        own, count, horizon = self.ellipsoids, self.counts[robot], self.slack_count
        shapes = own.shapes[robot % len(own.shapes), 0, :count]
        noise, centres = own.noise[robot % len(own.noise), :count], self.centres[robot, :count]
        offsets = motion.knots[0, : 2 * horizon + 1 : 2, 0] - centres
        nearness = np.einsum("mni,mnij,mnj->mn", offsets, shapes, offsets)[:, 1:]
        shapes, noise = (one.reshape(*one.shape[:2], -1) for one in (shapes, noise))
        parts = (
            centres[:, :-1], centres[:, 1:], shapes[:, :-1], shapes[:, 1:], noise[:, 1:],
            own.rates[1:, :3], np.array([own.caution.quantile]),
        )  # fmt: skip
        table = np.concatenate(
            [np.broadcast_to(one, (*nearness.shape, one.shape[-1])) for one in parts], axis=-1
        )
        parameters = table[nearness.argsort(axis=0), np.arange(horizon)].swapaxes(0, 1)
        return Formula(_condition, parameters, self.first_stage, replace(self, first_stage=horizon))


def _condition(
    layout: PlanLayout, state: Any, following: Any, parameters: Any, relaxed: Any
) -> Any:
    """The paper's constraint; where `relaxed`, the same set written as a distance in metres."""
    import casadi

    dim, position = layout.dynamics.dim, list(layout.dynamics.position_indices)
    sizes = [0, dim, dim, dim**2, dim**2, dim**2, 1, 1, 1, 1]
    parts = casadi.vertsplit(parameters, np.cumsum(sizes).tolist())
    offsets = state[position] - parts[0], following[position] - parts[1]
    shape_now, shape, noise = (one.reshape((dim, dim)) for one in parts[2:5])
    gamma, zeta, pace, quantile = parts[5:]

    mean, variance = maths.condition_moments(offsets, (shape_now, shape), noise, gamma)
    margin = maths.chance_margin(mean, variance + _SMOOTHING, quantile, zeta)
    squared = maths.barrier(offsets[1], shape) + 1
    rise = squared - 1 - maths.barrier(offsets[0], shape_now)
    margin = casadi.fmin(margin, pace * margin + (1 - pace) * rise)
    needed = casadi.sqrt(casadi.fmax(squared - margin, _SMOOTHING))
    radii = casadi.sqrt(squared + _SMOOTHING) - needed - pace * loops.BACKOFF
    metres = casadi.sqrt(dim / casadi.trace(shape)) * radii
    return casadi.if_else(relaxed, metres, margin - 2 * pace * loops.BACKOFF)
