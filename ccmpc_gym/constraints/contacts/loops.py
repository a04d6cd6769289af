"""The exact check of a body's `Gaps`, and their rows.

As for walls, a stage is clear if one plane has its three knots on the far side. Between two
spheres, the knots are those of one centre less the other's, and the plane faces their chord. For a
fixed shape, it is the best of that shape's own planes.

`keep` (B or 1, P) takes the place of `gaps.least`, and a pair with -inf is left out. `more` (B, N or
1) is each stage's margin.
"""

import math

import numpy as np

from ccmpc_gym.checks import Array
from ccmpc_gym.compiled import compiled, helper
from ccmpc_gym.constraints.interface import TOUCH, Rows
from ccmpc_gym.constraints.walls.geometry import Point, dot, plus
from ccmpc_gym.robots.bodies.gaps import Gaps

Plane = tuple[Point, float]  # the height of a point is `normal . point + offset`


@compiled
def check(
    knots: Array, slop: Array, gaps: Gaps, keep: Array, more: Array, safe: np.ndarray
) -> None:
    boxes = np.empty((knots.shape[2], 2, 3))
    for plan in range(len(knots)):
        if not safe[plan]:
            continue
        points, play, extra = knots[plan], slop[plan], more[plan]
        _fill_boxes(points, play, boxes)
        most = extra.max()
        for pair in range(len(gaps.least)):
            one, other, least = gaps.spheres[pair], gaps.others[pair], keep[plan % len(keep), pair]
            if _apart(boxes, gaps.boxes, one, other, least + min(most, gaps.spare[pair]) + TOUCH):
                continue
            plane = (0.0, 0.0, 0.0), -math.inf
            for stage in range(len(points) // 2):
                needed = least + min(extra[min(stage, len(extra) - 1)], gaps.spare[pair]) + TOUCH
                if (
                    _lowest(points, play, one, other, stage, plane) < needed
                ):  # the last may still do
                    plane = _best_plane(points, gaps.planes, one, other, stage)
                    safe[plan] &= _lowest(points, play, one, other, stage, plane) >= needed
            if not safe[plan]:
                break


@compiled
def linearise(
    knots: Array,
    slop: Array,
    gaps: Gaps,
    keep: Array,
    more: Array,
    backoff: float,
    lookout: float,
    rows: Rows,
) -> None:
    """For the knots that have less room than `lookout`."""
    (counts, at, slopes, bounds, slacks), spheres = rows, knots.shape[2]
    boxes = np.empty((spheres, 2, 3))
    for plan in range(len(knots)):
        points, play, extra = knots[plan], slop[plan], more[plan]
        _fill_boxes(points, play, boxes)
        most = extra.max()
        for pair in range(len(gaps.least)):
            one, other, least = gaps.spheres[pair], gaps.others[pair], keep[plan % len(keep), pair]
            if _apart(boxes, gaps.boxes, one, other, least + min(most, gaps.spare[pair]) + lookout):
                continue
            plane = (0.0, 0.0, 0.0), -math.inf
            for stage in range(len(points) // 2):
                needed = least + min(extra[min(stage, len(extra) - 1)], gaps.spare[pair])
                if _lowest(points, play, one, other, stage, plane) > needed + lookout:
                    continue
                # A plan that has gone in is held back: planes on both sides would contradict.
                if (
                    stage == 0
                    or _height(points, one, other, 2 * stage, plane) > least / 2
                    or plane[1] == -math.inf
                ):
                    plane = _best_plane(points, gaps.planes, one, other, stage)
                room = _height(points, one, other, 0, plane) - needed  # a safe arm may stand still
                spare = min(room, backoff) if room >= TOUCH else backoff
                for knot in range(2 * stage + (stage == 0), 2 * stage + 3):
                    row = counts[plan]
                    for k in range(3):
                        at[plan, row, k] = (knot * spheres + max(other, 0)) * 3 + k
                        at[plan, row, 3 + k] = (knot * spheres + one) * 3 + k
                        slopes[plan, row, k] = -plane[0][k] * (other >= 0)
                        slopes[plan, row, 3 + k] = plane[0][k]
                    bounds[plan, row] = (
                        needed - plane[1] + (min(spare, backoff / 2) if knot % 2 else spare)
                    )
                    slacks[plan, row] = stage
                    counts[plan] += _height(points, one, other, knot, plane) < needed + lookout


@compiled
def distances(points: Array, gaps: Gaps) -> Array:
    """(K, P), from the centres (K, S, 3)."""
    found, standing = np.empty((len(points), len(gaps.least))), np.empty((3, points.shape[1], 3))
    for pose in range(len(points)):
        for knot, sphere, k in np.ndindex(standing.shape):
            standing[knot, sphere, k] = points[pose, sphere, k]
        for pair in range(len(gaps.least)):
            one, other = gaps.spheres[pair], gaps.others[pair]
            found[pose, pair] = _height(
                standing, one, other, 0, _best_plane(standing, gaps.planes, one, other, 0)
            )
    return found


@compiled
def _fill_boxes(points: Array, play: Array, boxes: Array) -> None:
    """Round each sphere's centre, over the whole plan."""
    boxes[:, 0], boxes[:, 1] = math.inf, -math.inf
    for knot in range(len(points)):
        for sphere in range(points.shape[1]):
            for k in range(3):
                boxes[sphere, 0, k] = min(
                    boxes[sphere, 0, k], points[knot, sphere, k] - play[knot, sphere, k]
                )
                boxes[sphere, 1, k] = max(
                    boxes[sphere, 1, k], points[knot, sphere, k] + play[knot, sphere, k]
                )


@helper
def _apart(boxes: Array, fixed: Array, one: int, other: int, by: float) -> bool:
    squared = 0.0
    for k in range(3):
        low = boxes[other, 0, k] if other >= 0 else fixed[~other, 0, k]
        high = boxes[other, 1, k] if other >= 0 else fixed[~other, 1, k]
        squared += max(low - boxes[one, 1, k], boxes[one, 0, k] - high, 0.0) ** 2
    return by == -math.inf or squared > max(by, 0.0) ** 2


@helper
def _offset(points: Array, one: int, other: int, knot: int) -> Point:
    """From the other sphere, or for a fixed shape from the origin."""
    own = points[knot, one, 0], points[knot, one, 1], points[knot, one, 2]
    if other < 0:
        return own
    return plus(own, -1.0, (points[knot, other, 0], points[knot, other, 1], points[knot, other, 2]))


@helper
def _height(points: Array, one: int, other: int, knot: int, plane: Plane) -> float:
    return dot(plane[0], _offset(points, one, other, knot)) + plane[1]


@helper
def _lowest(points: Array, play: Array, one: int, other: int, stage: int, plane: Plane) -> float:
    """Of the stage's knots, wherever their slop moves them."""
    lowest = math.inf
    for knot in range(2 * stage, 2 * stage + 3):
        height = _height(points, one, other, knot, plane)
        for k in range(3):
            height -= abs(plane[0][k]) * (
                play[knot, one, k] + (play[knot, other, k] if other >= 0 else 0.0)
            )
        lowest = min(lowest, height)
    return lowest


@compiled
def _best_plane(points: Array, planes: Array, one: int, other: int, stage: int) -> Plane:
    start, end = _offset(points, one, other, 2 * stage), _offset(points, one, other, 2 * stage + 2)
    if other >= 0:
        way = plus(end, -1.0, start)
        nearest = plus(start, min(max(-dot(start, way) / (dot(way, way) + 1e-300), 0.0), 1.0), way)
        length = math.sqrt(dot(nearest, nearest))
        return plus((0.0, 0.0, 0.0), 1 / length, nearest) if length > 0 else (0.0, 0.0, 1.0), 0.0
    best, height, shape = ((0.0, 0.0, 1.0), 0.0), -math.inf, ~other
    for number in range(planes.shape[1]):
        normal = planes[shape, number, 0], planes[shape, number, 1], planes[shape, number, 2]
        own = min(dot(normal, start), dot(normal, end)) + planes[shape, number, 3]
        if own > height:
            best, height = (normal, planes[shape, number, 3]), own
    return best
