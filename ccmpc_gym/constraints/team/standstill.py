"""A plan that ends at rest can be followed for ever, so it is a fallback at every later step."""

import numpy as np

from ccmpc_gym.checks import Array
from ccmpc_gym.compiled import compiled
from ccmpc_gym.constraints.interface import INDEX, Constraint, Priority, Rows
from ccmpc_gym.constraints.layout import PlanLayout
from ccmpc_gym.robots.dynamics import Dynamics
from ccmpc_gym.robots.motion import Motion

_CREEP = 2e-4  # of the robot's length, over as many more steps as the plan has; rows ask for half


class Standstill(Constraint):
    """In the last stage, no state changes that could ever move the body."""

    priority, slack_count, on_spheres, is_convex, cause = Priority.BOUND, 1, False, True, "bounds"

    def __init__(self, layout: PlanLayout) -> None:
        states, size = _moving_states(layout.dynamics), layout.dynamics.state_dim
        self._states, self._steps, self._creep = states, layout.horizon, _CREEP * layout.length
        self._at = np.tile(states, 2)[:, None] + size * (2 * layout.horizon + np.array([-2, 0]))
        self._slopes = layout.horizon * np.repeat([[1.0, -1.0], [-1.0, 1.0]], len(states), axis=0)

    def check(self, robots: np.ndarray, motion: Motion, candidates: np.ndarray) -> np.ndarray:
        safe = candidates.copy()
        _check(motion.knots, self._states, self._steps, self._creep, safe)
        return safe

    def linearise(self, robots: np.ndarray, motion: Motion) -> Rows:
        # The padding of a plan that still moves will be gone, and must not close so thin a band.
        padding = motion.padding.reshape(len(robots), -1).take(self._at, axis=1).sum(axis=2)
        bounds, count = -self._creep / 2 - 2 * self._steps * padding, len(self._at)
        at, slacks = self._at[None].astype(INDEX), np.zeros((1, count), np.int64)
        return Rows(np.array([count]), at, self._slopes[None], bounds, slacks)


@compiled
def _check(knots: Array, states: np.ndarray, steps: int, creep: float, safe: np.ndarray) -> None:
    for plan in range(len(safe)):
        for state in states:
            change = knots[plan, 2 * steps, state] - knots[plan, 2 * steps - 2, state]
            safe[plan] &= abs(change) * steps <= creep


def _moving_states(dynamics: Dynamics) -> np.ndarray:
    """Not a clock, or a battery's charge."""
    size, pose = dynamics.state_dim, dynamics.body.pose if dynamics.body else ()
    reads = dynamics.stage(1).dependencies[..., :size].any(axis=0)
    moving = np.isin(range(size), dynamics.position_indices + pose)
    for _ in range(size):
        moving |= reads[moving].any(axis=0)
    return np.flatnonzero(moving)
