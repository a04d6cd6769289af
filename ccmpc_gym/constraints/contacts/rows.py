"""Rows that keep one hull's vertices beyond a plane that moves with another hull."""

import numpy as np

from ccmpc_gym.checks import Array
from ccmpc_gym.compiled import compiled
from ccmpc_gym.constraints.contacts.pieces import KNOTS, Piece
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
    row_of,
    scaled,
    turned,
    turned_back,
)

_TILT = 0.3  # of the plane, to find the vertices that may be the next to touch it
# The metres to keep, the control point's padding, the backoff, and the most room that gets a row.
Metres = tuple[float, float, float, float]


@compiled
def add_rows(
    contacts: Contacts,
    pair: int,
    normal: Point,
    metres: Metres,
    piece: Piece,
    knots: Array,
    place: tuple[int, int],
    rows: Rows,
) -> None:
    """For the lowest vertex at each knot, and at the end for those round it too, while the `rows`
    have space. `place` is the plan and the stage, which has these `knots` (3, n)."""
    (_, hulls, _, pairs), (needed, bulge, backoff, near), (plan, stage) = contacts, metres, place
    points, own, seen = hulls.points, span_of(hulls, pairs.hulls[pair, 0], HULL), piece.seen
    top = lowest(points, span_of(hulls, pairs.hulls[pair, 1], HULL), scaled(normal, -1.0))
    level, size = dot(normal, row_of(points, top)) + needed, knots.shape[1]
    across = cross(normal, (1.0, 0.0, 0.0) if abs(normal[0]) < 0.6 else (0.0, 1.0, 0.0))
    tilts, at_end = (scaled(across, _TILT), scaled(cross(normal, across), _TILT)), np.full(7, -1)
    for choice in range(7):
        knot, way, row = min(choice, 2), normal, rows.counts[plan]
        if choice > 2:
            way = minus(normal, scaled(tilts[choice % 2], 1.0 if choice < 5 else -1.0))
        vertex = lowest(points, own, turned_back(seen, knot, way))
        room = dot(normal, moved(seen, knot, row_of(points, vertex))) - level - bulge * (knot == 1)
        if stage == 0 == knot and room >= TOUCH:  # a safe arm may always stand where it is
            backoff = min(room, backoff)
        if room > near or row == rows.bounds.shape[1] or vertex in at_end:
            continue
        at_end[choice], slopes = vertex if knot == 2 else -1, rows.slopes[plan, row]
        _differentiate(
            contacts, pairs.routes[pair], piece, knot, row_of(points, vertex), normal, slopes
        )
        bound = backoff / (1 + knot % 2) - room
        for term in range(3 * size):
            rows.entries[plan, row, term] = 2 * stage * size + term
            bound += slopes[term] * knots[term // size, term % size]
        rows.bounds[plan, row], rows.slack_indices[plan, row], rows.counts[plan] = (
            bound,
            stage,
            row + 1,
        )
        if room < -near and knot == 2:  # deep in, the vertices round it would say the same
            break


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
    """The vertex's height at that knot of the piece, by the stage's three knots (3 n,)."""
    joints, (ends, ways, signs, _), size = contacts.joints, contacts.routes, len(slopes) // 3
    slopes[:] = 0.0
    for sample in range(3):
        frames = piece.frames[sample]
        point, facing = (
            moved(frames, ends[route, 0], vertex),
            turned(frames, ends[route, 1], normal),
        )
        for place in range(ways.shape[1] if KNOTS[knot, sample] else 0):
            joint = ways[route, place]
            if joint == FIXED:
                break
            spin, drift = twist(joints, frames, joint)
            slope = signs[route, place] * (dot(facing, drift) + dot(facing, cross(spin, point)))
            for k in range(3):
                slopes[k * size + joints.states[joint]] += (
                    KNOTS[knot, sample] * piece.shares[sample, k] * slope
                )
