"""Moving obstacles as a constraint."""

import copy
from functools import partial
from typing import Any

import numpy as np

from ccmpc_gym.checks import Array
from ccmpc_gym.constraints.chance import loops, maths
from ccmpc_gym.constraints.chance.bodies import Bodies, Caution
from ccmpc_gym.constraints.interface import (
    Constraint,
    Rank,
    Rows,
    Statement,
    stated_rows,
)
from ccmpc_gym.hooks import Hook, bound
from ccmpc_gym.obstacles.staging import stager
from ccmpc_gym.robots.motion import Motion

_SMOOTHING = 1e-10  # keeps IPOPT's square roots differentiable at zero


class ChanceConstraint(Constraint):
    """`bodies` about the centres in `means` (B, M, points, d), which are a step apart.

    `turn_to(robot)` reads that robot's row of `means`, which its owner may refill in between.
    """

    rank = Rank.MARGIN

    def __init__(self, bodies: Bodies, means: Array) -> None:
        self.bodies, self.slacks = bodies, bodies.frame.horizon
        self.paths, self.turn_to = stager(means, bodies.samples)

    def widened(self, metres: Array) -> "ChanceConstraint":
        return self._with(self.bodies.widened(metres), Rank.MARGIN)

    def eased(self) -> "ChanceConstraint":
        bodies = self.bodies.eased()
        return self if bodies is self.bodies else self._with(bodies, Rank.MARGIN)

    def core(self) -> "ChanceConstraint | None":
        return self._with(self.bodies.bare, Rank.BODY) if self.bodies.caution.has_core else None

    def _with(self, bodies: Bodies, rank: Rank) -> "ChanceConstraint":
        other = copy.copy(self)
        other.bodies, other.rank = bodies, rank
        return other

    def test(self, motion: Motion, depth: Array) -> bool:
        return loops.test(*motion, self.paths, self.bodies.packed, depth, False)

    def tester(self, motion: Motion, depth: Array) -> Hook:
        return bound(loops.test, *motion, self.paths, self.bodies.packed, depth, True)

    def rows(self, about: Motion) -> Rows:
        loops.write_rows(*about, self.paths, self.bodies.packed, *self.bodies.rows[2:])
        return self.bodies.rows

    def row_writer(self, about: Motion) -> tuple[Rows, Hook]:
        rows = self.bodies.rows
        return rows, bound(loops.write_rows, *about, self.paths, self.bodies.packed, *rows[2:])

    def statements(self, about: Motion) -> list[Statement]:
        """The count is padded to a power of two, so that few solvers are built."""
        bodies, means, count = self.bodies, self.paths[0], len(self.bodies.table)
        horizon = bodies.frame.horizon
        slots = np.minimum(np.arange(1 << (count - 1).bit_length()), count - 1)
        real = slots == np.arange(len(slots))
        parts = (means[slots, : horizon + 1], bodies.shapes[slots], bodies.noise[slots])
        stages = np.arange(bodies.first_stage, horizon)
        conditions = Statement(
            key=("chance", len(slots), bodies.rates.tobytes()),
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
        offsets = about.knots[::2, position] - self.paths[0][:, : frame.horizon + 1]
        if np.einsum("msi,mij,msj->ms", offsets, self.bodies.shapes[:, 0], offsets).min() < 1:
            return []
        _, _, slopes, bounds = self.rows(about)
        at, slack = loops.layout(capacity, frame.horizon, frame.dynamics.state_dim, position)
        knot_rows = np.flatnonzero(np.arange(len(at)) % loops.ROWS_PER_STEP)
        source = knot_rows.clip(max=bounds.size - 1)
        bounds = np.where(source == knot_rows, bounds[source], -np.inf)
        if np.isneginf(bounds).all():
            return []
        rows = Rows(at[knot_rows], slack[knot_rows], slopes[source], bounds)
        return [stated_rows(rows, about, frame)]


def _conditions(bodies: Bodies, knots: Any, parameters: Any, relaxed: bool) -> Any:
    """Each obstacle's and stage's condition in CasADi."""
    import casadi

    dynamics, horizon = bodies.frame[:2]
    dim, stages = dynamics.dim, horizon + 1
    positions = knots.reshape((dynamics.state_dim, -1))[list(dynamics.position_indices), ::2]
    rooms = []
    for obstacle in casadi.vertsplit(parameters, dim * stages * (1 + 2 * dim)):
        columns = obstacle.reshape((dim, -1))
        offsets = casadi.horzsplit(positions - columns[:, :stages])
        matrices = casadi.horzsplit(columns[:, stages:], dim)
        shapes, noise = matrices[:stages], matrices[stages:]
        for now in range(bodies.first_stage, horizon):
            pair = slice(now, now + 2)
            gamma, zeta, pace, _ = bodies.rates[now + 1].tolist()
            caution = bodies.caution._replace(gamma=gamma, zeta=zeta)
            rooms.append(_room(caution, pace, offsets[pair], shapes[pair], noise[now + 1], relaxed))
    return casadi.vertcat(*rooms)


def _room(
    caution: Caution, pace: float, offsets: Any, shapes: Any, noise: Any, relaxed: bool
) -> Any:
    """The paper's constraint; if relaxed, the same set written as a distance in metres."""
    import casadi

    mean, variance = maths.condition_moments(offsets, shapes, noise, caution.gamma)
    margin = maths.chance_margin(mean, variance + _SMOOTHING, caution.quantile, caution.zeta)
    if pace < 1:
        rise = maths.barrier(offsets[1], shapes[1]) - maths.barrier(offsets[0], shapes[0])
        margin = casadi.fmin(margin, pace * margin + (1 - pace) * rise)
    if not relaxed:
        return margin - 2 * pace * loops.BACKOFF
    squared = maths.barrier(offsets[1], shapes[1]) + 1
    needed = casadi.sqrt(casadi.fmax(squared - margin, _SMOOTHING))
    radius = casadi.sqrt(noise.size1() / casadi.trace(shapes[1]))
    return radius * (casadi.sqrt(squared + _SMOOTHING) - needed - pace * loops.BACKOFF)
