"""A different constraint for each robot of a batch, presented as a single constraint."""

from collections.abc import Hashable, Iterator, Sequence

import numpy as np

from ccmpc_gym.checks import Integers, Mask
from ccmpc_gym.constraints.interface import Constraint, Rows, empty_rows
from ccmpc_gym.robots.motion import Motion


def batch_key(constraint: Constraint) -> Hashable:
    """Return a key that is equal for constraints that `per_robot` can join."""
    return type(constraint), constraint.priority, constraint.slack_count, constraint.needs_stop


def per_robot(constraints: Sequence[Constraint]) -> Constraint:
    """Return a constraint that applies `constraints[i]` to robot i. All share one `batch_key`."""
    return constraints[0] if len(set(constraints)) == 1 else _PerRobot(constraints)


class _PerRobot(Constraint):
    def __init__(self, constraints: Sequence[Constraint]) -> None:
        first = constraints[0]
        self.cause = first.cause
        self.priority = first.priority
        self.slack_count = first.slack_count
        self.on_spheres = first.on_spheres
        self.is_convex = first.is_convex
        self.needs_stop = first.needs_stop
        self._constraints = list(constraints)

    def check(self, robots: Integers, motion: Motion, candidates: Mask) -> Mask:
        safe = candidates.copy()
        for plans, constraint, part in self._by_robot(robots, motion):
            safe[plans] = constraint.check(robots[plans], part, safe[plans])
        return safe

    def linearise(self, robots: Integers, motion: Motion) -> Rows:
        results = [
            (plans, constraint.linearise(robots[plans], part))
            for plans, constraint, part in self._by_robot(robots, motion)
        ]
        _, capacity, most_terms = np.max([rows.entries.shape for _, rows in results], axis=0)
        joined = empty_rows(len(robots), capacity, most_terms)
        # A row with fewer terms starts with some that are zero.
        joined.entries.fill(0)
        joined.slopes.fill(0)
        for plans, rows in results:
            _, count, terms = rows.entries.shape
            joined.counts[plans] = rows.counts
            joined.entries[plans, :count, -terms:] = rows.entries
            joined.slopes[plans, :count, -terms:] = rows.slopes
            joined.bounds[plans, :count] = rows.bounds
            joined.slack_indices[plans, :count] = rows.slack_indices
        return joined

    def without_margin(self) -> Constraint | None:
        solids = [constraint.without_margin() or constraint for constraint in self._constraints]
        return None if solids == self._constraints else per_robot(solids)

    def of_robot(self, robot: int) -> Constraint:
        return self._constraints[robot]

    def starts_inside(self, robots: Integers, motion: Motion) -> Mask:
        inside = np.empty(len(robots), bool)
        for plans, constraint, part in self._by_robot(robots, motion):
            inside[plans] = constraint.starts_inside(robots[plans], part)
        return inside

    def split_for_escape(self, robots: Integers, motion: Motion) -> list[Constraint]:
        splits = [constraint.split_for_escape(robots, motion) for constraint in self._constraints]
        return [per_robot(parts) for parts in zip(*splits, strict=False)]

    def _by_robot(
        self, robots: Integers, motion: Motion
    ) -> Iterator[tuple[slice, Constraint, Motion]]:
        """Yield each run of plans that are one robot's, with its constraint and their motion."""
        starts = np.flatnonzero(np.diff(robots, prepend=-1)).tolist()
        for plans in map(slice, starts, [*starts[1:], None]):
            constraint = self._constraints[robots[plans.start]]
            yield plans, constraint, Motion(motion.knots[plans], motion.padding[plans])
