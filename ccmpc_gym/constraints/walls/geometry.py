"""Nearest points and separating planes between a step and one wall.

`points` (K, d) are a plan's knots, and `wall` (2, d) holds the ends of a segment. `axes` gives
the dimension, and `work` (WORK_ROWS, d) is scratch.
"""

import math

from ccmpc_gym.checks import Array
from ccmpc_gym.compiled import compiled, inlined
from ccmpc_gym.constraints.interface import Indices

WORK_ROWS = 4
_AWAY, NORMAL, FROM, TO = range(WORK_ROWS)
_NO_DIRECTION = 1e-12  # metres


@inlined
def _clamped(top: float, bottom: float) -> float:
    return min(max(top / bottom, 0.0), 1.0) if bottom > 0 else 0.0


@compiled
def distance(
    points: Array, edge: tuple[int, int], wall: Array, axes: Indices, work: Array
) -> float:
    """From the wall to the line between two points. `work[_AWAY]` is the shortest way there."""
    first, second = edge
    own, other, mixed, own_lead, other_lead = 0.0, 0.0, 0.0, 0.0, 0.0
    for k in range(len(axes)):
        move, span = points[second, k] - points[first, k], wall[1, k] - wall[0, k]
        apart = points[first, k] - wall[0, k]
        own, other, mixed = own + move * move, other + span * span, mixed + move * span
        own_lead, other_lead = own_lead + move * apart, other_lead + span * apart
    # Where the two lines are nearest; then each end is put back on its segment, in turn.
    share = _clamped(mixed * other_lead - other * own_lead, own * other - mixed**2)
    along = _clamped(other_lead + share * mixed, other)
    share = _clamped(along * mixed - own_lead, own)
    along, squared = _clamped(other_lead + share * mixed, other), 0.0
    for k in range(len(axes)):
        move, span = points[second, k] - points[first, k], wall[1, k] - wall[0, k]
        work[_AWAY, k] = points[first, k] - wall[0, k] + share * move - along * span
        squared += work[_AWAY, k] ** 2
    return math.sqrt(squared)


@inlined
def height(work: Array, normal: int, points: Array, point: int, axes: Indices) -> float:
    total = 0.0
    for k in range(len(axes)):
        total += work[normal, k] * points[point, k]
    return total


@inlined
def top(work: Array, normal: int, wall: Array, axes: Indices) -> float:
    """The height of the plane that just has the whole wall behind it."""
    return max(height(work, normal, wall, 0, axes), height(work, normal, wall, 1, axes))


@compiled
def separate(
    points: Array, slop: Array, start: int, wall: Array, axes: Indices, work: Array
) -> float:
    """How far the step from knot `start` is at least from the wall, by the best plane found.

    Its normal is `work[NORMAL]`. Any normal gives a true bound, so rounding cannot flatter it.
    """
    best = -math.inf
    for edge in ((start, start + 2), (start, start + 1), (start + 1, start + 2)):
        length = distance(points, edge, wall, axes, work)
        _normalise(length, wall, axes, work)
        least = math.inf
        for knot in range(start, start + 3):
            level = height(work, _AWAY, points, knot, axes)
            for k in range(len(axes)):
                level -= abs(work[_AWAY, k]) * slop[knot, k]
            least = min(least, level)
        gap = least - top(work, _AWAY, wall, axes)
        if gap > best + _NO_DIRECTION:
            best = gap
            for k in range(len(axes)):
                work[NORMAL, k] = work[_AWAY, k]
        if gap >= length - _NO_DIRECTION > 0:  # no plane can do better
            break
    return best


@inlined
def _normalise(length: float, wall: Array, axes: Indices, work: Array) -> None:
    """On the wall's very centre line any side will do: take its left."""
    if not length > _NO_DIRECTION:
        for k in range(len(axes)):
            work[_AWAY, k] = 0.0
        work[_AWAY, 0], work[_AWAY, 1] = wall[0, 1] - wall[1, 1], wall[1, 0] - wall[0, 0]
        length = math.hypot(work[_AWAY, 0], work[_AWAY, 1])
        if length == 0:
            work[_AWAY, 0] = length = 1.0
    for k in range(len(axes)):
        work[_AWAY, k] /= length


@compiled
def cut_at_contact(wall: Array, radius: float, axes: Indices, work: Array) -> bool:
    """If the line from `work[FROM]` to `work[TO]` comes within `radius`, end it where it does.

    `work[NORMAL]` is then the wall's there. A line that starts nearer may go no nearer still.
    """
    nearest = distance(work, (FROM, TO), wall, axes, work)
    if nearest >= radius:
        return False
    radius = min(radius, 0.999 * distance(work, (FROM, FROM), wall, axes, work))
    if nearest >= radius or radius < _NO_DIRECTION:
        return False
    for k in range(len(axes)):
        work[NORMAL, k], work[TO, k] = work[TO, k] - work[FROM, k], work[FROM, k]
    # Distance is convex along the line, so Newton's steps come up to the contact from outside.
    length = distance(work, (TO, TO), wall, axes, work)
    for _ in range(12):
        closing = -height(work, _AWAY, work, NORMAL, axes) / length
        if not (closing > 0 and length > 1.001 * radius):
            break
        for k in range(len(axes)):
            work[TO, k] += (length - radius) / closing * work[NORMAL, k]
        length = distance(work, (TO, TO), wall, axes, work)
    for k in range(len(axes)):
        work[NORMAL, k] = work[_AWAY, k] / length
    return True
