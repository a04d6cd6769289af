"""Copies a user's arm into a new MuJoCo model, to which the simulation adds servos and balls.

The copy has the model's masses, collision shapes and exclusions. It leaves out the model's own
actuators, springs and friction, and the joints that are not driven. Gravity is compensated.

Joints, bodies and meshes are named by their index: a joint's in `Tree.joints`, and a body's or a
geom's in the user's model.
"""

from typing import Any

import mujoco
from scipy.spatial.transform import Rotation

from ccmpc_gym.checks import Array
from ccmpc_gym.robots.arms.joints import FIXED
from ccmpc_gym.robots.arms.parts import Part
from ccmpc_gym.robots.arms.robot import Arm
from ccmpc_gym.robots.arms.shapes import geom_hull
from ccmpc_gym.robots.arms.tree import Tree

BALL_CONTACT_BIT = 1 << 30  # in MuJoCo's contact masks; it lets a ball touch the arm alone
_COPIED_AS_HULLS = (
    mujoco.mjtGeom.mjGEOM_MESH,
    mujoco.mjtGeom.mjGEOM_SDF,
    mujoco.mjtGeom.mjGEOM_HFIELD,
)


def copy_model(tree: Tree, robot: Arm) -> Any:
    """Return the copy as a `mujoco.MjSpec`.

    Args:
        tree: the user's model, and which of its joints are driven.
        robot: the filter's model of that arm, which lists the shapes that can collide.
    """
    spec = mujoco.MjSpec()
    spec.compiler.degree = False
    # MuJoCo refuses a moving body that has no mass, such as a joint's carrier.
    spec.compiler.boundmass = 1e-3
    spec.compiler.boundinertia = 1e-6
    carriers = _add_joints(spec, tree)
    bodies = _add_bodies(carriers, tree)
    for part in robot.parts:
        for geom in part.geoms:
            _add_geom(spec, bodies[tree.model.geom_bodyid[geom]], tree, part, geom)
    for first, second in _excluded_pairs(tree, robot):
        if first in bodies and second in bodies:
            spec.add_exclude(bodyname1=str(first), bodyname2=str(second))
    return spec


def _add_joints(spec: Any, tree: Tree) -> dict[int, Any]:
    """Give each driven joint a body at the origin, its carrier, and return those by joint."""
    joints = tree.joints
    ranges = joints.travels(*tree.limits)
    carriers = {FIXED: spec.worldbody}
    for joint, parent in enumerate(joints.parents.tolist()):
        carriers[joint] = carriers[parent].add_body(gravcomp=1)
        kind = mujoco.mjtJoint.mjJNT_SLIDE if joints.slides[joint] else mujoco.mjtJoint.mjJNT_HINGE
        carriers[joint].add_joint(
            name=str(joint),
            type=kind,
            pos=joints.anchors[joint],
            axis=joints.axes[joint],
            range=ranges[:, joint],
        )
    return carriers


def _add_bodies(carriers: dict[int, Any], tree: Tree) -> dict[int, Any]:
    """Fix each body to the carrier of the last joint that drives it, and return those by body."""
    model = tree.model
    bodies = {}
    for body in filter(tree.is_known, range(model.nbody)):
        bodies[body] = carriers[tree.last_driven(body)].add_body(
            name=str(body),
            gravcomp=1,
            explicitinertial=True,
            mass=model.body_mass[body],
            inertia=model.body_inertia[body],
            ipos=tree.data.xipos[body],
            iquat=_quaternion(tree.data.ximat[body]),
        )
    return bodies


def _add_geom(spec: Any, body: Any, tree: Tree, part: Part, geom: int) -> None:
    """Copy one `geom` of a `part` onto the copy of its `body`."""
    model = tree.model
    contact_type = model.geom_contype[geom]
    if part.is_own:
        contact_type |= BALL_CONTACT_BIT
    copy = body.add_geom(
        type=mujoco.mjtGeom(model.geom_type[geom]),
        size=model.geom_size[geom],
        pos=tree.data.geom_xpos[geom],
        quat=_quaternion(tree.data.geom_xmat[geom]),
        contype=contact_type,
        conaffinity=model.geom_conaffinity[geom] & ~BALL_CONTACT_BIT,
    )
    if copy.type in _COPIED_AS_HULLS:
        copy.type = mujoco.mjtGeom.mjGEOM_MESH
        copy.meshname = str(geom)
        spec.add_mesh(name=str(geom), uservert=geom_hull(model, geom).ravel())


def _excluded_pairs(tree: Tree, robot: Arm) -> set[tuple[int, ...]]:
    """Return the pairs of bodies whose contacts do not count, each with the lower index first."""
    model = tree.model
    # MuJoCo packs each of the model's own exclusions into one number, with 16 bits for a body.
    pairs = [divmod(signature, 1 << 16) for signature in model.exclude_signature.tolist()]
    for first, second in robot.resting:
        pairs.append((model.geom_bodyid[first.geoms[0]], model.geom_bodyid[second.geoms[0]]))
    return {tuple(sorted(pair)) for pair in pairs}


def _quaternion(matrix: Array) -> Array:
    """Return MuJoCo's quaternion (w, x, y, z) of a flat rotation `matrix` (9,)."""
    return Rotation.from_matrix(matrix.reshape(3, 3)).as_quat()[[3, 0, 1, 2]]
