"""An arm's body: spheres on a tree of joints."""

import numpy as np
from numpy.typing import ArrayLike

from ccmpc_gym.checks import Array, Integers
from ccmpc_gym.compiled import compiled
from ccmpc_gym.fixed import frozen
from ccmpc_gym.robots.arms.joints import FIXED, Joints, bound_motion, measure_stage, twist
from ccmpc_gym.robots.arms.pairs import Contacts
from ccmpc_gym.robots.bodies.sweep import SweptSpheres
from ccmpc_gym.robots.motion import Motion
from ccmpc_gym.robots.vectors import cross, moved, point_at


class Chain(SweptSpheres):
    """Holds an arm's S spheres, and the contacts that its shapes must not make.

    Args:
        joints: the J driven joints.
        carriers: (S,) the last joint that moves each sphere, or `FIXED`.
        centres: (S, 3) those of the spheres in the reference pose, in metres.
        radii: (S,) in metres.
        within: the pairs of the arm's own shapes to keep apart.
        with_scene: the same for its shapes and those of its scene.
    """

    dim = 3

    def __init__(
        self,
        joints: Joints,
        carriers: Integers,
        centres: Array,
        radii: Array,
        within: Contacts,
        with_scene: Contacts,
    ) -> None:
        self.joints = joints
        self.carriers = carriers
        self.radii = frozen(radii)
        self.within = within
        self.with_scene = with_scene
        self._centres = centres

        joint_count = len(joints.parents)
        state_dim = joints.states.max() + 1
        self.reads = np.zeros((len(radii), 3, state_dim), bool)
        # What `bound_motion` takes, for the spheres of each carrier. Those of `FIXED` are last.
        self._paths = np.full((joint_count + 1, joint_count), FIXED)
        self._levers = np.zeros((joint_count + 1, joint_count))
        for carrier in set(carriers.tolist()):
            carried = carriers == carrier
            to_base = joints.path_to_base(carrier)
            from_base = to_base[::-1]
            levers = joints.envelope(to_base, centres[carried]).levers
            self._paths[carrier, : len(from_base)] = from_base
            self._levers[carrier, : len(from_base)] = levers[from_base]
            self.reads[carried] = np.isin(range(state_dim), joints.states[to_base])

    def __deepcopy__(self, memo: dict[int, object]) -> "Chain":
        return self  # it never changes

    def centres_at(self, states: ArrayLike) -> Array:
        """Return the centres (..., S, 3) of the spheres at `states` (..., n), in metres."""
        states = self._checked(states)
        frames = self.joints.frames(states.reshape(-1, states.shape[-1]))
        centres = np.empty((len(frames), *self._centres.shape))
        _fill_centres(frames, self.carriers, self._centres, centres)
        return centres.reshape(*states.shape[:-1], *self._centres.shape)

    def slopes_at(self, states: Array) -> Array:
        frames = self.joints.frames(states.reshape(-1, states.shape[-1]))
        slopes = np.zeros((len(frames), *self.reads.shape))
        _add_jacobians(self.joints, frames, self.carriers, self._centres, slopes)
        return slopes.reshape(*states.shape[:-1], *self.reads.shape)

    def envelopes(self, low: Array, high: Array) -> tuple[Array, Array]:
        travels = self.joints.travels(low, high)
        centres = np.empty_like(self._centres)
        radii = np.empty(len(centres))
        for carrier in set(self.carriers.tolist()):
            carried = self.carriers == carrier
            path = self.joints.path_to_base(carrier)
            envelope = self.joints.envelope(path, self._centres[carried], travels)
            centres[carried] = envelope.centres
            radii[carried] = envelope.radii
        return centres, radii

    def _jerks_and_padding(self, states: Motion) -> tuple[Array, Array]:
        plans, knots, _ = states.knots.shape
        jerks = np.empty((plans, knots // 2, *self._centres.shape))
        padding = np.zeros((plans, knots, *self._centres.shape))
        _bound_stages(
            self.joints,
            self.carriers,
            self._paths,
            self._levers,
            states.knots,
            states.padding,
            jerks,
            padding,
        )
        return jerks, padding


@compiled
def _fill_centres(frames: Array, carriers: Integers, reference: Array, centres: Array) -> None:
    """Fill `centres` (K, S, 3) for K poses, from the centres (S, 3) in the `reference` pose."""
    for pose in range(len(frames)):
        pose_frames = frames[pose]
        for sphere in range(len(reference)):
            centre = moved(pose_frames, carriers[sphere], point_at(reference, sphere))
            for k in range(3):
                centres[pose, sphere, k] = centre[k]


@compiled
def _add_jacobians(
    joints: Joints, frames: Array, carriers: Integers, reference: Array, slopes: Array
) -> None:
    """Add to `slopes` (K, S, 3, n) the Jacobians of the centres that `_fill_centres` gives."""
    parents = joints.parents
    states = joints.states
    angular = np.empty((len(parents), 3))  # the two halves of each joint's twist
    linear = np.empty((len(parents), 3))
    for pose in range(len(frames)):
        pose_frames = frames[pose]
        for joint in range(len(parents)):
            spin, velocity = twist(joints, pose_frames, joint)
            for k in range(3):
                angular[joint, k] = spin[k]
                linear[joint, k] = velocity[k]
        for sphere in range(len(reference)):
            joint = carriers[sphere]
            centre = moved(pose_frames, joint, point_at(reference, sphere))
            while joint != FIXED:
                by_turning = cross(point_at(angular, joint), centre)
                for k in range(3):
                    slopes[pose, sphere, k, states[joint]] += linear[joint, k] + by_turning[k]
                joint = parents[joint]


@compiled
def _bound_stages(
    joints: Joints,
    carriers: Integers,
    paths: Integers,
    levers: Array,
    knots: Array,
    state_padding: Array,
    jerks: Array,
    padding: Array,
) -> None:
    """Fill the spheres' `jerks` and raise their `padding`, as `_jerks_and_padding` returns them.

    All spheres of a link get the same bounds, on every axis.
    """
    slides = joints.slides
    sizes = np.empty((len(slides), 4))
    link_jerks = np.empty(len(paths))
    link_padding = np.empty(len(paths))
    for plan, stage in np.ndindex(len(knots), jerks.shape[1]):
        in_stage = slice(2 * stage, 2 * stage + 3)
        measure_stage(joints, knots[plan, in_stage], state_padding[plan, in_stage], sizes)
        for link in range(len(paths)):
            _, link_jerks[link], link_padding[link] = bound_motion(
                slides, sizes, paths, levers, link
            )
        for sphere in range(len(carriers)):
            for k in range(3):
                jerks[plan, stage, sphere, k] = link_jerks[carriers[sphere]]
        for knot in range(2 * stage, 2 * stage + 3):
            if not state_padding[plan, knot].any():
                continue
            for sphere in range(len(carriers)):
                needed = link_padding[carriers[sphere]]
                for k in range(3):
                    padding[plan, knot, sphere, k] = max(padding[plan, knot, sphere, k], needed)
