"""For each pair of spheres and each stage, a plane between their last plans.

Both robots work it out from the same two paths, and each gets a share of the room that is spare.
So the last plans always keep to their planes, and any two plans that do cannot touch.
"""

import math
from typing import NamedTuple

import numpy as np

from ccmpc_gym.checks import Array
from ccmpc_gym.compiled import compiled, helper
from ccmpc_gym.constraints.interface import TOUCH
from ccmpc_gym.constraints.team.paths import Paths, TeamPaths
from ccmpc_gym.robots.simplex import nearest_to_origin
from ccmpc_gym.robots.vectors import Point, dot, minus, row_of, scaled

MAX_PLANES = 20_000_000  # for one batch
_CUSHION = 100 * TOUCH  # is never shared out, so that rounding cannot leave a pair short
_ITERATIONS = 16
_GOOD_ENOUGH = 0.9  # of the most room that any plane could leave


class Planes(NamedTuple):
    """For Q spheres. Each has some *sides*: a neighbour, or a face of its own box. A side has a
    plane for each stage from the present step on, and the last one holds for ever."""

    first_sides: np.ndarray  # (Q + 1,)
    others: np.ndarray  # (sides,) the neighbouring sphere; negative for a face
    overlaps: np.ndarray  # (sides,) whether that touches it now
    first_planes: np.ndarray  # (sides + 1,)
    table: Array  # (planes, 4) the centre must keep `table[:3] @ centre >= table[3]`


def planes_for(team: TeamPaths, spheres: np.ndarray, dim: int, shares: Array) -> Planes:
    """Each keeps half of the margin, and gets `shares` of the spare room: one for each stage from
    the present step on. Behind one that moves away it gets more, but never over a half."""
    places, others = team.neighbours(spheres)
    places = np.append(places, np.arange(len(spheres)).repeat(2 * dim))
    others = np.append(others, np.tile(-1 - np.arange(2 * dim), len(spheres)))
    order = places.argsort(kind="stable")
    own, others, stages = spheres[places[order]], others[order], team.paths.sizes // 2
    counts = np.maximum(stages[own], stages[others.clip(min=0)]).clip(min=len(shares))
    counts[others < 0] = 1
    if counts.sum() > MAX_PLANES:
        raise ValueError(
            f"the robots are so crowded that they need over {MAX_PLANES:,} planes between their "
            f"spheres; check their states"
        )
    first_sides = places[order].searchsorted(np.arange(len(spheres) + 1))
    overlaps, table = np.zeros(len(own), bool), np.zeros((counts.sum(), 4))
    planes = Planes(first_sides, others, overlaps, np.append(0, counts.cumsum()), table)
    _fill(team.paths, team.starts, team.margin, shares, own, planes)
    return planes


@compiled
def _fill(
    paths: Paths, starts: np.ndarray, margin: float, shares: Array, own: np.ndarray, planes: Planes
) -> None:
    knots, padding, sizes, _, radii, moves, velocities, boxes = paths
    _, others, overlaps, first_planes, table = planes
    for side in range(len(own)):
        sphere, other, row = own[side], others[side], first_planes[side]
        if other < 0:
            axis, face = divmod(-1 - other, 2)
            table[row, axis] = 1 - 2 * face
            table[row, 3] = table[row, axis] * boxes[sphere, face, axis]
            continue
        # Both robots take the pair in the same order, so that they get the same plane.
        one, two, sign = (sphere, other, 1.0) if sphere < other else (other, sphere, -1.0)
        apart, both = (
            minus(row_of(knots, starts[one]), row_of(knots, starts[two])),
            radii[one] + radii[two],
        )
        normal, crossed = _unit(apart, (1.0, 0.0, 0.0)), False
        overlaps[side] = math.sqrt(dot(apart, apart)) < both + TOUCH
        blame = 0.5 if overlaps[side] else _share_of_a_lack(moves[sphere], moves[other])
        for stage in range(first_planes[side + 1] - row):
            first = starts[one] + min(2 * stage, sizes[one] - 3)
            second = starts[two] + min(2 * stage, sizes[two] - 3)
            found, height = _widest(knots, padding, first, second, both + margin)
            # Past the point where paths go through each other, planes would face the other way.
            crossed = crossed or not height > both / 2
            if crossed:
                height = dot(normal, _nearest_offset(knots, padding, first, second, normal))
            else:
                normal = found
            share = shares[min(stage, len(shares) - 1)]
            gap, inward = height - both - margin, scaled(normal, sign)
            spare, receding = max(gap - _CUSHION, 0.0), -dot(inward, row_of(velocities, other))
            given = min(share * spare + max(receding, 0.0), spare / 2) if share else 0.0
            given += blame * min(gap - TOUCH, 0.0)
            lowest = _lowest(knots, padding, first if sign > 0 else second, inward)
            table[row + stage, 0], table[row + stage, 1], table[row + stage, 2] = inward
            table[row + stage, 3] = dot(inward, lowest) - given


@helper
def _share_of_a_lack(moves: float, other_moves: float) -> float:
    """Where plans clash, each robot gives way by how far it goes: a parked one not at all."""
    own, other = max(moves - _CUSHION, 0.0), max(other_moves - _CUSHION, 0.0)
    return own / (own + other) if own + other > 0 else 0.5


@helper
def _widest(
    knots: Array, padding: Array, first: int, second: int, keep: float
) -> tuple[Point, float]:
    """The normal along which the stage at the knot `first` is furthest in front of that at
    `second`, and how far that is. The GJK method finds it."""
    normal = _unit(minus(row_of(knots, first + 1), row_of(knots, second + 1)), (1.0, 0.0, 0.0))
    best, most = normal, -math.inf
    a = b = c = nearest = normal
    for iteration in range(_ITERATIONS):
        offset = _nearest_offset(knots, padding, first, second, normal)
        if dot(normal, offset) > most:
            best, most = normal, dot(normal, offset)
        if iteration == 0:
            a = b = c = nearest = offset
        else:
            nearest, a, b, c = nearest_to_origin(offset, a, b, c)
        distance = math.sqrt(dot(nearest, nearest))
        if distance - most <= (1 - _GOOD_ENOUGH) * abs(distance - keep):
            break
        normal = _unit(nearest, normal)
    return best, most


@helper
def _nearest_offset(knots: Array, padding: Array, first: int, second: int, normal: Point) -> Point:
    highest = _lowest(knots, padding, second, scaled(normal, -1.0))
    return minus(_lowest(knots, padding, first, normal), highest)


@helper
def _lowest(knots: Array, padding: Array, start: int, way: Point) -> Point:
    """The point of a stage that is least far along `way`, wherever the padding moves its knots."""
    best, least = way, math.inf
    for knot in range(np.uint64(start), np.uint64(start + 3)):
        point = (
            knots[knot, 0] - math.copysign(padding[knot, 0], way[0]),
            knots[knot, 1] - math.copysign(padding[knot, 1], way[1]),
            knots[knot, 2] - math.copysign(padding[knot, 2], way[2]),
        )
        if dot(way, point) < least:
            best, least = point, dot(way, point)
    return best


@helper
def _unit(way: Point, otherwise: Point) -> Point:
    length = math.sqrt(dot(way, way))
    return scaled(way, 1 / length) if length > 0 else otherwise
