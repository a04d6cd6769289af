"""A model's collision shapes, gathered into rigid parts."""

import math
from collections import defaultdict
from typing import NamedTuple

import mujoco
import numpy as np

from ccmpc_gym.checks import Array
from ccmpc_gym.robots.arms.joints import FIXED
from ccmpc_gym.robots.arms.shapes import geom_hull, hull_of, swung
from ccmpc_gym.robots.arms.tree import Tree

MAX_SHAPES = 5000


class Part(NamedTuple):
    """All shapes of a body that the arm moves, or one shape that it does not."""

    name: str
    carrier: int  # the last driven joint that moves it, as a row of `Tree.joints`
    hulls: list[Array]  # in the reference pose
    play: dict[int, float]  # the metres by which each loose joint before that one may move it
    geoms: list[int]
    is_own: bool  # or else it is of the scene


def parts_of(tree: Tree) -> list[Part]:
    """The robot's own come first."""
    model, groups = tree.model, defaultdict[tuple[int, int], list[int]](list)
    listed = {*model.pair_geom1.tolist(), *model.pair_geom2.tolist()}
    for geom, body in enumerate(model.geom_bodyid.tolist()):
        collides = model.geom_contype[geom] or model.geom_conaffinity[geom] or geom in listed
        if collides and tree.is_known(body):
            groups[body, geom if tree.last_driven(body) == FIXED else -1].append(geom)
    if sum(map(len, groups.values())) > MAX_SHAPES:
        raise ValueError(f"the model has more than {MAX_SHAPES:,} collision shapes")
    parts = [_part(tree, body, geoms) for (body, _), geoms in groups.items()]
    parts.sort(key=lambda part: not part.is_own)
    if all(part.carrier == FIXED for part in parts):
        raise ValueError(
            "the arm's links have no collision shapes. A URDF needs <collision> elements, and an "
            "MJCF geoms whose contype or conaffinity is not 0"
        )
    return parts


def _part(tree: Tree, body: int, geoms: list[int]) -> Part:
    model, data, carrier = tree.model, tree.data, tree.last_driven(body)
    hulls = [
        data.geom_xpos[geom] + geom_hull(model, geom) @ data.geom_xmat[geom].reshape(3, 3).T
        for geom in geoms
    ]
    play = dict[int, float]()
    for joint in (one for one in reversed(tree.above(body)) if one in tree.loose):
        axis, anchor, points = data.xaxis[joint], data.xanchor[joint], np.vstack(hulls)
        slides = model.jnt_type[joint] == mujoco.mjtJoint.mjJNT_SLIDE
        half = min(np.ptp(tree.range_of(joint)) / 2, math.inf if slides else math.pi)
        is_beyond = carrier == FIXED or joint > tree.driven[carrier]
        if is_beyond and slides:
            hulls = [hull_of(np.vstack([points - half * axis, points + half * axis]))]
        elif is_beyond:
            hulls = [swung(hull_of(points), anchor, axis, half)]
        elif slides:
            play[joint] = half
        else:
            lever = _farthest(tree, carrier, points, anchor) + sum(play.values())
            play[joint] = 2 * lever * math.sin(half / 2)
    name = model.geom(geoms[0]).name * (carrier == FIXED) or model.body(body).name or f"body {body}"
    return Part(name, carrier, hulls, play, geoms, tree.is_own(body))


def _farthest(tree: Tree, carrier: int, points: Array, anchor: Array) -> float:
    """That any of the points can get from `anchor`."""
    joints = tree.joints
    centres, radii, _ = joints.orbit(joints.carrying(carrier), points, joints.travels(*tree.limits))
    return float((np.linalg.norm(centres - anchor, axis=1) + radii).max())
