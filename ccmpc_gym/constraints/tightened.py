"""Constraint tightening, for robots that may be off their plans."""

import copy

import numpy as np

from ccmpc_gym.checks import Array, Integers, Mask
from ccmpc_gym.compiled import compiled
from ccmpc_gym.constraints.interface import Constraint, Priority, Rows
from ccmpc_gym.constraints.layout import PlanLayout
from ccmpc_gym.robots.motion import Motion


class Tightened(Constraint):
    """Keeps another constraint wherever a robot's position may be, and gives way as a margin does.

    The error becomes more padding on the knots, which every constraint can check.

    Args:
        inner: the constraint to keep.
        layout: the robot and the shape of its plans.
        metres: (B, N + 1) how far each robot may be from each sample of its plan, along each axis.
    """

    priority = Priority.MARGIN

    def __init__(self, inner: Constraint, layout: PlanLayout, metres: Array) -> None:
        self.cause = inner.cause
        self.slack_count = layout.horizon
        self.on_spheres = inner.on_spheres
        self.is_convex = inner.is_convex
        self.needs_stop = inner.needs_stop
        self._inner = inner
        self._extra = extra_padding(layout, metres, inner.on_spheres)

    def check(self, robots: Integers, motion: Motion, candidates: Mask) -> Mask:
        knots, padding = motion
        extra = self._extra[robots, : knots.shape[1]]
        return self._inner.check(robots, Motion(knots, padding + extra), candidates)

    def linearise(self, robots: Integers, motion: Motion) -> Rows:
        knots, padding = motion
        extra = self._extra[robots, : knots.shape[1]]
        rows = self._inner.linearise(robots, Motion(knots, padding + extra))
        shape = len(robots), rows.bounds.shape[1]
        bounds = np.empty(shape)
        stages = np.empty(shape, np.int64)
        extra = extra.reshape(len(robots), knots.shape[1], -1)
        _tighten(rows.counts, rows.entries, rows.slopes, rows.bounds, extra, bounds, stages)
        return Rows(rows.counts, rows.entries, rows.slopes, bounds, slack_indices=stages)

    def without_margin(self) -> Constraint:
        return self._inner.without_margin() or self._inner

    def starts_inside(self, robots: Integers, motion: Motion) -> Mask:
        return self._inner.starts_inside(robots, motion)

    def split_for_escape(self, robots: Integers, motion: Motion) -> list[Constraint]:
        """Return only the part that the robots are clear of, as a margin leads out of nothing."""
        return [self._applied_to(self._inner.split_for_escape(robots, motion)[0])]

    def when_hemmed_in(self) -> Constraint:
        return self._applied_to(self._inner.when_hemmed_in())

    def at_any_speed(self) -> Constraint:
        return self._applied_to(self._inner.at_any_speed())

    def _applied_to(self, inner: Constraint) -> "Tightened":
        tightened = copy.copy(self)
        vars(tightened).update(_inner=inner)
        return tightened


def extra_padding(layout: PlanLayout, metres: Array, on_spheres: bool) -> Array:
    """Return the padding that covers an error of the position, at the knots that an input can move.

    Args:
        layout: the robot and the shape of its plans.
        metres: (B, N + 1) the error at each sample, along each axis.
        on_spheres: whether the padding is for the body's spheres, or for the states.

    Returns:
        An array (B, 2 N + 3, S, d) or (B, 2 N + 3, n), which includes the two knots of the stop.
    """
    if on_spheres:
        padded = layout.steerable_spheres
    else:
        padded = np.zeros_like(layout.steerable)
        padded[:, layout.dynamics.position_indices] = True
        padded &= layout.steerable
    # A control point gets the mean of the samples on its two sides.
    knots = np.arange(len(padded))
    before = metres.take(knots // 2, axis=1, mode="clip")
    after = metres.take((knots + 1) // 2, axis=1, mode="clip")
    errors = ((before + after) / 2)[..., None]
    return padded * (errors[..., None] if on_spheres else errors)


@compiled
def _tighten(
    counts: Integers,
    entries: Integers,
    slopes: Array,
    bounds: Array,
    extra: Array,
    tightened: Array,
    stages: Integers,
) -> None:
    """Write the bounds (B, R) of some `Rows`, `tightened` by the `extra` padding, and their stages.

    `extra` has shape (B, knots, entries of a knot).
    """
    for plan in range(len(extra)):
        plan_entries = entries[plan % len(entries)]
        plan_slopes = slopes[plan % len(slopes)]
        flat_extra = extra[plan].flat
        for row in range(counts[plan % len(counts)]):
            bound = bounds[plan % len(bounds), row]
            for term in range(entries.shape[2]):
                bound += abs(plan_slopes[row, term]) * flat_extra[plan_entries[row, term]]
            tightened[plan, row] = bound
            last_knot = plan_entries[row, -1] // extra.shape[2]
            stages[plan, row] = max(last_knot - 1, 0) // 2
