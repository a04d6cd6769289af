"""A tree of hinges and slides, by the product of exponentials.

All geometry is given in the world's frame, with the arm in a reference pose. A joint's *travel* is
its angle or length from there, and it moves everything beyond it about its axis.
"""

import math
from typing import NamedTuple

import numpy as np

from ccmpc_gym.checks import LARGEST, Array
from ccmpc_gym.compiled import compiled, helper
from ccmpc_gym.robots.vectors import Point, cross, moved, row_of, scaled, turned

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
        """Each joint's rotation and shift (K, J + 1, 3, 4) at `states` (K, n); `FIXED` is last."""
        frames = np.empty((len(states), len(self.parents) + 1, 3, 4))
        fill_frames(self, np.ascontiguousarray(states), frames)
        return frames

    def orbit(
        self, way: list[int], points: Array, travels: Array | None = None
    ) -> tuple[Array, Array, Array]:
        """For `points` (K, 3) that the joints on the `way` move, the nearest first: balls that hold
        them, and the most metres (J,) that they move for a unit of each joint's travel.

        Slides keep within `travels` (2, J), or else stay where they are.
        """
        radii, levers = np.zeros(len(points)), np.zeros(len(self.parents))
        for joint in way:
            axis, anchor = self.axes[joint], self.anchors[joint]
            if self.slides[joint]:
                low, high = (0.0, 0.0) if travels is None else travels[:, joint]
                points, radii = points + axis * (low + high) / 2, radii + (high - low) / 2
                levers[joint] = 1.0
            else:
                feet = anchor + np.outer((points - anchor) @ axis, axis)
                points, radii = feet, radii + np.linalg.norm(points - feet, axis=1)
                levers[joint] = radii.max()
        return points, radii, levers


@compiled
def fill_frames(joints: Joints, states: Array, frames: Array) -> None:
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


@compiled
def measure_stage(joints: Joints, knots: Array, padding: Array, sizes: Array) -> None:
    """For a stage's three `knots` (3, n), fill `sizes` (J, 4): the most of each joint's travel, of
    its first and second derivatives by the share of the stage, and of its padding."""
    for joint in range(len(sizes)):
        state, gain, farthest, play = joints.states[joint], joints.gains[joint], 0.0, 0.0
        for knot in range(3):
            farthest = max(farthest, abs(gain * knots[knot, state] + joints.offsets[joint]))
            play = max(play, abs(gain) * padding[knot, state])
        early = 2 * gain * (knots[1, state] - knots[0, state])
        late = 2 * gain * (knots[2, state] - knots[1, state])
        sizes[joint, 0], sizes[joint, 1] = farthest + play, max(abs(early), abs(late))
        sizes[joint, 2], sizes[joint, 3] = abs(late - early), play


@helper
def bound_motion(
    slides: np.ndarray, sizes: Array, ways: np.ndarray, levers: Array, row: int
) -> tuple[float, float, float]:
    """The most speed, jerk and padding of a point in a stage of those `sizes`. A `row` of
    `ways` lists
    its joints, the nearest last, and one of `levers` has its levers with all slides at rest.

    A derivative of the point by several joints is at most its lever about the last of them, and is
    zero if any other is a slide. So each lever is weighted by the terms that end in its joint.
    """
    extended = 0.0  # slides lengthen the levers of the hinges before them
    for place in range(ways.shape[1]):
        if ways[row, place] != FIXED and slides[ways[row, place]]:
            extended += sizes[ways[row, place], 0]
    speed = jerk = padding = spin = spin_rate = 0.0  # the last two are of the hinges so far
    for place in range(ways.shape[1]):
        joint = ways[row, place]
        if joint == FIXED:
            break
        own, rate, lever = sizes[joint, 1], sizes[joint, 2], levers[row, place]
        if slides[joint]:
            extended -= sizes[joint, 0]
            jerk += 3 * (own * spin**2 + own * spin_rate + rate * spin)
        else:
            lever += extended
            jerk -= lever * (spin**3 + 3 * spin * spin_rate)
            spin, spin_rate = spin + own, spin_rate + rate
            jerk += lever * (spin**3 + 3 * spin * spin_rate)
        speed, padding = speed + lever * own, padding + lever * sizes[joint, 3]
    return speed, jerk, padding


@helper
def twist(joints: Joints, frames: Array, joint: int) -> tuple[Point, Point]:
    """For a unit of its state, among `frames` (J + 1, 3, 4): the turning, and the velocity at the
    world's origin."""
    axis = scaled(turned(frames, joint, row_of(joints.axes, joint)), joints.gains[joint])
    if joints.slides[joint]:
        return (0.0, 0.0, 0.0), axis
    return axis, cross(moved(frames, joint, row_of(joints.anchors, joint)), axis)
