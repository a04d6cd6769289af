"""A fixed constraint, kept by robots that may be off their plans."""

import copy

import numpy as np

from ccmpc_gym.checks import Array
from ccmpc_gym.compiled import compiled
from ccmpc_gym.constraints.interface import Constraint, Priority, Rows
from ccmpc_gym.constraints.layout import PlanLayout
from ccmpc_gym.robots.motion import Motion


class Tightened(Constraint):
    """`inner` holds wherever each robot's position is within `metres` (B, N + 1) of its samples,
    along each axis. That is more padding, which every constraint can check. It gives way as a
    margin.
    """

    priority = Priority.MARGIN

    def __init__(self, inner: Constraint, layout: PlanLayout, metres: Array) -> None:
        self._inner, self.slack_count = inner, layout.horizon
        self.on_spheres, self.needs_stop = inner.on_spheres, inner.needs_stop
        self.is_convex, self.cause = inner.is_convex, inner.cause
        self._more = extra_padding(layout, metres, inner.on_spheres)

    def check(self, robots: np.ndarray, motion: Motion, candidates: np.ndarray) -> np.ndarray:
        more = self._more[robots, : motion.padding.shape[1]]
        return self._inner.check(robots, Motion(motion.knots, motion.padding + more), candidates)

    def linearise(self, robots: np.ndarray, motion: Motion) -> Rows:
        more = self._more[robots, : motion.padding.shape[1]]
        rows = self._inner.linearise(robots, Motion(motion.knots, motion.padding + more))
        shape = len(robots), rows.bounds.shape[1]
        bounds, stages = np.empty(shape), np.empty(shape, np.int64)
        _widen(*rows[:4], more.reshape(len(more), -1), more[0, 0].size, bounds, stages)
        return rows._replace(bounds=bounds, slack_indices=stages)

    def without_margin(self) -> Constraint:
        return self._inner.without_margin() or self._inner

    def starts_inside(self, robots: np.ndarray, motion: Motion) -> np.ndarray:
        return self._inner.starts_inside(robots, motion)

    def split_for_escape(self, robots: np.ndarray, motion: Motion) -> list[Constraint]:
        clear = copy.copy(self)
        vars(clear).update(_inner=self._inner.split_for_escape(robots, motion)[0])
        return [clear]


def extra_padding(layout: PlanLayout, metres: Array, on_spheres: bool) -> Array:
    """For each knot that an input can move, the stop's included."""
    knots = np.arange(len(layout.steerable))
    before, after = (metres.take(one // 2, axis=1, mode="clip") for one in (knots, knots + 1))
    if on_spheres:
        off = layout.steerable_spheres
    else:
        off = np.zeros_like(layout.steerable)
        off[:, layout.dynamics.position_indices] = True
        off &= layout.steerable
    return off * ((before + after) / 2).reshape(len(metres), -1, *[1] * (off.ndim - 1))


@compiled
def _widen(
    counts: np.ndarray,
    at: np.ndarray,
    slopes: Array,
    bounds: Array,
    more: Array,
    knot_size: int,
    wider: Array,
    stages: np.ndarray,
) -> None:
    for plan in range(len(more)):
        entries, factors = at[plan % len(at)], slopes[plan % len(slopes)]
        for row in range(counts[plan % len(counts)]):
            wider[plan, row] = bounds[plan % len(bounds), row]
            for term in range(at.shape[2]):
                wider[plan, row] += abs(factors[row, term]) * more[plan, entries[row, term]]
            stages[plan, row] = max(entries[row, -1] // knot_size - 1, 0) // 2
