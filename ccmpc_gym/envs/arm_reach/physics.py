"""An arm in MuJoCo, with a velocity servo at each joint, among balls that are moved from outside.

It is a copy of the model's masses, collision shapes and exclusions. The servos take the place of
the model's own actuators, springs and friction, and joints that are not driven stay still.
"""

from typing import Any

import mujoco
import numpy as np
from scipy.spatial.transform import Rotation

from ccmpc_gym.checks import Array
from ccmpc_gym.robots.arms.arm import Arm
from ccmpc_gym.robots.arms.joints import FIXED
from ccmpc_gym.robots.arms.parts import Part
from ccmpc_gym.robots.arms.shapes import geom_hull
from ccmpc_gym.robots.arms.tree import Tree

SUBSTEPS = 10
_LAG = 0.005  # seconds, of a servo whose joint moves alone
_BALLS = 1 << 30  # their bit in the contact masks
_POSES = 64
_FAR = 10.0  # metres


class Physics:
    """`span` (2, n) are the poses in which the servos are tuned."""

    def __init__(self, tree: Tree, robot: Arm, span: Array, dt: float, radii: Array) -> None:
        self._joints, spec = tree.joints, _copy(tree, robot)
        self._attach(spec.compile())
        inertias, column = np.zeros((2, self.model.nv))
        for pose in np.random.default_rng(0).uniform(span[0], span[1], (_POSES, span.shape[1])):
            self.place(pose)
            for dof, unit in enumerate(np.eye(self.model.nv)):
                mujoco.mj_mulM(self.model, self.data, column, unit)
                inertias[dof] = max(inertias[dof], column[dof])
        for joint, gain in enumerate(inertias[self._dofs] / _LAG):
            servo = spec.add_actuator(trntype=mujoco.mjtTrn.mjTRN_JOINT, target=str(joint))
            servo.set_to_velocity(kv=gain)
        for number, radius in enumerate(radii):
            spec.worldbody.add_body(mocap=True).add_geom(
                name=f"ball {number}", size=[radius, 0, 0], contype=0, conaffinity=_BALLS
            )
        spec.option.timestep = dt / SUBSTEPS
        spec.option.integrator = mujoco.mjtIntegrator.mjINT_IMPLICITFAST
        self._attach(spec.compile())
        links = np.flatnonzero(self.model.geom_contype & _BALLS).tolist()
        self._pairs = [
            (link, self.model.geom(f"ball {ball}").id)
            for link in links
            for ball in range(len(radii))
        ]

    def _attach(self, model: Any) -> None:
        self.model, self.data, joints = model, mujoco.MjData(model), self._joints
        self._dofs = np.array([model.joint(str(joint)).id for joint in range(model.njnt)])
        # A state's own joint is the one that follows it most nearly one to one.
        others = np.abs(joints.gains - 1) + 1e9 * (
            joints.states != np.arange(joints.states.max() + 1)[:, None]
        )
        self._own = others.argmin(axis=1)

    @property
    def state(self) -> Array:
        return self.data.qpos[self._dofs[self._own]] - self._joints.offsets[self._own]

    @property
    def speeds(self) -> Array:
        return self.data.qvel[self._dofs[self._own]]

    def place(self, state: Array, balls: Array | None = None) -> bool:
        """At rest. Gives whether anything touches; without `balls` (M, 3), they are far off."""
        mujoco.mj_resetData(self.model, self.data)
        self.data.qpos[self._dofs] = (
            self._joints.gains * state[self._joints.states] + self._joints.offsets
        )
        self.data.mocap_pos[:] = 1e3 if balls is None else balls
        mujoco.mj_forward(self.model, self.data)
        return self._deepest() < 0

    def advance(self, speeds: Array, balls: Array) -> float:
        """One step, in which the balls go straight to `balls`. Gives the deepest contact, or 0."""
        self.data.ctrl[:], start = (
            self._joints.gains * speeds[self._joints.states],
            self.data.mocap_pos.copy(),
        )
        deepest = 0.0
        for substep in range(1, SUBSTEPS + 1):
            mujoco.mj_step2(self.model, self.data)
            self.data.mocap_pos[:] = start + substep / SUBSTEPS * (balls - start)
            mujoco.mj_step1(self.model, self.data)
            deepest = min(deepest, self._deepest())
        return deepest

    def move_balls(self, balls: Array) -> None:
        """At once, as when one starts a new crossing."""
        self.data.mocap_pos[:] = balls

    def clearance(self) -> float:
        """The metres between the arm and the nearest ball, after a step."""
        gaps = (
            mujoco.mj_geomDistance(self.model, self.data, *pair, _FAR, None) for pair in self._pairs
        )
        return min(gaps, default=np.inf)

    def _deepest(self) -> float:
        return float(self.data.contact.dist.min()) if self.data.ncon else 0.0


def _copy(tree: Tree, robot: Arm) -> Any:
    """Each driven joint gets a body at the origin, and the model's bodies hang on those."""
    model, data, joints, spec = tree.model, tree.data, tree.joints, mujoco.MjSpec()
    spec.compiler.degree, spec.compiler.boundmass, spec.compiler.boundinertia = False, 1e-3, 1e-6
    carriers, limits = {FIXED: spec.worldbody}, joints.travels(*tree.limits)
    for joint, parent in enumerate(joints.parents.tolist()):
        carriers[joint] = carriers[parent].add_body(gravcomp=1)
        kind = mujoco.mjtJoint.mjJNT_SLIDE if joints.slides[joint] else mujoco.mjtJoint.mjJNT_HINGE
        carriers[joint].add_joint(
            name=str(joint),
            type=kind,
            pos=joints.anchors[joint],
            axis=joints.axes[joint],
            range=limits[:, joint],
        )

    bodies = {}
    for body in filter(tree.is_known, range(model.nbody)):
        bodies[body] = carriers[tree.last_driven(body)].add_body(
            name=str(body), gravcomp=1, explicitinertial=True, mass=model.body_mass[body],
            inertia=model.body_inertia[body], ipos=data.xipos[body],
            iquat=_quaternion(data.ximat[body]),
        )  # fmt: skip
    for part in robot.parts:
        for geom in part.geoms:
            _copy_geom(tree, geom, part, spec, bodies[model.geom_bodyid[geom]])
    excluded = {divmod(signature, 1 << 16) for signature in model.exclude_signature.tolist()}
    excluded |= {tuple(model.geom_bodyid[part.geoms[0]] for part in pair) for pair in robot.resting}
    for one, other in {tuple(sorted(pair)) for pair in excluded if set(pair) <= set(bodies)}:
        spec.add_exclude(bodyname1=str(one), bodyname2=str(other))
    return spec


def _copy_geom(tree: Tree, geom: int, part: Part, spec: Any, body: Any) -> None:
    model, kinds = tree.model, mujoco.mjtGeom
    masks = {
        "contype": model.geom_contype[geom] | _BALLS * part.is_own,
        "conaffinity": model.geom_conaffinity[geom] & ~_BALLS,
    }
    copy = body.add_geom(
        type=kinds(model.geom_type[geom]), size=model.geom_size[geom],
        pos=tree.data.geom_xpos[geom], quat=_quaternion(tree.data.geom_xmat[geom]), **masks,
    )  # fmt: skip
    if copy.type in (kinds.mjGEOM_MESH, kinds.mjGEOM_SDF, kinds.mjGEOM_HFIELD):
        copy.type, copy.meshname = kinds.mjGEOM_MESH, str(geom)
        spec.add_mesh(name=str(geom), uservert=geom_hull(model, geom).ravel())


def _quaternion(matrix: Array) -> Array:
    return Rotation.from_matrix(matrix.reshape(3, 3)).as_quat()[[3, 0, 1, 2]]
