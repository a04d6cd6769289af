"""What planning knows of a constraint: it tests a motion, writes rows, and states itself.

Its `Motion` is that of one plan, with no leading axis.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable
from enum import Enum, auto
from functools import lru_cache, partial
from typing import Any, NamedTuple

import numpy as np

from ccmpc_gym.checks import Array
from ccmpc_gym.fixed import FixedSettings, frozen
from ccmpc_gym.hooks import Hook
from ccmpc_gym.robots.dynamics import Dynamics
from ccmpc_gym.robots.motion import Motion, Stage

Indices = tuple[int, ...]  # a tuple, so that Numba knows the dimension and unrolls loops over it
INDEX = np.uint32  # of `Rows.at`; unsigned, so that compiled code need not check for negatives

TOUCH = 1e-6  # metres; nearer counts as touching, which allows for a float32 action's rounding
ROUNDING = 1e-9  # how far past a bound the arithmetic may put a point between two samples
SLOP_ALLOWANCE = 1.25  # rows allow for more slop than the plan has, as the next plan's differs


class Rank(Enum):
    """When a constraint gives way, if no plan keeps them all."""

    MARGIN = auto()  # first, and its later slacks before its earlier ones
    BODY = auto()  # where a moving thing is expected: its later slacks far more readily
    BOUND = auto()  # only to avoid a touch
    SOLID = auto()  # last


class Frame(NamedTuple):
    """The robot and the shape of its plans."""

    dynamics: Dynamics
    horizon: int  # the N stages of a plan
    steerable: np.ndarray  # (2 N + 1, n) the entries of the knots that any input can reach
    braking_share: float  # of the inputs, to stop with after the plan; 0 for no room to stop
    lengths: tuple[int, ...]  # the steps of each stage; the first has one
    margin: float  # metres to keep from obstacles and walls

    @property
    def stages(self) -> list[Stage]:
        return [self.dynamics.stage(steps) for steps in self.lengths]

    @property
    def samples(self) -> np.ndarray:
        """The step (N + 1,) at which each stage starts, and the last one ends."""
        return _samples(self.lengths)


@lru_cache(maxsize=64)
def _samples(lengths: tuple[int, ...]) -> np.ndarray:
    return frozen(np.cumsum((0, *lengths)))


class Rows(NamedTuple):
    """Row r reads `slopes[r] @ knots.flat[at[r]] >= bounds[r]`.

    It must hold wherever their slop moves the knots; planning sees to that. A row keeps its
    place from one call to the next, and one that is not in use has the bound -inf.
    """

    at: np.ndarray  # (R, T) of INDEX
    slack: np.ndarray  # (R,) which of the constraint's slacks relaxes the row
    slopes: Array  # (R, T)
    bounds: Array  # (R,)


class Statement(NamedTuple):
    """`build(knots, parameters, relaxed) >= lower` in CasADi.

    `knots` is the flattened column of them. When `relaxed`, the values are in the slacks' unit.
    """

    key: Hashable  # of the expressions: a filter builds its solver once for each
    build: Callable[[Any, Any, bool], Any]
    parameters: Array
    lower: Array  # -inf where not in use
    slack: np.ndarray
    local: bool  # true if it only holds near the motion that it was made about


class Constraint(ABC):
    """One filter's view of a condition. It may keep buffers, as no other filter has it."""

    rank: Rank
    slacks: int
    linear = False  # whether its rows are the same about every motion
    loose_rows = False  # whether they may allow much that is unsafe, as a tangent to a tether does

    @abstractmethod
    def test(self, motion: Motion, depth: Array) -> bool:
        """Test the whole of a finite `motion` exactly: whether it holds.

        It adds to `depth` (1,) the metres by which the robot is in something solid, over all steps.

        The status of a step rests on this alone. Rows and statements only guide the search.
        """

    @abstractmethod
    def rows(self, about: Motion) -> Rows:
        """Linear rows whose solutions near `about` pass the test. Valid until the next call."""

    @abstractmethod
    def statements(self, about: Motion) -> list[Statement]: ...

    def tester(self, motion: Motion, depth: Array) -> Hook:
        """`test`, of whatever `motion` holds at each call; `depth` is only its scratch.

        A `bound` hook runs without Python.
        """
        return partial(self.test, motion, depth)

    def row_writer(self, about: Motion) -> tuple[Rows, Hook]:
        """Likewise for `rows`: buffers, and the hook that fills them. `linear` ones come filled."""
        at, slack, slopes, bounds = self.rows(about)
        rows = Rows(at, slack, slopes.copy(), bounds.copy())

        def write() -> None:
            _, _, rows.slopes[:], rows.bounds[:] = self.rows(about)

        return rows, write

    def eased(self) -> "Constraint":
        """The same with less caution about the far future; itself if it has none to give up."""
        return self

    def core(self) -> "Constraint | None":
        """For a margin round something: that thing itself, to hold on to when the margin gives."""
        return None


class Condition(FixedSettings, ABC):
    """What a user puts in `constraints=`. It never changes, so filters can share it."""

    @abstractmethod
    def bind(self, frame: Frame) -> Constraint:
        """The constraint for one filter. Raises `ValueError` if it does not fit the robot."""


def unused_rows(at: np.ndarray, slack: np.ndarray) -> Rows:
    """Buffers for a constraint to write its rows in."""
    return Rows(at, slack, np.zeros(at.shape), np.full(len(at), -np.inf))


def stated_rows(rows: Rows, about: Motion, frame: Frame, constant: bool = False) -> Statement:
    """The steerable rows as a statement. With `constant`, the slopes are built in."""
    at, _, slopes, bounds = rows
    used = (bounds > -np.inf) & (frame.steerable.flat[at] & (slopes != 0)).any(axis=1)
    slopes = np.where(used[:, None], slopes, 0.0)
    allowance = SLOP_ALLOWANCE * (np.abs(slopes) * about.slop.flat[at]).sum(axis=1)
    lower = np.where(used, bounds + allowance, -np.inf)

    def build(knots: Any, parameters: Any, relaxed: bool) -> Any:
        import casadi

        factors = casadi.SX(slopes) if constant else parameters.reshape(at.shape[::-1]).T
        terms = knots[at.T.ravel().tolist()].reshape(at.shape)
        return casadi.sum2(factors * terms)

    key = (at.tobytes(), rows.slack.tobytes(), slopes.tobytes() if constant else None)
    parameters = np.empty(0) if constant else slopes.ravel()
    return Statement(key, build, parameters, lower, rows.slack, not constant and bool(used.any()))
