"""The kinematics of a tree of hinges and slides, by the product of exponentials.

All geometry is given in the world's frame, with the arm in a reference pose. A joint's *travel* is
its angle or length from there, and it moves everything beyond it about its axis. Its *frame* (3, 4)
is the rotation and the translation that take those things from the reference pose to where they
are. A point's *lever* about a joint is the most metres that it moves for a unit of that travel.
"""

import math
from typing import NamedTuple

import numpy as np

from ccmpc_gym.checks import LARGEST, Array, Integers, Mask
from ccmpc_gym.compiled import compiled, helper
from ccmpc_gym.robots.vectors import Point, cross, moved, point_at, scaled, turned

# Stands in place of a joint, for what no joint moves. It is also the index of the world's frame.
FIXED = -1

# The columns that `measure_stage` fills. Derivatives are by the share of the stage.
TRAVEL = 0
SPEED = 1
ACCELERATION = 2
PADDING = 3


class Envelope(NamedTuple):
    """Bounds where some joints can take K points, in metres."""

    centres: Array  # (K, 3) of a ball that holds each point
    radii: Array  # (K,) of those balls
    levers: Array  # (J,) the longest of any point about each joint


class Joints(NamedTuple):
    """Holds J joints, each after its parent.

    At the state x, their travels are `gains * x[states] + offsets`. So a joint that mimics another
    shares that one's entry of the state.
    """

    parents: Integers  # (J,) the joint before each, or FIXED
    slides: Mask  # (J,) the others are hinges
    axes: Array  # (J, 3) unit vectors
    anchors: Array  # (J, 3) a point on each axis
    states: Integers  # (J,)
    gains: Array  # (J,)
    offsets: Array  # (J,)

    def path_to_base(self, joint: int) -> list[int]:
        """Return the `joint`, its parent, and so on. For `FIXED`, the list is empty."""
        return [] if joint == FIXED else [joint, *self.path_to_base(self.parents.item(joint))]

    def travels(self, low: Array, high: Array) -> Array:
        """Return the least and the most travels (2, J) for the states from `low` to `high` (n,)."""
        bounds = np.array([low, high]).clip(-LARGEST, LARGEST)
        return np.sort(self.gains * bounds[:, self.states] + self.offsets, axis=0)

    def frames(self, states: Array) -> Array:
        """Return the frames (K, J + 1, 3, 4) at `states` (K, n). The last is that of `FIXED`."""
        frames = np.empty((len(states), len(self.parents) + 1, 3, 4))
        fill_frames(self, np.ascontiguousarray(states), frames)
        return frames

    def envelope(self, path: list[int], points: Array, travels: Array | None = None) -> Envelope:
        """Return bounds on where some joints can take some points. A hinge may turn right round.

        Args:
            path: the joints, starting with the one nearest the points.
            points: (K, 3) in the reference pose.
            travels: (2, J) the least and the most of each slide. With None, slides stay still.
        """
        centres = points
        radii = np.zeros(len(points))
        levers = np.zeros(len(self.parents))
        for joint in path:
            axis = self.axes[joint]
            if self.slides[joint]:
                low, high = (0.0, 0.0) if travels is None else travels[:, joint]
                centres = centres + axis * (low + high) / 2
                radii = radii + (high - low) / 2
                levers[joint] = 1.0
            else:
                anchor = self.anchors[joint]
                on_axis = anchor + np.outer((centres - anchor) @ axis, axis)
                radii = radii + np.linalg.norm(centres - on_axis, axis=1)
                centres = on_axis
                levers[joint] = radii.max()
        return Envelope(centres, radii, levers)


@compiled
def fill_frames(joints: Joints, states: Array, frames: Array) -> None:
    """Fill `frames` (K, J + 1, 3, 4) with the forward kinematics at `states` (K, n)."""
    parents, slides, axes, anchors, state_indices, gains, offsets = joints
    local = np.empty((3, 4))  # what one joint's travel does
    for pose in range(len(states)):
        for i in range(3):
            for j in range(4):
                frames[pose, FIXED, i, j] = 1.0 if i == j else 0.0
        for joint in range(len(parents)):
            travel = gains[joint] * states[pose, state_indices[joint]] + offsets[joint]
            angle = 0.0 if slides[joint] else travel
            shift = travel if slides[joint] else 0.0
            cos, sin = math.cos(angle), math.sin(angle)
            for i in range(3):  # Rodrigues' formula, about the anchor
                j = (i + 1) % 3
                k = (i + 2) % 3
                along = (1 - cos) * axes[joint, i]
                local[i, i] = along * axes[joint, i] + cos
                local[i, j] = along * axes[joint, j] - sin * axes[joint, k]
                local[i, k] = along * axes[joint, k] + sin * axes[joint, j]
                local[i, 3] = anchors[joint, i] + shift * axes[joint, i]
                for column in range(3):
                    local[i, 3] -= local[i, column] * anchors[joint, column]
            for i in range(3):  # the parent's frame, times that
                for j in range(4):
                    total = frames[pose, parents[joint], i, 3] if j == 3 else 0.0
                    for k in range(3):
                        total += frames[pose, parents[joint], i, k] * local[k, j]
                    frames[pose, joint, i, j] = total


@compiled
def measure_stage(joints: Joints, knots: Array, padding: Array, sizes: Array) -> None:
    """Bound how each joint moves within one stage.

    Args:
        joints: the J joints.
        knots: (3, n) the stage's knots of the states.
        padding: (3, n) that of those knots.
        sizes: (J, 4) gets the largest size of each joint's `TRAVEL`, `SPEED`, `ACCELERATION` and
            `PADDING`.
    """
    for joint in range(len(sizes)):
        state = joints.states[joint]
        gain = joints.gains[joint]
        most_travel = 0.0
        most_padding = 0.0
        for knot in range(3):
            most_travel = max(most_travel, abs(gain * knots[knot, state] + joints.offsets[joint]))
            most_padding = max(most_padding, abs(gain) * padding[knot, state])
        start_velocity = 2 * gain * (knots[1, state] - knots[0, state])
        end_velocity = 2 * gain * (knots[2, state] - knots[1, state])
        sizes[joint, TRAVEL] = most_travel + most_padding
        sizes[joint, SPEED] = max(abs(start_velocity), abs(end_velocity))
        sizes[joint, ACCELERATION] = abs(end_velocity - start_velocity)
        sizes[joint, PADDING] = most_padding


@helper
def bound_motion(
    slides: Mask, sizes: Array, paths: Integers, levers: Array, path: int
) -> tuple[float, float, float]:
    """Return the most speed, jerk and padding that a link's points have in a stage, in metres.

    A derivative of a point by several joints is at most its lever about the last of them, and is
    zero if any other is a slide. So each lever is weighted by the terms that end in its joint.

    Args:
        slides: (J,) which joints are slides.
        sizes: (J, 4) from `measure_stage`.
        paths: (R, L) the joints that move each of R links, the nearest last, padded with `FIXED`.
        levers: (R, L) the link's lever about each of those, with all slides at rest.
        path: which of the R links to bound.
    """
    extension = 0.0  # of the slides still to come, which lengthen the levers of hinges before them
    for place in range(paths.shape[1]):
        joint = paths[path, place]
        if joint != FIXED and slides[joint]:
            extension += sizes[joint, TRAVEL]

    speed = 0.0
    jerk = 0.0
    padding = 0.0
    spin = 0.0  # the summed speeds of the hinges so far
    spin_rate = 0.0  # and their summed accelerations
    for place in range(paths.shape[1]):
        joint = paths[path, place]
        if joint == FIXED:
            break
        joint_speed = sizes[joint, SPEED]
        acceleration = sizes[joint, ACCELERATION]
        lever = levers[path, place]
        if slides[joint]:
            extension -= sizes[joint, TRAVEL]
            jerk += 3 * (joint_speed * spin**2 + joint_speed * spin_rate + acceleration * spin)
        else:
            lever += extension
            # The terms that end in this hinge are those with it, less those without it.
            jerk -= lever * (spin**3 + 3 * spin * spin_rate)
            spin += joint_speed
            spin_rate += acceleration
            jerk += lever * (spin**3 + 3 * spin * spin_rate)
        speed += lever * joint_speed
        padding += lever * sizes[joint, PADDING]
    return speed, jerk, padding


@helper
def twist(joints: Joints, frames: Array, joint: int) -> tuple[Point, Point]:
    """Return the `joint`'s spatial twist for a unit of its state, at these `frames` (J + 1, 3, 4).

    Returns:
        The angular velocity, and the velocity of the point at the world's origin.
    """
    axis = scaled(turned(frames, joint, point_at(joints.axes, joint)), joints.gains[joint])
    if joints.slides[joint]:
        return (0.0, 0.0, 0.0), axis
    return axis, cross(moved(frames, joint, point_at(joints.anchors, joint)), axis)
