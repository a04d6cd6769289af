"""Which of an arm's parts must be kept apart, and by how much."""

import math
from collections.abc import Iterator
from itertools import combinations, product
from typing import Any, NamedTuple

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
_SELDOM = 0.05  # of the poses


class Pairing(NamedTuple):
    within: Contacts
    with_scene: Contacts
    resting: list[tuple[int, int]]  # parts that are left out since they lie against each other


def pair_up(tree: Tree, parts: list[Part], clearance: float, reach: float) -> Pairing:
    """Each pair keeps `clearance`, or less if it often has less."""
    every, owners = _every_pair(tree, parts)
    low, high = np.where(np.isfinite(tree.limits), tree.limits, [[-math.pi], [math.pi]])
    poses = np.random.default_rng(0).uniform(low, high, (_POSES, len(low)))
    rooms = every.gaps(poses, reach) - every.pairs.least
    is_own = np.array([parts[other].is_own for _, other in owners], bool)
    spare, resting = np.zeros(len(owners)), np.zeros(len(owners), bool)
    warned: set[tuple[str, str]] = set()
    for pair, (one, other) in enumerate(owners.tolist()):
        first, second, clear = parts[one], parts[other], rooms[rooms[:, pair] > 0, pair]
        is_mount = second.is_own and second.carrier == FIXED == tree.joints.parents[first.carrier]
        if is_mount and (len(clear) < _POSES / 2 or clear.max() < clearance):
            resting[pair] = True
        elif len(clear) < _SELDOM * _POSES:
            resting[pair] = True
            warned.add((first.name, second.name))
        else:
            spare[pair] = np.quantile(clear, _SELDOM if second.is_own else 0.5) / 2
    for one, other in sorted(warned):
        checks.warn(f"{one!r} and {other!r} touch in nearly every pose, so they are not kept apart")
    kept = np.minimum(clearance, spare)
    table = every.pairs._replace(least=every.pairs.least + kept, spare=spare - kept)
    within, with_scene = (
        every._replace(pairs=Pairs(*(column[~resting & chosen] for column in table)))
        for chosen in (is_own, ~is_own)
    )
    return Pairing(
        within, with_scene, sorted({(one, other) for one, other in owners[resting].tolist()})
    )


def _every_pair(tree: Tree, parts: list[Part]) -> tuple[Contacts, np.ndarray]:
    """With no clearance; and each pair's two parts (P, 2)."""
    part_of = np.repeat(range(len(parts)), [len(part.hulls) for part in parts])
    hulls_of = [np.flatnonzero(part_of == number) for number in range(len(parts))]
    by_route = sorted(_exposed(tree, parts), key=lambda pair: [parts[one].carrier for one in pair])
    listed = [both for one, other in by_route for both in product(hulls_of[one], hulls_of[other])]
    checks.integer("the number of pairs of shapes that may collide", len(listed), 0, MAX_PAIRS)
    hulls = np.array(listed, int).reshape(-1, 2)
    owners, carriers = part_of[hulls], np.array([part.carrier for part in parts])
    ends, routes = np.unique(carriers[owners], axis=0, return_inverse=True)
    least = np.array([_least(tree, parts[one], parts[other]) for one, other in owners])
    in_scene = owners[:, 1] - sum(part.is_own for part in parts)
    pairs = Pairs(hulls, routes, least, 0 * least, np.where(in_scene < 0, owners[:, 0], in_scene))
    return Contacts(tree.joints, _hulls(parts), _routes(tree.joints, ends, parts), pairs), owners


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
    """The pairs that the arm moves against each other and that MuJoCo would test, with one that
    moves first."""
    moving = [number for number, part in enumerate(parts) if part.carrier != FIXED]
    fixed = [number for number, part in enumerate(parts) if part.carrier == FIXED]
    for one, other in [*combinations(moving[::-1], 2), *product(moving, fixed)]:
        geoms = product(parts[one].geoms, parts[other].geoms)
        if parts[one].carrier != parts[other].carrier and any(
            _is_tested(tree.model, *both) for both in geoms
        ):
            yield one, other


def _is_tested(model: Any, one: int, other: int) -> bool:
    """Not if those geoms are neighbours or excluded, unless the model lists them as a pair."""
    if (np.isin(model.pair_geom1, (one, other)) & np.isin(model.pair_geom2, (one, other))).any():
        return True
    first, second = bodies = np.sort(model.geom_bodyid[[one, other]])
    parent, child = np.sort(model.body_weldid[bodies])
    neighbours = parent > 0 and model.body_weldid[model.body_parentid[child]] == parent
    matching = (model.geom_contype[[one, other]] & model.geom_conaffinity[[other, one]]).any()
    return matching and not neighbours and (first << 16) + second not in model.exclude_signature
