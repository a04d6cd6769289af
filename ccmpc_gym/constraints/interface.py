"""What planning knows of a constraint: it checks a batch of motions, and linearises about them.

`robots` (B,) says whose plan each motion is, since each robot may have obstacles of its own. A
robot may come several times, with different plans.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from enum import Enum, auto
from typing import Any, NamedTuple

import numpy as np

from ccmpc_gym.checks import Array
from ccmpc_gym.constraints.frame import Frame
from ccmpc_gym.fixed import FixedSettings
from ccmpc_gym.robots.motion import Motion

Axes = tuple[int, ...]  # one entry for each dimension, so that Numba unrolls loops over them
INDEX = np.uint32  # unsigned, so that compiled code need not check for negatives

TOUCH = 1e-6  # metres; nearer counts as touching, which allows for a float32 action's rounding
ROUNDING = 1e-9  # how far past a bound the arithmetic may put a point between two samples


class Rank(Enum):
    """When a constraint gives way, if no plan keeps them all."""

    MARGIN = auto()  # first, and its later stages before its earlier ones
    BODY = auto()  # where a moving thing is expected: its later stages far more readily
    FIRM = auto()  # before anything is entered that the robot is now clear of
    BOUND = auto()  # only to avoid a touch
    SOLID = auto()  # last


class Rows(NamedTuple):
    """For plan b, row r reads `slopes[b, r] @ knots[b].flat[at[b, r]] >= bounds[b, r]`.

    It must hold wherever their slop moves the knots; planning sees to that. An array that all
    plans share may have 1 in place of B.
    """

    counts: np.ndarray  # (B,) the rows in use
    at: np.ndarray  # (B, R, T) of INDEX; the last term reads the latest knot
    slopes: Array  # (B, R, T)
    bounds: Array  # (B, R)
    slacks: np.ndarray  # (B, R) which slack relaxes the row; past the constraint's last, that one


def no_rows(plans: int, capacity: int, terms: int) -> Rows:
    """For a kernel to fill."""
    at, slopes = np.empty((plans, capacity, terms), INDEX), np.empty((plans, capacity, terms))
    bounds, slacks = np.empty((plans, capacity)), np.empty((plans, capacity), np.int64)
    return Rows(np.zeros(plans, np.int64), at, slopes, bounds, slacks)


class Formula(NamedTuple):
    """Conditions between the two ends of each stage, for a solver that takes them exactly."""

    value: Callable[..., Any]  # of (frame, state, next state, parameters, relaxed), in CasADi
    parameters: Array  # (N, C, P) of each stage's conditions, the most pressing first
    first_stage: int  # earlier ones are past steering
    others: "Constraint"  # whose rows cover what the conditions leave out


class Nearest(NamedTuple):
    """Along each of the P lines of a path: the part of a constraint that it has least room from."""

    gaps: Array  # (P,) negative inside; for walls in metres, else in the constraint's own units
    parts: np.ndarray  # (P,) which segment, row or state that is; -1 for space that is unseen
    places: Array  # (P, d) where it is, or else where the robot is
    numbered: int  # how many parts there are


class Constraint(ABC):
    """One filter's view of a condition."""

    cause: str  # its name in an `Explanation`
    rank: Rank
    slacks: int  # in how many independent parts it gives way: for a margin, one for each stage
    on_spheres: bool  # whether its motion is that of the body's spheres, or that of the states
    is_bound = False  # whether there is no way round it, as for a limit on the state
    needs_stop = False  # whether the motion must end with one more stage, which brakes to rest

    @abstractmethod
    def check(self, robots: np.ndarray, motion: Motion, candidates: np.ndarray) -> np.ndarray:
        """Which of the `candidates` (B,) keep it at every instant. The others may not be finite.

        The status of a step rests on this alone. Rows only guide the search.
        """

    @abstractmethod
    def linearise(self, robots: np.ndarray, motion: Motion) -> Rows:
        """Linear rows whose solutions near these finite motions pass the check."""

    def formula(self, robot: int, motion: Motion) -> Formula | None:
        """For one motion. Without it, IPOPT gets the rows."""
        return None

    def eased(self) -> "Constraint":
        """The same with less caution about the far future; itself if it has none to give up."""
        return self

    def core(self) -> "Constraint | None":
        """For a margin round something: that thing itself, to hold on to when the margin gives."""
        return None

    def of_robot(self, robot: int) -> "Constraint":
        return self

    def nearest(self, steps: np.ndarray, states: Array, centres: Array) -> list[Nearest]:
        """For an explanation, along a path: `states` (P + 1, n) and spheres (P + 1, S, d) at
        `steps` from now."""
        return []

    def entered(self, robots: np.ndarray, motion: Motion) -> np.ndarray:
        """Which motions (B,) start inside the thing itself, and not only in its margin."""
        return np.zeros(len(robots), bool)

    def split(self, robots: np.ndarray, motion: Motion) -> list["Constraint"]:
        """Parts to take its place for robots that start inside something, ranked so that they
        enter nothing that is clear in order to leave it."""
        return [self]


class Condition(FixedSettings, ABC):
    """What a user puts in `constraints=`. It never changes, so filters can share it."""

    @abstractmethod
    def bind(self, frame: Frame) -> Constraint:
        """The constraint for one filter. Raises `ValueError` if it does not fit the robot."""
