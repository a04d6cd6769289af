"""Room to stop before the bounds on the position, for a robot that does not name its velocity."""

import copy

import numpy as np

from ccmpc_gym.checks import Array
from ccmpc_gym.compiled import compiled
from ccmpc_gym.constraints.interface import (
    INDEX,
    Constraint,
    Frame,
    Rank,
    Rows,
    Statement,
    stated_rows,
    unused_rows,
)
from ccmpc_gym.constraints.stopping import (
    Braking,
    braking_of,
    read_by_stop,
    through_the_stop,
    way_to_rest,
)
from ccmpc_gym.robots.motion import Motion

_BACKOFF = 1e-3  # metres


class StopInBounds(Constraint):
    """The resting place keeps `limits` (2, n): lower bounds on x and on -x."""

    rank, slacks = Rank.BOUND, 1

    def __init__(self, frame: Frame, braking: Braking) -> None:
        self._frame, self._braking, self._limits = frame, braking, np.empty(0)
        at = np.tile(read_by_stop(braking, frame), (2 * frame.dynamics.dim, 1)).astype(INDEX)
        self._rows = unused_rows(at, np.zeros(len(at), np.int64))

    def within(self, limits: Array) -> "StopInBounds":
        other = copy.copy(self)
        vars(other).update(_limits=limits)
        return other

    def test(self, motion: Motion, depth: Array) -> bool:
        return _test(*motion, self._braking, self._limits)

    def rows(self, about: Motion) -> Rows:
        _write_rows(about.knots, self._braking, self._limits, *self._rows[2:])
        return self._rows

    def statements(self, about: Motion) -> list[Statement]:
        return [stated_rows(self.rows(about), about, self._frame)]


def stop_in_bounds(frame: Frame) -> StopInBounds | None:
    """None if it is not needed. `StateBounds` has constant rows for a robot that names them."""
    dynamics = frame.dynamics
    bounded = np.isfinite([dynamics.state_low, dynamics.state_high])[:, dynamics.position_indices]
    if dynamics.velocity_indices or not bounded.any():
        return None
    braking, stops = braking_of(frame, dynamics.dim)
    return StopInBounds(frame, braking) if stops else None


@compiled
def _test(knots: Array, slop: Array, braking: Braking, limits: Array) -> bool:
    for k, index in enumerate(braking[0]):
        place = knots[-1, index] + way_to_rest(knots, braking, k)
        room = min(place - limits[0, index], -place - limits[1, index])
        if not room >= slop[-1, index]:
            return False
    return True


@compiled
def _write_rows(
    knots: Array, braking: Braking, limits: Array, slopes: Array, bounds: Array
) -> None:
    for k, index in enumerate(braking[0]):
        for side in range(2):
            row = slopes[2 * k + side]
            for axis in range(len(braking[0])):
                row[axis] = (1 - 2 * side) * (axis == k)
            more = through_the_stop(knots, braking, row)
            bounds[2 * k + side] = limits[side, index] + _BACKOFF + more
