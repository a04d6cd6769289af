"""How much room each robot of a team has, into which its allowance for a wrong model may grow."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from ccmpc_gym.checks import Array, Integers

_NEIGHBOURS = 4  # spheres of other robots, among which the nearest surface is looked for


class Spheres(NamedTuple):
    """Holds Q spheres of a team's robots."""

    centres: Array  # (Q, d) in metres
    radii: Array  # (Q,)
    robots: Integers  # (Q,) its robot's number in the team


def rooms_of(parts: Sequence[Spheres], count: int, margin: float) -> Array:
    """Return the metres (count,) along each axis that each robot may keep, beyond the `margin`.

    A robot gets half of the gap to its nearest teammate, who may need the other half.
    """
    centres, radii, robots = map(np.concatenate, zip(*parts, strict=True))
    rooms = np.full(count, np.inf)
    if len(robots):
        wanted = min(np.bincount(robots).max() + _NEIGHBOURS, len(robots))
        distances, others = KDTree(centres).query(centres, range(1, wanted + 1))
        gaps = distances - radii[:, None] - radii[others] - margin
        gaps[robots[others] == robots[:, None]] = np.inf
        np.minimum.at(rooms, robots, gaps.min(axis=1))
    return rooms / 2 / math.sqrt(centres.shape[1])
