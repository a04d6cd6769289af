"""The exact check of an arm's `Contacts`, and the walk along a plan that their rows share.

Each hull of a pair is seen from the other. Its vertices then follow smooth curves, with three knots
and a padding as in `robots/bodies/sweep.py`. A piece of a stage is clear if a plane has all those
knots on one side, and the other hull on the other.
"""

import math

import numpy as np

from ccmpc_gym.checks import Array
from ccmpc_gym.compiled import compiled, helper
from ccmpc_gym.constraints.contacts.pieces import blank_piece, cut, look
from ccmpc_gym.constraints.contacts.rows import add_rows
from ccmpc_gym.constraints.interface import TOUCH, Rows
from ccmpc_gym.robots.arms.joints import bound_motion, measure_stage
from ccmpc_gym.robots.arms.pairs import BOX, HULL, Contacts, Hulls, roughly, span_of
from ccmpc_gym.robots.arms.separation import separate
from ccmpc_gym.robots.vectors import Point, row_of

_TURN, _MOST_PIECES = 1.0, 16  # radians of all joints together in one piece


@compiled
def walk(
    contacts: Contacts,
    knots: Array,
    padding: Array,
    keep: Array,
    more: Array,
    backoff: float,
    lookout: float,
    safe: np.ndarray,
    rows: Rows,
) -> None:
    """With a `lookout`, add rows where plans have less room than that. Without, mark the plans that
    are not `safe`.

    `keep` (B, P) takes the place of `pairs.least`; a pair with -inf is left out. `more` (B, N) is
    each stage's margin, and its last column serves for any further stages.
    """
    joints, hulls, routes, pairs = contacts
    (_, route_of, _, spare, _), piece = pairs, blank_piece(joints, knots.shape[2])
    sizes, bounds = np.empty((len(joints.slides), 4)), np.empty((len(routes.ends), 3))
    # For each pair: a gap that it has at least, where the last piece ended, and its plane there.
    rooms, normals = np.empty(len(spare)), np.empty((len(spare), 3))
    for plan, stage in np.ndindex(len(knots), knots.shape[1] // 2):
        if not safe[plan]:
            continue
        own_knots = knots[plan, 2 * stage : 2 * stage + 3]
        measure_stage(joints, own_knots, padding[plan, 2 * stage : 2 * stage + 3], sizes)
        pieces = _bound_routes(contacts, sizes, bounds)
        margin = more[plan, min(stage, more.shape[1] - 1)]
        for number in range(pieces):
            looked_along, is_first = -1, stage + number == 0
            for pair in range(len(spare)):
                route = route_of[pair]
                travel, bulge, play = row_of(bounds, route)
                needed = keep[plan, pair] + min(margin, spare[pair]) + play
                # Links that always work close together are not near for that alone.
                near = min(lookout, 2 * (spare[pair] + backoff))
                enough = needed + max(near, TOUCH)
                if needed == -math.inf or (not is_first and rooms[pair] - travel >= enough):
                    rooms[pair] -= travel
                    continue
                if looked_along < 0:
                    cut(joints, own_knots, number, pieces, piece)
                if looked_along != route:
                    look(piece.frames, routes.ends[route, 0], routes.ends[route, 1], piece.seen)
                looked_along, both = route, (pairs.hulls[pair, 0], pairs.hulls[pair, 1])
                gap, rooms[pair], normal = _gap(
                    hulls, both, piece.seen, travel, bulge, enough, lookout > 0
                )
                # A plan that goes in is held back, as planes on both sides would contradict.
                for k in range(3 * (is_first or gap >= 0)):
                    normals[pair, k] = normal[k]
                if gap < enough and lookout > 0:
                    metres, normal = (needed, bulge, backoff, near), row_of(normals, pair)
                    add_rows(contacts, pair, normal, metres, piece, own_knots, (plan, stage), rows)
                safe[plan] &= gap >= enough or lookout > 0


@helper
def _bound_routes(contacts: Contacts, sizes: Array, bounds: Array) -> int:
    """Give the stage's pieces, and fill `bounds` (R, 3): the metres that each route's link moves in
    one, its control point's padding, and what the states' padding adds."""
    slides, routes, turn = contacts.joints.slides, contacts.routes, 0.0
    for joint in range(len(slides)):
        turn += 0.0 if slides[joint] else sizes[joint, 1]
    pieces = int(min(1 + turn / _TURN, _MOST_PIECES))
    for route in range(len(bounds)):
        speed, jerk, play = bound_motion(slides, sizes, routes.joints, routes.levers, route)
        bounds[route, 0], bounds[route, 1] = speed / pieces, jerk / (24 * pieces**3)
        bounds[route, 2] = play
    return pieces


@helper
def _gap(
    hulls: Hulls,
    both: tuple[int, int],
    seen: Array,
    travel: float,
    bulge: float,
    enough: float,
    refine: bool,
) -> tuple[float, float, Point]:
    """As `separate` gives. A ball round the hull, or else its box, often shows `enough` sooner."""
    at_end, normal = roughly(hulls, both[0], both[1], seen, 2)
    gap = at_end - travel
    for kind in (BOX, HULL):
        if gap < enough:
            own, other = span_of(hulls, both[0], kind), span_of(hulls, both[1], kind)
            gap, at_end, normal = separate(
                seen, bulge, hulls.points, own, other, normal, enough, refine and kind == HULL
            )
    return gap, at_end, normal
