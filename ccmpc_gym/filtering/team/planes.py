"""Finds a plane between the last plans of each pair of spheres, for each step.

Both robots work it out from the same two paths, and each gets a share of the room that is spare.
So the last plans always keep to their planes, and any two plans that do cannot touch.
"""

import math
from typing import NamedTuple

import numpy as np

from ccmpc_gym.checks import Array, Integers, Mask
from ccmpc_gym.compiled import compiled, helper
from ccmpc_gym.constraints.interface import TOUCH
from ccmpc_gym.filtering.team.paths import Paths, TeamPaths
from ccmpc_gym.robots.simplex import nearest_to_origin
from ccmpc_gym.robots.vectors import Point, dot, minus, point_at, scaled

MAX_PLANES = 20_000_000  # for one batch
FACE = -1  # in `Planes.others`, for a side that is a face of the sphere's own box
LEVEL = 3  # the column of `Planes.table` that follows the normal
_CUSHION = 100 * TOUCH  # metres that are never shared out, so that rounding cannot cause a touch
_ITERATIONS = 16  # at most, in the search for a plane
_GOOD_ENOUGH = 0.9  # the search ends with this share of the most room that any plane could leave
_ANY_NORMAL = 1.0, 0.0, 0.0  # between two points that coincide


class Planes(NamedTuple):
    """Holds the planes that the centres of Q spheres must keep to.

    Each sphere has some *sides*: one for each neighbour, and then one for each face of its own box.
    A side has a plane for each step from the present on, and its last plane holds for ever.
    """

    first_sides: Integers  # (Q + 1,) where each sphere's sides start
    others: Integers  # (sides,) the neighbouring sphere's index in the team, or FACE
    overlaps: Mask  # (sides,) whether the two spheres touch now
    first_planes: Integers  # (sides + 1,) where each side's planes start
    table: Array  # (planes, 4) each row asks for `row[:LEVEL] @ centre >= row[LEVEL]`, in metres


def planes_for(team: TeamPaths, spheres: Integers, dim: int, shares: Array) -> Planes:
    """Return the planes of some of a team's spheres. Each keeps half of the margin.

    Args:
        team: the last paths of the whole team.
        spheres: (Q,) indices in the team.
        dim: the number of coordinates in which the robots move.
        shares: a sphere's share of the spare room at each step from the present on; the last holds
            for all later steps. Behind one that moves away it gets more, but never over a half.

    Raises:
        ValueError: if more than `MAX_PLANES` are needed.
    """
    indices, others = team.neighbours(spheres)
    faces = np.arange(len(spheres)).repeat(2 * dim)
    indices = np.append(indices, faces)
    order = indices.argsort(kind="stable")
    indices = indices[order]
    owners = spheres[indices]
    others = np.append(others, np.full_like(faces, FACE))[order]

    stages = team.paths.sizes // 2
    counts = np.maximum(stages[owners], stages[others]).clip(min=len(shares))
    counts[others == FACE] = 1
    total = counts.sum()
    if total > MAX_PLANES:
        raise ValueError(
            f"the robots are so crowded that they need over {MAX_PLANES:,} planes between their "
            f"spheres; check their states"
        )
    planes = Planes(
        first_sides=indices.searchsorted(np.arange(len(spheres) + 1)),
        others=others,
        overlaps=np.zeros(len(others), bool),
        first_planes=np.append(0, counts.cumsum()),
        table=np.zeros((total, LEVEL + 1)),
    )
    _fill_between(team.paths, team.starts, team.margin, shares, owners, planes)
    _fill_faces(team.paths.boxes, spheres, dim, planes)
    return planes


@compiled
def _fill_faces(boxes: Array, spheres: Integers, dim: int, planes: Planes) -> None:
    """Fill in the planes that keep each sphere in its own box."""
    for index, sphere in enumerate(spheres):
        row = planes.first_planes[planes.first_sides[index + 1] - 2 * dim]
        for axis in range(dim):
            for corner, inward in enumerate((1.0, -1.0)):
                planes.table[row, axis] = inward
                planes.table[row, LEVEL] = inward * boxes[sphere, corner, axis]
                row += 1


@compiled
def _fill_between(
    paths: Paths, starts: Integers, margin: float, shares: Array, owners: Integers, planes: Planes
) -> None:
    """Fill in the planes between the `owners` (sides,) and their neighbours, and their overlaps."""
    knots = paths.knots
    padding = paths.padding
    table = planes.table
    for side, sphere in enumerate(owners):
        other = planes.others[side]
        if other == FACE:
            continue
        # Both robots take the pair in the same order, so that they get the same plane.
        front = min(sphere, other)  # the normal points toward this one
        back = max(sphere, other)
        offset = minus(point_at(knots, starts[front]), point_at(knots, starts[back]))
        radii = paths.radii[front] + paths.radii[back]
        overlaps = planes.overlaps[side] = math.sqrt(dot(offset, offset)) < radii + TOUCH
        blame = 0.5 if overlaps else _share_of_shortfall(paths.moves[sphere], paths.moves[other])

        normal = _unit(offset, _ANY_NORMAL)
        have_crossed = False
        for step, row in enumerate(range(planes.first_planes[side], planes.first_planes[side + 1])):
            front_knot = starts[front] + min(2 * step, paths.sizes[front] - 3)
            back_knot = starts[back] + min(2 * step, paths.sizes[back] - 3)
            widest, width = _widest_gap(knots, padding, front_knot, back_knot, radii + margin)
            # Past the point where paths go through each other, planes would face the other way.
            have_crossed |= not width > radii / 2
            if have_crossed:
                width = dot(normal, _nearest_offset(knots, padding, front_knot, back_knot, normal))
            else:
                normal = widest

            inward = normal if sphere == front else scaled(normal, -1.0)
            gap = width - radii - margin
            spare = max(gap - _CUSHION, 0.0)
            receding = max(-dot(inward, point_at(paths.velocities, other)), 0.0)
            share = shares[min(step, len(shares) - 1)]
            granted = min(share * spare + receding, spare / 2) if share else 0.0
            granted += blame * min(gap - TOUCH, 0.0)
            nearest = _lowest(knots, padding, front_knot if sphere == front else back_knot, inward)
            table[row, 0], table[row, 1], table[row, 2] = inward
            table[row, LEVEL] = dot(inward, nearest) - granted


@helper
def _share_of_shortfall(move: float, other_move: float) -> float:
    """Where plans clash, each robot gives way by how far it moves: a parked one not at all."""
    move = max(move - _CUSHION, 0.0)
    total = move + max(other_move - _CUSHION, 0.0)
    return move / total if total > 0 else 0.5


@helper
def _widest_gap(
    knots: Array, padding: Array, front: int, back: int, needed: float
) -> tuple[Point, float]:
    """Find the widest gap between the stages that start at two knots, by the GJK method.

    Returns:
        Its normal, which points toward the stage at `front`, and its width in metres. The search
        is the more exact, the nearer that width is to the one that is `needed`.
    """
    normal = best = _unit(minus(point_at(knots, front + 1), point_at(knots, back + 1)), _ANY_NORMAL)
    best_width = -math.inf
    a = b = c = nearest = normal  # the simplex and its nearest point, which the first pass sets
    for iteration in range(_ITERATIONS):
        offset = _nearest_offset(knots, padding, front, back, normal)
        width = dot(normal, offset)
        if width > best_width:
            best = normal
            best_width = width
        if iteration == 0:
            a = b = c = nearest = offset
        else:
            nearest, a, b, c = nearest_to_origin(offset, a, b, c)
        distance = math.sqrt(dot(nearest, nearest))
        if distance - best_width <= (1 - _GOOD_ENOUGH) * abs(distance - needed):
            break
        normal = _unit(nearest, normal)
    return best, best_width


@helper
def _nearest_offset(knots: Array, padding: Array, front: int, back: int, normal: Point) -> Point:
    """Return the offset from the `back` stage to the `front` one that is least along `normal`."""
    highest = _lowest(knots, padding, back, scaled(normal, -1.0))
    return minus(_lowest(knots, padding, front, normal), highest)


@helper
def _lowest(knots: Array, padding: Array, start: int, direction: Point) -> Point:
    """Return a stage's point that is least far along `direction`, wherever its padding moves it."""
    x, y, z = lowest = direction
    least = math.inf
    for knot in range(np.uint64(start), np.uint64(start + 3)):
        point = (
            knots[knot, 0] - math.copysign(padding[knot, 0], x),
            knots[knot, 1] - math.copysign(padding[knot, 1], y),
            knots[knot, 2] - math.copysign(padding[knot, 2], z),
        )
        height = dot(direction, point)
        if height < least:
            lowest = point
            least = height
    return lowest


@helper
def _unit(vector: Point, otherwise: Point) -> Point:
    length = math.sqrt(dot(vector, vector))
    return scaled(vector, 1 / length) if length > 0 else otherwise
