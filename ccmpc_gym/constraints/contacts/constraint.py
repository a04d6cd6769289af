"""An arm's `Contacts` as a constraint."""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from ccmpc_gym.checks import Array, Integers, Mask
from ccmpc_gym.constraints.contacts import loops
from ccmpc_gym.constraints.interface import TOUCH, Constraint, Nearest, Priority, Rows, empty_rows
from ccmpc_gym.constraints.layout import PlanLayout
from ccmpc_gym.robots.arms.chain import Chain
from ccmpc_gym.robots.arms.pairs import Contacts
from ccmpc_gym.robots.motion import Motion

_BACKOFF = (
    2e-3  # of the robot's length; rows ask for this much more, so that answers pass the check
)
_LOOKOUT = 0.05  # of the robot's length; a knot with more room than this gets no rows
_ROWS_PER_STAGE = 60  # at most, on average over a plan
_NO_MARGIN = np.zeros((1, 1))
_NO_ROWS = empty_rows(1, 1, 1)  # for the check, which adds none


def contact_constraints(layout: PlanLayout, drift: Array | None = None) -> list["_NoContact"]:
    """Return the constraints that keep an arm off itself and its scene; other robots have none.

    The user's margin is kept from the scene alone: an arm's own links are often nearer than that.

    Args:
        layout: the robot, and the N stages of its plans.
        drift: (B, N + 1) the metres of the model's error, which add to both margins.
    """
    body = layout.body
    if not isinstance(body, Chain):
        return []
    constraints = []
    for cause, contacts, margin in (
        ("self", body.within, 0.0),
        ("wall", body.with_scene, layout.margins.walls),
    ):
        if len(contacts.pairs.least):
            margins = margin + (_NO_MARGIN if drift is None else drift[:, 1:])
            priority = Priority.MARGIN if margin or drift is not None else Priority.SOLID
            constraints.append(_NoContact(layout, contacts, cause, margins, priority))
    return constraints


def contact_rooms(layout: PlanLayout, states: Array) -> Array:
    """Return the metres (B,) that arms at `states` (B, n) could add to both of those margins."""
    rooms = np.full(len(states), np.inf)
    for constraint in contact_constraints(layout):
        pairs = constraint.contacts.pairs
        gaps = constraint.contacts.gaps(states, layout.length) - pairs.least
        # A pair keeps no margin beyond its `spare`.
        tightest = np.where(gaps < pairs.spare, gaps, np.inf).min(axis=1)
        rooms = np.minimum(rooms, tightest - constraint.margins.item())
    return rooms


@dataclass(eq=False)
class _NoContact(Constraint):
    """Keeps the two hulls of each of P pairs apart."""

    layout: PlanLayout
    contacts: Contacts
    cause: str
    margins: Array  # (B or 1, N or 1) in metres, at each stage
    priority: Priority
    part: Literal["all", "clear", "entered"] = "all"  # the pairs that count, by how they start

    on_spheres = False

    def __post_init__(self) -> None:
        self.slack_count = 1 if self.priority is Priority.SOLID else self.layout.horizon
        self.needs_stop = self.layout.stop is not None

    def check(self, robots: Integers, motion: Motion, candidates: Mask) -> Mask:
        safe = candidates.copy()
        self._walk(robots, motion, safe, _NO_ROWS, backoff=0.0, lookout=0.0)
        return safe

    def linearise(self, robots: Integers, motion: Motion) -> Rows:
        plans, knots, state_dim = motion.knots.shape
        rows = empty_rows(plans, _ROWS_PER_STAGE * (knots // 2), terms=3 * state_dim)
        length = self.layout.length
        self._walk(robots, motion, np.ones(plans, bool), rows, _BACKOFF * length, _LOOKOUT * length)
        return rows

    def without_margin(self) -> Constraint | None:
        if self.priority is not Priority.MARGIN:
            return None
        return replace(self, margins=_NO_MARGIN, priority=Priority.SOLID)

    def starts_inside(self, robots: Integers, motion: Motion) -> Mask:
        return self._entered(motion).max(axis=1)

    def split_for_escape(self, robots: Integers, motion: Motion) -> list[Constraint]:
        clear = replace(self, part="clear")
        if self.priority is Priority.MARGIN:
            return [clear]
        return [clear, replace(self, part="entered", priority=Priority.FIRM)]

    def nearest(self, steps: Integers, states: Array, centres: Array) -> list[Nearest]:
        """Name the nearest pair on each line. Its place is the middle of the arm's hull."""
        contacts = self.contacts
        pairs = contacts.pairs
        gaps = contacts.gaps(states, self.layout.length) - pairs.least
        gaps = np.minimum(gaps[:-1], gaps[1:])
        worst = gaps.argmin(axis=1)
        carriers = contacts.routes.ends[pairs.routes[worst], 0]
        frames = contacts.joints.frames(states[1:])[np.arange(len(gaps)), carriers]
        middles = contacts.hulls.balls[pairs.hulls[worst, 0], None, :3]
        places = np.vecdot(frames[..., :3], middles) + frames[..., 3]
        return [Nearest(gaps.min(axis=1), pairs.parts[worst], places, part_count=0)]

    def _entered(self, motion: Motion) -> Mask:
        """Return which pairs (B, P) touch at the start of each motion."""
        least = self.contacts.pairs.least + TOUCH
        return self.contacts.gaps(motion.knots[:, 0], least.max()) < least

    def _walk(
        self,
        robots: Integers,
        motion: Motion,
        safe: Mask,
        rows: Rows,
        backoff: float,
        lookout: float,
    ) -> None:
        least = self.contacts.pairs.least[None].repeat(len(robots), axis=0)
        if self.part != "all":
            entered = self._entered(motion)
            least[entered if self.part == "clear" else ~entered] = -np.inf
        margins = self.margins.take(robots, axis=0, mode="clip")
        knots, padding = motion
        loops.walk(self.contacts, knots, padding, least, margins, backoff, lookout, safe, rows)
