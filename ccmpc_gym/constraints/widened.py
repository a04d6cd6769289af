"""A fixed constraint, kept by a robot that may be off its plan."""

import numpy as np

from ccmpc_gym.checks import Array
from ccmpc_gym.constraints.interface import Constraint, Frame, Rank, Rows, Statement, stated_rows
from ccmpc_gym.robots.motion import Motion


class Widened(Constraint):
    """`inner` holds wherever the position is within `metres` (N + 1,) of each sample's, along each
    axis. That is more slop, which every constraint knows how to test. It gives way as a margin.
    """

    rank = Rank.MARGIN

    def __init__(self, inner: Constraint, frame: Frame, metres: Array) -> None:
        self._inner, self._frame, self.slacks = inner, frame, frame.horizon
        self.linear, self.loose_rows = inner.linear, inner.loose_rows
        self._more: Array = np.zeros(frame.steerable.shape)
        at_knots = np.interp(np.arange(len(self._more)) / 2, range(len(metres)), metres)
        self._more[:, frame.dynamics.position_indices] = at_knots[:, None]
        self._more *= frame.steerable

    def _wider(self, motion: Motion) -> Motion:
        return Motion(motion.knots, motion.slop + self._more)

    def test(self, motion: Motion, depth: Array) -> bool:
        return self._inner.test(self._wider(motion), depth)

    def rows(self, about: Motion) -> Rows:
        at, _, slopes, bounds = self._inner.rows(self._wider(about))
        stages = (at.max(axis=1).astype(np.int64) // self._more.shape[1] - 1).clip(min=0) // 2
        # The knots are off together, so a row on their difference is not.
        axes = (at % self._more.shape[1])[..., None] == self._frame.dynamics.position_indices
        more = np.abs(np.einsum("rt,rtk->rk", slopes * self._more.flat[at], axes)).sum(axis=1)
        return Rows(at, stages, slopes.copy(), bounds + more)  # the core reuses its buffers

    def statements(self, about: Motion) -> list[Statement]:
        return [stated_rows(self.rows(about), about, self._frame)]

    def core(self) -> Constraint:
        return self._inner.core() or self._inner
