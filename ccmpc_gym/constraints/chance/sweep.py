"""Keeps the whole of a stage out of an ellipsoid, by a tangent plane with its three knots outside.

The functions share these arguments:

- `offsets` (2 N + 1, d) are the robot's knots less the obstacle's centre, in metres. The centre
  moves in a straight line within each stage.
- `shape` (d, d) is the matrix W of the ellipsoid `q'Wq < 1`.
- `work` (WORK_VECTORS, d) is scratch, and holds the normals that are found.
"""

import math

import numpy as np

from ccmpc_gym.checks import Array
from ccmpc_gym.compiled import compiled, helper
from ccmpc_gym.constraints.interface import Axes

WORK_VECTORS = 4
_POINT, _MOVE, _NORMAL, BEST_NORMAL = range(WORK_VECTORS)
_CENTRE = 1e-6  # radii; a line that passes nearer than this to the centre has no side
_HELD_AT = 1.001  # radii; where a plan that goes in is held back


@compiled
def separate(
    offsets: Array, padding: Array, start: int, shape: Array, axes: Axes, work: Array
) -> tuple[float, float]:
    """Find the best plane for the stage from the knot `start`; its normal is `work[BEST_NORMAL]`.

    Returns:
        The gap from the plane to the knots, wherever their `padding` (2 N + 1, d) moves them, and
        the plane's distance from the centre, both in metres. The gap is at most the true one, and
        is negative if no plane was found that clears the stage.
    """
    best_gap = -math.inf
    best_distance = 0.0
    for first, second in ((start, start + 2), (start, start + 1), (start + 1, start + 2)):
        distance, _ = _tangent_toward(offsets, first, second, shape, axes, work)
        gap = math.inf
        for knot in range(start, start + 3):
            height = -distance
            for k in range(len(axes)):
                normal = work[_NORMAL, k]
                height += normal * offsets[knot, k] - abs(normal) * padding[knot, k]
            gap = min(gap, height)
        if math.isfinite(distance) and gap > best_gap:
            best_gap = gap
            best_distance = distance
            for k in range(len(axes)):
                work[BEST_NORMAL, k] = work[_NORMAL, k]
    return best_gap, best_distance


@compiled
def hold_back(offsets: Array, shape: Array, axes: Axes, work: Array) -> None:
    """Move the `offsets` of a plan that goes in back to the near side, if the way round is longer.

    Rows about knots on both sides of a thin obstacle would contradict each other. For a sphere,
    the way round is always the shorter.
    """
    entry = end = len(offsets)  # the first knot of the first stage that goes in
    deepest = 1.0  # radii
    way_round = math.inf
    for start in range(0, end - 1, 2):
        distance, nearest = _tangent_toward(offsets, start, start + 2, shape, axes, work)
        if nearest < 1:
            entry = min(entry, start)
        if nearest < deepest and len(axes) > 1:
            deepest = nearest
            way_round = (1 - nearest) * distance
    if entry == end:
        return

    distance, nearest = _tangent_toward(offsets, entry, entry, shape, axes, work)
    distance *= _HELD_AT
    way_back = 0.0
    for knot in range(entry + 1, end):
        way_back = max(way_back, _overshoot(offsets, knot, distance, work))
    if nearest >= 1 and distance < way_back < way_round:
        for knot in range(entry + 1, end):
            overshoot = _overshoot(offsets, knot, distance, work)
            for k in range(len(axes)):
                offsets[knot, k] += overshoot * work[_NORMAL, k]


@helper
def _overshoot(offsets: Array, knot: int, distance: float, work: Array) -> float:
    """Return the metres by which a knot is behind the plane at this `distance` from the centre."""
    for k in range(offsets.shape[1]):
        distance -= work[_NORMAL, k] * offsets[knot, k]
    return max(distance, 0.0)


@compiled
def _tangent_toward(
    offsets: Array, first: int, second: int, shape: Array, axes: Axes, work: Array
) -> tuple[float, float]:
    """Find the tangent plane that faces the nearest point of the line between two knots.

    Returns:
        The plane's distance from the centre in metres, and that point's in radii. The plane's
        normal is `work[_NORMAL]`.
    """
    dim = len(axes)
    for k in range(dim):
        work[_POINT, k] = offsets[first, k]
        work[_MOVE, k] = offsets[second, k] - offsets[first, k]
    squared_length = _inner(work, _MOVE, _MOVE, shape, axes)
    if squared_length > 0:
        share = min(max(-_inner(work, _POINT, _MOVE, shape, axes) / squared_length, 0.0), 1.0)
        for k in range(dim):
            work[_POINT, k] += share * work[_MOVE, k]
    nearest = radii = math.sqrt(max(_inner(work, _POINT, _POINT, shape, axes), 0.0))
    if nearest < _CENTRE:
        radii = _step_aside(work, squared_length, shape, axes)

    size = 0.0
    for i in range(dim):
        slope = 0.0
        for j in range(dim):
            slope += shape[i, j] * work[_POINT, j]
        work[_NORMAL, i] = slope
        size += slope**2
    size = np.sqrt(size)
    for i in range(dim):
        work[_NORMAL, i] /= size
    return radii / size, nearest


@compiled
def _step_aside(work: Array, squared_length: float, shape: Array, axes: Axes) -> float:
    """Put the point to the right of the move, and return its distance in radii."""
    work[_POINT] = 0.0
    forward = work[_MOVE, 0]
    if len(axes) > 1 and (forward != 0 or work[_MOVE, 1] != 0):
        work[_POINT, 0] = work[_MOVE, 1]
        work[_POINT, 1] = -forward
        along = _inner(work, _POINT, _MOVE, shape, axes) / squared_length
        for k in range(len(axes)):
            work[_POINT, k] -= along * work[_MOVE, k]
    else:
        work[_POINT, 0] = -1.0 if forward > 0 else 1.0
    return math.sqrt(_inner(work, _POINT, _POINT, shape, axes))


@helper
def _inner(work: Array, first: int, second: int, shape: Array, axes: Axes) -> float:
    """Return `work[first]' W work[second]`."""
    total = 0.0
    for i in range(len(axes)):
        for j in range(len(axes)):
            total += work[first, i] * shape[i, j] * work[second, j]
    return total
