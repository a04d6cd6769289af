"""Which of an arm's parts must be kept apart, and by how much."""

import math
from collections.abc import Iterator
from itertools import combinations, product

import numpy as np

from ccmpc_gym import checks
from ccmpc_gym.checks import Array
from ccmpc_gym.robots.arms.joints import FIXED, Joints
from ccmpc_gym.robots.arms.pairs import Contacts, Hulls, Pairs, Routes
from ccmpc_gym.robots.arms.parts import Part
from ccmpc_gym.robots.arms.shapes import BOX
from ccmpc_gym.robots.arms.tree import Tree

MAX_PAIRS = 50_000
_POSES = 200
_ALWAYS = 0.95  # of the poses
_LOST = 0.05  # of the poses, at most, to a margin between two of the arm's own parts


def contacts_of(tree: Tree, parts: list[Part], clearance: float, reach: float) -> list[Contacts]:
    """Those within the arm, and those with its scene. Each pair keeps `clearance`, or less if it
    often has less."""
    owners = np.repeat(range(len(parts)), [len(part.hulls) for part in parts])
    by_route = sorted(_exposed(tree, parts), key=lambda pair: [parts[one].carrier for one in pair])
    of_parts = [np.flatnonzero(owners == number) for number in range(len(parts))]
    pairs = np.array(
        [both for one, other in by_route for both in product(of_parts[one], of_parts[other])], int
    ).reshape(-1, 2)
    checks.integer("the number of pairs of shapes that may collide", len(pairs), 0, MAX_PAIRS)
    ends, routes = np.unique(
        np.array([part.carrier for part in parts])[owners[pairs]], axis=0, return_inverse=True
    )
    least = np.array([_least(tree, parts[one], parts[other]) for one, other in owners[pairs]])
    own_count = sum(part.is_own for part in parts)
    is_own = owners[pairs[:, 1]] < own_count
    named = np.where(is_own, owners[pairs[:, 0]], owners[pairs[:, 1]] - own_count)
    every = Contacts(
        tree.joints,
        _hulls(parts),
        _routes(tree.joints, ends, parts),
        Pairs(pairs, routes, least, least, named),
    )

    low, high = np.where(np.isfinite(tree.limits), tree.limits, [[-math.pi], [math.pi]])
    rooms = (
        every.gaps(np.random.default_rng(0).uniform(low, high, (_POSES, len(low))), reach) - least
    )
    stuck = (rooms <= 0).mean(axis=0) > _ALWAYS
    for one, other in np.unique(owners[pairs[stuck]], axis=0):
        checks.warn(
            f"{parts[one].name!r} and {parts[other].name!r} touch in nearly every pose, so the "
            f"filter does not keep them apart"
        )
    spare = np.zeros(len(pairs))
    for pair in np.flatnonzero(~stuck):
        room = rooms[rooms[:, pair] > 0, pair]
        spare[pair] = np.quantile(room, _LOST) if is_own[pair] else np.median(room) / 2
    kept = np.minimum(clearance, spare)
    table = every.pairs._replace(least=least + kept, spare=spare - kept)
    return [
        every._replace(pairs=Pairs(*(one[~stuck & (is_own == own)] for one in table)))
        for own in (True, False)
    ]


def _least(tree: Tree, first: Part, second: Part) -> float:
    """MuJoCo's own margins, and what the loose joints between them can close."""
    both = first.play.items() | second.play.items()
    play = sum(metres for joint, metres in both if (joint in first.play) != (joint in second.play))
    return play + sum(tree.model.geom_margin[part.geoms].max() for part in (first, second))


def _hulls(parts: list[Part]) -> Hulls:
    shapes, balls = list[Array](), []
    for hull in (hull for part in parts for hull in part.hulls):
        low, high = hull.min(axis=0), hull.max(axis=0)
        shapes += [np.where(BOX > 0, high, low), hull]
        balls.append([*(low + high) / 2, np.linalg.norm(hull - (low + high) / 2, axis=1).max()])
    return Hulls(np.vstack(shapes), np.cumsum([0, *map(len, shapes)]), np.array(balls))


def _routes(joints: Joints, ends: np.ndarray, parts: list[Part]) -> Routes:
    shape = len(ends), len(joints.parents)
    routes = Routes(ends, np.full(shape, FIXED), np.zeros(shape), np.zeros(shape))
    for route, (own, other) in enumerate(ends.tolist()):
        down, up = joints.carrying(own)[::-1], joints.carrying(other)
        way = [one for one in up if one not in down] + [one for one in down if one not in up]
        points = np.vstack([hull for part in parts if part.carrier == own for hull in part.hulls])
        routes.joints[route, : len(way)] = way
        routes.signs[route, : len(way)] = [-1 if one in up else 1 for one in way]
        routes.levers[route, : len(way)] = joints.orbit(way[::-1], points)[2][way]
    return routes


def _exposed(tree: Tree, parts: list[Part]) -> Iterator[tuple[int, int]]:
    """The pairs that could touch, with one that moves first. Neighbours are left out, and so is
    what the model excludes."""
    model, parents = tree.model, tree.joints.parents
    listed = set(zip(model.pair_geom1.tolist(), model.pair_geom2.tolist(), strict=True))
    excluded = {divmod(signature, 1 << 16) for signature in model.exclude_signature.tolist()}

    def may_collide(one: int, other: int) -> bool:
        kinds, likes = model.geom_contype[[one, other]], model.geom_conaffinity[[other, one]]
        return (kinds & likes).any() and tuple(
            sorted(model.geom_bodyid[[one, other]])
        ) not in excluded

    moving = [number for number, part in enumerate(parts) if part.carrier != FIXED]
    fixed = [number for number, part in enumerate(parts) if part.carrier == FIXED]
    for pair in [
        *combinations(moving[::-1], 2),
        *((one, other) for one in moving for other in fixed),
    ]:
        first, second = (parts[number] for number in pair)
        geoms = [(one, other) for one in first.geoms for other in second.geoms]
        if first.carrier == second.carrier:
            continue
        neighbours = second.is_own and parents[first.carrier] == second.carrier
        asked = any(both in listed or both[::-1] in listed for both in geoms)
        if asked or (not neighbours and any(may_collide(*both) for both in geoms)):
            yield pair
