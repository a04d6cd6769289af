"""A piece of a stage, short enough for an arm's motion in it to be nearly a quadratic curve."""

from typing import NamedTuple

import numpy as np

from ccmpc_gym.checks import Array
from ccmpc_gym.compiled import compiled, helper
from ccmpc_gym.robots.arms.joints import Joints, fill_frames
from ccmpc_gym.robots.arms.pairs import relate

# Each of a piece's knots, from its start, its middle and its end.
KNOTS = np.array([[1, 0, 0], [-0.5, 2, -0.5], [0, 0, 1]])


class Piece(NamedTuple):
    """At its start, its middle and its end."""

    shares: Array  # (3, 3) that those have of the stage's knots
    states: Array  # (3, n)
    frames: Array  # (3, J + 1, 3, 4)
    seen: Array  # (3, 3, 4) the knots of one link's frame, as seen from another


@helper
def blank_piece(joints: Joints, size: int) -> Piece:
    frames = np.empty((3, len(joints.parents) + 1, 3, 4))
    return Piece(np.empty((3, 3)), np.empty((3, size)), frames, np.empty((3, 3, 4)))


@compiled
def cut(joints: Joints, knots: Array, number: int, pieces: int, piece: Piece) -> None:
    """From the stage with these `knots` (3, n)."""
    shares, states, frames, _ = piece
    for sample in range(3):
        s = (number + sample / 2) / pieces
        weights = (1 - s) ** 2, 2 * s * (1 - s), s**2
        for knot in range(3):
            shares[sample, knot] = weights[knot]
        for k in range(knots.shape[1]):
            states[sample, k] = (
                weights[0] * knots[0, k] + weights[1] * knots[1, k] + weights[2] * knots[2, k]
            )
    fill_frames(joints, states, frames)


@helper
def look(frames: Array, own: int, other: int, seen: Array) -> None:
    """Fill a piece's `seen`, for the links beyond these joints."""
    relate(frames, own, other, seen)
    for i in range(3):
        for j in range(4):
            seen[1, i, j] = 2 * seen[1, i, j] - (seen[0, i, j] + seen[2, i, j]) / 2
