"""The bounds on a plan's states, and the room to brake before them, as constant rows.

Limits have shape (2, n), and are lower bounds on x and on -x, so that both sides read alike.
"""

import copy
from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ccmpc_gym.checks import Array, Integers, Mask
from ccmpc_gym.compiled import compiled
from ccmpc_gym.constraints.interface import INDEX, ROUNDING, Constraint, Nearest, Priority, Rows
from ccmpc_gym.constraints.layout import PlanLayout
from ccmpc_gym.robots.motion import Motion

_BACKOFF = 1e-5  # rows ask for this much more than the check does, so that their solutions pass it
_STOP_BACKOFF = 1e-3  # the same, for the place where the robot comes to rest
_BRAKING_CHORDS = 6  # straight lines that stand in for the parabola of the braking distance
_MAX_RUN_UP = 1000.0  # metres in which a robot may gather speed toward a bound
_SIGNS = np.array([1.0, -1.0])  # of x, on the low side and on the high side

# The kinds of limits: the robot's own, those inside their margin, and those on the last state.
_OWN, _INNER, _TERMINAL = range(3)


class _Row(NamedTuple):
    """Stands for `sign * (x[knot, state] + slope * x[knot, other]) >= limit - allowance`."""

    kind: int  # of the limit
    side: int  # the index of the sign in `_SIGNS`
    knot: int
    state: int
    other: int
    slope: float = 0.0
    allowance: float = 0.0


class StateBounds(Constraint):
    """Keeps the samples a margin inside the state bounds, and the motion between them inside those.

    Args:
        layout: the robot and the shape of its plans.
        margin: a share of half the bounds' range. None drops the robot's own bounds.
        terminal: `(low, high)`, each (n,), for the last state.

    Attributes:
        is_empty: whether there is nothing to keep.
    """

    cause = "bounds"
    priority = Priority.BOUND
    on_spheres = False
    is_convex = True

    def __init__(
        self, layout: PlanLayout, margin: float | None, terminal: tuple[Array, Array] | None = None
    ) -> None:
        dynamics = layout.dynamics
        self._limits = limits = np.full((3, 2, dynamics.state_dim), -np.inf)  # of each kind
        if margin is not None:
            limits[_OWN] = dynamics.state_low, -dynamics.state_high
            limits[_INNER] = _inside_margin(limits[_OWN], margin, dynamics.position_indices)
        if terminal is not None:
            low, high = terminal
            limits[_TERMINAL] = low, -high

        stopping_rows = _braking_rows if dynamics.has_known_deceleration else _resting_rows
        rows = [*_box_rows(layout, limits), *stopping_rows(layout, limits[_INNER])]
        table = np.array(rows, list(_Row.__annotations__.items())).view(np.recarray)
        in_stop = table.knot > 2 * layout.horizon
        self.is_empty = not rows
        self.needs_stop = bool(in_stop.any())
        self.slack_count = layout.horizon
        self._limit_of_row = table.kind, table.side, table.state
        self._allowances = table.allowance
        # A robot that starts on a bound cannot lift its first control point off it.
        self._backoffs = np.select([in_stop, table.knot != 1], [_STOP_BACKOFF, _BACKOFF])
        # The check's bounds (B or 1, R). They are these shared ones while all margins are whole.
        self._bounds = self._whole_bounds = limits[self._limit_of_row][None] - self._allowances

        signs = _SIGNS[table.side]
        entries = dynamics.state_dim * table.knot + [table.state, table.other]
        self._rows = Rows(
            counts=np.array([len(rows)]),
            entries=np.column_stack(entries)[None].astype(INDEX),
            slopes=np.column_stack([signs, signs * table.slope])[None],
            bounds=self._bounds + self._backoffs,
            slack_indices=(table.knot[None] - 1).clip(min=0) // 2,
        )

    def margins_at(self, states: Array, before: Array) -> Array:
        """Return where the margin now stands for each robot, as limits (B, 2, n).

        A robot that starts inside the margin may stay there. The margin then closes in behind the
        robot and never opens again, so errors cannot wear it away.

        Args:
            states: (B, n) the robots' present states.
            before: (B, 2, n) the result at the last step, or NaN at an episode's start.
        """
        sides = _both_sides(states)
        at_start = np.where(sides < self._limits[_OWN], np.inf, sides)
        reached = np.where(np.isnan(before), at_start, np.maximum(before, sides))
        return np.minimum(reached, self._limits[_INNER])

    def has_full_margins(self, margins: Array) -> bool:
        """Return whether all `margins` (B, 2, n), from `margins_at`, have their full width."""
        return bool((margins == self._limits[_INNER]).all())

    def with_margins(self, margins: Array) -> "StateBounds":
        """Return a copy for robots that have these `margins` (B, 2, n), from `margins_at`."""
        limits = self._limits[None].repeat(len(margins), axis=0)
        limits[:, _INNER] = margins
        bounds = np.ascontiguousarray(limits[:, *self._limit_of_row]) - self._allowances
        other = copy.copy(self)
        vars(other).update(_bounds=bounds)
        return other

    def check(self, robots: Integers, motion: Motion, candidates: Mask) -> Mask:
        knots, padding = motion
        safe = candidates.copy()
        _check(robots, knots, padding, self._rows.entries, self._rows.slopes, self._bounds, safe)
        return safe

    def linearise(self, robots: Integers, motion: Motion) -> Rows:
        if self._bounds is self._whole_bounds:
            return self._rows
        return self._rows._replace(bounds=self._bounds[robots] + self._backoffs)

    def nearest(self, steps: Integers, states: Array, centres: Array) -> list[Nearest]:
        room = (_both_sides(states[1:]) - self._limits[_OWN]).min(axis=1)
        # A bound that the robot rests on, as on a speed of zero, is no nearer than any other.
        room[:, ~room.any(axis=0)] = np.inf
        return [Nearest(room.min(axis=1), room.argmin(axis=1), centres[1:, 0], 0)]


def _both_sides(states: Array) -> Array:
    """Return x and -x (B, 2, n), to compare with limits."""
    return _SIGNS[:, None] * states[:, None]


def _inside_margin(limits: Array, margin: float, position_indices: tuple[int, ...]) -> Array:
    half_width = -limits.sum(axis=0) / 2
    inner = limits + margin * np.where(np.isfinite(half_width), half_width, 1.0)
    # The margin never forbids a speed of zero, or a car with no reverse gear could not stop.
    may_rest = limits <= 0
    may_rest[:, position_indices] = False
    return np.where(may_rest, np.minimum(inner, 0.0), inner)


def _finite(limits: Array) -> list[list[int]]:
    """Return the [state, side] of each finite limit."""
    return np.argwhere(np.isfinite(limits.T)).tolist()


def _box_rows(layout: PlanLayout, limits: Array) -> Iterator[_Row]:
    """Yield the rows that keep each knot inside the `limits` (3, 2, n) of its kind."""
    size = layout.dynamics.state_dim
    # Under a held input, a state that reads no other state cannot turn round within a step.
    # Over several steps it can, if they overshoot.
    step = layout.dynamics.stage(1)
    reads_others = (step.dependencies[..., :size] & ~np.eye(size, dtype=bool)).any(axis=(0, 2))
    may_turn = [stage.curved & (reads_others | (stage is not step)) for stage in layout.stages]
    last_knot = 2 * layout.horizon
    for knot in range(last_knot + 1):
        stage, is_control_point = divmod(knot, 2)
        for state, side in _finite(limits[_OWN]):
            if not is_control_point:
                kind = _INNER if layout.steerable[knot, state] else _OWN
                yield _Row(kind, side, knot, state, state)
            elif may_turn[stage][state]:
                yield _Row(_OWN, side, knot, state, state, allowance=ROUNDING)
    for state, side in _finite(limits[_TERMINAL]):
        yield _Row(_TERMINAL, side, last_knot, state, state)


def _resting_rows(layout: PlanLayout, limits: Array) -> Iterator[_Row]:
    """Yield the rows that keep the position inside the `limits` at the end of the stop."""
    for position in layout.dynamics.position_indices:
        for side in range(2):
            if np.isfinite(limits[side, position]) and layout.stop:
                yield _Row(_INNER, side, 2 * layout.horizon + 2, position, position)


def _braking_rows(layout: PlanLayout, limits: Array) -> Iterator[_Row]:
    """Yield the rows that leave room to brake, for a robot that names its velocity.

    Such a robot can brake on each axis alone. So the rows are `p + v^2 / 2a <= limit` at the last
    knot, with the parabola replaced by chords above it.
    """
    dynamics = layout.dynamics
    for position, velocity, full_braking in zip(
        dynamics.position_indices, dynamics.velocity_indices, dynamics.deceleration, strict=True
    ):
        braking = layout.braking_share * full_braking
        run_up = min(-limits[:, position].sum(), _MAX_RUN_UP)
        for side in range(2):
            if not (np.isfinite(limits[side, position]) and braking > 0):
                continue
            top_speed = min(-limits[side, velocity], np.sqrt(2 * full_braking * run_up))
            for slow, fast in pairwise(top_speed * np.linspace(0, 1, _BRAKING_CHORDS + 1) ** 1.5):
                slope = (slow + fast) / (2 * braking)
                allowance = slow * fast / (2 * braking)
                yield _Row(_INNER, side, 2 * layout.horizon, position, velocity, slope, allowance)


@compiled
def _check(
    robots: Integers,
    knots: Array,
    padding: Array,
    entries: Integers,
    slopes: Array,
    bounds: Array,
    safe: Mask,
) -> None:
    """Clear `safe` (B,) for each plan that breaks a row anywhere within its padding."""
    for plan in range(len(robots)):
        if not safe[plan]:
            continue
        flat_knots = knots[plan].flat
        flat_padding = padding[plan].flat
        robot = robots[plan] % len(bounds)
        for row in range(entries.shape[1]):
            total = 0.0
            for term in range(2):
                slope = slopes[0, row, term]
                entry = entries[0, row, term]
                total += slope * flat_knots[entry] - abs(slope) * flat_padding[entry]
            if not total >= bounds[robot, row]:
                safe[plan] = False
                break
