"""Keeping the whole of a step out of an ellipsoid.

`offsets` (2 N + 1, d) are the robot's knots less the obstacle's centre, which moves in straight
lines. The ellipsoid is `q'Wq < 1`, with W flattened in `shape`. A step is clear if one of its
tangent planes has all three of the step's knots outside. `axes` gives the dimension, and
`work` (WORK_ROWS, d) is scratch.
"""

import math

import numpy as np

from ccmpc_gym.checks import Array
from ccmpc_gym.compiled import compiled, helper
from ccmpc_gym.constraints.interface import Axes

WORK_ROWS = 4
_POINT, _MOTION, _TRIAL, NORMAL = range(WORK_ROWS)
_CENTRE = 1e-6  # radii; a step that passes nearer than this to the centre has no side
_HELD_AT = 1.001  # radii


@helper
def inner(offsets: Array, first: int, second: int, shape: Array, axes: Axes) -> float:
    """`offsets[first]' W offsets[second]`."""
    total, dim = 0.0, len(axes)
    for i in range(dim):
        for j in range(dim):
            total += offsets[first, i] * shape[i * dim + j] * offsets[second, j]
    return total


@compiled
def tangent_toward(
    offsets: Array, edge: tuple[int, int], shape: Array, axes: Axes, work: Array
) -> tuple[float, float]:
    """Find the tangent plane that faces the edge's nearest point; its normal is `work[_TRIAL]`.

    Returns the plane's distance from the centre in metres, and that point's in radii.
    """
    (first, second), dim = edge, len(axes)
    for k in range(dim):
        work[_POINT, k], work[_MOTION, k] = (
            offsets[first, k],
            offsets[second, k] - offsets[first, k],
        )
    length = inner(work, _MOTION, _MOTION, shape, axes)
    if length > 0:
        share = min(max(-inner(work, _POINT, _MOTION, shape, axes) / length, 0.0), 1.0)
        for k in range(dim):
            work[_POINT, k] += share * work[_MOTION, k]
    nearest = radii = math.sqrt(max(inner(work, _POINT, _POINT, shape, axes), 0.0))
    if nearest < _CENTRE:
        radii = _step_aside(work, shape, axes)
    size = 0.0
    for i in range(dim):
        work[_TRIAL, i] = 0.0
        for j in range(dim):
            work[_TRIAL, i] += shape[i * dim + j] * work[_POINT, j]
        size += work[_TRIAL, i] ** 2
    size = np.sqrt(size)
    for i in range(dim):
        work[_TRIAL, i] /= size
    return radii / size, nearest


@compiled
def _step_aside(work: Array, shape: Array, axes: Axes) -> float:
    """Put the point to the right of the motion, and give its distance in radii."""
    dim = len(axes)
    for k in range(dim):
        work[_POINT, k] = 0.0
    if dim > 1 and (work[_MOTION, 0] != 0 or work[_MOTION, 1] != 0):
        work[_POINT, 0], work[_POINT, 1] = work[_MOTION, 1], -work[_MOTION, 0]
        along = inner(work, _POINT, _MOTION, shape, axes) / inner(
            work, _MOTION, _MOTION, shape, axes
        )
        for k in range(dim):
            work[_POINT, k] -= along * work[_MOTION, k]
    else:
        work[_POINT, 0] = -1.0 if work[_MOTION, 0] > 0 else 1.0
    return math.sqrt(inner(work, _POINT, _POINT, shape, axes))


@compiled
def separate(
    offsets: Array, padding: Array, start: int, shape: Array, axes: Axes, work: Array
) -> tuple[float, float]:
    """The best plane for the step from knot `start`: its gap and its distance, in metres.

    Its normal is `work[NORMAL]`. The gap is at most the true one, and negative if no plane was
    found that clears the step.
    """
    best, best_distance = -math.inf, 0.0
    for edge in ((start, start + 2), (start, start + 1), (start + 1, start + 2)):
        distance, _ = tangent_toward(offsets, edge, shape, axes, work)
        gap = math.inf if math.isfinite(distance) else -math.inf
        for knot in range(start, start + 3):
            height = -distance
            for k in range(len(axes)):
                along = work[_TRIAL, k]
                height += along * offsets[knot, k] - abs(along) * padding[knot, k]
            gap = min(gap, height)
        if gap > best:
            best, best_distance = gap, distance
            for k in range(len(axes)):
                work[NORMAL, k] = work[_TRIAL, k]
    return best, best_distance


@compiled
def hold_back(offsets: Array, shape: Array, axes: Axes, work: Array) -> None:
    """Keep a plan that goes in on the near side, if the way round is longer.

    Rows about knots on both sides of a thin obstacle would contradict each other. For a sphere,
    the way round is always the shorter.
    """
    entry, deepest, way_round = -1, 1.0, math.inf
    for start in range(0, len(offsets) - 1, 2):
        distance, nearest = tangent_toward(offsets, (start, start + 2), shape, axes, work)
        entry = start if nearest < 1 and entry < 0 else entry
        if nearest < deepest and len(axes) > 1:
            deepest, way_round = nearest, (1 - nearest) * distance
    if entry < 0:
        return
    distance, nearest = tangent_toward(offsets, (entry, entry), shape, axes, work)
    plane, way_back = _HELD_AT * distance, 0.0
    for knot in range(entry + 1, len(offsets)):
        way_back = max(way_back, _overshoot(offsets, knot, plane, work))
    if nearest >= 1 and plane < way_back < way_round:
        for knot in range(entry + 1, len(offsets)):
            overshoot = _overshoot(offsets, knot, plane, work)
            for k in range(len(axes)):
                offsets[knot, k] += overshoot * work[_TRIAL, k]


@helper
def _overshoot(offsets: Array, knot: int, plane: float, work: Array) -> float:
    for k in range(offsets.shape[1]):
        plane -= work[_TRIAL, k] * offsets[knot, k]
    return max(plane, 0.0)
