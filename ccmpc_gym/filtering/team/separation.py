"""The constraint between robots: each keeps to its own side of the planes between them."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ccmpc_gym.checks import Array, Integers, Mask
from ccmpc_gym.constraints.interface import Constraint, Nearest, Priority, Rows, empty_rows
from ccmpc_gym.constraints.layout import PlanLayout
from ccmpc_gym.filtering.team import plane_loops
from ccmpc_gym.filtering.team.paths import TeamPaths
from ccmpc_gym.filtering.team.planes import Planes, planes_for
from ccmpc_gym.robots.motion import Motion

_BACKOFF = (
    1e-3  # of the robot's length; rows ask for this much more, so that answers pass the check
)


@dataclass(eq=False)
class Separation(Constraint):
    """Keeps a batch of B robots to their planes. Each stage of their plans is one step."""

    layout: PlanLayout
    team: TeamPaths  # for the margin, and for an explanation
    spheres: Integers  # (B, S) the indices of the robots' spheres in the team
    planes: Planes
    delay: int  # the steps before the plans start
    setbacks: Array  # (sides,) the metres by which planes are moved back; inf leaves a side out
    priority: Priority
    robot: int = 0  # the one that `nearest` measures from

    cause = "robot"
    on_spheres = True
    is_convex = True  # the planes leave each robot a convex space, so there is no way round

    @staticmethod
    def of(
        layout: PlanLayout, team: TeamPaths, spheres: Integers, delay: int, fall: float
    ) -> "Separation":
        """Work out the planes of a batch, and return its constraint.

        Args:
            layout: the robots, and the stages of their plans.
            team: the last paths of the whole team.
            spheres: (B, S) the indices of the batch's spheres in the team.
            delay: the steps before the plans start, in which the robots get no spare room.
            fall: the share by which a gap may close in a plan's first step, as with an obstacle. A
                robot that can stop at once would else drive right up to another, where it has no
                room left to turn.
        """
        shares = np.append(np.zeros(delay), [fall / 2, 0.5])
        planes = planes_for(team, spheres.ravel(), layout.body.dim, shares)
        setbacks = np.zeros(len(planes.others))
        priority = Priority.MARGIN if team.margin else Priority.SOLID
        return Separation(layout, team, spheres, planes, delay, setbacks, priority)

    def __post_init__(self) -> None:
        self.slack_count = 1 if self.priority is Priority.SOLID else self.layout.horizon

    def check(self, robots: Integers, motion: Motion, candidates: Mask) -> Mask:
        return self._check(robots, motion, candidates.copy(), self.delay, stays=True)

    def check_from_now(self, robots: Integers, motion: Motion) -> Mask:
        """Return which robots (B,) keep to their planes in the steps before their plans start."""
        return self._check(robots, motion, np.ones(len(robots), bool), delay=0, stays=False)

    def _check(self, robots: Integers, motion: Motion, safe: Mask, delay: int, stays: bool) -> Mask:
        knots, padding = motion
        plane_loops.check(robots, knots, padding, self.planes, self.setbacks, delay, stays, safe)
        return safe

    def linearise(self, robots: Integers, motion: Motion) -> Rows:
        knots, padding = motion
        plans, knot_count, spheres, dim = knots.shape
        rows = empty_rows(
            plans, plane_loops.ROWS_PER_STAGE * (knot_count // 2) * spheres, terms=dim
        )
        backoff = _BACKOFF * self.layout.length
        plane_loops.linearise(
            robots, knots, padding, self.planes, self.setbacks, self.delay, backoff, rows
        )
        return rows

    def without_margin(self) -> Constraint | None:
        if self.priority is not Priority.MARGIN or self.setbacks.any():
            return None
        return self._solid

    @cached_property
    def _solid(self) -> Constraint:
        return replace(self, setbacks=self.setbacks + self.team.margin / 2, priority=Priority.SOLID)

    def starts_inside(self, robots: Integers, motion: Motion) -> Mask:
        first_sides = self.planes.first_sides[: -1 : self.spheres.shape[1]]  # of each robot
        return np.logical_or.reduceat(self.planes.overlaps, first_sides)[robots]

    def split_for_escape(self, robots: Integers, motion: Motion) -> list[Constraint]:
        clear = np.where(self.planes.overlaps, np.inf, self.setbacks)
        if self.priority is Priority.MARGIN:
            return [replace(self, setbacks=clear, priority=Priority.FIRM)]
        entered = np.where(self.planes.overlaps, self.setbacks, np.inf)
        return [
            replace(self, setbacks=clear),
            replace(self, setbacks=entered, priority=Priority.MARGIN),
        ]

    def of_robot(self, robot: int) -> Constraint:
        return replace(self, robot=robot)

    def nearest(self, steps: Integers, states: Array, centres: Array) -> list[Nearest]:
        """Measure the gaps to the other robots, which follow their paths over the same steps."""
        team = self.team
        others = team.around(self.spheres[self.robot])
        if not len(others):
            return []
        places = team.centres_at(others, steps)[..., : centres.shape[2]]
        offsets = centres[:, :, None] - places[:, None]  # (P + 1, S, others, d)
        starts = offsets[:-1]
        moves = np.diff(offsets, axis=0)
        shares = -np.vecdot(starts, moves) / np.vecdot(moves, moves).clip(min=1e-300)
        distances = np.linalg.norm(starts + shares.clip(0, 1)[..., None] * moves, axis=3)
        gaps = (distances - self.layout.body.radii[:, None]).min(axis=1) - team.paths.radii[others]
        nearest = gaps.argmin(axis=1)
        places = places[np.arange(1, len(places)), nearest]
        return [Nearest(gaps.min(axis=1), team.paths.robots[others[nearest]], places, part_count=0)]
