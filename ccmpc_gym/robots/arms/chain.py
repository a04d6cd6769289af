"""Spheres on a tree of hinges and slides, by the product of exponentials.

All geometry is given in the world's frame, with the arm in a reference pose. A joint's *travel* is
its angle or length from there, and it moves everything beyond it about its axis.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ccmpc_gym.checks import LARGEST, Array
from ccmpc_gym.compiled import compiled, helper
from ccmpc_gym.robots.bodies.sweep import SweptSpheres
from ccmpc_gym.robots.motion import Motion

FIXED = -1  # in place of a joint, for what no joint moves


class Joints(NamedTuple):
    """J joints, each after its parent. One that mimics another shares that one's state."""

    parents: np.ndarray  # (J,)
    slides: np.ndarray  # (J,) the others are hinges
    axes: Array  # (J, 3)
    anchors: Array  # (J, 3)
    states: np.ndarray  # (J,) the travel is `gains * x[states] + offsets`
    gains: Array
    offsets: Array

    def carrying(self, joint: int) -> list[int]:
        """That joint, its parent, and so on."""
        return [] if joint == FIXED else [joint, *self.carrying(self.parents.item(joint))]

    def travels(self, low: Array, high: Array) -> Array:
        """The least and the most (2, J), for states within these bounds."""
        bounds = np.array([low, high]).clip(-LARGEST, LARGEST)
        return np.sort(self.gains * bounds[:, self.states] + self.offsets, axis=0)

    def frames(self, states: Array) -> Array:
        """For `states` (K, n), each joint's rotation and shift (K, J + 1, 3, 4); `FIXED` is last."""
        frames = np.empty((len(states), len(self.parents) + 1, 3, 4))
        _frames(self, np.ascontiguousarray(states), frames)
        return frames

    def orbit(self, last: int, point: Array, travels: Array) -> tuple[Array, float, Array]:
        """A ball that holds a point beyond the joint `last`, if slides keep within `travels`
        (2, J); and the most metres (J,) that the point moves for a unit of each joint's travel."""
        radius, levers = 0.0, np.zeros(len(self.parents))
        for joint in self.carrying(last):
            axis, (low, high) = self.axes[joint], travels[:, joint]
            if self.slides[joint]:
                point, radius = point + axis * (low + high) / 2, radius + (high - low) / 2
                levers[joint] = 1.0
            else:
                foot = self.anchors[joint] + axis * (axis @ (point - self.anchors[joint]))
                levers[joint] = radius = radius + math.dist(point, foot)
                point = foot
        return point, radius, levers


class Chain(SweptSpheres):
    """Each sphere is at its row of `places` (S, 3), beyond the joint in `carriers` (S,)."""

    dim = 3

    def __init__(self, joints: Joints, carriers: np.ndarray, places: Array, radii: Array) -> None:
        self.joints, self.carriers, self.radii, self._places = joints, carriers, radii, places
        self._carried = np.zeros((len(radii), len(joints.parents)), bool)
        for sphere, last in enumerate(carriers.tolist()):
            self._carried[sphere, joints.carrying(last)] = True
        self._levers = np.array([levers for *_, levers in self._orbits(0 * joints.anchors.T[:2])])
        by_state = self._carried @ np.eye(joints.states.max() + 1, dtype=bool)[joints.states]
        self.reads = by_state[:, None].repeat(3, axis=1)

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
        travels = self.joints.travels(low, high)
        centres, radii, _ = map(np.array, zip(*self._orbits(travels), strict=True))
        return centres, radii

    def _orbits(self, travels: Array) -> list[tuple[Array, float, Array]]:
        spheres = zip(self.carriers.tolist(), self._places, strict=True)
        return [self.joints.orbit(last, place, travels) for last, place in spheres]

    def _bound(self, states: Motion) -> tuple[Array, Array]:
        (plans, knots, _), shape = states.knots.shape, self._places.shape
        jerks, slop = np.empty((plans, knots // 2, *shape)), np.zeros((plans, knots, *shape))
        _bound(self.joints, self._carried, self._levers, *states, jerks, slop)
        return jerks, slop


@compiled
def _frames(joints: Joints, states: Array, frames: Array) -> None:
    parents, slides, axes, anchors, sources, gains, offsets = joints
    own = np.empty((3, 4))
    for pose in range(len(states)):
        for i in range(3):
            for j in range(4):
                frames[pose, FIXED, i, j] = i == j
        for joint in range(len(parents)):
            travel = gains[joint] * states[pose, sources[joint]] + offsets[joint]
            turn, shift = (0.0, travel) if slides[joint] else (travel, 0.0)
            cos, sin = math.cos(turn), math.sin(turn)
            for i in range(3):  # Rodrigues' formula
                j, k = (i + 1) % 3, (i + 2) % 3
                along = (1 - cos) * axes[joint, i]
                own[i, i] = along * axes[joint, i] + cos
                own[i, j] = along * axes[joint, j] - sin * axes[joint, k]
                own[i, k] = along * axes[joint, k] + sin * axes[joint, j]
                own[i, 3] = anchors[joint, i] + shift * axes[joint, i]
                for column in range(3):
                    own[i, 3] -= own[i, column] * anchors[joint, column]
            for i in range(3):
                for j in range(4):
                    total = frames[pose, parents[joint], i, 3] if j == 3 else 0.0
                    for k in range(3):
                        total += frames[pose, parents[joint], i, k] * own[k, j]
                    frames[pose, joint, i, j] = total


@helper
def _moved(
    frames: Array, pose: int, joint: int, points: Array, row: int, shift: float
) -> tuple[float, float, float]:
    """One of `points`; with a `shift` of 0, it is a direction."""
    x, y, z, f = points[row, 0], points[row, 1], points[row, 2], frames[pose, joint]
    return (
        f[0, 0] * x + f[0, 1] * y + f[0, 2] * z + f[0, 3] * shift,
        f[1, 0] * x + f[1, 1] * y + f[1, 2] * z + f[1, 3] * shift,
        f[2, 0] * x + f[2, 1] * y + f[2, 2] * z + f[2, 3] * shift,
    )


@compiled
def _place(frames: Array, carriers: np.ndarray, places: Array, centres: Array) -> None:
    for pose in range(len(frames)):
        for sphere in range(len(places)):
            centre = _moved(frames, pose, carriers[sphere], places, sphere, 1.0)
            for k in range(3):
                centres[pose, sphere, k] = centre[k]


@compiled
def _differentiate(
    joints: Joints, frames: Array, carriers: np.ndarray, places: Array, slopes: Array
) -> None:
    parents, slides, axes, anchors, sources, gains, _ = joints
    twists = np.empty((len(parents), 2, 3))  # the turning, and the velocity of the world's origin
    for pose in range(len(frames)):
        for joint in range(len(parents)):
            axis = _moved(frames, pose, joint, axes, joint, 0.0)
            anchor = _moved(frames, pose, joint, anchors, joint, 1.0)
            for i, j, k in ((0, 1, 2), (1, 2, 0), (2, 0, 1)):
                moment = anchor[j] * axis[k] - anchor[k] * axis[j]
                twists[joint, 0, i] = 0.0 if slides[joint] else gains[joint] * axis[i]
                twists[joint, 1, i] = gains[joint] * (axis[i] if slides[joint] else moment)
        for sphere in range(len(places)):
            joint = carriers[sphere]
            x, y, z = _moved(frames, pose, joint, places, sphere, 1.0)
            while joint != FIXED:
                a, b, c, state = (
                    twists[joint, 0, 0],
                    twists[joint, 0, 1],
                    twists[joint, 0, 2],
                    sources[joint],
                )
                slopes[pose, sphere, 0, state] += twists[joint, 1, 0] + b * z - c * y
                slopes[pose, sphere, 1, state] += twists[joint, 1, 1] + c * x - a * z
                slopes[pose, sphere, 2, state] += twists[joint, 1, 2] + a * y - b * x
                joint = parents[joint]


@compiled
def _bound(
    joints: Joints,
    carried: np.ndarray,
    levers: Array,
    knots: Array,
    slop: Array,
    jerks: Array,
    moved: Array,
) -> None:
    """A derivative of a centre by several joints is at most its lever about the last of them, and
    is zero if any other is a slide. So each joint's lever is weighted by the terms that end in it."""
    parents, slides, _, _, sources, gains, offsets = joints
    count = len(parents)
    spin, spin_rate = np.zeros(count + 1), np.zeros(count + 1)  # of all hinges up to each joint
    weights, now, turns = np.empty(count), np.empty(count), np.zeros(count + 1, np.bool_)
    for plan, stage in np.ndindex(len(knots), jerks.shape[1]):
        extended, loose = 0.0, False  # slides lengthen the levers of the hinges that carry them
        for joint in range(count):
            state, parent, gain, farthest = sources[joint], parents[joint], abs(gains[joint]), 0.0
            for knot in range(2 * stage, 2 * stage + 3):
                travel = gains[joint] * knots[plan, knot, state] + offsets[joint]
                farthest = max(farthest, abs(travel) + gain * slop[plan, knot, state])
                loose |= slop[plan, knot, state] > 0
            early = knots[plan, 2 * stage + 1, state] - knots[plan, 2 * stage, state]
            late = knots[plan, 2 * stage + 2, state] - knots[plan, 2 * stage + 1, state]
            speed, rate = 2 * gain * max(abs(early), abs(late)), 2 * gain * abs(late - early)
            w, a, turns[joint] = spin[parent], spin_rate[parent], turns[parent] or not slides[joint]
            if slides[joint]:
                spin[joint], spin_rate[joint] = w, a
                weights[joint] = 3 * (speed * w**2 + speed * a + rate * w)
                extended += farthest * turns[parent]
            else:
                spin[joint], spin_rate[joint] = w + speed, a + rate
                weights[joint] = (w + speed) ** 3 - w**3 + 3 * ((w + speed) * (a + rate) - w * a)
        for sphere in range(len(levers)):
            jerk = 0.0
            for joint in range(count):
                now[joint] = levers[sphere, joint] + extended * (
                    carried[sphere, joint] > slides[joint]
                )
                jerk += now[joint] * weights[joint]
            for k in range(3):
                jerks[plan, stage, sphere, k] = jerk
            for knot in range(2 * stage, 2 * stage + 3 * loose):
                off = 0.0
                for joint in range(count):
                    off += now[joint] * abs(gains[joint]) * slop[plan, knot, sources[joint]]
                for k in range(3):
                    moved[plan, knot, sphere, k] = max(moved[plan, knot, sphere, k], off)
