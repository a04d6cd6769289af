"""An arm in MuJoCo, with a velocity servo at each joint, among balls on prescribed paths."""

from typing import Any

import mujoco
import numpy as np

from ccmpc_gym.checks import Array
from ccmpc_gym.envs.arm_reach.model_copy import BALL_CONTACT_BIT, copy_model
from ccmpc_gym.robots.arms.robot import Arm
from ccmpc_gym.robots.arms.tree import Tree

SUBSTEPS = 10  # of MuJoCo in each step; contacts are checked after every one
_SERVO_LAG = 0.005  # seconds, of a servo whose joint moves alone
_TUNING_POSES = 64
_MAX_CLEARANCE = 10.0  # metres; MuJoCo does not measure a gap beyond this
_OUT_OF_THE_WAY = 1e3  # metres on each axis, where the balls go if they are not wanted


class Physics:
    """Simulates an arm with n states among M balls, in MuJoCo's `model` and `data`.

    Args:
        tree: the user's model, and which of its joints are driven.
        robot: the filter's model of that arm.
        span: (2, n) the lowest and the highest states of the poses in which the servos are tuned.
        dt: the seconds in a step.
        ball_radii: (M,) in metres.
    """

    def __init__(self, tree: Tree, robot: Arm, span: Array, dt: float, ball_radii: Array) -> None:
        self._joints = tree.joints
        spec = copy_model(tree, robot)
        self._compile(spec)  # the bare arm, whose inertias set the servos' gains

        for joint, gain in enumerate(self._largest_inertias(span) / _SERVO_LAG):
            servo = spec.add_actuator(trntype=mujoco.mjtTrn.mjTRN_JOINT, target=str(joint))
            servo.set_to_velocity(kv=gain)
        for ball, radius in enumerate(ball_radii):
            spec.worldbody.add_body(mocap=True).add_geom(
                name=f"ball {ball}", size=[radius, 0, 0], contype=0, conaffinity=BALL_CONTACT_BIT
            )
        spec.option.timestep = dt / SUBSTEPS
        spec.option.integrator = mujoco.mjtIntegrator.mjINT_IMPLICITFAST
        self._compile(spec)

        link_geoms = np.flatnonzero(self.model.geom_contype & BALL_CONTACT_BIT).tolist()
        ball_geoms = [self.model.geom(f"ball {ball}").id for ball in range(len(ball_radii))]
        self._link_ball_pairs = [(link, ball) for link in link_geoms for ball in ball_geoms]

    def _compile(self, spec: Any) -> None:
        """Make `model` and `data` from MuJoCo's `spec`, and find the joints in them."""
        joints = self._joints
        self.model = spec.compile()
        self.data = mujoco.MjData(self.model)
        # MuJoCo's index of each of the tree's joints.
        self._dofs = np.array([self.model.joint(str(joint)).id for joint in range(self.model.njnt)])
        # Mimic joints share a state, which is read from the one whose gain is nearest to 1.
        follows_state = joints.states == np.arange(joints.states.max() + 1)[:, None]
        self._state_joints = np.where(follows_state, np.abs(joints.gains - 1), np.inf).argmin(1)

    def _largest_inertias(self, span: Array) -> Array:
        """Return the largest inertia (J,) of each joint alone, over random poses within `span`."""
        low, high = span
        inertias = np.zeros(self.model.nv)
        mass_column = np.zeros(self.model.nv)
        for pose in np.random.default_rng(0).uniform(low, high, (_TUNING_POSES, len(low))):
            self.place(pose)
            for dof, unit_vector in enumerate(np.eye(self.model.nv)):
                mujoco.mj_mulM(self.model, self.data, mass_column, unit_vector)
                inertias[dof] = max(inertias[dof], mass_column[dof])
        return inertias[self._dofs]

    @property
    def state(self) -> Array:
        """The joints' positions (n,), as a new array."""
        joints = self._state_joints
        return self.data.qpos[self._dofs[joints]] - self._joints.offsets[joints]

    @property
    def speeds(self) -> Array:
        """The joints' speeds (n,), as a new array."""
        return self.data.qvel[self._dofs[self._state_joints]]

    def place(self, state: Array, balls: Array | None = None) -> bool:
        """Put the arm at rest in a pose, and return whether it touches anything there.

        Args:
            state: (n,) the joints' positions.
            balls: (M, 3) the balls' centres. None puts them far away.
        """
        joints = self._joints
        mujoco.mj_resetData(self.model, self.data)
        self.data.qpos[self._dofs] = joints.gains * state[joints.states] + joints.offsets
        self.data.mocap_pos[:] = _OUT_OF_THE_WAY if balls is None else balls
        mujoco.mj_forward(self.model, self.data)
        return self._contact_gap() < 0

    def advance(self, speeds: Array, balls: Array) -> float:
        """Simulate one step, and return minus the depth of its deepest contact, or 0 for none.

        Args:
            speeds: (n,) the commands for the servos.
            balls: (M, 3) the centres to which the balls move, on straight lines.
        """
        self.data.ctrl[:] = self._joints.gains * speeds[self._joints.states]
        balls_before = self.data.mocap_pos.copy()
        least_gap = 0.0
        for substep in range(1, SUBSTEPS + 1):
            # MuJoCo's two half steps are swapped, so that the contacts are those of the new state.
            mujoco.mj_step2(self.model, self.data)
            self.data.mocap_pos[:] = balls_before + substep / SUBSTEPS * (balls - balls_before)
            mujoco.mj_step1(self.model, self.data)
            least_gap = min(least_gap, self._contact_gap())
        return least_gap

    def move_balls(self, balls: Array) -> None:
        """Put the balls at these centres (M, 3) at once, as when one starts a new crossing."""
        self.data.mocap_pos[:] = balls

    def clearance(self) -> float:
        """Return the metres between the arm and the nearest ball, after the last step."""
        gaps = (
            mujoco.mj_geomDistance(self.model, self.data, link, ball, _MAX_CLEARANCE, None)
            for link, ball in self._link_ball_pairs
        )
        return min(gaps, default=np.inf)

    def _contact_gap(self) -> float:
        """Return minus the depth of the deepest present contact in metres, or 0 for none."""
        return float(self.data.contact.dist.min()) if self.data.ncon else 0.0
