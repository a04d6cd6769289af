"""Decides which of an arm's parts must be kept apart, and by how much."""

import math
from collections.abc import Iterator
from itertools import combinations, product
from typing import Any, NamedTuple

import numpy as np

from ccmpc_gym import checks
from ccmpc_gym.checks import Array, Integers, Mask
from ccmpc_gym.robots.arms.hulls import UNIT_BOX
from ccmpc_gym.robots.arms.joints import FIXED, Joints
from ccmpc_gym.robots.arms.pairs import Contacts, Hulls, Pairs, Routes
from ccmpc_gym.robots.arms.parts import Part
from ccmpc_gym.robots.arms.tree import Tree

MAX_PAIRS = 50_000
_POSES = 200  # random ones, in which each pair's room is measured
_SELDOM = 0.05  # of the poses


class Pairing(NamedTuple):
    """Holds what becomes of all pairs of an arm's parts that could collide."""

    within: Contacts  # of the arm with itself
    with_scene: Contacts
    resting: list[tuple[int, int]]  # parts that are left out, since they lie against each other


def pair_up(tree: Tree, parts: list[Part], clearance: float, reach: float) -> Pairing:
    """Choose the pairs of hulls to keep apart, from the room that they have in random poses.

    Args:
        tree: the arm's model.
        parts: those of `parts_of(tree)`.
        clearance: the metres that each pair keeps. One that often has less room keeps less.
        reach: the arm's, in metres. No more room than that is measured.
    """
    contacts, part_pairs = _all_contacts(tree, parts)
    rooms = contacts.gaps(_random_poses(tree), reach) - contacts.pairs.least
    affordable = np.zeros(len(part_pairs))  # the most metres that each pair may be asked to keep
    is_resting = np.zeros(len(part_pairs), bool)
    always_touching: set[tuple[str, str]] = set()
    for pair, indices in enumerate(part_pairs.tolist()):
        first, second = (parts[index] for index in indices)
        clear_rooms = rooms[rooms[:, pair] > 0, pair]
        if _rests_on_base(tree.joints, first, second, clear_rooms, clearance):
            is_resting[pair] = True
        elif len(clear_rooms) < _SELDOM * _POSES:
            is_resting[pair] = True
            always_touching.add((first.name, second.name))
        else:
            affordable[pair] = np.quantile(clear_rooms, _SELDOM if second.is_own else 0.5) / 2
    for name, other_name in sorted(always_touching):
        checks.warn(
            f"{name!r} and {other_name!r} touch in nearly every pose, so they are not kept apart"
        )

    kept = np.minimum(clearance, affordable)
    pairs = contacts.pairs._replace(least=contacts.pairs.least + kept, spare=affordable - kept)
    is_within = np.array([parts[second].is_own for _, second in part_pairs], bool)
    return Pairing(
        within=contacts._replace(pairs=_select(pairs, ~is_resting & is_within)),
        with_scene=contacts._replace(pairs=_select(pairs, ~is_resting & ~is_within)),
        resting=sorted({(first, second) for first, second in part_pairs[is_resting].tolist()}),
    )


def _random_poses(tree: Tree) -> Array:
    low, high = np.where(np.isfinite(tree.limits), tree.limits, [[-math.pi], [math.pi]])
    return np.random.default_rng(0).uniform(low, high, (_POSES, len(low)))


def _rests_on_base(
    joints: Joints, link: Part, other: Part, clear_rooms: Array, clearance: float
) -> bool:
    """Return whether a first `link` sits on the `other` part, by its rooms in the clear poses."""
    is_base = other.is_own and other.carrier == FIXED
    is_first_link = joints.parents[link.carrier] == FIXED
    if not (is_base and is_first_link):
        return False
    return len(clear_rooms) < _POSES / 2 or clear_rooms.max() < clearance


def _select(pairs: Pairs, chosen: Mask) -> Pairs:
    return Pairs._make(field[chosen] for field in pairs)


def _all_contacts(tree: Tree, parts: list[Part]) -> tuple[Contacts, Integers]:
    """Return all P pairs of hulls that could collide, with no clearance, and their parts (P, 2)."""
    part_of_hull = np.repeat(range(len(parts)), [len(part.hulls) for part in parts])
    hulls_of_part = [np.flatnonzero(part_of_hull == index) for index in range(len(parts))]
    by_route = sorted(
        _parts_that_could_collide(tree, parts),
        key=lambda pair: [parts[index].carrier for index in pair],
    )
    listed = [
        hull_pair
        for first, second in by_route
        for hull_pair in product(hulls_of_part[first], hulls_of_part[second])
    ]
    checks.integer("the number of pairs of shapes that may collide", len(listed), 0, MAX_PAIRS)
    hull_pairs = np.array(listed, int).reshape(-1, 2)
    part_pairs = part_of_hull[hull_pairs]

    carriers = np.array([part.carrier for part in parts])
    ends, route_of_pair = np.unique(carriers[part_pairs], axis=0, return_inverse=True)
    least = np.array(
        [_least_gap(tree, parts[first], parts[second]) for first, second in part_pairs]
    )
    link_count = sum(part.is_own for part in parts)  # the scene's parts come after those
    firsts, seconds = part_pairs.T
    pairs = Pairs(
        hulls=hull_pairs,
        routes=route_of_pair,
        least=least,
        spare=np.zeros(len(least)),
        parts=np.where(seconds < link_count, firsts, seconds - link_count),
    )
    routes = _routes(tree.joints, ends, parts)
    return Contacts(tree.joints, _packed_hulls(parts), routes, pairs), part_pairs


def _least_gap(tree: Tree, first: Part, second: Part) -> float:
    """Return the metres that the loose joints between two parts can close, plus their margins."""
    play = sum(
        metres
        for joint, metres in first.play.items() | second.play.items()
        if (joint in first.play) != (joint in second.play)  # one that moves both closes nothing
    )
    return play + sum(tree.model.geom_margin[part.geoms].max() for part in (first, second))


def _packed_hulls(parts: list[Part]) -> Hulls:
    point_sets = list[Array]()
    balls = []
    for part in parts:
        for hull in part.hulls:
            low, high = hull.min(axis=0), hull.max(axis=0)
            box = np.where(UNIT_BOX > 0, high, low)
            point_sets += [box, hull]
            centre = (low + high) / 2
            balls.append([*centre, np.linalg.norm(hull - centre, axis=1).max()])
    starts = np.cumsum([0, *map(len, point_sets)])
    return Hulls(points=np.vstack(point_sets), starts=starts, balls=np.array(balls))


def _routes(joints: Joints, ends: Integers, parts: list[Part]) -> Routes:
    shape = len(ends), len(joints.parents)
    routes = Routes(ends, np.full(shape, FIXED), signs=np.zeros(shape), levers=np.zeros(shape))
    for route, (first, second) in enumerate(ends.tolist()):
        # The path goes up from the second link to where the two branch, and down to the first.
        above_first = joints.path_to_base(first)
        above_second = joints.path_to_base(second)
        up = [joint for joint in above_second if joint not in above_first]
        down = [joint for joint in reversed(above_first) if joint not in above_second]
        path = up + down
        points = np.vstack([hull for part in parts if part.carrier == first for hull in part.hulls])
        routes.joints[route, : len(path)] = path
        routes.signs[route, : len(path)] = [-1] * len(up) + [1] * len(down)
        routes.levers[route, : len(path)] = joints.envelope(path[::-1], points).levers[path]
    return routes


def _parts_that_could_collide(tree: Tree, parts: list[Part]) -> Iterator[tuple[int, int]]:
    """Yield the pairs of parts that the arm moves against each other, and that MuJoCo would test.

    The first of each pair is one that moves.
    """
    moving = [index for index, part in enumerate(parts) if part.carrier != FIXED]
    fixed = [index for index, part in enumerate(parts) if part.carrier == FIXED]
    for first, second in [*combinations(moving[::-1], 2), *product(moving, fixed)]:
        if parts[first].carrier == parts[second].carrier:
            continue
        geom_pairs = product(parts[first].geoms, parts[second].geoms)
        if any(_mujoco_tests(tree.model, geom, other) for geom, other in geom_pairs):
            yield first, second


def _mujoco_tests(model: Any, geom: int, other: int) -> bool:
    """Return whether MuJoCo would test two geoms for contact."""
    both = geom, other
    is_listed = (np.isin(model.pair_geom1, both) & np.isin(model.pair_geom2, both)).any()
    if is_listed:
        return True
    masks_match = (model.geom_contype[[geom, other]] & model.geom_conaffinity[[other, geom]]).any()
    first_body, second_body = np.sort(model.geom_bodyid[[geom, other]])
    is_excluded = (first_body << 16) + second_body in model.exclude_signature
    # Bodies that are welded together count as one, and the world (0) is nobody's neighbour.
    parent, child = np.sort(model.body_weldid[[first_body, second_body]])
    are_neighbours = parent > 0 and model.body_weldid[model.body_parentid[child]] == parent
    return masks_match and not are_neighbours and not is_excluded
