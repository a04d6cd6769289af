"""The pairs of convex hulls that an arm must keep apart: its own, and those of its scene.

Spheres will not do here. They stick out, and those of links that work close together would overlap
in many poses in which the links do not.
"""

import math
from typing import NamedTuple

import numpy as np

from ccmpc_gym.checks import Array
from ccmpc_gym.compiled import compiled, helper
from ccmpc_gym.robots.arms.joints import Joints
from ccmpc_gym.robots.arms.separation import Span, separate
from ccmpc_gym.robots.vectors import Point, moved, row_of

BOX, HULL = range(2)


class Hulls(NamedTuple):
    """H of them, in the reference pose."""

    points: Array  # (V, 3)
    starts: np.ndarray  # (2 H + 1,) the rows of each one's box, and then of its own vertices
    balls: Array  # (H, 4) the centre and the radius of one that holds it


class Routes(NamedTuple):
    """R ways through the tree of joints, each from one link to another that it is seen from."""

    ends: np.ndarray  # (R, 2) the joints that carry those two
    joints: np.ndarray  # (R, L) from the second link's end on, padded with `FIXED`
    signs: Array  # (R, L) -1 for one that carries the second
    levers: Array  # (R, L) the most metres that the first link moves for a unit of its travel


class Pairs(NamedTuple):
    """P pairs of hulls, those of one route together."""

    hulls: np.ndarray  # (P, 2)
    routes: np.ndarray  # (P,)
    least: Array  # (P,) the metres to keep between them
    spare: Array  # (P,) the most that a margin may add to those
    parts: np.ndarray  # (P,) what an explanation names


class Contacts(NamedTuple):
    joints: Joints
    hulls: Hulls
    routes: Routes
    pairs: Pairs

    def gaps(self, states: Array, enough: float = math.inf) -> Array:
        """The metres (K, P) between the hulls; beyond `enough`, it may be less than they have."""
        gaps = np.empty((len(states), len(self.pairs.least)))
        _measure(self.joints.frames(states), self.hulls, self.routes.ends, self.pairs, enough, gaps)
        return gaps


@helper
def span_of(hulls: Hulls, hull: int, kind: int) -> Span:
    return hulls.starts[2 * hull + kind], hulls.starts[2 * hull + kind + 1]


@compiled
def relate(frames: Array, own: int, other: int, relative: Array) -> None:
    """Fill the frames (K, 3, 4) of the joint `own` as seen from `other`, from (K, J + 1, 3, 4)."""
    for pose in range(len(relative)):
        for i in range(3):
            for j in range(4):
                total = 0.0
                for k in range(3):
                    entry = frames[pose, own, k, j] - (frames[pose, other, k, 3] if j == 3 else 0.0)
                    total += frames[pose, other, k, i] * entry
                relative[pose, i, j] = total


@helper
def roughly(hulls: Hulls, own: int, other: int, frames: Array, k: int) -> tuple[float, Point]:
    """The gap from the other's box to the first one's ball in the frame `k`, and its direction."""
    centre = moved(frames, k, row_of(hulls.balls, own))
    low, points = hulls.starts[2 * other], hulls.points
    x = centre[0] - min(max(centre[0], points[low, 0]), points[low + 7, 0])
    y = centre[1] - min(max(centre[1], points[low, 1]), points[low + 7, 1])
    z = centre[2] - min(max(centre[2], points[low, 2]), points[low + 7, 2])
    distance = math.sqrt(x**2 + y**2 + z**2)
    way = (x / distance, y / distance, z / distance) if distance > 0 else (0.0, 0.0, 1.0)
    return distance - hulls.balls[own, 3], way


@compiled
def _measure(
    frames: Array, hulls: Hulls, ends: np.ndarray, pairs: Pairs, enough: float, gaps: Array
) -> None:
    still = np.empty((3, 3, 4))
    for pose, pair in np.ndindex(gaps.shape):
        route, own, other = pairs.routes[pair], pairs.hulls[pair, 0], pairs.hulls[pair, 1]
        for knot in range(3 if pair == 0 or route != pairs.routes[pair - 1] else 0):
            relate(frames[pose : pose + 1], ends[route, 0], ends[route, 1], still[knot : knot + 1])
        gap, way = roughly(hulls, own, other, still, 0)
        if gap < enough:
            spans = span_of(hulls, own, HULL), span_of(hulls, other, HULL)
            gap = separate(still, 0.0, hulls.points, spans[0], spans[1], way, enough, True)[0]
        gaps[pose, pair] = gap
