"""Constraints of one form, a different one for each robot, as a single constraint of the batch."""

from collections.abc import Hashable, Iterator, Sequence

import numpy as np

from ccmpc_gym.constraints.interface import Constraint, Rows, empty_rows
from ccmpc_gym.robots.motion import Motion


def form_of(constraint: Constraint) -> Hashable:
    """Equal for constraints that can share a batch."""
    return type(constraint), constraint.priority, constraint.slack_count, constraint.needs_stop


def per_robot(each: Sequence[Constraint]) -> Constraint:
    return each[0] if len(set(each)) == 1 else _PerRobot(each)


class _PerRobot(Constraint):
    def __init__(self, each: Sequence[Constraint]) -> None:
        self._each, first = each, each[0]
        self.priority, self.slack_count, self.on_spheres = (
            first.priority,
            first.slack_count,
            first.on_spheres,
        )
        self.is_convex, self.needs_stop, self.cause = first.is_convex, first.needs_stop, first.cause

    def check(self, robots: np.ndarray, motion: Motion, candidates: np.ndarray) -> np.ndarray:
        safe = candidates.copy()
        for plans, own, own_motion in self._by_robot(robots, motion):
            safe[plans] = own.check(robots[plans], own_motion, safe[plans])
        return safe

    def linearise(self, robots: np.ndarray, motion: Motion) -> Rows:
        parts = [
            (plans, own.linearise(robots[plans], own_motion))
            for plans, own, own_motion in self._by_robot(robots, motion)
        ]
        rows = empty_rows(
            len(robots), *np.max([part.entries.shape[1:] for _, part in parts], axis=0)
        )
        rows.entries[:] = rows.slopes[:] = (
            0  # a row with fewer terms starts with some that are zero
        )
        for plans, part in parts:
            _, count, terms = part.entries.shape
            rows.entries[plans, :count, -terms:], rows.slopes[plans, :count, -terms:] = part[1:3]
            rows.bounds[plans, :count], rows.slack_indices[plans, :count] = (
                part.bounds,
                part.slack_indices,
            )
            rows.counts[plans] = part.counts
        return rows

    def without_margin(self) -> Constraint | None:
        cores = [own.without_margin() or own for own in self._each]
        return None if cores == list(self._each) else per_robot(cores)

    def of_robot(self, robot: int) -> Constraint:
        return self._each[robot]

    def starts_inside(self, robots: np.ndarray, motion: Motion) -> np.ndarray:
        each = self._by_robot(robots, motion)
        return np.concatenate([own.starts_inside(robots[plans], part) for plans, own, part in each])

    def split_for_escape(self, robots: np.ndarray, motion: Motion) -> list[Constraint]:
        parts = (own.split_for_escape(robots, motion) for own in self._each)
        return [per_robot(each) for each in zip(*parts, strict=False)]

    def _by_robot(
        self, robots: np.ndarray, motion: Motion
    ) -> Iterator[tuple[slice, Constraint, Motion]]:
        """Each run of plans that are one robot's."""
        starts = np.flatnonzero(np.diff(robots, prepend=-1)).tolist()
        for plans in map(slice, starts, [*starts[1:], None]):
            own = self._each[robots[plans.start]]
            yield plans, own, Motion(motion.knots[plans], motion.padding[plans])
