"""Gathers a model's collision shapes, which MuJoCo calls geoms, into rigid parts."""

import math
from collections import defaultdict
from typing import NamedTuple

import numpy as np

from ccmpc_gym.checks import Array
from ccmpc_gym.robots.arms.hulls import hull_of, hull_of_swing
from ccmpc_gym.robots.arms.joints import FIXED
from ccmpc_gym.robots.arms.shapes import geom_hull
from ccmpc_gym.robots.arms.tree import Tree

MAX_SHAPES = 5000


class Part(NamedTuple):
    """Holds all shapes of a body that the arm moves, or one shape that it does not move."""

    name: str
    carrier: int  # the last driven joint that moves it, as an index into `Tree.joints`; or FIXED
    hulls: list[Array]  # the vertices (K, 3) of each convex hull, in the reference pose
    play: dict[int, float]  # the metres by which each loose joint before the carrier may move it
    geoms: list[int]  # MuJoCo's ids
    is_own: bool  # whether it belongs to the robot, and not to the scene


def parts_of(tree: Tree) -> list[Part]:
    """Return the parts whose place the arm's state tells. The robot's own come first."""
    model = tree.model
    in_listed_pairs = {*model.pair_geom1.tolist(), *model.pair_geom2.tolist()}
    groups = defaultdict[tuple[str, int], list[int]](list)
    for geom, body in enumerate(model.geom_bodyid.tolist()):
        has_mask = model.geom_contype[geom] or model.geom_conaffinity[geom]
        if (has_mask or geom in in_listed_pairs) and tree.is_known(body):
            key = ("geom", geom) if tree.last_driven(body) == FIXED else ("body", body)
            groups[key].append(geom)
    if sum(map(len, groups.values())) > MAX_SHAPES:
        raise ValueError(f"the model has more than {MAX_SHAPES:,} collision shapes")

    parts = [_part(tree, geoms) for geoms in groups.values()]
    parts.sort(key=lambda part: not part.is_own)
    if all(part.carrier == FIXED for part in parts):
        raise ValueError(
            "the arm's links have no collision shapes. A URDF needs <collision> elements, and an "
            "MJCF geoms whose contype or conaffinity is not 0"
        )
    return parts


def _part(tree: Tree, geoms: list[int]) -> Part:
    """Return the part with these geoms of one body, wherever the loose joints may put it."""
    model = tree.model
    data = tree.data
    body = model.geom_bodyid.item(geoms[0])
    carrier = tree.last_driven(body)
    hulls = [
        data.geom_xpos[geom] + geom_hull(model, geom) @ data.geom_xmat[geom].reshape(3, 3).T
        for geom in geoms
    ]
    play = dict[int, float]()
    for joint in reversed(tree.joints_above(body)):
        if joint not in tree.loose:
            continue
        points = np.vstack(hulls)
        if carrier == FIXED or joint > tree.driven[carrier]:
            # No driven joint lies between it and the part, so its whole sweep is one rigid shape.
            hulls = [_hull_of_sweep(tree, joint, points)]
        elif tree.is_slide(joint):
            play[joint] = _half_range(tree, joint)
        else:
            lever = _farthest(tree, carrier, points, data.xanchor[joint]) + sum(play.values())
            play[joint] = 2 * lever * math.sin(_half_range(tree, joint) / 2)

    name = model.body(body).name or f"body {body}"
    if carrier == FIXED:
        name = model.geom(geoms[0]).name or name
    return Part(name, carrier, hulls, play, geoms, tree.is_own(body))


def _half_range(tree: Tree, joint: int) -> float:
    """Return the metres or radians that a loose joint may be from the middle of its range."""
    half = np.ptp(tree.range_of(joint)) / 2
    return half if tree.is_slide(joint) else min(half, math.pi)


def _hull_of_sweep(tree: Tree, joint: int, points: Array) -> Array:
    """Return a hull that holds the `points` (K, 3) over the whole range of a loose joint."""
    axis = tree.data.xaxis[joint]
    half = _half_range(tree, joint)
    if tree.is_slide(joint):
        return hull_of(np.vstack([points - half * axis, points + half * axis]))
    return hull_of_swing(hull_of(points), tree.data.xanchor[joint], axis, half)


def _farthest(tree: Tree, carrier: int, points: Array, anchor: Array) -> float:
    """Return a bound on how far from `anchor` the driven joints can take any of the `points`."""
    joints = tree.joints
    low, high = tree.limits
    envelope = joints.envelope(joints.path_to_base(carrier), points, joints.travels(low, high))
    return float((np.linalg.norm(envelope.centres - anchor, axis=1) + envelope.radii).max())
