"""The bounds on a plan's states, and the room to brake before them, as constant rows."""

import copy
from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from ccmpc_gym.checks import Array
from ccmpc_gym.compiled import compiled
from ccmpc_gym.constraints.interface import (
    INDEX,
    ROUNDING,
    Constraint,
    Frame,
    Rank,
    Rows,
    Statement,
    stated_rows,
)
from ccmpc_gym.hooks import Hook, bound
from ccmpc_gym.robots.motion import Motion

BACKOFF = 1e-5  # rows ask for this much more than needed, so that their answers pass the test
_BRAKING_CHORDS = 6
_TRUE, _INNER, _TERMINAL = range(3)  # the bounds themselves, inside their margin, and at the end
_LOW, _HIGH = range(2)

# For `side` low, `x[knot, index] + slope * x[knot, other] >= limit - give`; mirrored for high.
_Row = tuple[int, int, int, int, int, float, float]  # kind, side, knot, index, other, slope, give


class StateBounds(Constraint):
    """Samples keep a margin from the bounds, and the motion between them keeps the bounds.

    Args:
        margin: as a share of half the bounds' range; None drops the robot's own bounds.
        terminal: `(low, high)` for the last state.
    """

    rank, slacks, linear = Rank.BOUND, 1, True

    def __init__(
        self, frame: Frame, margin: float | None, terminal: tuple[Array, Array] | None = None
    ) -> None:
        dynamics, size = frame.dynamics, frame.dynamics.state_dim
        # Lower bounds on x and on -x, so that both sides read alike.
        limits = np.full((3, 2, size), -np.inf)
        if margin is not None:
            limits[_TRUE] = dynamics.state_low, -dynamics.state_high
            limits[_INNER] = _inside_margin(limits[_TRUE], margin, dynamics.position_indices)
        if terminal is not None:
            limits[_TERMINAL] = terminal[0], -terminal[1]
        listed = [*_box_rows(frame, limits), *_braking_rows(frame, limits[_INNER])]
        table = np.array(listed, dtype=np.float64).reshape(-1, 7)
        kind, side, knot, index, other = table[:, :5].astype(np.int64).T
        self._frame = frame
        self.empty = not listed
        self._at = (np.column_stack([index, other]) + size * knot[:, None]).astype(INDEX)
        self._slopes = (1 - 2 * side[:, None]) * np.column_stack([np.ones(len(table)), table[:, 5]])
        self._which, self._give, self._first_control = (kind, side, index), table[:, 6], knot == 1
        self._control = knot % 2 == 1
        self._full_margin = limits[_INNER]
        self._settle(limits)

    def _settle(self, limits: Array) -> None:
        self._limits, self._least = limits, limits[self._which] - self._give
        alone, box = self._slopes[:, 1] == 0, np.full((2, self._frame.steerable.size), -np.inf)
        np.maximum.at(box, (self._which[1][alone], self._at[alone, 0]), self._least[alone])
        self._tested = box, self._at[~alone], self._slopes[~alone], self._least[~alone]
        self.closed = np.array_equal(limits[_INNER], self._full_margin)
        # A robot that starts on a bound cannot lift its first control point off it.
        asked = self._least + np.where(self._first_control, 0.0, BACKOFF)
        self._rows = Rows(self._at, np.zeros(len(asked), np.int64), self._slopes, asked)

    def starting_at(self, state: Array) -> "StateBounds":
        """These bounds for a robot that starts inside their margin, which may then stay there."""
        sides, true = np.array([state, -state]), self._limits[_TRUE]
        return self.with_margin(np.where(sides < true, np.inf, sides))

    def following(self, state: Array) -> "StateBounds":
        """The margin closes in behind the robot and never opens, so errors cannot wear it away."""
        if self.closed:
            return self
        return self.with_margin(np.maximum(self.inner, [state, -state]))

    @property
    def inner(self) -> Array:
        """(2, n) where the margin now stands, as lower bounds on x and on -x."""
        return self._limits[_INNER]

    def with_margin(self, inner: Array) -> "StateBounds":
        limits = self._limits.copy()
        limits[_INNER] = np.minimum(inner, self._full_margin)
        if np.array_equal(limits, self._limits):
            return self
        other = copy.copy(self)
        StateBounds._settle(other, limits)
        return other

    def test(self, motion: Motion, depth: Array) -> bool:
        return _test(*motion, self._tested)

    def tester(self, motion: Motion, depth: Array) -> Hook:
        return bound(_test, *motion, self._tested)

    def rows(self, about: Motion) -> Rows:
        return self._rows

    def statements(self, about: Motion) -> list[Statement]:
        """Control points seldom bind and slow IPOPT down, so they wait until only they fail."""
        at, slack, slopes, bounds = self._rows
        terms = self._slopes * about.knots.flat[at] - abs(self._slopes) * about.slop.flat[at]
        failing = terms.sum(axis=1) < self._least
        chosen = ~self._control | (failing.any() and self._control[failing].all())
        rows = Rows(at[chosen], slack[chosen], slopes[chosen], bounds[chosen])
        return [stated_rows(rows, about, self._frame, constant=True)]


def _inside_margin(limits: Array, margin: float, position: tuple[int, ...]) -> Array:
    half_width = -limits.sum(axis=0) / 2
    inner = limits + margin * np.where(np.isfinite(half_width), half_width, 1.0)
    # The margin never forbids a speed of zero, or a car with no reverse gear could not stop.
    may_rest = limits <= 0
    may_rest[:, position] = False
    return np.where(may_rest, np.minimum(inner, 0.0), inner)


def _box_rows(frame: Frame, limits: Array) -> Iterator[_Row]:
    last, size = 2 * frame.horizon, frame.dynamics.state_dim
    # Under a held input, a state that reads no other state cannot turn round within a step.
    # Over several steps it can, if they overshoot.
    step, others = frame.dynamics.stage(1), ~np.eye(size, dtype=bool)
    reads_others = (step.dependencies[..., :size] & others).any(axis=(0, 2))
    may_turn = [stage.curved & (reads_others | (stage is not step)) for stage in frame.stages]
    for knot in range(last + 1):
        for index, side in np.argwhere(np.isfinite(limits[_TRUE].T)).tolist():
            if knot % 2 == 0:
                kind = _INNER if frame.steerable[knot, index] else _TRUE
                yield kind, side, knot, index, index, 0.0, 0.0
            elif may_turn[knot // 2][index]:
                yield _TRUE, side, knot, index, index, 0.0, ROUNDING
    for index, side in np.argwhere(np.isfinite(limits[_TERMINAL].T)).tolist():
        yield _TERMINAL, side, last, index, index, 0.0, 0.0


def _braking_rows(frame: Frame, limits: Array) -> Iterator[_Row]:
    """`p + v^2 / 2a <= wall` at the last stage, with the parabola replaced by chords above it."""
    dynamics = frame.dynamics
    axes = (dynamics.position_indices, dynamics.velocity_indices, dynamics.deceleration)
    for position, velocity, full_braking in zip(*axes, strict=False):
        braking = frame.braking_share * full_braking
        for side in (_LOW, _HIGH):
            if not (np.isfinite(limits[side, position]) and braking > 0):
                continue
            run_up = min(-limits[:, position].sum(), 1000.0)
            fastest = min(-limits[side, velocity], np.sqrt(2 * full_braking * run_up))
            for slow, fast in pairwise(fastest * np.linspace(0, 1, _BRAKING_CHORDS + 1) ** 1.5):
                slope, give = (slow + fast) / (2 * braking), slow * fast / (2 * braking)
                yield _INNER, side, 2 * frame.horizon, position, velocity, slope, give


@compiled
def _test(knots: Array, slop: Array, tested: tuple[Array, ...]) -> bool:
    """`tested` has lower bounds on each entry of the knots and on minus it, then the other rows."""
    box, at, slopes, least = tested
    values, play, inside = knots.flat, slop.flat, True
    for entry in range(INDEX(box.shape[1])):
        inside &= values[entry] - play[entry] >= box[_LOW, entry]
        inside &= -values[entry] - play[entry] >= box[_HIGH, entry]
    for row in range(len(at)):
        total = 0.0
        for term in range(2):
            slope, entry = slopes[row, term], at[row, term]
            total += slope * values[entry] - abs(slope) * play[entry]
        inside &= total >= least[row]
    return inside
