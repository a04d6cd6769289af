"""What the robots of a team tell each other: where their spheres go if they follow their plans."""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
import shapely
from scipy.spatial import KDTree

from ccmpc_gym.checks import Array
from ccmpc_gym.compiled import compiled
from ccmpc_gym.constraints.interface import ROUNDING
from ccmpc_gym.robots.motion import Motion

_STILL = ROUNDING / 10  # metres; a plan that strays no further from its end has stopped


class Paths(NamedTuple):
    """Of Q spheres, in 3D and from the present step on. Each stage is one step."""

    knots: Array  # (K, 3) one sphere's after another's
    padding: Array  # (K, 3)
    sizes: np.ndarray  # (Q,) how many knots each has; its last stage repeats for ever
    robots: np.ndarray  # (Q,) whose it is
    radii: Array  # (Q,)
    moves: Array  # (Q,) how far it gets from where it is
    velocities: Array  # (Q, 3) its robot's, in metres a step
    boxes: Array  # (Q, 2, 3) the corners between which its centre's next plan must stay


def paths_of(
    robots: np.ndarray, spheres: Motion, radii: Array, velocities: Array, reach: float
) -> Paths:
    """Of `robots` (B,), whose next plans stay within `reach` metres of these on each axis."""
    count, (_, knots, _, dim) = len(robots) * len(radii), spheres.knots.shape
    points, padding = np.zeros((2, count * knots, 3))
    sizes, moves, boxes = np.empty(count, np.int64), np.zeros(count), np.zeros((count, 2, 3))
    used = _pack(*spheres, points, padding, sizes, moves, boxes)
    boxes[..., :dim] += [[-reach], [reach]]
    owners, each = robots.repeat(len(radii)), np.zeros((count, 3))
    each[:, :dim] = velocities.repeat(len(radii), axis=0)
    radii = np.resize(radii, count)
    return Paths(points[:used], padding[:used], sizes, owners, radii, moves, each, boxes)


class TeamPaths:
    """Everyone's, with a spatial index of the room that each may use."""

    def __init__(self, parts: Sequence[Paths], margin: float) -> None:
        self.paths = paths = Paths(*map(np.concatenate, zip(*parts, strict=True)))
        self.margin, self.starts = margin, paths.sizes.cumsum() - paths.sizes
        self._rooms = paths.boxes + np.outer(paths.radii + margin / 2, [-1, 1])[..., None]
        robots, firsts = np.unique(paths.robots, return_index=True)
        self._first_spheres = np.zeros(robots[-1] + 1, np.int64)
        self._first_spheres[robots] = firsts

    @cached_property
    def _index(self) -> shapely.STRtree:
        return shapely.STRtree(shapely.box(*self._rooms[..., :2].reshape(-1, 4).T))

    @cached_property
    def _centres(self) -> KDTree:
        return KDTree(self.paths.knots[self.starts])

    def spheres_of(self, robots: np.ndarray, each: int) -> np.ndarray:
        """The numbers (B, each) of their spheres."""
        return self._first_spheres[robots, None] + np.arange(each)

    def neighbours(self, spheres: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The pairs that could meet: a place in `spheres`, and another robot's sphere."""
        places, others = self._index.query(self._index.geometries[spheres])
        own, (low, high) = spheres[places], self._rooms[..., 2].T
        meet = (low[own] <= high[others]) & (low[others] <= high[own])
        meet &= self.paths.robots[own] != self.paths.robots[others]
        return places[meet], others[meet]

    def around(self, spheres: np.ndarray) -> np.ndarray:
        """Other robots' spheres, among which is the one that comes nearest to one robot's."""
        (far,), _ = self._centres.query(self._centres.data[spheres[0]], [len(spheres) + 1])
        others = np.unique(self._index.query(self._index.geometries[spheres], "dwithin", far)[1])
        return np.setdiff1d(others, spheres, assume_unique=True)

    def centres_at(self, spheres: np.ndarray, steps: np.ndarray) -> Array:
        """(spheres, steps, 3)."""
        knots = np.minimum(2 * steps, self.paths.sizes[spheres, None] - 1)
        return self.paths.knots[self.starts[spheres, None] + knots]


@compiled
def moving_stages(knots: Array, padding: Array) -> int:
    """How many of one sphere's stages (2 N + 1, d) count: the rest are the same as the last."""
    for knot in range(len(knots) - 1, -1, -1):
        for k in range(knots.shape[1]):
            if (
                not abs(knots[knot, k] - knots[-1, k]) + abs(padding[knot, k] - padding[-1, k])
                <= _STILL
            ):
                return min(knot // 2 + 2, len(knots) // 2)
    return 1


@compiled
def _pack(
    knots: Array,
    padding: Array,
    points: Array,
    play: Array,
    sizes: np.ndarray,
    moves: Array,
    boxes: Array,
) -> int:
    used = 0
    for number in range(len(sizes)):
        plan, sphere = divmod(number, knots.shape[2])
        own, own_padding = knots[plan, :, sphere], padding[plan, :, sphere]
        sizes[number] = 2 * moving_stages(own, own_padding) + 1
        for k in range(knots.shape[3]):
            low = high = own[0, k]
            for knot in range(sizes[number]):
                points[used + knot, k], play[used + knot, k] = own[knot, k], own_padding[knot, k]
                low = min(low, own[knot, k] - own_padding[knot, k])
                high = max(high, own[knot, k] + own_padding[knot, k])
                moves[number] = max(moves[number], abs(own[knot, k] - own[0, k]))
            boxes[number, 0, k], boxes[number, 1, k] = low, high
        used += sizes[number]
    return used
