"""A piece of a stage, short enough for an arm's motion in it to be nearly a quadratic curve."""

from typing import NamedTuple

import numpy as np

from ccmpc_gym.checks import Array
from ccmpc_gym.compiled import compiled, helper
from ccmpc_gym.robots.arms.joints import Joints, fill_frames
from ccmpc_gym.robots.arms.pairs import fill_relative_frames

# Each of a piece's three knots, as a weighted sum of its three samples.
KNOT_WEIGHTS = np.array([[1, 0, 0], [-0.5, 2, -0.5], [0, 0, 1]])


class Piece(NamedTuple):
    """Holds an arm's pose at three samples: the start, the middle and the end of a piece."""

    weights: Array  # (3, 3) each sample as a weighted sum of the stage's knots
    states: Array  # (3, n)
    frames: Array  # (3, J + 1, 3, 4) of the joints
    relative: Array  # (3, 3, 4) the knots of one link's frame, as seen from another link


@helper
def empty_piece(joints: Joints, state_dim: int) -> Piece:
    """Allocate a piece, for `cut_piece` to fill in."""
    return Piece(
        weights=np.empty((3, 3)),
        states=np.empty((3, state_dim)),
        frames=np.empty((3, len(joints.parents) + 1, 3, 4)),
        relative=np.empty((3, 3, 4)),
    )


@compiled
def cut_piece(joints: Joints, knots: Array, index: int, count: int, piece: Piece) -> None:
    """Fill in `piece` with the one at `index`, of `count`, of the stage with `knots` (3, n)."""
    for sample in range(3):
        s = (index + sample / 2) / count
        start = piece.weights[sample, 0] = (1 - s) ** 2
        control = piece.weights[sample, 1] = 2 * s * (1 - s)
        end = piece.weights[sample, 2] = s**2
        for k in range(knots.shape[1]):
            piece.states[sample, k] = (
                start * knots[0, k] + control * knots[1, k] + end * knots[2, k]
            )
    fill_frames(joints, piece.states, piece.frames)


@helper
def relate_links(frames: Array, joint: int, other_joint: int, relative: Array) -> None:
    """Fill in a piece's `relative` from its `frames`, for the links that these joints carry."""
    fill_relative_frames(frames, joint, other_joint, relative)
    for i in range(3):
        for j in range(4):  # turn the middle sample into the control point
            relative[1, i, j] = 2 * relative[1, i, j] - (relative[0, i, j] + relative[2, i, j]) / 2
