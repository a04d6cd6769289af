"""Which of a MuJoCo model's joints are the arm's, and what becomes of the others.

A joint is *driven* if it is named, or mimics one that is. It is *held* if the user says where it
stays. Any other is *loose*: it may be anywhere in its range.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import mujoco
import numpy as np

from ccmpc_gym import checks
from ccmpc_gym.checks import Array
from ccmpc_gym.robots.arms.joints import FIXED, Joints
from ccmpc_gym.robots.dynamics import MAX_INPUTS

_FREE, _BALL, _SLIDE = (
    mujoco.mjtJoint.mjJNT_FREE,
    mujoco.mjtJoint.mjJNT_BALL,
    mujoco.mjtJoint.mjJNT_SLIDE,
)
_LOCKING = 1e6  # a damping so high is how MJCF files keep a joint still


class Tree:
    """Joints go by MuJoCo's numbers. `data` has the kinematics of the reference pose."""

    def __init__(
        self, model: Any, names: Sequence[str] | None, held: Mapping[str, float] | None
    ) -> None:
        self.model, self._mimics = model, _mimics(model)
        self.names = [model.joint(joint).name or f"joint {joint}" for joint in range(model.njnt)]
        if not isinstance(held, Mapping | None):
            raise ValueError(f"held must map joints' names to their positions, got {held!r:.80}")
        self._held = {
            self._number(name): checks.number(f"held[{name!r}]", value, -checks.LARGEST)
            for name, value in (held or {}).items()
        }
        self.named = self._all_joints() if names is None else self._numbers(names)
        if not self.named:
            raise ValueError("the arm has no joint to drive")
        checks.integer("the number of driven joints", len(self.named), 1, MAX_INPUTS)
        laws = {joint: law for joint in range(model.njnt) if (law := self._law(joint))}
        self.driven, self._roots = list(laws), {self._root(joint) for joint in laws}
        self._carriers = {one for joint in laws for one in self.above(model.jnt_bodyid[joint])}
        self.loose = [joint for joint in range(model.njnt) if self._is_loose(joint)]
        self._require_no_loop()

        self.data, self.limits = mujoco.MjData(model), np.array([*map(self.range_of, self.named)]).T
        for joint in self.loose:
            if model.jnt_limited[joint]:
                self.data.qpos[model.jnt_qposadr[joint]] = model.jnt_range[joint].mean()
        for joint, value in self._held.items():
            self.data.qpos[model.jnt_qposadr[joint]] = value
        mujoco.mj_kinematics(model, self.data)
        states, gains, offsets = map(np.array, zip(*laws.values(), strict=True))
        parents = [self.last_driven(model.jnt_bodyid[joint], before=joint) for joint in laws]
        self.joints = Joints(
            np.array(parents), model.jnt_type[self.driven] == _SLIDE, self.data.xaxis[self.driven],
            self.data.xanchor[self.driven], states, gains,
            offsets - model.qpos0[model.jnt_qposadr[self.driven]],
        )  # fmt: skip

    def above(self, body: int) -> list[int]:
        """The joints that move a body, from the base on."""
        model, first = self.model, self.model.body_jntadr[body]
        own = list(range(first, first + model.body_jntnum[body]))
        return self.above(model.body_parentid[body]) + own if body else []

    def last_driven(self, body: int, before: float = math.inf) -> int:
        """As a row of `joints`."""
        driven = [one for one in self.above(body) if one in self.driven and one < before]
        return self.driven.index(driven[-1]) if driven else FIXED

    def is_own(self, body: int) -> bool:
        """Whether it is in the tree of bodies that the arm belongs to."""
        return self.model.body_rootid[body] in self._roots

    def is_known(self, body: int) -> bool:
        """Whether the arm's state says where it is. Other things that move are obstacles."""
        is_mocap = self.model.body_mocapid[self.model.body_rootid[body]] >= 0
        return self.is_own(body) or not (is_mocap or set(self.above(body)) - set(self._held))

    def range_of(self, joint: int) -> Array:
        model = self.model
        return (
            model.jnt_range[joint].copy()
            if model.jnt_limited[joint]
            else np.array([-np.inf, np.inf])
        )

    def _number(self, name: Any) -> int:
        if not isinstance(name, str) or name not in self.names:
            raise ValueError(
                f"the model has no joint {name!r}; it has {', '.join(self.names):.1000}"
            )
        joint = self.names.index(name)
        self._require_one_axis(joint)
        return joint

    def _numbers(self, names: Any) -> list[int]:
        if isinstance(names, str) or not np.iterable(names):
            raise ValueError(f"joints must be a list of the joints' names, got {names!r:.80}")
        numbers = [self._number(name) for name in names]
        for joint in numbers:
            if numbers.count(joint) > 1 or joint in self._held:
                raise ValueError(f"the joint {self.names[joint]!r} comes twice in joints and held")
        return numbers

    def _all_joints(self) -> list[int]:
        """But for those of loose objects, which have a free joint and no other."""
        model, roots = self.model, [*map(self._root, range(self.model.njnt))]
        return [
            joint
            for joint, root in enumerate(roots)
            if not (model.jnt_type[joint] == _FREE and roots.count(root) == 1)
            and joint not in self._held
            and joint not in self._mimics
            and self._require_one_axis(joint)
        ]

    def _root(self, joint: int) -> int:
        return self.model.body_rootid[self.model.jnt_bodyid[joint]]

    def _law(self, joint: int, depth: int = 0) -> tuple[int, float, float] | None:
        """The state that it follows, with a gain and an offset."""
        if joint in self.named:
            return self.named.index(joint), 1.0, 0.0
        if joint in self._held or joint not in self._mimics or depth > len(self._mimics):
            return None
        leader, gain, offset = self._mimics[joint]
        law = self._law(leader, depth + 1)
        return law and (law[0], gain * law[1], gain * law[2] + offset)

    def _is_loose(self, joint: int) -> bool:
        model, name = self.model, self.names[joint]
        if joint in self.driven or joint in self._held or self._root(joint) not in self._roots:
            return False
        self._require_one_axis(joint)
        if joint in self._carriers and model.dof_damping[model.jnt_dofadr[joint]] >= _LOCKING:
            checks.warn(
                f"the joint {name!r} carries the arm, and is too damped to move, so it is taken to "
                f"stay at {model.qpos0[model.jnt_qposadr[joint]]:g}. Say where it is, with held="
            )
            return False
        if model.jnt_type[joint] == _SLIDE and not model.jnt_limited[joint]:
            raise ValueError(
                f"the joint {name!r} slides with no limit, as a floating base does. Name it in "
                f"joints, or say where it stays, with held={{{name!r}: 0.0}}"
            )
        return True

    def _require_one_axis(self, joint: int) -> bool:
        kind, name = self.model.jnt_type[joint], self.names[joint]
        if kind == _FREE:
            body = self.model.body(self.model.jnt_bodyid[joint]).name
            raise ValueError(
                f"the free joint {name!r} of the body {body!r} makes a floating base, and an arm's "
                f"must be fixed"
            )
        if kind == _BALL:
            raise ValueError(f"{name!r} is a ball joint; write it as three hinges")
        return True

    def _require_no_loop(self) -> None:
        """One among loose joints, as in some grippers, is covered with them."""
        model, kinds = self.model, mujoco.mjtEq
        for number in np.flatnonzero(np.isin(model.eq_type, [kinds.mjEQ_CONNECT, kinds.mjEQ_WELD])):
            ends = [model.eq_obj1id[number], model.eq_obj2id[number]]
            if model.eq_objtype[number] == mujoco.mjtObj.mjOBJ_SITE:
                ends = model.site_bodyid[ends].tolist()
            between = set(self.above(ends[0])) ^ set(self.above(ends[1]))
            if (
                model.eq_active0[number]
                and all(map(self.is_known, ends))
                and between & set(self.driven)
            ):
                first, second = (model.body(body).name for body in ends)
                name = model.eq(number).name or int(number)
                raise ValueError(
                    f"the equality {name!r} ties {first!r} to {second!r}, "
                    f"which makes a closed chain; an arm must be a tree"
                )


def _mimics(model: Any) -> dict[int, tuple[int, float, float]]:
    """For each joint that is a multiple of another and an offset: those three."""
    found = {}
    for number in np.flatnonzero(
        (model.eq_type == mujoco.mjtEq.mjEQ_JOINT) & (model.eq_active0 > 0)
    ):
        follower, leader = model.eq_obj1id.item(number), model.eq_obj2id.item(number)
        offset, gain, *bends = model.eq_data[number, :5].tolist()
        if leader >= 0 and not any(bends):
            own_zero, zero = model.qpos0[model.jnt_qposadr[[follower, leader]]]
            found[follower] = leader, gain, own_zero + offset - gain * zero
    return found
