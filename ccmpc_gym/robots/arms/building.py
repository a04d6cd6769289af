"""Builds an `Arm` from a model's joints and shapes."""

import math

import numpy as np
from numpy.typing import ArrayLike

from ccmpc_gym import checks
from ccmpc_gym.checks import Array, Integers
from ccmpc_gym.fixed import fix
from ccmpc_gym.robots.arms.chain import Chain
from ccmpc_gym.robots.arms.hulls import Solid
from ccmpc_gym.robots.arms.joints import FIXED, Joints
from ccmpc_gym.robots.arms.pairing import pair_up
from ccmpc_gym.robots.arms.parts import Part, parts_of
from ccmpc_gym.robots.arms.robot import Arm
from ccmpc_gym.robots.arms.tree import Tree
from ccmpc_gym.robots.bodies.cover import cover
from ccmpc_gym.robots.bodies.sweep import MAX_SPHERES

_DEFAULT_TOLERANCE = 0.03  # of the arm's reach
_CLEARANCE = 1 / 6  # of the tolerance; the arm keeps so far from itself and from its scene
_FURNITURE_SIZE = 1 / 3  # of the reach; a fixed part of the robot that is longer gets no spheres


def build(
    tree: Tree,
    model_speeds: dict[str, float],
    dt: float,
    max_speed: ArrayLike | None,
    tolerance: float | None = None,
    max_input_rate: ArrayLike | None = None,
) -> Arm:
    """Return the arm with these joints, covered in spheres and with its pairs of shapes chosen.

    Args:
        tree: the model, and which of its joints are driven.
        model_speeds: the top speed of each joint that has one in the model, by name.
        dt: as for `arm`.
        max_speed: as for `arm`.
        tolerance: as for `arm`.
        max_input_rate: as for `arm`.
    """
    dt = checks.number("dt", dt, 1e-4, 100)
    names = tuple(tree.names[joint] for joint in tree.state_joints)
    parts = parts_of(tree)
    speeds = _top_speeds(names, model_speeds, max_speed)
    reach = _reach(tree.joints, parts)
    if tolerance is None:
        tolerance = _DEFAULT_TOLERANCE * reach
    tolerance = checks.number("tolerance", tolerance, 1e-6)

    pairing = pair_up(tree, parts, _CLEARANCE * tolerance, reach)
    carriers, centres, radii = _cover_parts(parts, tolerance, reach)
    body = Chain(tree.joints, carriers, centres, radii, pairing.within, pairing.with_scene)
    low, high = tree.limits
    robot = Arm(
        A=np.eye(len(names)),
        B=dt * np.eye(len(names)),
        position_indices=range(len(names)),
        input_bounds=(-speeds, speeds),
        state_bounds=(low, high),
        dt=dt,
        max_input_rate=max_input_rate,
        body=body,
    )
    fix(
        robot,
        joints=names,
        links=tuple(part.name for part in parts if part.is_own),
        fixed_shapes=tuple(part.name for part in parts if not part.is_own),
        reach=reach,
        tolerance=tolerance,
        _parts=parts,
        _resting=pairing.resting,
    )
    return robot


def _top_speeds(
    names: tuple[str, ...], model_speeds: dict[str, float], max_speed: ArrayLike | None
) -> Array:
    speeds = np.array([model_speeds.get(name, math.inf) for name in names])
    if max_speed is not None:
        return np.minimum(speeds, checks.broadcast("max_speed", max_speed, speeds.shape, 1e-9))
    if lacking := [name for name in names if name not in model_speeds]:
        raise ValueError(f"the model has no top speed for {', '.join(lacking)}; give max_speed")
    return speeds


def _reach(joints: Joints, parts: list[Part]) -> float:
    """Return the longest way from the first hinge, through the others, to a point of the arm."""
    longest = 0.0
    for part in parts:
        if part.carrier == FIXED:
            continue
        hinges = [joint for joint in joints.path_to_base(part.carrier) if not joints.slides[joint]]
        anchors = joints.anchors[hinges or [part.carrier]]  # the one nearest the part comes first
        to_tip = np.linalg.norm(np.vstack(part.hulls) - anchors[0], axis=1).max()
        along_links = np.linalg.norm(np.diff(anchors, axis=0), axis=1).sum()
        longest = max(longest, to_tip + along_links)
    return float(longest)


def _cover_parts(
    parts: list[Part], tolerance: float, reach: float
) -> tuple[Integers, Array, Array]:
    """Return the carriers (S,), centres (S, 3) and radii (S,) of spheres that hold the robot."""
    carriers: list[int] = []
    centres = []
    radii = []
    for part in parts:
        is_small = np.ptp(np.vstack(part.hulls), axis=0).max() < _FURNITURE_SIZE * reach
        if part.carrier == FIXED and not (part.is_own and is_small):
            continue
        spheres = cover(Solid(part.hulls), tolerance, MAX_SPHERES - len(carriers))
        if spheres is None:
            raise ValueError(
                f"this arm needs more than {MAX_SPHERES:,} spheres to stick out by no more than "
                f"{tolerance:.3g} m; give a larger tolerance"
            )
        carriers += [part.carrier] * len(spheres.radii)
        centres.append(spheres.centres)
        radii.append(spheres.radii + sum(part.play.values()))
    return np.array(carriers), np.vstack(centres), np.concatenate(radii)
