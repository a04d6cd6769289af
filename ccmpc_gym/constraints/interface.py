"""What planning knows of a constraint: it checks a batch of motions, and linearises about them.

Every method takes `robots` (B,), which says whose plan each of the B motions is, since each robot
may have obstacles of its own. A robot may come several times, with different plans.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from enum import Enum, auto
from typing import Any, NamedTuple

import numpy as np

from ccmpc_gym.checks import Array, Integers, Mask
from ccmpc_gym.constraints.layout import PlanLayout
from ccmpc_gym.fixed import FixedSettings
from ccmpc_gym.robots.motion import Motion

Axes = tuple[int, ...]  # `(0,) * dim`: Numba compiles a tuple's length in, and unrolls loops on it
INDEX = np.uint32  # unsigned, so that compiled code need not check for negatives

TOUCH = 1e-6  # metres; nearer counts as touching, which allows for a float32 action's rounding
ROUNDING = 1e-9  # how far past a bound the arithmetic may put a point between two samples


class Priority(Enum):
    """Says how soon a constraint gives way, if no plan keeps them all."""

    MARGIN = auto()  # room kept from something; it gives way first, and soonest in later stages
    BODY = auto()  # a moving obstacle's expected body; later stages give way far more readily
    FIRM = auto()  # it gives way before the robot enters anything that it is now clear of
    BOUND = auto()  # a limit on the state; it gives way only if the robot would else collide
    SOLID = auto()  # a fixed thing itself; it gives way last


class Rows(NamedTuple):
    """Holds up to R linear inequalities, of T terms each, on the knots of each of B plans.

    For plan b, row r reads `slopes[b, r] @ knots[b].flat[entries[b, r]] >= bounds[b, r]`.
    Planning makes it hold for any knots within their padding. An array that all plans share may
    have 1 in place of B.
    """

    counts: Integers  # (B,) how many rows are in use
    entries: Integers  # (B, R, T) of the type INDEX; the last term reads the latest knot
    slopes: Array  # (B, R, T)
    bounds: Array  # (B, R)
    slack_indices: Integers  # (B, R) the slack that relaxes the row; too large means the last


def empty_rows(plans: int, capacity: int, terms: int) -> Rows:
    """Allocate `capacity` rows of so many `terms` for each plan, with none in use yet."""
    counts = np.zeros(plans, np.int64)
    entries = np.empty((plans, capacity, terms), INDEX)
    slopes = np.empty((plans, capacity, terms))
    bounds = np.empty((plans, capacity))
    slack_indices = np.empty((plans, capacity), np.int64)
    return Rows(counts, entries, slopes, bounds, slack_indices)


class Formula(NamedTuple):
    """Holds conditions between the two ends of each stage, for a solver that takes them exactly."""

    value: Callable[..., Any]  # of (layout, state, next state, parameters, relaxed), in CasADi
    parameters: Array  # (N, C, P) of each stage's C conditions, the most pressing first
    first_stage: int  # no input can change an earlier stage
    others: "Constraint"  # its rows cover what the conditions leave out


class Nearest(NamedTuple):
    """Names the nearest part of a constraint along each of the P lines of a path."""

    gaps: Array  # (P,) negative inside; for walls in metres, else in the constraint's own units
    parts: Integers  # (P,) which segment, condition or state that is; -1 for space that is unseen
    places: Array  # (P, d) where it is, or else where the robot is
    part_count: int  # the next constraint of this kind numbers its parts on from here


class Constraint(ABC):
    """Tests and linearises one condition on the plans of one filter.

    A subclass sets the first four attributes, and writes `check` and `linearise`.
    """

    cause: str  # its name in an `Explanation`
    priority: Priority
    slack_count: int  # in how many independent parts it gives way: for a margin, one for each stage
    on_spheres: bool  # whether it reads the motion of the body's spheres, or that of the states
    is_convex = False  # whether there is no way round it, as for a limit on the state
    needs_stop = False  # whether the motion must end with one more stage, which brakes to rest

    @abstractmethod
    def check(self, robots: Integers, motion: Motion, candidates: Mask) -> Mask:
        """Return which of the `candidates` (B,) keep the constraint at every instant.

        The other motions may not be finite. The status of a step rests on this test alone.
        """

    @abstractmethod
    def linearise(self, robots: Integers, motion: Motion) -> Rows:
        """Return linear rows whose solutions near these finite motions pass the check."""

    def formula(self, robot: int, motion: Motion) -> Formula | None:
        """Return the exact condition about one robot's motion. Without it, IPOPT gets the rows."""
        return None

    def when_hemmed_in(self) -> "Constraint":
        """Return what the least bad plan should come near to keeping, if no plan is safe."""
        return self

    def at_any_speed(self) -> "Constraint":
        """Return the constraint without any limit on how fast a robot may close in on it."""
        return self

    def without_margin(self) -> "Constraint | None":
        """Return the solid thing that this constraint keeps a margin from, if there is one."""
        return None

    def of_robot(self, robot: int) -> "Constraint":
        """Return the constraint as it applies to one robot of the batch, for `nearest`."""
        return self

    def nearest(self, steps: Integers, states: Array, centres: Array) -> list[Nearest]:
        """Measure the room along one robot's path, for an explanation.

        Args:
            steps: (P + 1,) the time of each point of the path, in steps from now.
            states: (P + 1, n) the states there.
            centres: (P + 1, S, d) the centres of the body's spheres there, in metres.
        """
        return []

    def starts_inside(self, robots: Integers, motion: Motion) -> Mask:
        """Return which motions (B,) start inside the thing itself, and not only in its margin."""
        return np.zeros(len(robots), bool)

    def split_for_escape(self, robots: Integers, motion: Motion) -> list["Constraint"]:
        """Split this into the part that the robots are clear of, and any that they are in.

        Their priorities are such that a robot enters nothing new in order to get out.
        """
        return [self]


class Condition(FixedSettings, ABC):
    """Describes something that a user puts in `constraints=`.

    It never changes, so filters can share it.
    """

    @abstractmethod
    def bind(self, layout: PlanLayout) -> Constraint:
        """Return the constraint for one filter, or raise `ValueError` if it misfits the robot."""
