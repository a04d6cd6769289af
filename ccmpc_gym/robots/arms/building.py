"""From a model's joints and shapes to an `Arm`."""

import math

import numpy as np
from numpy.typing import ArrayLike

from ccmpc_gym import checks
from ccmpc_gym.checks import Array
from ccmpc_gym.fixed import fix
from ccmpc_gym.robots.arms.arm import Arm
from ccmpc_gym.robots.arms.chain import Chain
from ccmpc_gym.robots.arms.joints import FIXED
from ccmpc_gym.robots.arms.pairing import pair_up
from ccmpc_gym.robots.arms.parts import Part, parts_of
from ccmpc_gym.robots.arms.shapes import Solid
from ccmpc_gym.robots.arms.tree import Tree
from ccmpc_gym.robots.bodies.cover import cover
from ccmpc_gym.robots.bodies.sweep import MAX_SPHERES

_TOLERANCE = 0.03  # of the arm's reach
_CLEARANCE = 1 / 6  # of the tolerance, from itself and from its scene
_FURNITURE = 1 / 3  # of its reach; a fixed part of the robot that is longer gets no spheres


def build(
    tree: Tree,
    own_speeds: dict[str, float],
    dt: float,
    max_speed: ArrayLike | None,
    tolerance: float | None = None,
    max_input_rate: ArrayLike | None = None,
) -> Arm:
    dt, names = checks.number("dt", dt, 1e-4, 100), tuple(tree.names[one] for one in tree.named)
    parts, speeds = parts_of(tree), _speeds(names, own_speeds, max_speed)
    reach = _reach(tree, parts)
    tolerance = checks.number(
        "tolerance", _TOLERANCE * reach if tolerance is None else tolerance, 1e-6
    )
    within, with_scene, resting = pair_up(tree, parts, _CLEARANCE * tolerance, reach)
    body = Chain(tree.joints, *_covered(parts, tolerance, reach), within, with_scene)
    robot = Arm(
        np.eye(len(names)), dt * np.eye(len(names)), range(len(names)), (-speeds, speeds),
        state_bounds=tuple(tree.limits), dt=dt, max_input_rate=max_input_rate, body=body,
    )  # fmt: skip
    links, scene = (tuple(one.name for one in parts if one.is_own == own) for own in (True, False))
    fix(
        robot,
        joints=names,
        links=links,
        fixed_shapes=scene,
        reach=reach,
        tolerance=tolerance,
        _parts=parts,
        _resting=resting,
    )
    return robot


def _speeds(names: tuple[str, ...], own: dict[str, float], given: ArrayLike | None) -> Array:
    speeds = np.array([own.get(name, math.inf) for name in names])
    if given is not None:
        return np.minimum(speeds, checks.spread("max_speed", given, speeds.shape, 1e-9))
    if lacking := [name for name in names if name not in own]:
        raise ValueError(f"the model has no top speed for {', '.join(lacking)}; give max_speed")
    return speeds


def _reach(tree: Tree, parts: list[Part]) -> float:
    """The longest way from the first joint, through the others, to a point of the arm."""
    joints, longest = tree.joints, 0.0
    for part in (part for part in parts if part.carrier != FIXED):
        points, way = np.vstack(part.hulls), joints.carrying(part.carrier)
        anchors = joints.anchors[[joint for joint in way if not joints.slides[joint]] or way[:1]]
        to_tip = np.linalg.norm(points - anchors[0], axis=1).max()
        longest = max(longest, to_tip + np.linalg.norm(np.diff(anchors, axis=0), axis=1).sum())
    return float(longest)


def _covered(parts: list[Part], tolerance: float, reach: float) -> tuple[np.ndarray, Array, Array]:
    """The spheres' joints, centres and radii."""
    spheres: list[tuple[int, Array, float]] = []
    for part in parts:
        is_small = np.ptp(np.vstack(part.hulls), axis=0).max() < _FURNITURE * reach
        if part.carrier == FIXED and not (part.is_own and is_small):
            continue
        if not (found := cover(Solid(part.hulls), tolerance, MAX_SPHERES - len(spheres))):
            raise ValueError(
                f"this arm needs more than {MAX_SPHERES:,} spheres to stick out by no more than "
                f"{tolerance:.3g} m; give a larger tolerance"
            )
        centres, radii = found[0], found[1] + sum(part.play.values())
        spheres += [(part.carrier, *sphere) for sphere in zip(centres, radii, strict=True)]
    carriers, places, sizes = map(np.array, zip(*spheres, strict=True))
    return carriers, places, sizes
