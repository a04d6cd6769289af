"""The constraint between robots: each keeps to its own side of the planes between them."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ccmpc_gym.checks import Array
from ccmpc_gym.constraints.interface import Constraint, Nearest, Priority, Rows, empty_rows
from ccmpc_gym.constraints.layout import PlanLayout
from ccmpc_gym.constraints.team import loops
from ccmpc_gym.constraints.team.paths import TeamPaths
from ccmpc_gym.constraints.team.planes import Planes, planes_for
from ccmpc_gym.robots.motion import Motion

BACKOFF = 1e-3  # of the robot's length; rows ask for this much more, so that answers pass the check


@dataclass(eq=False)
class Separation(Constraint):
    """For a batch of robots, whose plans have single steps and start after `delay` of them."""

    layout: PlanLayout
    team: TeamPaths  # only an explanation reads it
    spheres: np.ndarray  # (B, S) the robots' own, in the team
    planes: Planes
    delay: int
    back: Array  # (sides,) the metres by which their planes are moved back; it may be infinite
    priority: Priority
    robot: int = 0  # the one to explain

    # The planes leave each robot a convex space, so as for a bound there is no way round.
    on_spheres, is_convex, cause = True, True, "robot"

    @staticmethod
    def of(
        layout: PlanLayout, team: TeamPaths, spheres: np.ndarray, delay: int, fall: float
    ) -> "Separation":
        planes = planes_for(team, spheres.ravel(), layout.body.dim, _shares(fall, delay))
        priority = Priority.MARGIN if team.margin else Priority.SOLID
        return Separation(
            layout, team, spheres, planes, delay, np.zeros(len(planes.others)), priority
        )

    def __post_init__(self) -> None:
        self.slack_count = 1 if self.priority is Priority.SOLID else self.layout.horizon

    def check(self, robots: np.ndarray, motion: Motion, candidates: np.ndarray) -> np.ndarray:
        safe = candidates.copy()
        loops.check(robots, *motion, self.planes, self.back, self.delay, True, safe)
        return safe

    def check_from_now(self, robots: np.ndarray, motion: Motion) -> np.ndarray:
        """Of the steps before a plan starts."""
        safe = np.ones(len(robots), bool)
        loops.check(robots, *motion, self.planes, self.back, 0, False, safe)
        return safe

    def linearise(self, robots: np.ndarray, motion: Motion) -> Rows:
        plans, knots, spheres, dim = motion.knots.shape
        rows = empty_rows(plans, 3 * loops.PLANES * (knots // 2) * spheres, dim)
        backoff = BACKOFF * self.layout.length
        loops.linearise(robots, *motion, self.planes, self.back, self.delay, backoff, rows)
        return rows

    def without_margin(self) -> Constraint | None:
        return self._core if self.priority is Priority.MARGIN and not self.back.any() else None

    @cached_property
    def _core(self) -> "Separation":
        return replace(self, back=self.back + self.team.margin / 2, priority=Priority.SOLID)

    def starts_inside(self, robots: np.ndarray, motion: Motion) -> np.ndarray:
        firsts = self.planes.first_sides[: -1 : len(self.layout.body.radii)]
        return np.logical_or.reduceat(self.planes.overlaps, firsts)[robots]

    def split_for_escape(self, robots: np.ndarray, motion: Motion) -> list[Constraint]:
        clear, entered = (
            np.where(self.planes.overlaps == left_out, np.inf, self.back)
            for left_out in (True, False)
        )
        if self.priority is Priority.MARGIN:
            return [replace(self, back=clear, priority=Priority.FIRM)]
        return [replace(self, back=clear), replace(self, back=entered, priority=Priority.MARGIN)]

    def of_robot(self, robot: int) -> Constraint:
        return replace(self, robot=robot)

    def nearest(self, steps: np.ndarray, states: Array, centres: Array) -> list[Nearest]:
        """From the others' paths at the same times."""
        (lines, _, dim), paths = centres[1:].shape, self.team.paths
        if not len(others := self.team.around(self.spheres[self.robot])):
            return []
        places = self.team.centres_at(others, steps)[..., :dim].swapaxes(0, 1)
        offsets = centres[:, :, None] - places[:, None]
        starts, moves = offsets[:-1], np.diff(offsets, axis=0)
        shares = -np.vecdot(starts, moves) / np.vecdot(moves, moves).clip(min=1e-300)
        gaps = np.linalg.norm(starts + shares.clip(0, 1)[..., None] * moves, axis=3)
        gaps = (gaps - self.layout.body.radii[:, None]).min(axis=1) - paths.radii[others]
        found = gaps.argmin(axis=1)
        places = places[1 + np.arange(lines), found]
        return [Nearest(gaps.min(axis=1), paths.robots[others[found]], places, 0)]


def _shares(fall: float, delay: int) -> Array:
    """As from an obstacle, the gap may `fall` by only a share in a step. A robot that can stop at
    once would else drive right up to another, where it has no room left to turn."""
    return np.concatenate([np.zeros(delay), [fall / 2, 0.5]])
