"""Where spheres go within a stage, when their centres are smooth functions of the state.

A centre `c(s)` gets the quadratic curve through its true places at the shares s = 0, 1/2 and 1 of
the stage. To pass through `c(s)` at any other share, that curve would need the control point

    p(s) = c(0) + (c(s) - c(0) - s^2 (c(1) - c(0))) / (2 s (1 - s)),

and `|p'| <= |c'''| / 12`, as it is a divided difference. So `p` at P evenly spread probes and a
bound on the jerk `c'''` give the padding: no `p(s)` is further than `jerk / (24 P)` from a probe's.
Most stages need only one probe, which is their middle.
"""

from abc import abstractmethod
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from ccmpc_gym.checks import LARGEST, Array, Mask
from ccmpc_gym.compiled import compiled
from ccmpc_gym.robots.bodies.spheres import Spheres
from ccmpc_gym.robots.motion import Motion

MAX_SPHERES = 1000
_SMALL_PADDING = 0.05  # of the largest radius; a stage that would need more gets all the probes
_PROBES = (np.arange(15) + 0.5) / 15  # shares of a stage
# (P, 3) the point of a curve at each probe, as a weighted sum of its knots.
_PROBE_WEIGHTS = np.column_stack([(1 - _PROBES) ** 2, 2 * _PROBES * (1 - _PROBES), _PROBES**2])


class SweptSpheres(Spheres):
    """Sweeps spheres whose centres are smooth functions of the state.

    A subclass gives the centres, their derivatives and bounds on their motion.
    """

    reads: Mask  # (S, d, n) which states each coordinate of each centre depends on
    affine = False  # whether the centres are affine functions of the states

    @abstractmethod
    def slopes_at(self, states: Array) -> Array:
        """Return the Jacobians (..., S, d, n) of the centres at `states` (..., n)."""

    @abstractmethod
    def envelopes(self, low: Array, high: Array) -> tuple[Array, Array]:
        """Return balls that hold each centre for all states from `low` (n,) to `high` (n,).

        Returns:
            The balls' centres (S, d) and radii (S,), in metres.
        """

    @abstractmethod
    def _jerks_and_padding(self, states: Motion) -> tuple[Array, Array]:
        """Return two bounds for the centres, in metres, from the motion of the states.

        Returns:
            The most (B, N, S, d) that their third derivative by the share of a stage can be, and
            the most (B, 2 N + 1, S, d) that the states' padding can move each knot.
        """

    @cached_property
    def pose(self) -> tuple[int, ...]:
        """The indices of the states that move the body."""
        return tuple(np.flatnonzero(self.reads.any(axis=(0, 1))).tolist())

    def steerable(self, states: Mask) -> Mask:
        moves = (self.reads & states[:, None, None]).any(axis=3)
        moves[1::2] |= moves[:-1:2] | moves[2::2]  # a control point depends on its stage's ends
        return moves

    def sweep(self, states: Motion, chords: int = 0) -> Motion:
        if chords and not self.affine:
            states = _padded_to_hold_chords(states, chords)
        knots = self.centres_at(with_stage_middles(states.knots))
        jerks, padding = self._jerks_and_padding(states)
        needs_probes = np.empty(jerks.shape[:2], bool)
        if _fit_curves(jerks, _SMALL_PADDING * self.radii.max(), knots, padding, needs_probes):
            plans, stages = needs_probes.nonzero()
            their_knots = plans[:, None], 2 * stages[:, None] + np.arange(3)
            at_probes = self._padding_at_probes(states.knots[their_knots], knots[their_knots])
            between_probes = jerks[needs_probes] / (24 * len(_PROBES))
            padding[plans, 2 * stages + 1] += np.fmin(at_probes + between_probes, LARGEST)
        return Motion(knots, padding)

    def _checked(self, states: ArrayLike) -> Array:
        states = np.asarray(states, np.float64)
        size = self.reads.shape[2]
        if states.shape[-1:] != (size,):
            raise ValueError(f"this body's state has {size} entries, got shape {states.shape}")
        return states

    def _padding_at_probes(self, state_knots: Array, knots: Array) -> Array:
        """Return how far (K, S, d) the control point of each of K stages is from any probe's.

        Args:
            state_knots: (K, 3, n) those of the states.
            knots: (K, 3, S, d) those of the centres.
        """
        count, _, spheres, dim = knots.shape
        true = self.centres_at(_PROBE_WEIGHTS @ state_knots).reshape(count, len(_PROBES), -1)
        on_curve = _PROBE_WEIGHTS @ knots.reshape(count, 3, -1)
        control_weights = _PROBE_WEIGHTS[:, 1:2]
        return (np.abs(true - on_curve) / control_weights).max(axis=1).reshape(count, spheres, dim)


@compiled
def with_stage_middles(knots: Array) -> Array:
    """Return the `knots` (B, 2 N + 1, n) with each stage's middle in place of its control point."""
    states = knots.copy()
    for plan, stage, k in np.ndindex(len(knots), knots.shape[1] // 2, knots.shape[2]):
        ends = knots[plan, 2 * stage, k] + knots[plan, 2 * stage + 2, k]
        states[plan, 2 * stage + 1, k] = knots[plan, 2 * stage + 1, k] / 2 + ends / 4
    return states


def _padded_to_hold_chords(states: Motion, stages: int) -> Motion:
    """Pad the control points of the first `stages`, so that they hold the straight line too."""
    knots = states.knots[:, : 2 * stages + 1]
    chord_middles = (knots[:, :-1:2] + knots[:, 2::2]) / 2
    bulges = np.abs(knots[:, 1::2] - chord_middles)
    padding = states.padding.copy()
    controls = slice(1, 2 * stages, 2)
    padding[:, controls] = np.maximum(padding[:, controls], bulges)
    return Motion(states.knots, padding)


@compiled
def _fit_curves(
    jerks: Array, small_padding: float, knots: Array, padding: Array, needs_probes: Mask
) -> bool:
    """Turn each stage's middle into its control point, and pad that for the jerk, in place.

    Args:
        jerks: (B, N, S, d) the bounds on the jerk.
        small_padding: in metres. A stage that needs more is not padded, but marked.
        knots: (B, 2 N + 1, S, d) the centres at the start, middle and end of each stage.
        padding: (B, 2 N + 1, S, d) that of the knots so far.
        needs_probes: (B, N) gets the marks.

    Returns:
        Whether any stage was marked.
    """
    plans, stages, spheres, dim = jerks.shape
    size = spheres * dim
    any_marked = False
    for plan, stage in np.ndindex(plans, stages):
        jerk = jerks[plan, stage].reshape(size)
        points = knots[plan, 2 * stage : 2 * stage + 3].reshape(3, size)
        stage_padding = padding[plan, 2 * stage : 2 * stage + 3].reshape(3, size)
        large_count = 0
        for entry in range(size):
            points[1, entry] = 2 * points[1, entry] - (points[0, entry] + points[2, entry]) / 2
            large_count += not jerk[entry] <= 24 * small_padding  # NaN is large too
        needs_probes[plan, stage] = large_count > 0
        if large_count > 0:
            any_marked = True
        else:
            for entry in range(size):
                stage_padding[1, entry] += jerk[entry] / 24

    # A centre that is undefined could be anywhere.
    flat_knots = knots.reshape(knots.size)
    flat_padding = padding.reshape(padding.size)
    for entry in range(len(flat_knots)):
        if not abs(flat_knots[entry]) + flat_padding[entry] < LARGEST:
            flat_knots[entry] = 0.0
            flat_padding[entry] = LARGEST
    return any_marked
