"""The walk along a plan that both checks an arm's `Contacts` and finds where they need rows.

Each hull of a pair is seen from the other. Its vertices then follow smooth curves, with three knots
and a padding as in `robots/bodies/sweep.py`. A piece of a stage is clear if a plane has all those
knots on one side, and the other hull on the other.
"""

import math

import numpy as np

from ccmpc_gym.checks import Array, Mask
from ccmpc_gym.compiled import compiled, helper
from ccmpc_gym.constraints.contacts.pieces import cut_piece, empty_piece, relate_links
from ccmpc_gym.constraints.contacts.rows import Encounter, add_rows
from ccmpc_gym.constraints.interface import TOUCH, Rows
from ccmpc_gym.robots.arms.joints import SPEED, bound_motion, measure_stage
from ccmpc_gym.robots.arms.pairs import BOX, HULL, Contacts, Hulls, rough_gap, span_of
from ccmpc_gym.robots.arms.separation import separate
from ccmpc_gym.robots.vectors import Point, point_at

_TURN_PER_PIECE = 1.0  # radians, of all joints together
_MOST_PIECES = 16  # in one stage
_NO_ROUTE = -1
_TRAVEL, _BULGE, _PLAY = range(3)  # the columns of a route's bounds
_END_KNOT = 2  # of a piece


@compiled
def walk(
    contacts: Contacts,
    knots: Array,
    padding: Array,
    least_gaps: Array,
    margins: Array,
    backoff: float,
    lookout: float,
    safe: Mask,
    rows: Rows,
) -> None:
    """Check B plans if `lookout` is zero, or else add their rows.

    Args:
        contacts: the arm, and its P pairs of hulls.
        knots: (B, 2 N + 1, n) of the states.
        padding: (B, 2 N + 1, n) of those knots.
        least_gaps: (B, P) the metres to keep between each pair, or -inf to leave it out.
        margins: (B, K) the metres to add at each stage; the last serves for any further stages.
        backoff: the metres more that rows ask for.
        lookout: pairs with less room than so many metres get rows. It is zero for a check.
        safe: (B,) which plans to walk along. A check clears those that come too near.
        rows: where rows are added.
    """
    joints, hulls, routes, pairs = contacts
    adds_rows = lookout > 0
    piece = empty_piece(joints, knots.shape[2])
    joint_sizes = np.empty((len(joints.slides), 4))
    route_bounds = np.empty((len(routes.ends), 3))
    last_gaps = np.zeros(len(pairs.spare))  # the least that each pair has where a piece ends
    normals = np.empty((len(pairs.spare), 3))  # of its last plane
    for plan, stage in np.ndindex(len(knots), knots.shape[1] // 2):
        if not safe[plan]:
            continue
        in_stage = slice(2 * stage, 2 * stage + 3)
        stage_knots = knots[plan, in_stage]
        measure_stage(joints, stage_knots, padding[plan, in_stage], joint_sizes)
        piece_count = _bound_routes(contacts, joint_sizes, route_bounds)
        margin = margins[plan, min(stage, margins.shape[1] - 1)]
        for index in range(piece_count):
            is_first = stage == index == 0
            related_route = _NO_ROUTE  # frames are worked out only once a pair needs them
            for pair, spare in enumerate(pairs.spare):
                route = pairs.routes[pair]
                travel, bulge, play = point_at(route_bounds, route)
                needed = least_gaps[plan, pair] + min(margin, spare) + play
                # Links that always work close together are not near for that alone.
                near = min(lookout, 2 * (spare + backoff))
                enough = needed + max(near, TOUCH)
                last_gaps[pair] -= travel
                if needed == -math.inf or (not is_first and last_gaps[pair] >= enough):
                    continue

                if related_route == _NO_ROUTE:
                    cut_piece(joints, stage_knots, index, piece_count, piece)
                if related_route != route:
                    related_route = route
                    joint = routes.ends[route, 0]
                    relate_links(piece.frames, joint, routes.ends[route, 1], piece.relative)
                hull = pairs.hulls[pair, 0]
                other = pairs.hulls[pair, 1]
                gap, last_gaps[pair], normal = _gap(
                    hulls, hull, other, piece.relative, travel, bulge, enough, adds_rows
                )

                if not adds_rows:
                    safe[plan] &= gap >= enough
                    continue
                # A plan that goes in keeps its last plane: planes on both sides would contradict.
                if is_first or gap >= 0:
                    normals[pair, 0], normals[pair, 1], normals[pair, 2] = normal
                if gap < enough:
                    normal = point_at(normals, pair)
                    encounter = Encounter(plan, stage, pair, normal, needed, bulge, near)
                    add_rows(contacts, encounter, piece, stage_knots, backoff, rows)


@helper
def _bound_routes(contacts: Contacts, joint_sizes: Array, bounds: Array) -> int:
    """Return into how many pieces to cut a stage, whose `joint_sizes` are from `measure_stage`.

    Also fill in three `bounds` (R, 3) for each route, in metres: how far its link travels in a
    piece, the bulge (its control point's padding), and the play that the states' padding adds.
    """
    slides = contacts.joints.slides
    routes = contacts.routes
    turn = 0.0
    for joint, is_slide in enumerate(slides):
        if not is_slide:
            turn += joint_sizes[joint, SPEED]
    count = int(min(1 + turn / _TURN_PER_PIECE, _MOST_PIECES))
    for route in range(len(bounds)):
        speed, jerk, play = bound_motion(slides, joint_sizes, routes.joints, routes.levers, route)
        bounds[route, _TRAVEL] = speed / count
        bounds[route, _BULGE] = jerk / (24 * count**3)
        bounds[route, _PLAY] = play
    return count


@helper
def _gap(
    hulls: Hulls,
    hull: int,
    other: int,
    relative: Array,
    travel: float,
    bulge: float,
    enough: float,
    refine: bool,
) -> tuple[float, float, Point]:
    """Return the gap between two hulls over a piece, the gap at its end, and the plane's normal.

    A ball round the hull, or else its box, often shows `enough` sooner than the hull itself.
    """
    gap_at_end, normal = rough_gap(hulls, hull, other, relative, _END_KNOT)
    gap = gap_at_end - travel
    for kind in (BOX, HULL):
        if gap < enough:
            span = span_of(hulls, hull, kind)
            other_span = span_of(hulls, other, kind)
            is_exact = refine and kind == HULL
            gap, gap_at_end, normal = separate(
                relative, bulge, hulls.points, span, other_span, normal, enough, is_exact
            )
    return gap, gap_at_end, normal
