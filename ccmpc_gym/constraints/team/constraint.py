"""The constraint between robots: each keeps to its own side of the planes between them."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ccmpc_gym.checks import Array
from ccmpc_gym.constraints.frame import Frame
from ccmpc_gym.constraints.interface import Constraint, Nearest, Rank, Rows, no_rows
from ccmpc_gym.constraints.team import loops
from ccmpc_gym.constraints.team.paths import TeamPaths
from ccmpc_gym.constraints.team.planes import Planes, planes_for
from ccmpc_gym.robots.motion import Motion

BACKOFF = 1e-3  # of the robot's length; rows ask for this much more, so that answers pass the check


@dataclass(eq=False)
class Separation(Constraint):
    """For a batch of robots, whose plans have single steps and start after `delay` of them."""

    frame: Frame
    team: TeamPaths  # only an explanation reads it
    spheres: np.ndarray  # (B, S) the robots' own, in the team
    planes: Planes
    delay: int
    back: Array  # (sides,) the metres by which their planes are moved back; it may be infinite
    rank: Rank
    robot: int = 0  # the one to explain

    # The planes leave each robot a convex space, so as for a bound there is no way round.
    on_spheres, is_bound, cause = True, True, "robot"

    @staticmethod
    def of(
        frame: Frame, team: TeamPaths, spheres: np.ndarray, delay: int, fall: float
    ) -> "Separation":
        planes = planes_for(team, spheres.ravel(), frame.body.dim, _shares(fall, delay))
        rank = Rank.MARGIN if team.margin else Rank.SOLID
        return Separation(frame, team, spheres, planes, delay, np.zeros(len(planes.others)), rank)

    def __post_init__(self) -> None:
        self.slacks = 1 if self.rank is Rank.SOLID else self.frame.horizon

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
        rows = no_rows(plans, 3 * loops.PLANES * (knots // 2) * spheres, dim)
        backoff = BACKOFF * self.frame.length
        loops.linearise(robots, *motion, self.planes, self.back, self.delay, backoff, rows)
        return rows

    def core(self) -> Constraint | None:
        return self._core if self.rank is Rank.MARGIN and not self.back.any() else None

    @cached_property
    def _core(self) -> "Separation":
        return replace(self, back=self.back + self.team.margin / 2, rank=Rank.SOLID)

    def entered(self, robots: np.ndarray, motion: Motion) -> np.ndarray:
        firsts = self.planes.first_sides[: -1 : len(self.frame.body.radii)]
        return np.logical_or.reduceat(self.planes.overlaps, firsts)[robots]

    def split(self, robots: np.ndarray, motion: Motion) -> list[Constraint]:
        clear, entered = (
            np.where(self.planes.overlaps == left_out, np.inf, self.back)
            for left_out in (True, False)
        )
        if self.rank is Rank.MARGIN:
            return [replace(self, back=clear, rank=Rank.FIRM)]
        return [replace(self, back=clear), replace(self, back=entered, rank=Rank.MARGIN)]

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
        gaps = (gaps - self.frame.body.radii[:, None]).min(axis=1) - paths.radii[others]
        found = gaps.argmin(axis=1)
        places = places[1 + np.arange(lines), found]
        return [Nearest(gaps.min(axis=1), paths.robots[others[found]], places, 0)]


def _shares(fall: float, delay: int) -> Array:
    """As from an obstacle, the gap may `fall` by only a share in a step. A robot that can stop at
    once would else drive right up to another, where it has no room left to turn."""
    return np.concatenate([np.zeros(delay), [fall / 2, 0.5]])
