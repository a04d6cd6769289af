"""Decides which of a MuJoCo model's joints are the arm's, and what becomes of the others.

A joint is *driven* if it is in the state, or mimics one that is. It is *held* if the user says
where it stays. Any other joint of the robot is *loose*: it may be anywhere in its range.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import mujoco
import numpy as np

from ccmpc_gym import checks
from ccmpc_gym.checks import Array
from ccmpc_gym.robots.arms.joints import FIXED, Joints
from ccmpc_gym.robots.dynamics import MAX_INPUTS

_FREE = mujoco.mjtJoint.mjJNT_FREE
_BALL = mujoco.mjtJoint.mjJNT_BALL
_SLIDE = mujoco.mjtJoint.mjJNT_SLIDE
_WORLD = 0  # the id of the body that all others hang on
_LOCKING_DAMPING = 1e6  # a damping so high is how MJCF files keep a joint still


class _Mimic(NamedTuple):
    """Says that a joint's position is `gain` times that of the joint `leader`, plus `offset`."""

    leader: int
    gain: float
    offset: float


class _Drive(NamedTuple):
    """Says that a joint's position is `gain * x[state] + offset` at the state x."""

    state: int
    gain: float
    offset: float


class Tree:
    """Sorts a model's joints into driven, held and loose. Joints and bodies go by MuJoCo's ids.

    Args:
        model: the `MjModel`.
        names: those of the joints in the state, as for `arm`.
        held: the position of each held joint by name, as for `arm`.

    Attributes:
        names: the name of every joint of the model.
        state_joints: the n joints in the state, in its order.
        limits: (2, n) their lowest and highest positions.
        driven: the J driven joints, in the order of `joints`.
        loose: the loose joints.
        data: an `MjData` with the kinematics of the reference pose.
        joints: the driven joints' kinematics, which need no MuJoCo.
    """

    def __init__(
        self, model: Any, names: Sequence[str] | None, held: Mapping[str, float] | None
    ) -> None:
        self.model = model
        self.names = [model.joint(joint).name or f"joint {joint}" for joint in range(model.njnt)]
        self._mimics = _mimics(model)
        self._held = self._checked_held(held)
        self.state_joints = self._default_joints() if names is None else self._named_joints(names)
        if not self.state_joints:
            raise ValueError("the arm has no joint to drive")
        checks.integer("the number of driven joints", len(self.state_joints), 1, MAX_INPUTS)
        self.limits = np.array([self.range_of(joint) for joint in self.state_joints]).T

        drives = {joint: drive for joint in range(model.njnt) if (drive := self._drive_of(joint))}
        self.driven = list(drives)
        self._roots = {self._root_of(joint) for joint in self.driven}
        self.loose = self._loose_joints()
        self._require_no_loop()
        self.data = self._reference_pose()
        self.joints = self._kinematics(list(drives.values()))

    def joints_above(self, body: int) -> list[int]:
        """Return the joints that move a `body`, from the base on."""
        if body == _WORLD:
            return []
        first = self.model.body_jntadr[body]
        its_joints = list(range(first, first + self.model.body_jntnum[body]))
        return self.joints_above(self.model.body_parentid[body]) + its_joints

    def last_driven(self, body: int, before: float = math.inf) -> int:
        """Return the index in `joints` of the last driven joint that moves a `body`, or `FIXED`.

        Only the joints with an id less than `before` count.
        """
        for joint in reversed(self.joints_above(body)):
            if joint in self.driven and joint < before:
                return self.driven.index(joint)
        return FIXED

    def is_own(self, body: int) -> bool:
        """Return whether a `body` is in the tree of bodies that the arm belongs to."""
        return self.model.body_rootid[body] in self._roots

    def is_known(self, body: int) -> bool:
        """Return whether the arm's state says where a `body` is. Other things are obstacles."""
        if self.is_own(body):
            return True
        is_mocap = self.model.body_mocapid[self.model.body_rootid[body]] >= 0
        return not is_mocap and all(joint in self._held for joint in self.joints_above(body))

    def is_slide(self, joint: int) -> bool:
        """Return whether a `joint` is prismatic."""
        return self.model.jnt_type[joint] == _SLIDE

    def range_of(self, joint: int) -> Array:
        """Return a `joint`'s lowest and highest positions (2,), which may be infinite."""
        if self.model.jnt_limited[joint]:
            return self.model.jnt_range[joint].copy()
        return np.array([-np.inf, np.inf])

    def _root_of(self, joint: int) -> int:
        return self.model.body_rootid[self.model.jnt_bodyid[joint]]

    def _id_of(self, name: Any) -> int:
        if not isinstance(name, str) or name not in self.names:
            raise ValueError(
                f"the model has no joint {name!r}; it has {', '.join(self.names):.1000}"
            )
        joint = self.names.index(name)
        self._require_one_axis(joint)
        return joint

    def _checked_held(self, held: Any) -> dict[int, float]:
        if not isinstance(held, Mapping | None):
            raise ValueError(f"held must map joints' names to their positions, got {held!r:.80}")
        return {
            self._id_of(name): checks.number(f"held[{name!r}]", position, -checks.LARGEST)
            for name, position in (held or {}).items()
        }

    def _named_joints(self, names: Any) -> list[int]:
        if isinstance(names, str) or not np.iterable(names):
            raise ValueError(f"joints must be a list of the joints' names, got {names!r:.80}")
        joints = [self._id_of(name) for name in names]
        for joint in joints:
            if joints.count(joint) > 1 or joint in self._held:
                raise ValueError(f"the joint {self.names[joint]!r} comes twice in joints and held")
        return joints

    def _default_joints(self) -> list[int]:
        """Return all joints but the held ones, the mimics, and those of objects lying about."""
        roots = [self._root_of(joint) for joint in range(self.model.njnt)]
        joints = []
        for joint, root in enumerate(roots):
            is_of_an_object = self.model.jnt_type[joint] == _FREE and roots.count(root) == 1
            if not (is_of_an_object or joint in self._held or joint in self._mimics):
                self._require_one_axis(joint)
                joints.append(joint)
        return joints

    def _drive_of(self, joint: int, depth: int = 0) -> _Drive | None:
        """Return how a joint follows the state, if it does. `depth` ends a circle of mimics."""
        if joint in self.state_joints:
            return _Drive(state=self.state_joints.index(joint), gain=1.0, offset=0.0)
        if joint in self._held or joint not in self._mimics or depth > len(self._mimics):
            return None
        mimic = self._mimics[joint]
        leader = self._drive_of(mimic.leader, depth + 1)
        if leader is None:
            return None
        return _Drive(
            state=leader.state,
            gain=mimic.gain * leader.gain,
            offset=mimic.gain * leader.offset + mimic.offset,
        )

    def _loose_joints(self) -> list[int]:
        model = self.model
        carrying_the_arm = {
            joint for body in model.jnt_bodyid[self.driven] for joint in self.joints_above(body)
        }
        loose = []
        for joint, name in enumerate(self.names):
            is_own = self._root_of(joint) in self._roots
            if not is_own or joint in self.driven or joint in self._held:
                continue
            self._require_one_axis(joint)
            is_locked = model.dof_damping[model.jnt_dofadr[joint]] >= _LOCKING_DAMPING
            if is_locked and joint in carrying_the_arm:
                position = model.qpos0[model.jnt_qposadr[joint]]
                checks.warn(
                    f"the joint {name!r} carries the arm, and is too damped to move, so it is "
                    f"taken to stay at {position:g}. Say where it is, with held="
                )
            elif self.is_slide(joint) and not model.jnt_limited[joint]:
                raise ValueError(
                    f"the joint {name!r} slides with no limit, as a floating base does. Name it in "
                    f"joints, or say where it stays, with held={{{name!r}: 0.0}}"
                )
            else:
                loose.append(joint)
        return loose

    def _reference_pose(self) -> Any:
        """Return the model's default pose, with held joints in place and loose ones mid-range."""
        model = self.model
        data = mujoco.MjData(model)
        for joint in self.loose:
            if model.jnt_limited[joint]:
                data.qpos[model.jnt_qposadr[joint]] = model.jnt_range[joint].mean()
        for joint, position in self._held.items():
            data.qpos[model.jnt_qposadr[joint]] = position
        mujoco.mj_kinematics(model, data)
        return data

    def _kinematics(self, drives: list[_Drive]) -> Joints:
        model = self.model
        parents = [self.last_driven(model.jnt_bodyid[joint], before=joint) for joint in self.driven]
        reference_positions = model.qpos0[model.jnt_qposadr[self.driven]]
        return Joints(
            parents=np.array(parents),
            slides=model.jnt_type[self.driven] == _SLIDE,
            axes=self.data.xaxis[self.driven],
            anchors=self.data.xanchor[self.driven],
            states=np.array([drive.state for drive in drives]),
            gains=np.array([drive.gain for drive in drives]),
            offsets=np.array([drive.offset for drive in drives]) - reference_positions,
        )

    def _require_one_axis(self, joint: int) -> None:
        kind = self.model.jnt_type[joint]
        name = self.names[joint]
        if kind == _FREE:
            body = self.model.body(self.model.jnt_bodyid[joint]).name
            raise ValueError(
                f"the free joint {name!r} of the body {body!r} makes a floating base, and an arm's "
                f"must be fixed"
            )
        if kind == _BALL:
            raise ValueError(f"{name!r} is a ball joint; write it as three hinges")

    def _require_no_loop(self) -> None:
        """Refuse a closed chain through a driven joint.

        One among loose joints alone, as in some grippers, is allowed: their sweeps hold it.
        """
        model = self.model
        ties = np.isin(model.eq_type, [mujoco.mjtEq.mjEQ_CONNECT, mujoco.mjtEq.mjEQ_WELD])
        for equality in np.flatnonzero(ties & (model.eq_active0 > 0)):
            first, second = model.eq_obj1id[equality], model.eq_obj2id[equality]
            if model.eq_objtype[equality] == mujoco.mjtObj.mjOBJ_SITE:
                first, second = model.site_bodyid[[first, second]].tolist()
            joints_between = set(self.joints_above(first)) ^ set(self.joints_above(second))
            if self.is_known(first) and self.is_known(second) and joints_between & set(self.driven):
                name = model.eq(equality).name or int(equality)
                raise ValueError(
                    f"the equality {name!r} ties {model.body(first).name!r} to "
                    f"{model.body(second).name!r}, which makes a closed chain; an arm must be a "
                    f"tree"
                )


def _mimics(model: Any) -> dict[int, _Mimic]:
    """Return the joints that an equality makes an affine function of another joint."""
    mimics = {}
    couples_joints = (model.eq_type == mujoco.mjtEq.mjEQ_JOINT) & (model.eq_active0 > 0)
    for equality in np.flatnonzero(couples_joints):
        follower = model.eq_obj1id.item(equality)
        leader = model.eq_obj2id.item(equality)  # MuJoCo has -1 for none
        offset, gain, *higher_terms = model.eq_data[equality, :5].tolist()
        if leader >= 0 and not any(higher_terms):
            # MuJoCo's polynomial is in the joints' distances from their default positions.
            follower_default, leader_default = model.qpos0[model.jnt_qposadr[[follower, leader]]]
            offset = follower_default + offset - gain * leader_default
            mimics[follower] = _Mimic(leader, gain, offset)
    return mimics
