"""The pairs of convex hulls that an arm must keep apart: its own, and those of its scene.

Spheres will not do here. They stick out, and those of links that work close together would overlap
in many poses in which the links do not. The first hull of a pair is on a link that moves, and its
motion is seen from the second.
"""

import math
from typing import NamedTuple

import numpy as np

from ccmpc_gym.checks import Array, Integers
from ccmpc_gym.compiled import compiled, helper
from ccmpc_gym.robots.arms.joints import Joints
from ccmpc_gym.robots.arms.separation import Span, separate
from ccmpc_gym.robots.vectors import Point, moved, point_at

# The two sets of points that are kept for each hull.
BOX = 0  # the corners of its bounding box, from the lowest to the highest
HULL = 1  # its own vertices

RADIUS = 3  # the column of `Hulls.balls` that follows the centre


class Hulls(NamedTuple):
    """Holds H convex hulls in the reference pose, each with a box and a ball that hold it."""

    points: Array  # (V, 3) for each hull in turn, its BOX and then its HULL
    starts: Integers  # (2 H + 1,) where each of those starts; `span_of` reads this
    balls: Array  # (H, 4) the centre and the radius of each ball


class Routes(NamedTuple):
    """Holds R paths through the tree of joints, each from a pair's second link to its first."""

    ends: Integers  # (R, 2) the joints that carry the first link and the second
    joints: Integers  # (R, L) those on the path, from the second link on, padded with `FIXED`
    signs: Array  # (R, L) -1 for a joint that carries the second link, and 1 for the others
    levers: Array  # (R, L) the most metres that the first link moves for a unit of its travel


class Pairs(NamedTuple):
    """Holds P pairs of hulls. Those of one route are next to each other."""

    hulls: Integers  # (P, 2) the first hull and the second
    routes: Integers  # (P,)
    least: Array  # (P,) the metres to keep between them
    spare: Array  # (P,) the most metres that a margin may add to those
    parts: Integers  # (P,) what an explanation names: the scene's shape if any, or the first link


class Contacts(NamedTuple):
    """Holds all that a kernel needs to keep some pairs of an arm's hulls apart."""

    joints: Joints
    hulls: Hulls
    routes: Routes
    pairs: Pairs

    def gaps(self, states: Array, enough: float = math.inf) -> Array:
        """Return the metres (K, P) between the hulls of each pair at `states` (K, n).

        Each is a lower bound, which is tight only up to `enough` metres.
        """
        frames = self.joints.frames(states)
        gaps = np.empty((len(states), len(self.pairs.least)))
        _fill_gaps(frames, self.hulls, self.routes.ends, self.pairs, enough, gaps)
        return gaps


@helper
def span_of(hulls: Hulls, hull: int, kind: int) -> Span:
    """Return where the points of this `kind`, `BOX` or `HULL`, are for the `hull`."""
    return hulls.starts[2 * hull + kind], hulls.starts[2 * hull + kind + 1]


@compiled
def fill_relative_frames(frames: Array, joint: int, viewpoint: int, relative: Array) -> None:
    """Fill `relative` (K, 3, 4) with the frames of a `joint` as seen from the joint `viewpoint`.

    `frames` (K, J + 1, 3, 4) are those of all joints in K poses.
    """
    for pose in range(len(relative)):
        for i in range(3):
            for j in range(4):
                total = 0.0
                for k in range(3):
                    entry = frames[pose, joint, k, j]
                    if j == 3:  # the translation
                        entry -= frames[pose, viewpoint, k, 3]
                    total += frames[pose, viewpoint, k, i] * entry
                relative[pose, i, j] = total


@helper
def rough_gap(hulls: Hulls, first: int, second: int, frames: Array, k: int) -> tuple[float, Point]:
    """Return a quick lower bound on a gap: that from the `second` hull's box to the `first`'s ball.

    `frames[k]` (3, 4) is the frame of the first as seen from the second.

    Returns:
        The gap in metres, and its unit vector toward the ball.
    """
    centre = moved(frames, k, point_at(hulls.balls, first))
    points = hulls.points
    low = hulls.starts[2 * second + BOX]
    high = low + 7  # the last of the box's 8 corners
    x = centre[0] - min(max(centre[0], points[low, 0]), points[high, 0])
    y = centre[1] - min(max(centre[1], points[low, 1]), points[high, 1])
    z = centre[2] - min(max(centre[2], points[low, 2]), points[high, 2])
    distance = math.sqrt(x**2 + y**2 + z**2)
    direction = (x / distance, y / distance, z / distance) if distance > 0 else (0.0, 0.0, 1.0)
    return distance - hulls.balls[first, RADIUS], direction


@compiled
def _fill_gaps(
    frames: Array, hulls: Hulls, ends: Integers, pairs: Pairs, enough: float, gaps: Array
) -> None:
    relative = np.empty((3, 3, 4))  # `separate` takes three knots, which here are all the same
    for pose, pair in np.ndindex(gaps.shape):
        route = pairs.routes[pair]
        if pair == 0 or route != pairs.routes[pair - 1]:
            joint, viewpoint = ends[route, 0], ends[route, 1]
            for knot in range(3):
                fill_relative_frames(
                    frames[pose : pose + 1], joint, viewpoint, relative[knot : knot + 1]
                )
        first, second = pairs.hulls[pair, 0], pairs.hulls[pair, 1]
        gap, normal = rough_gap(hulls, first, second, relative, 0)
        if gap < enough:
            moving = span_of(hulls, first, HULL)
            still = span_of(hulls, second, HULL)
            gap, _, _ = separate(relative, 0.0, hulls.points, moving, still, normal, enough, True)
        gaps[pose, pair] = gap
