"""Reads a URDF as ROS ships it. MuJoCo parses its links and joints, once they are cleaned up."""

import re
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import mujoco

from ccmpc_gym.robots.arms.meshes import replace_with_hulls

Element = Any  # of the XML tree

_SHAPE_TAGS = "box", "cylinder", "sphere", "capsule", "mesh"
_KINEMATIC_TAGS = "origin", "parent", "child", "axis"
# MuJoCo is to keep fixed links apart, and to give a link with no shapes some mass.
_COMPILER_OPTIONS = {"fusestatic": "false", "boundmass": "0.001", "boundinertia": "1e-6"}


def read_urdf(robot: Element, path: Path) -> tuple[Any, dict[str, float]]:
    """Compile a URDF. Only its collision shapes are kept, and its masses are worked out from those.

    Args:
        robot: the root of its XML tree, which this edits.
        path: its file, near which its meshes and its SRDF are looked for.

    Returns:
        The `MjModel`, and the top speed in rad/s or m/s of each joint that has one, by name.
    """
    if any("xacro" in element.tag for element in robot.iter()):
        raise ValueError("it has xacro macros; expand them first, with `xacro FILE > arm.urdf`")
    links = robot.findall("link")
    joints = robot.findall("joint")
    _require_a_fixed_tree(joints)
    speeds = {
        joint.get("name"): speed for joint in joints if (speed := _limit(joint, "velocity")) > 0
    }
    mimics = [
        (joint.get("name"), mimic)
        for joint in joints
        if joint.get("type") != "fixed"
        for mimic in joint.findall("mimic")
    ]

    for link in links:
        _keep_only_collisions(link)
    for joint in joints:
        _keep_only_kinematics(joint)
    robot[:] = links + joints
    spec = _parse_with_mujoco(robot, path)

    for follower, mimic in mimics:
        _add_mimic(spec, follower, mimic)
    link_names = {link.get("name") for link in links}
    for first, second in _excluded_pairs(path, robot.get("name", "")):
        if first in link_names and second in link_names:
            spec.add_exclude(bodyname1=first, bodyname2=second)
    return spec.compile(), speeds


def _require_a_fixed_tree(joints: list[Element]) -> None:
    joint_of_link = dict[str, str]()
    for joint in joints:
        name = joint.get("name")
        if joint.get("type") in ("floating", "planar"):
            raise ValueError(
                f"the joint {name!r} makes a floating base, and an arm's must be fixed"
            )
        child = joint.find("child")
        if child is None:  # which MuJoCo will report
            continue
        link = child.get("link")
        if joint_of_link.setdefault(link, name) != name:
            raise ValueError(
                f"the joints {joint_of_link[link]!r} and {name!r} both hold the link {link!r}, "
                f"which makes a closed chain; an arm must be a tree"
            )


def _limit(joint: Element, attribute: str) -> float:
    """Return an attribute of the joint's <limit>, or 0 if it has none."""
    limit = joint.find("limit")
    return 0.0 if limit is None else float(limit.get(attribute, 0))


def _keep_only_collisions(link: Element) -> None:
    link[:] = link.findall("collision")
    for collision in link:
        collision.attrib.clear()  # names may repeat here, and may not in MuJoCo
        shapes = [shape.tag for shape in collision.iterfind("geometry/*")]
        if len(shapes) != 1 or shapes[0] not in _SHAPE_TAGS:
            raise ValueError(
                f"a <collision> of the link {link.get('name')!r} must have one of "
                f"{', '.join(_SHAPE_TAGS)} as its <geometry>; it has {', '.join(shapes) or 'none'}"
            )


def _keep_only_kinematics(joint: Element) -> None:
    kept_tags = set(_KINEMATIC_TAGS)
    if joint.get("type") != "continuous" and _limit(joint, "lower") != _limit(joint, "upper"):
        kept_tags.add("limit")
    joint[:] = [child for child in joint if child.tag in kept_tags]


def _parse_with_mujoco(robot: Element, path: Path) -> Any:
    """Return the `MjSpec` of a URDF that has been cleaned up."""
    extension = ElementTree.SubElement(robot, "mujoco")
    ElementTree.SubElement(extension, "compiler", _COMPILER_OPTIONS)
    assets = replace_with_hulls(list(robot.iter("mesh")), path)
    try:
        return mujoco.MjSpec.from_string(ElementTree.tostring(robot, "unicode"), assets=assets)
    except ValueError as error:  # its line numbers are not those of the file
        raise ValueError(re.sub(r", line \d+", "", str(error))) from None


def _add_mimic(spec: Any, follower: str, mimic: Element) -> None:
    offset = float(mimic.get("offset", 0))
    gain = float(mimic.get("multiplier", 1))
    leader = mimic.get("joint", "")
    equality = spec.add_equality(type=mujoco.mjtEq.mjEQ_JOINT, name1=follower, name2=leader)
    equality.data[:5] = [offset, gain, 0, 0, 0]  # the coefficients of a polynomial


def _excluded_pairs(urdf: Path, robot_name: str) -> set[tuple[str, ...]]:
    """Return the pairs of links whose collisions the SRDF disables, if there is one."""
    srdf = _find_srdf(urdf, robot_name)
    if srdf is None:
        return set()
    try:
        root = ElementTree.fromstring(srdf.read_bytes().lstrip())
    except ElementTree.ParseError as error:
        raise ValueError(f"{srdf} cannot be read: {error}") from error
    return {
        tuple(sorted([pair.get("link1", ""), pair.get("link2", "")]))
        for pair in root.iter("disable_collisions")
    }


def _find_srdf(urdf: Path, robot_name: str) -> Path | None:
    """Return the SRDF that has the URDF's file name, or else the robot's name."""
    package = urdf.parent.parent
    for name in (urdf.stem, robot_name):
        for folder in (urdf.parent, package / "srdf", package / "config"):
            if (srdf := folder / f"{name}.srdf").is_file():
                return srdf
    return None
