"""Where spheres go within a stage, when their centres are smooth functions of the state.

A centre `c(s)` gets the quadratic curve through its true places at the shares s = 0, 1/2 and 1 of
the stage. To pass through `c(s)` at any other share, that curve would need the control point

    p(s) = c(0) + (c(s) - c(0) - s^2 (c(1) - c(0))) / (2 s (1 - s)),

and `|p'| <= |c'''| / 12`, as it is a divided difference. So `p` at P evenly spread probes and a
bound on the jerk `c'''` give the padding: no `p(s)` is further than `jerk / (24 P)` from a probe's.
"""

from abc import abstractmethod
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from ccmpc_gym.checks import LARGEST, Array
from ccmpc_gym.compiled import compiled
from ccmpc_gym.robots.bodies.spheres import Spheres
from ccmpc_gym.robots.motion import Motion

MAX_SPHERES = 1000
_PROBES = (np.arange(15) + 0.5) / 15
_FINE = 0.05  # of the largest radius; with less padding than that, the middle is the only probe


class SweptSpheres(Spheres):
    reads: np.ndarray  # (S, d, n) the states that each centre depends on
    affine = False  # whether the centres are linear in them

    @abstractmethod
    def slopes_at(self, states: Array) -> Array:
        """The derivatives (..., S, d, n) of the centres."""

    @abstractmethod
    def envelopes(self, low: Array, high: Array) -> tuple[Array, Array]:
        """Balls, (S, d) and (S,), that hold each centre for all states within these bounds."""

    @abstractmethod
    def _bound(self, states: Motion) -> tuple[Array, Array]:
        """The most that each stage's jerk is (B, N, S, d), and that the states' padding moves each
        knot (B, 2 N + 1, S, d)."""

    @cached_property
    def pose(self) -> tuple[int, ...]:
        """The states that move it."""
        return tuple(np.flatnonzero(self.reads.any(axis=(0, 1))).tolist())

    def steerable(self, states: np.ndarray) -> np.ndarray:
        moves = (self.reads & states[:, None, None]).any(axis=3)
        moves[1::2] |= moves[:-1:2] | moves[2::2]
        return moves

    def sweep(self, states: Motion, chords: int = 0) -> Motion:
        if chords and not self.affine:
            states = _with_chords(states, chords)
        knots, (jerks, padding) = self.centres_at(on_the_curve(states.knots)), self._bound(states)
        coarse = np.empty(jerks.shape[:2], bool)
        if _finish(jerks, _FINE * self.radii.max(), knots, padding, coarse):
            plans, stages = coarse.nonzero()
            own = plans[:, None], 2 * stages[:, None] + np.arange(3)
            off = self._off_the_curve(states.knots[own], knots[own])
            padding[plans, 2 * stages + 1] += np.fmin(
                off + jerks[coarse] / (24 * len(_PROBES)), LARGEST
            )
        return Motion(knots, padding)

    def _checked(self, states: ArrayLike) -> Array:
        states, size = np.asarray(states, np.float64), self.reads.shape[2]
        if states.shape[-1:] != (size,):
            raise ValueError(f"this body's state has {size} entries, got shape {states.shape}")
        return states

    def _off_the_curve(self, states: Array, knots: Array) -> Array:
        """How far (K, S, d) the probes' control points are from those of K stages' `knots`."""
        s = _PROBES[:, None]
        weights = np.hstack([(1 - s) ** 2, 2 * s * (1 - s), s**2])
        true = self.centres_at(weights @ states).reshape(len(knots), len(s), -1)
        off = np.abs(true - weights @ knots.reshape(len(knots), 3, -1)) / weights[:, 1:2]
        return off.max(axis=1).reshape(knots[:, 0].shape)


@compiled
def on_the_curve(knots: Array) -> Array:
    """The states (B, 2 N + 1, n), with each stage's middle in place of its control point."""
    states = knots.copy()
    for plan, stage, k in np.ndindex(len(knots), knots.shape[1] // 2, knots.shape[2]):
        ends = knots[plan, 2 * stage, k] + knots[plan, 2 * stage + 2, k]
        states[plan, 2 * stage + 1, k] = knots[plan, 2 * stage + 1, k] / 2 + ends / 4
    return states


def _with_chords(states: Motion, stages: int) -> Motion:
    knots, padding = states.knots[:, : 2 * stages + 1], states.padding.copy()
    bulges, own = np.abs(knots[:, 1::2] - (knots[:, :-1:2] + knots[:, 2::2]) / 2), padding[:, 1::2]
    own[:, :stages] = np.maximum(own[:, :stages], bulges)
    return Motion(states.knots, padding)


@compiled
def _finish(jerks: Array, fine: float, knots: Array, padding: Array, coarse: np.ndarray) -> bool:
    """Turn the middles into control points. Add their padding where it is `fine`, and mark the
    other
    stages. Gives whether there are any. A centre that is undefined could be anywhere."""
    plans, stages, spheres, dim = jerks.shape
    size, any_coarse = spheres * dim, False
    for plan, stage in np.ndindex(plans, stages):
        jerk = jerks[plan, stage].reshape(size)
        points = knots[plan, 2 * stage : 2 * stage + 3].reshape(3, size)
        play = padding[plan, 2 * stage : 2 * stage + 3].reshape(3, size)
        large = 0
        for entry in range(size):
            points[1, entry] = 2 * points[1, entry] - (points[0, entry] + points[2, entry]) / 2
            large += not jerk[entry] <= 24 * fine
        for entry in range(0 if large else size):
            play[1, entry] += jerk[entry] / 24
        coarse[plan, stage], any_coarse = large > 0, any_coarse or large > 0
    values, play_of = knots.reshape(knots.size), padding.reshape(padding.size)
    for entry in range(len(values)):
        if not abs(values[entry]) + play_of[entry] < LARGEST:
            values[entry], play_of[entry] = 0.0, LARGEST
    return any_coarse
