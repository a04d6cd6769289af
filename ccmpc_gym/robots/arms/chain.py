"""An arm's body: spheres on a tree of joints."""

import numpy as np
from numpy.typing import ArrayLike

from ccmpc_gym.checks import Array
from ccmpc_gym.compiled import compiled
from ccmpc_gym.fixed import frozen
from ccmpc_gym.robots.arms.joints import FIXED, Joints, bound_motion, measure_stage, twist
from ccmpc_gym.robots.arms.pairs import Contacts
from ccmpc_gym.robots.bodies.sweep import SweptSpheres
from ccmpc_gym.robots.motion import Motion
from ccmpc_gym.robots.vectors import cross, moved, row_of


class Chain(SweptSpheres):
    """Each sphere is at its row of `places` (S, 3), beyond the joint in `carriers` (S,).

    The arm's shapes must not make the contacts `within` it, nor those `with_scene`.
    """

    dim = 3

    def __init__(
        self,
        joints: Joints,
        carriers: np.ndarray,
        places: Array,
        radii: Array,
        within: Contacts,
        with_scene: Contacts,
    ) -> None:
        self.joints, self.carriers, self.radii, self._places = (
            joints,
            carriers,
            frozen(radii),
            places,
        )
        self.within, self.with_scene, count = within, with_scene, len(joints.parents)
        # A row for the spheres of each joint, and a last one for those that are fixed.
        self._ways, self._levers = np.full((count + 1, count), FIXED), np.zeros((count + 1, count))
        self.reads = np.zeros((len(radii), 3, joints.states.max() + 1), bool)
        for last in set(carriers.tolist()):
            way, own = joints.carrying(last), carriers == last
            self._ways[last, : len(way)] = way[::-1]
            self._levers[last, : len(way)] = joints.orbit(way, places[own])[2][way[::-1]]
            self.reads[own] = np.isin(range(self.reads.shape[2]), joints.states[way])

    def __deepcopy__(self, memo: dict[int, object]) -> "Chain":
        return self  # never changed

    def centres_at(self, states: ArrayLike) -> Array:
        """The centres (..., S, 3) at `states` (..., n)."""
        states = self._checked(states)
        frames = self.joints.frames(states.reshape(-1, states.shape[-1]))
        centres = np.empty((len(frames), *self._places.shape))
        _place(frames, self.carriers, self._places, centres)
        return centres.reshape(*states.shape[:-1], *self._places.shape)

    def slopes_at(self, states: Array) -> Array:
        frames = self.joints.frames(states.reshape(-1, states.shape[-1]))
        slopes = np.zeros((len(frames), *self.reads.shape))
        _differentiate(self.joints, frames, self.carriers, self._places, slopes)
        return slopes.reshape(*states.shape[:-1], *self.reads.shape)

    def envelopes(self, low: Array, high: Array) -> tuple[Array, Array]:
        joints, centres, radii = self.joints, self._places.copy(), 0 * self.radii
        for last in set(self.carriers.tolist()):
            own = self.carriers == last
            centres[own], radii[own], _ = joints.orbit(
                joints.carrying(last), centres[own], joints.travels(low, high)
            )
        return centres, radii

    def _bound(self, states: Motion) -> tuple[Array, Array]:
        (plans, knots, _), shape = states.knots.shape, self._places.shape
        jerks, padding = np.empty((plans, knots // 2, *shape)), np.zeros((plans, knots, *shape))
        _bound(self.joints, self.carriers, self._ways, self._levers, *states, jerks, padding)
        return jerks, padding


@compiled
def _place(frames: Array, carriers: np.ndarray, places: Array, centres: Array) -> None:
    for pose in range(len(frames)):
        own = frames[pose]
        for sphere in range(len(places)):
            centre = moved(own, carriers[sphere], row_of(places, sphere))
            for k in range(3):
                centres[pose, sphere, k] = centre[k]


@compiled
def _differentiate(
    joints: Joints, frames: Array, carriers: np.ndarray, places: Array, slopes: Array
) -> None:
    parents, states = joints.parents, joints.states
    spins, drifts = np.empty((len(parents), 3)), np.empty((len(parents), 3))
    for pose in range(len(frames)):
        own = frames[pose]
        for joint in range(len(parents)):
            spin, drift = twist(joints, own, joint)
            for k in range(3):
                spins[joint, k], drifts[joint, k] = spin[k], drift[k]
        for sphere in range(len(places)):
            joint = carriers[sphere]
            centre = moved(own, joint, row_of(places, sphere))
            while joint != FIXED:
                swing = cross(row_of(spins, joint), centre)
                for k in range(3):
                    slopes[pose, sphere, k, states[joint]] += drifts[joint, k] + swing[k]
                joint = parents[joint]


@compiled
def _bound(
    joints: Joints,
    carriers: np.ndarray,
    ways: np.ndarray,
    levers: Array,
    knots: Array,
    padding: Array,
    jerks: Array,
    off: Array,
) -> None:
    sizes, slides, links = (
        np.empty((len(joints.parents), 4)),
        joints.slides,
        np.empty((len(ways), 2)),
    )
    for plan, stage in np.ndindex(len(knots), jerks.shape[1]):
        first = 2 * stage
        measure_stage(
            joints, knots[plan, first : first + 3], padding[plan, first : first + 3], sizes
        )
        for link in range(len(ways)):
            _, links[link, 0], links[link, 1] = bound_motion(slides, sizes, ways, levers, link)
        for sphere in range(len(carriers)):
            for k in range(3):
                jerks[plan, stage, sphere, k] = links[carriers[sphere], 0]
        for knot in range(first, first + 3):
            for sphere in range(len(carriers) if padding[plan, knot].any() else 0):
                for k in range(3):
                    off[plan, knot, sphere, k] = max(
                        off[plan, knot, sphere, k], links[carriers[sphere], 1]
                    )
