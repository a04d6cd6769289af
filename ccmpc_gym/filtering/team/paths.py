"""What the robots of a team tell each other: where their spheres go if they follow their plans."""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
import shapely
from scipy.spatial import KDTree

from ccmpc_gym.checks import Array, Integers
from ccmpc_gym.compiled import compiled
from ccmpc_gym.constraints.interface import ROUNDING
from ccmpc_gym.robots.motion import Motion

_STILL = ROUNDING / 10  # metres; a plan that strays no further from its end has stopped


class Paths(NamedTuple):
    """Holds the paths of Q spheres from the present step on, in 3D. Each stage is one step."""

    knots: Array  # (K, 3) in metres, one sphere's after another's
    padding: Array  # (K, 3)
    sizes: Integers  # (Q,) how many knots each has; its last stage repeats for ever
    robots: Integers  # (Q,) its robot's index in the team
    radii: Array  # (Q,)
    moves: Array  # (Q,) the most metres that it gets from where it is, along any axis
    velocities: Array  # (Q, 3) its robot's, in metres a step
    boxes: Array  # (Q, 2, 3) the corners between which its centre's next plan must stay


def paths_of(
    robots: Integers, spheres: Motion, radii: Array, velocities: Array, reach: float
) -> Paths:
    """Return the paths of a batch's spheres, each cut off where it comes to rest.

    Args:
        robots: (B,) the robots' indices in the team.
        spheres: the motion (B, 2 N + 1, S, d) of their spheres' centres.
        radii: (S,) the spheres', in metres.
        velocities: (B, d) the robots', in metres a step.
        reach: how many metres the next plans may stray from these along each axis.
    """
    plans, knot_count, per_robot, dim = spheres.knots.shape
    count = plans * per_robot
    knots, padding = np.zeros((2, count * knot_count, 3))
    sizes = np.empty(count, np.int64)
    moves = np.zeros(count)
    boxes = np.zeros((count, 2, 3))
    used = _pack(spheres.knots, spheres.padding, reach, knots, padding, sizes, moves, boxes)
    velocities_3d = np.zeros((count, 3))
    velocities_3d[:, :dim] = velocities.repeat(per_robot, axis=0)
    owners = robots.repeat(per_robot)
    radii = np.resize(radii, count)
    return Paths(knots[:used], padding[:used], sizes, owners, radii, moves, velocities_3d, boxes)


class TeamPaths:
    """Holds the paths of a whole team, with a spatial index of the space that each sphere may use.

    Args:
        parts: the paths of each batch.
        margin: the metres to keep between robots.

    Attributes:
        paths: all of the parts, joined. A sphere is known by its index in these.
        starts: (Q,) each sphere's first knot in `paths.knots`.
    """

    def __init__(self, parts: Sequence[Paths], margin: float) -> None:
        self.paths = paths = Paths(*map(np.concatenate, zip(*parts, strict=True)))
        self.margin = margin
        self.starts = paths.sizes.cumsum() - paths.sizes
        self._spaces = paths.boxes + np.outer(paths.radii + margin / 2, [-1, 1])[..., None]
        robots, first_spheres = np.unique(paths.robots, return_index=True)
        self._first_spheres = np.zeros(robots[-1] + 1, np.int64)
        self._first_spheres[robots] = first_spheres

    @cached_property
    def _space_tree(self) -> shapely.STRtree:
        """The spaces as seen from above."""
        return shapely.STRtree(shapely.box(*self._spaces[..., :2].reshape(-1, 4).T))

    @cached_property
    def _centre_tree(self) -> KDTree:
        return KDTree(self.paths.knots[self.starts])

    def spheres_of(self, robots: Integers, each: int) -> Integers:
        """Return the indices (B, each) of the spheres of `robots` (B,) that have so many `each`."""
        return self._first_spheres[robots, None] + np.arange(each)

    def neighbours(self, spheres: Integers) -> tuple[Integers, Integers]:
        """Return the pairs that could meet: indices into `spheres`, and other robots' spheres."""
        indices, others = self._space_tree.query(self._space_tree.geometries[spheres])
        ours = spheres[indices]
        bottoms, tops = self._spaces[..., 2].T
        can_meet = (bottoms[ours] <= tops[others]) & (bottoms[others] <= tops[ours])
        can_meet &= self.paths.robots[ours] != self.paths.robots[others]
        return indices[can_meet], others[can_meet]

    def around(self, spheres: Integers) -> Integers:
        """Return some other robots' spheres, among them the nearest to one robot's `spheres`."""
        # Of one more centre than the robot has itself, at least one is another robot's.
        centre = self._centre_tree.data[spheres[0]]
        distances, _ = self._centre_tree.query(centre, [len(spheres) + 1])
        spaces = self._space_tree.geometries[spheres]
        _, near = self._space_tree.query(spaces, "dwithin", distances.item())
        return np.setdiff1d(near, spheres)

    def centres_at(self, spheres: Integers, steps: Integers) -> Array:
        """Return the centres (T, K, 3), after so many `steps` (T,), of these `spheres` (K,)."""
        knots = np.minimum(2 * steps[:, None], self.paths.sizes[spheres] - 1)
        return self.paths.knots[self.starts[spheres] + knots]


@compiled
def moving_stages(knots: Array, padding: Array) -> int:
    """Return how many stages of one sphere's knots (2 N + 1, d) count: the rest repeat the last."""
    for knot in range(len(knots) - 1, -1, -1):
        for k in range(knots.shape[1]):
            change = abs(knots[knot, k] - knots[-1, k]) + abs(padding[knot, k] - padding[-1, k])
            if not change <= _STILL:
                return min(knot // 2 + 2, len(knots) // 2)
    return 1


@compiled
def _pack(
    knots: Array,
    padding: Array,
    reach: float,
    packed_knots: Array,
    packed_padding: Array,
    sizes: Integers,
    moves: Array,
    boxes: Array,
) -> int:
    """Fill in the last five, which are fields of `Paths`, and return how many knots are used."""
    used = 0
    for index in range(len(sizes)):
        plan, sphere = divmod(index, knots.shape[2])
        path = knots[plan, :, sphere]
        path_padding = padding[plan, :, sphere]
        sizes[index] = size = 2 * moving_stages(path, path_padding) + 1
        for k in range(knots.shape[3]):
            start = low = high = path[0, k]
            for knot in range(size):
                position = packed_knots[used + knot, k] = path[knot, k]
                play = packed_padding[used + knot, k] = path_padding[knot, k]
                low = min(low, position - play)
                high = max(high, position + play)
                moves[index] = max(moves[index], abs(position - start))
            boxes[index, 0, k] = low - reach
            boxes[index, 1, k] = high + reach
        used += size
    return used
