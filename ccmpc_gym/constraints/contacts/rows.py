"""Rows that keep one hull's vertices beyond a plane that moves with another hull."""

from typing import NamedTuple

import numpy as np

from ccmpc_gym.checks import Array
from ccmpc_gym.compiled import compiled, helper
from ccmpc_gym.constraints.contacts.pieces import KNOT_WEIGHTS, Piece
from ccmpc_gym.constraints.interface import TOUCH, Rows
from ccmpc_gym.robots.arms.joints import FIXED, twist
from ccmpc_gym.robots.arms.pairs import HULL, Contacts, span_of
from ccmpc_gym.robots.arms.separation import lowest
from ccmpc_gym.robots.vectors import (
    Point,
    cross,
    dot,
    minus,
    moved,
    point_at,
    scaled,
    turned,
    turned_back,
)

_START, _CONTROL, _END = range(3)  # a piece's knots
_TILT = 0.3  # of the plane, to find the vertices that may be the next to touch it


class Encounter(NamedTuple):
    """Describes a pair of hulls that come near in one piece of a stage."""

    plan: int
    stage: int
    pair: int
    normal: Point  # of the plane between them, in the second hull's frame
    needed: float  # the metres to keep between them
    bulge: float  # the padding of the piece's control point, in metres
    near: float  # a vertex with more room than so many metres gets no row


@compiled
def add_rows(
    contacts: Contacts, encounter: Encounter, piece: Piece, knots: Array, backoff: float, rows: Rows
) -> None:
    """Add a row for the vertex nearest the plane at each knot, and at the end for those round it.

    Args:
        contacts: the arm, and its pairs of hulls.
        encounter: the pair, and its plane.
        piece: where they come near, with `relative` filled in for this pair.
        knots: (3, n) of the states, for the stage that the piece is cut from.
        backoff: the metres more that the rows ask for.
        rows: where they are added, while there is space.
    """
    plan, stage, pair, normal, needed, bulge, near = encounter
    state_dim = knots.shape[1]
    relative = piece.relative
    points = contacts.hulls.points
    span = span_of(contacts.hulls, contacts.pairs.hulls[pair, 0], HULL)
    other_span = span_of(contacts.hulls, contacts.pairs.hulls[pair, 1], HULL)
    top = lowest(points, other_span, scaled(normal, -1.0))
    level = dot(normal, point_at(points, top)) + needed

    directions = _search_directions(normal)
    added_at_end = np.full(len(directions), -1)
    for search, direction in enumerate(directions):
        knot = min(search, _END)  # one search for each knot, and all further ones at the end
        index = lowest(points, span, turned_back(relative, knot, direction))
        vertex = point_at(points, index)
        room = dot(normal, moved(relative, knot, vertex)) - level
        if knot == _CONTROL:
            room -= bulge
        if stage == 0 and knot == _START and room >= TOUCH:
            backoff = min(room, backoff)  # a safe arm may always stand where it is
        row = rows.counts[plan]
        if room > near or row == rows.bounds.shape[1] or index in added_at_end:
            continue

        slopes = rows.slopes[plan, row]
        _differentiate(contacts, contacts.pairs.routes[pair], piece, knot, vertex, normal, slopes)
        bound = (backoff / 2 if knot == _CONTROL else backoff) - room
        for term in range(knots.size):
            rows.entries[plan, row, term] = 2 * stage * state_dim + term
            bound += slopes[term] * knots[divmod(term, state_dim)]
        rows.bounds[plan, row] = bound
        rows.slack_indices[plan, row] = stage
        rows.counts[plan] += 1
        if knot == _END:
            added_at_end[search] = index
            if room < -near:  # deep in, the vertices round it would say the same
                break


@helper
def _search_directions(normal: Point) -> tuple[Point, ...]:
    """Return the `normal` for each of the three knots, and then four tilted ones for the end."""
    across = cross(normal, (1.0, 0.0, 0.0) if abs(normal[0]) < 0.6 else (0.0, 1.0, 0.0))
    along = cross(normal, across)
    return (
        normal,
        normal,
        normal,
        minus(normal, scaled(along, _TILT)),
        minus(normal, scaled(across, _TILT)),
        minus(normal, scaled(along, -_TILT)),
        minus(normal, scaled(across, -_TILT)),
    )


@compiled
def _differentiate(
    contacts: Contacts,
    route: int,
    piece: Piece,
    knot: int,
    vertex: Point,
    normal: Point,
    slopes: Array,
) -> None:
    """Fill in `slopes` (3 n,) of a vertex's height at a piece's `knot`, by the stage's knots."""
    joints = contacts.joints
    ends = contacts.routes.ends
    route_joints = contacts.routes.joints
    signs = contacts.routes.signs
    state_dim = len(slopes) // 3
    slopes[:] = 0.0
    for sample in range(3):
        weight = KNOT_WEIGHTS[knot, sample]
        if weight == 0:
            continue
        frames = piece.frames[sample]
        point = moved(frames, ends[route, 0], vertex)
        facing = turned(frames, ends[route, 1], normal)
        for position in range(route_joints.shape[1]):
            joint = route_joints[route, position]
            if joint == FIXED:
                break
            spin, velocity = twist(joints, frames, joint)
            rise = dot(facing, velocity) + dot(facing, cross(spin, point))
            slope = signs[route, position] * rise
            for k in range(3):
                term = k * state_dim + joints.states[joint]
                slopes[term] += weight * piece.weights[sample, k] * slope
