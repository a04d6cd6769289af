"""A body's `Gaps` as a constraint."""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from ccmpc_gym.checks import Array
from ccmpc_gym.constraints.contacts import loops
from ccmpc_gym.constraints.frame import Frame
from ccmpc_gym.constraints.interface import TOUCH, Constraint, Nearest, Rank, Rows, no_rows
from ccmpc_gym.constraints.walls.loops import BACKOFF
from ccmpc_gym.robots.bodies.gaps import Gaps
from ccmpc_gym.robots.motion import Motion

_LOOKOUT = 0.1  # of the robot's length; a knot with more room than that gets no row
_NONE = np.zeros((1, 1))


def contacts(frame: Frame, drift: Array | None = None) -> list[Constraint]:
    """Those that come with the body. `drift` (B, N + 1) are the metres of the model's error.

    The user's margin is kept from the scene alone: an arm's own links are often nearer than that.
    """
    if (body := frame.dynamics.body) is None:
        return []
    kinds, found = (
        (("self", body.own_gaps, 0.0), ("wall", body.scene_gaps, frame.margin)),
        list[Constraint](),
    )
    for cause, gaps, margin in kinds:
        if gaps is not None and len(gaps.least):
            more = margin + (_NONE if drift is None else drift[:, 1:])
            rank = Rank.MARGIN if margin or drift is not None else Rank.SOLID
            found.append(_Contacts(frame, gaps, cause, more, rank))
    return found


@dataclass(eq=False)
class _Contacts(Constraint):
    frame: Frame
    gaps: Gaps
    cause: str
    more: Array  # (B or 1, N or 1) the metres of margin at each stage
    rank: Rank
    part: Literal["all", "clear", "entered"] = "all"  # of the pairs, by how they start

    on_spheres = True

    def __post_init__(self) -> None:
        self.slacks = 1 if self.rank is Rank.SOLID else self.frame.horizon
        self.needs_stop = self.frame.stop is not None

    def core(self) -> Constraint | None:
        return replace(self, more=_NONE, rank=Rank.SOLID) if self.rank is Rank.MARGIN else None

    def check(self, robots: np.ndarray, motion: Motion, candidates: np.ndarray) -> np.ndarray:
        safe, more = candidates.copy(), self.more.take(robots, axis=0, mode="clip")
        loops.check(*motion, self.gaps, self._keep(motion, False), more, safe)
        return safe

    def linearise(self, robots: np.ndarray, motion: Motion) -> Rows:
        rows = no_rows(len(robots), 3 * len(self.gaps.least) * (motion.knots.shape[1] // 2), 6)
        more, length = self.more.take(robots, axis=0, mode="clip"), self.frame.length
        given = self.gaps, self._keep(motion, True), more, BACKOFF * length, _LOOKOUT * length
        loops.linearise(*motion, *given, rows)
        return rows

    def entered(self, robots: np.ndarray, motion: Motion) -> np.ndarray:
        return (self._at_start(motion) < self.gaps.least + TOUCH).any(axis=1)

    def split(self, robots: np.ndarray, motion: Motion) -> list[Constraint]:
        if self.rank is Rank.MARGIN:
            return [replace(self, part="clear")]
        return [replace(self, part="clear"), replace(self, part="entered", rank=Rank.FIRM)]

    def nearest(self, states: Array, centres: Array) -> list[Nearest]:
        rooms, lines = (
            loops.distances(centres, self.gaps) - self.gaps.least,
            np.arange(len(centres) - 1),
        )
        rooms = np.minimum(rooms[:-1], rooms[1:])
        pairs = rooms.argmin(axis=1)
        return [
            Nearest(
                rooms[lines, pairs],
                self.gaps.parts[pairs],
                centres[lines + 1, self.gaps.spheres[pairs]],
                0,
            )
        ]

    def _at_start(self, motion: Motion) -> Array:
        return loops.distances(motion.knots[:, 0].copy(), self.gaps)

    def _keep(self, motion: Motion, for_rows: bool) -> Array:
        """(B or 1, P). The rows of the clear pairs also keep the others from going deeper."""
        least = self.gaps.least[None]
        if self.part == "all":
            return least
        now = self._at_start(motion)
        if self.part == "entered":
            return np.where(now < least + TOUCH, least, -np.inf)
        return np.where(now < least + TOUCH, now - 2 * TOUCH if for_rows else -np.inf, least)
