"""The bounds on a plan's states, and the room to brake before them, as constant rows."""

import copy
from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from ccmpc_gym.checks import Array
from ccmpc_gym.compiled import compiled
from ccmpc_gym.constraints.interface import INDEX, ROUNDING, Constraint, Nearest, Priority, Rows
from ccmpc_gym.constraints.layout import PlanLayout
from ccmpc_gym.robots.motion import Motion

# Rows ask for this much more than needed, so that their answers pass the check.
_BACKOFF, _STOP_BACKOFF = 1e-5, 1e-3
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

    priority, on_spheres, is_convex, cause = Priority.BOUND, False, True, "bounds"

    def __init__(
        self, layout: PlanLayout, margin: float | None, terminal: tuple[Array, Array] | None = None
    ) -> None:
        dynamics, size = layout.dynamics, layout.dynamics.state_dim
        # Lower bounds on x and on -x, so that both sides read alike.
        limits = np.full((3, 2, size), -np.inf)
        if margin is not None:
            limits[_TRUE] = dynamics.state_low, -dynamics.state_high
            limits[_INNER] = _inside_margin(limits[_TRUE], margin, dynamics.position_indices)
        if terminal is not None:
            limits[_TERMINAL] = terminal[0], -terminal[1]
        listed = [*_box_rows(layout, limits), *_stopping_rows(layout, limits[_INNER])]
        table = np.array(listed, dtype=np.float64).reshape(-1, 7)
        kind, side, knot, index, other = table[:, :5].astype(np.int64).T
        self.empty, self.needs_stop = not listed, bool((knot > 2 * layout.horizon).any())
        self._limits, self._which, self._give = limits, (kind, side, index), table[:, 6]
        self._at = (np.column_stack([index, other]) + size * knot[:, None]).astype(INDEX)[None]
        self._slopes = ((1 - 2 * side[:, None]) * np.insert(table[:, 5:6], 0, 1, axis=1))[None]
        # A robot that starts on a bound cannot lift its first control point off it.
        self._backoff = np.where(knot > 2 * layout.horizon, _STOP_BACKOFF, _BACKOFF * (knot != 1))
        self._least = self._whole = (limits[self._which] - self._give)[None]
        self.slack_count, slacks = layout.horizon, (knot[None] - 1).clip(min=0) // 2
        asked = self._least + self._backoff
        self._rows = Rows(np.array([len(listed)]), self._at, self._slopes, asked, slacks)

    def margin_at(self, states: Array, before: Array) -> Array:
        """Where the margin (B, 2, n) now stands, as lower bounds on x and on -x.

        A robot that starts inside it may stay there. It then closes in behind the robot and never
        opens, so errors cannot wear it away. `before` is NaN at the start.
        """
        sides = np.stack([states, -states], axis=1)
        at_start = np.where(sides < self._limits[_TRUE], np.inf, sides)
        reached = np.where(np.isnan(before), at_start, np.maximum(before, sides))
        return np.minimum(reached, self._limits[_INNER])

    def is_whole(self, margins: Array) -> bool:
        return bool((margins == self._limits[_INNER]).all())

    def with_margins(self, margins: Array) -> "StateBounds":
        """For robots whose margins stand as in `margin_at`."""
        limits, other = self._limits[None].repeat(len(margins), axis=0), copy.copy(self)
        limits[:, _INNER] = margins
        vars(other).update(_least=np.ascontiguousarray(limits[:, *self._which]) - self._give)
        return other

    def check(self, robots: np.ndarray, motion: Motion, candidates: np.ndarray) -> np.ndarray:
        safe = candidates.copy()
        _check(robots, *motion, self._at, self._slopes, self._least, safe)
        return safe

    def linearise(self, robots: np.ndarray, motion: Motion) -> Rows:
        if self._least is self._whole:
            return self._rows
        return self._rows._replace(bounds=self._least[robots] + self._backoff)

    def nearest(self, steps: np.ndarray, states: Array, centres: Array) -> list[Nearest]:
        """A bound that the robot rests on, as on a speed of zero, is no nearer than any other."""
        room = (np.stack([states, -states], axis=1) - self._limits[_TRUE]).min(axis=1)[1:]
        room[:, (room == 0).all(axis=0)] = np.inf
        return [Nearest(room.min(axis=1), room.argmin(axis=1), centres[1:, 0], 0)]


def _inside_margin(limits: Array, margin: float, position: tuple[int, ...]) -> Array:
    half_width = -limits.sum(axis=0) / 2
    inner = limits + margin * np.where(np.isfinite(half_width), half_width, 1.0)
    # The margin never forbids a speed of zero, or a car with no reverse gear could not stop.
    may_rest = limits <= 0
    may_rest[:, position] = False
    return np.where(may_rest, np.minimum(inner, 0.0), inner)


def _box_rows(layout: PlanLayout, limits: Array) -> Iterator[_Row]:
    last, size = 2 * layout.horizon, layout.dynamics.state_dim
    # Under a held input, a state that reads no other state cannot turn round within a step.
    # Over several steps it can, if they overshoot.
    step, others = layout.dynamics.stage(1), ~np.eye(size, dtype=bool)
    reads_others = (step.dependencies[..., :size] & others).any(axis=(0, 2))
    may_turn = [stage.curved & (reads_others | (stage is not step)) for stage in layout.stages]
    for knot in range(last + 1):
        for index, side in np.argwhere(np.isfinite(limits[_TRUE].T)).tolist():
            if knot % 2 == 0:
                kind = _INNER if layout.steerable[knot, index] else _TRUE
                yield kind, side, knot, index, index, 0.0, 0.0
            elif may_turn[knot // 2][index]:
                yield _TRUE, side, knot, index, index, 0.0, ROUNDING
    for index, side in np.argwhere(np.isfinite(limits[_TERMINAL].T)).tolist():
        yield _TERMINAL, side, last, index, index, 0.0, 0.0


def _stopping_rows(layout: PlanLayout, limits: Array) -> Iterator[_Row]:
    """Bounds on the resting place. A robot that names its velocity can brake on each axis alone:
    that is `p + v^2 / 2a <= wall` at the last knot, with the parabola replaced by chords above it.
    """
    dynamics = layout.dynamics
    for index in () if dynamics.brakes_as_named else dynamics.position_indices:
        for side in (_LOW, _HIGH):
            if np.isfinite(limits[side, index]) and layout.stop:
                yield _INNER, side, 2 * layout.horizon + 2, index, index, 0.0, 0.0
    axes = (dynamics.position_indices, dynamics.velocity_indices, dynamics.deceleration)
    for position, velocity, full_braking in (
        zip(*axes, strict=True) if dynamics.brakes_as_named else ()
    ):
        braking = layout.braking_share * full_braking
        for side in (_LOW, _HIGH):
            if not (np.isfinite(limits[side, position]) and braking > 0):
                continue
            run_up = min(-limits[:, position].sum(), 1000.0)
            fastest = min(-limits[side, velocity], np.sqrt(2 * full_braking * run_up))
            for slow, fast in pairwise(fastest * np.linspace(0, 1, _BRAKING_CHORDS + 1) ** 1.5):
                slope, give = (slow + fast) / (2 * braking), slow * fast / (2 * braking)
                yield _INNER, side, 2 * layout.horizon, position, velocity, slope, give


@compiled
def _check(
    robots: np.ndarray,
    knots: Array,
    padding: Array,
    at: np.ndarray,
    slopes: Array,
    least: Array,
    safe: np.ndarray,
) -> None:
    for plan in range(len(robots)):
        values, play, own = knots[plan].flat, padding[plan].flat, robots[plan] % len(least)
        for row in range(at.shape[1] if safe[plan] else 0):
            total = 0.0
            for term in range(2):
                slope, entry = slopes[0, row, term], at[0, row, term]
                total += slope * values[entry] - abs(slope) * play[entry]
            if not total >= least[own, row]:
                safe[plan] = False
                break
