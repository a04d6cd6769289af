"""An arm's `Contacts` as a constraint."""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from ccmpc_gym.checks import Array
from ccmpc_gym.constraints.contacts import loops
from ccmpc_gym.constraints.interface import TOUCH, Constraint, Nearest, Priority, Rows, empty_rows
from ccmpc_gym.constraints.layout import PlanLayout
from ccmpc_gym.robots.arms.chain import Chain
from ccmpc_gym.robots.arms.pairs import Contacts
from ccmpc_gym.robots.motion import Motion

# Of the robot's length: rows ask for this much more, and a knot with more room than that gets none.
_BACKOFF, _LOOKOUT = 2e-3, 0.05
_ROWS_FOR_EACH_STAGE = 60
_NO_MARGIN, _NO_ROWS = np.zeros((1, 1)), empty_rows(1, 1, 1)


def own_shapes(layout: PlanLayout, drift: Array | None = None) -> list[Constraint]:
    """What comes with an arm. `drift` (B, N + 1) are the metres of the model's error.

    The user's margin is kept from the scene alone: an arm's own links are often nearer than that.
    """
    if not isinstance(body := layout.body, Chain):
        return []
    found = list[Constraint]()
    for cause, contacts, margin in (
        ("self", body.within, 0.0),
        ("wall", body.with_scene, layout.margin),
    ):
        if len(contacts.pairs.least):
            more = margin + (_NO_MARGIN if drift is None else drift[:, 1:])
            priority = Priority.MARGIN if margin or drift is not None else Priority.SOLID
            found.append(_NoContact(layout, contacts, cause, more, priority))
    return found


@dataclass(eq=False)
class _NoContact(Constraint):
    layout: PlanLayout
    contacts: Contacts
    cause: str
    more: Array  # (B or 1, N or 1) the metres of margin at each stage
    priority: Priority
    part: Literal["all", "clear", "entered"] = "all"  # of the pairs, by how they start

    on_spheres = False

    def __post_init__(self) -> None:
        self.slack_count = 1 if self.priority is Priority.SOLID else self.layout.horizon
        self.needs_stop = self.layout.stop is not None

    def without_margin(self) -> Constraint | None:
        return (
            replace(self, more=_NO_MARGIN, priority=Priority.SOLID)
            if self.priority is Priority.MARGIN
            else None
        )

    def check(self, robots: np.ndarray, motion: Motion, candidates: np.ndarray) -> np.ndarray:
        safe = candidates.copy()
        loops.walk(self.contacts, *motion, *self._kept(robots, motion), 0.0, 0.0, safe, _NO_ROWS)
        return safe

    def linearise(self, robots: np.ndarray, motion: Motion) -> Rows:
        (plans, knots, size), length = motion.knots.shape, self.layout.length
        rows, every = (
            empty_rows(plans, _ROWS_FOR_EACH_STAGE * (knots // 2), 3 * size),
            np.ones(plans, bool),
        )
        loops.walk(
            self.contacts,
            *motion,
            *self._kept(robots, motion),
            _BACKOFF * length,
            _LOOKOUT * length,
            every,
            rows,
        )
        return rows

    def starts_inside(self, robots: np.ndarray, motion: Motion) -> np.ndarray:
        return self._entered(motion).max(axis=1)

    def split_for_escape(self, robots: np.ndarray, motion: Motion) -> list[Constraint]:
        if self.priority is Priority.MARGIN:
            return [replace(self, part="clear")]
        return [replace(self, part="clear"), replace(self, part="entered", priority=Priority.FIRM)]

    def nearest(self, steps: np.ndarray, states: Array, centres: Array) -> list[Nearest]:
        """The place is that of the middle of the arm's shape."""
        joints, hulls, routes, pairs = self.contacts
        rooms = self.contacts.gaps(states, self.layout.length) - pairs.least
        rooms = np.minimum(rooms[:-1], rooms[1:])
        lines, worst = np.arange(len(rooms)), rooms.argmin(axis=1)
        frames = joints.frames(states[1:])[lines, routes.ends[pairs.routes[worst], 0]]
        places = (
            np.vecdot(frames[..., :3], hulls.balls[pairs.hulls[worst, 0], None, :3])
            + frames[..., 3]
        )
        return [Nearest(rooms[lines, worst], pairs.parts[worst], places, 0)]

    def _entered(self, motion: Motion) -> np.ndarray:
        least = self.contacts.pairs.least + TOUCH
        return self.contacts.gaps(motion.knots[:, 0], least.max()) < least

    def _kept(self, robots: np.ndarray, motion: Motion) -> tuple[Array, Array]:
        keep = self.contacts.pairs.least[None].repeat(len(robots), axis=0)
        if self.part != "all":
            keep[self._entered(motion) == (self.part == "clear")] = -np.inf
        return keep, self.more.take(robots, axis=0, mode="clip")
