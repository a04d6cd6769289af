"""A plan that ends at rest can be followed for ever, so it is a fallback at every later step."""

import numpy as np

from ccmpc_gym.checks import Array, Integers, Mask
from ccmpc_gym.compiled import compiled
from ccmpc_gym.constraints.interface import INDEX, Constraint, Priority, Rows
from ccmpc_gym.constraints.layout import PlanLayout
from ccmpc_gym.robots.dynamics import Dynamics
from ccmpc_gym.robots.motion import Motion

# The share of its length that a robot at rest may still creep, over as many more steps as its plan
# has. Rows ask for half of that.
_CREEP = 2e-4


class Standstill(Constraint):
    """Asks that the last stage of a plan change no state that could ever move the body."""

    cause = "bounds"
    priority = Priority.BOUND
    slack_count = 1
    on_spheres = False
    is_convex = True

    def __init__(self, layout: PlanLayout) -> None:
        self._states = states = _moving_states(layout.dynamics)
        self._steps = steps = layout.horizon
        self._creep = _CREEP * layout.length
        # Each state has two rows, which bound its change from either side.
        ends = 2 * steps + np.array([-2, 0])  # the knots at which the last stage starts and ends
        self._entries = np.tile(states, 2)[:, None] + layout.dynamics.state_dim * ends
        self._slopes = steps * np.repeat([[1.0, -1.0], [-1.0, 1.0]], len(states), axis=0)

    def check(self, robots: Integers, motion: Motion, candidates: Mask) -> Mask:
        safe = candidates.copy()
        _check(motion.knots, self._states, self._steps, self._creep, safe)
        return safe

    def linearise(self, robots: Integers, motion: Motion) -> Rows:
        # The padding of a plan that still moves will be gone, and must not close so thin a band.
        padding = motion.padding.reshape(len(robots), -1).take(self._entries, axis=1).sum(axis=2)
        count = len(self._entries)
        return Rows(
            counts=np.array([count]),
            entries=self._entries[None].astype(INDEX),
            slopes=self._slopes[None],
            bounds=-self._creep / 2 - 2 * self._steps * padding,
            slack_indices=np.zeros((1, count), np.int64),
        )


@compiled
def _check(knots: Array, states: Integers, steps: int, creep: float, safe: Mask) -> None:
    for plan in range(len(safe)):
        for state in states:
            change = knots[plan, 2 * steps, state] - knots[plan, 2 * steps - 2, state]
            safe[plan] &= abs(change) * steps <= creep


def _moving_states(dynamics: Dynamics) -> Integers:
    """Return the states that the pose depends on: not a clock, say, or a battery's charge."""
    size = dynamics.state_dim
    pose = dynamics.body.pose if dynamics.body else ()
    depends_on = dynamics.stage(1).dependencies[..., :size].any(axis=0)
    is_moving = np.isin(range(size), dynamics.position_indices + pose)
    for _ in range(size):
        is_moving |= depends_on[is_moving].any(axis=0)
    return np.flatnonzero(is_moving)
