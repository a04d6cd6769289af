"""The distance that is kept for the model's error. It may slow or stop a robot, but never drive it.

So it grows only into room that the robot has. Once it has grown it stays, so that neither a policy
nor a steady wind can wear it away.
"""

from enum import IntEnum
from typing import NamedTuple

import numpy as np

from ccmpc_gym.batch import Subset
from ccmpc_gym.checks import Array, Integers, Mask
from ccmpc_gym.compiled import compiled
from ccmpc_gym.constraints.chance.ellipsoids import Drift

# An allowance grows into all of the room but some play. Without that, each state that noise has put
# further off would raise it, and the next would make the robot back away.
_PLAY = 0.25  # of the model's error
_PLAY_SHARES = 0.1, 0.5  # the least and the most of the room that this may be
_SUDDEN = 0.5  # of the robot's length; if it loses more room in a step, something has appeared


class Kind(IntEnum):
    """Names the things that share an allowance. Lack of room from one kind cuts no other's."""

    FIXED = 0  # walls, barriers and state bounds
    OBSTACLES = 1
    OWN_BODY = 2  # an arm's links and scene
    TEAMMATES = 3


class KeptMetres(NamedTuple):
    """Holds the metres (B, N + 1) that B robots keep at each sample; None for an exact model."""

    fixed: Array | None = None
    obstacles: Drift | None = None
    own_body: Array | None = None


class Allowances:
    """Remembers the metres that `count` robots of this `length` keep from each kind of thing."""

    def __init__(self, count: int, length: float) -> None:
        self._sudden = _SUDDEN * length
        self._metres = np.zeros((len(Kind), count, 2))  # at the start of a plan, and at its end
        self._rooms = np.zeros((len(Kind), count))
        self._drifting: list[int] = []

    def keep_only(self, drifting: list[int]) -> None:
        """Note that the model is now exact for all robots but those that are `drifting`."""
        for robot in set(self._drifting).difference(drifting):
            self._metres[:, robot] = 0.0
        self._drifting = drifting

    def reset(self, robots: Integers) -> None:
        """Start a new episode for these robots."""
        self._metres[:, robots] = 0.0

    def kept(self, kind: Kind, robots: Subset) -> Array:
        """Return the metres (B,) that these robots kept at their last step."""
        return self._metres[kind, robots.indices, 0]

    def last_rooms(self, kind: Kind, robots: Subset) -> Array:
        """Return the most metres (B,) that these robots could have kept at their last step."""
        return self._rooms[kind, robots.indices]

    def fit(
        self, kind: Kind, robots: Subset, drift: Array, rooms: Array, forfeits: Mask | None = None
    ) -> Array:
        """Return the `drift` (B, N + 1), cut to what these robots may keep, and remember that.

        A second call at the same step gives the same result.

        Args:
            rooms: (B,) the most metres that each could keep where it stands.
            forfeits: (B,) who has less room because its surroundings have changed, and so gives up
                what it has kept. By default, those are the robots that have suddenly lost room.
        """
        indices = robots.indices
        rooms = rooms.clip(min=0)
        if forfeits is None:
            forfeits = rooms < self._rooms[kind, indices] - self._sudden
        allowed = np.empty(drift.shape)
        _cut(drift, rooms, forfeits, indices, self._metres[kind], allowed)
        self._rooms[kind, indices] = rooms
        return allowed


@compiled
def _cut(
    drift: Array, rooms: Array, forfeits: Mask, robots: Integers, kept: Array, allowed: Array
) -> None:
    """Fill in `allowed` (B, N + 1), and update what all robots have `kept` (count, 2).

    A robot may keep what it kept before, or else what its room offers. The first samples share one
    value of the `drift`, and count as the plan's start.
    """
    least_play, most_play = _PLAY_SHARES
    for index, robot in enumerate(robots):
        room = rooms[index]
        offered = room - _PLAY * drift[index, 0]
        offered = min(max(offered, (1 - most_play) * room), (1 - least_play) * room)
        for sample, metres in enumerate(drift[index]):
            part = 0 if metres == drift[index, 0] else 1
            before = 0.0 if forfeits[index] else kept[robot, part]
            allowed[index, sample] = min(metres, max(before, offered))
        kept[robot, 0] = allowed[index, 0]
        kept[robot, 1] = allowed[index, -1]
