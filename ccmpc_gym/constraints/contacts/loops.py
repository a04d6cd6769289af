"""The exact check of an arm's `Contacts`, and their rows.

Each hull of a pair is seen from the other. Its vertices then follow smooth curves, which have three
knots and a slop as in `robots/bodies/sweep.py`, and a stage is clear if a plane has all those knots
on one side and the other hull on the other. A stage in which the joints turn far is cut into pieces.

`keep` (B, P) takes the place of `pairs.least`, and a pair with -inf is left out. `more` (B, N) is
each stage's margin; its last column serves for any further stages.
"""

import math

import numpy as np

from ccmpc_gym.checks import Array
from ccmpc_gym.compiled import compiled, helper
from ccmpc_gym.constraints.interface import TOUCH, Rows
from ccmpc_gym.robots.arms.joints import FIXED, bound_motion, fill_frames, measure_stage, twist
from ccmpc_gym.robots.arms.pairs import BOX, HULL, Contacts, relate, roughly, span_of
from ccmpc_gym.robots.arms.separation import lowest, separate
from ccmpc_gym.robots.arms.vectors import (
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

_TURN, _MOST_PIECES = 1.0, 16  # radians of all joints together in one piece
_TILT = 0.3  # of a plane, to find the vertices that may be the next to touch it
# Each knot of a piece from its start, its middle and its end.
_KNOTS = np.array([[1, 0, 0], [-0.5, 2, -0.5], [0, 0, 1]])


@compiled
def walk(
    contacts: Contacts,
    knots: Array,
    slop: Array,
    keep: Array,
    more: Array,
    backoff: float,
    lookout: float,
    safe: np.ndarray,
    rows: Rows,
) -> None:
    """Along each plan that is `safe` so far. With a `lookout`, add rows for the knots that have less
    room than that, while there is space for them. Without, mark the plans that are not safe."""
    joints, hulls, routes, pairs = contacts
    count, slides, points, ends = len(pairs.least), joints.slides, hulls.points, routes.ends
    sizes, bounds = np.empty((len(slides), 4)), np.empty((len(ends), 3))
    frames, seen = np.empty((3, len(slides) + 1, 3, 4)), np.empty((3, 3, 4))
    shares, states = np.empty((3, 3)), np.empty((3, knots.shape[2]))
    rooms, normals = np.empty(count), np.empty((count, 3))
    for plan in range(len(knots)):
        rooms[:] = -math.inf  # at least the gap where the last piece ended
        for stage in range(knots.shape[1] // 2 if safe[plan] else 0):
            own_knots, margin = (
                knots[plan, 2 * stage : 2 * stage + 3],
                more[plan, min(stage, more.shape[1] - 1)],
            )
            measure_stage(joints, own_knots, slop[plan, 2 * stage : 2 * stage + 3], sizes)
            pieces = int(min(1 + (sizes[:, 1] * ~slides).sum() / _TURN, _MOST_PIECES))
            for route in range(len(ends)):
                speed, jerk, play = bound_motion(slides, sizes, routes.joints, routes.levers, route)
                bounds[route, 0], bounds[route, 1], bounds[route, 2] = (
                    speed / pieces,
                    jerk / (24 * pieces**3),
                    play,
                )
            for piece in range(pieces):
                placed, related = False, -1
                for pair in range(count):
                    route, own, other = (
                        pairs.routes[pair],
                        pairs.hulls[pair, 0],
                        pairs.hulls[pair, 1],
                    )
                    needed = keep[plan, pair] + min(margin, pairs.spare[pair]) + bounds[route, 2]
                    # Links that always work close together are not near for that alone.
                    near = min(lookout, 2 * (pairs.spare[pair] + backoff))
                    travel, enough = bounds[route, 0], needed + max(near, TOUCH)
                    if rooms[pair] - travel >= enough:
                        rooms[pair] -= travel
                        continue
                    if not placed:
                        _sample(own_knots, piece, pieces, shares, states)
                        fill_frames(joints, states, frames)
                    if route != related:
                        relate(frames, ends[route, 0], ends[route, 1], seen)
                        _to_knots(seen)
                    placed, related, bulge = True, route, bounds[route, 1]

                    rooms[pair], normal = roughly(hulls, own, other, seen, 2)
                    gap = rooms[pair] - travel
                    for kind in (BOX, HULL):
                        if gap < enough:
                            start = (
                                normal
                                if stage == 0 == piece or kind == BOX
                                else row_of(normals, pair)
                            )
                            spans = span_of(hulls, own, kind), span_of(hulls, other, kind)
                            gap, rooms[pair], normal = separate(
                                seen,
                                bulge,
                                points,
                                spans[0],
                                spans[1],
                                start,
                                enough,
                                lookout > 0 and kind == HULL,
                            )
                    # A plan that has gone in is held back: planes on both sides would contradict.
                    if gap < 0 < stage + piece:
                        normal = row_of(normals, pair)
                    for k in range(3):
                        normals[pair, k] = normal[k]
                    if gap < enough and lookout == 0:
                        safe[plan] = False
                    elif gap < enough:
                        limits = needed, bulge, backoff, near
                        _add_rows(
                            contacts,
                            pair,
                            normal,
                            limits,
                            frames,
                            seen,
                            shares,
                            own_knots,
                            plan,
                            stage,
                            rows,
                        )
            if not safe[plan]:
                break


@helper
def _sample(knots: Array, piece: int, pieces: int, shares: Array, states: Array) -> None:
    """The `states` (3, n) at a piece's start, middle and end, and their `shares` of the knots."""
    for sample in range(3):
        s = (piece + sample / 2) / pieces
        shares[sample, 0], shares[sample, 1], shares[sample, 2] = (
            (1 - s) ** 2,
            2 * s * (1 - s),
            s**2,
        )
        for k in range(knots.shape[1]):
            states[sample, k] = 0.0
            for knot in range(3):
                states[sample, k] += shares[sample, knot] * knots[knot, k]


@helper
def _to_knots(frames: Array) -> None:
    for i in range(3):
        for j in range(4):
            frames[1, i, j] = 2 * frames[1, i, j] - (frames[0, i, j] + frames[2, i, j]) / 2


@compiled
def _add_rows(
    contacts: Contacts,
    pair: int,
    normal: Point,
    limits: tuple[float, float, float, float],
    frames: Array,
    seen: Array,
    shares: Array,
    knots: Array,
    plan: int,
    stage: int,
    rows: Rows,
) -> None:
    """For the lowest vertex at each knot, and at the end for those round it too."""
    (joints, hulls, routes, pairs), (needed, bulge, backoff, lookout) = contacts, limits
    points, own, route = (
        hulls.points,
        span_of(hulls, pairs.hulls[pair, 0], HULL),
        pairs.routes[pair],
    )
    top = lowest(points, span_of(hulls, pairs.hulls[pair, 1], HULL), scaled(normal, -1.0))
    level, size = dot(normal, row_of(points, top)) + needed, knots.shape[1]
    across = cross(normal, (1.0, 0.0, 0.0) if abs(normal[0]) < 0.6 else (0.0, 1.0, 0.0))
    tilts = scaled(across, _TILT), scaled(cross(normal, across), _TILT)
    used, spare = np.full(7, -1), backoff
    for choice in range(7):
        knot, way = min(choice, 2), normal
        if choice > 2:
            way = minus(normal, scaled(tilts[choice % 2], 1.0 if choice < 5 else -1.0))
        vertex = lowest(points, own, turned_back(seen, knot, way))
        room = dot(normal, moved(seen, knot, row_of(points, vertex))) - level - bulge * (knot == 1)
        if stage == 0 == knot and room >= TOUCH:  # a safe arm may always stand where it is
            spare = min(room, backoff)
        row = rows.counts[plan]
        if room > lookout or row == rows.bounds.shape[1] or (used == vertex).any():
            continue
        used[choice] = vertex if knot == 2 else -1
        slopes = rows.slopes[plan, row]
        slopes[:] = 0.0
        for sample in range(3):
            if _KNOTS[knot, sample] == 0:
                continue
            point = moved(frames[sample], routes.ends[route, 0], row_of(points, vertex))
            facing = turned(frames[sample], routes.ends[route, 1], normal)
            for place in range(routes.joints.shape[1]):
                joint = routes.joints[route, place]
                if joint == FIXED:
                    break
                spin, drift = twist(joints, frames[sample], joint)
                slope = (
                    _KNOTS[knot, sample]
                    * routes.signs[route, place]
                    * (dot(facing, drift) + dot(facing, cross(spin, point)))
                )
                for k in range(3):
                    slopes[k * size + joints.states[joint]] += shares[sample, k] * slope
        bound = spare / (1 + knot % 2) - room
        for term in range(3 * size):
            rows.at[plan, row, term] = 2 * stage * size + term
            bound += slopes[term] * knots[term // size, term % size]
        rows.bounds[plan, row], rows.slacks[plan, row], rows.counts[plan] = bound, stage, row + 1
