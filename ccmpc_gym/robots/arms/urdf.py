"""A URDF as ROS ships it. MuJoCo parses its links and joints, and trimesh its meshes."""

import os
import re
from pathlib import Path
from typing import Any
from urllib.parse import unquote
from xml.etree import ElementTree

import mujoco
import numpy as np

from ccmpc_gym.checks import Array
from ccmpc_gym.robots.arms.shapes import hull_of

_IN_A_PACKAGE = re.compile(r"(?:package://|model://|(?:file://)?\$\(find )([^/)]+)\)?/+(.+)")
_SHAPES = "box", "cylinder", "sphere", "capsule", "mesh"
_KINEMATICS = "origin", "parent", "child", "axis"
_COMPILER = {"fusestatic": "false", "boundmass": "0.001", "boundinertia": "1e-6"}


def read_urdf(robot: Any, path: Path) -> tuple[Any, dict[str, float]]:
    """The `MjModel` of the XML tree `robot`, and each joint's top speed.

    Only its collision shapes are kept, and its masses are worked out from those.
    """
    if any("xacro" in element.tag for element in robot.iter()):
        raise ValueError("it has xacro macros; expand them first, with `xacro FILE > arm.urdf`")
    links, joints = robot.findall("link"), robot.findall("joint")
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
        _keep_shapes(link)
    for joint in joints:
        limited = joint.get("type") != "continuous" and _limit(joint, "lower") != _limit(
            joint, "upper"
        )
        joint[:] = [
            one for one in joint if one.tag in _KINEMATICS or (limited and one.tag == "limit")
        ]
    robot[:] = links + joints
    ElementTree.SubElement(ElementTree.SubElement(robot, "mujoco"), "compiler", _COMPILER)
    meshes = _as_assets(list(robot.iter("mesh")), path)

    try:
        spec = mujoco.MjSpec.from_string(ElementTree.tostring(robot, "unicode"), assets=meshes)
    except ValueError as error:  # its lines are not those of the file
        raise ValueError(re.sub(r", line \d+", "", str(error))) from None
    for name, mimic in mimics:
        law = [float(mimic.get("offset", 0)), float(mimic.get("multiplier", 1)), 0, 0, 0]
        spec.add_equality(
            type=mujoco.mjtEq.mjEQ_JOINT, name1=name, name2=mimic.get("joint", "")
        ).data[:5] = law
    for pair in _excluded(path, robot.get("name", "")):
        if set(pair) <= {link.get("name") for link in links}:
            spec.add_exclude(bodyname1=pair[0], bodyname2=pair[1])
    return spec.compile(), speeds


def _limit(joint: Any, name: str) -> float:
    limit = joint.find("limit")
    return 0.0 if limit is None else float(limit.get(name, 0))


def _keep_shapes(link: Any) -> None:
    link[:] = link.findall("collision")
    for collision in link:
        collision.attrib.clear()  # names may repeat here, and may not in MuJoCo
        shapes = [shape.tag for shape in collision.iterfind("geometry/*")]
        if len(shapes) != 1 or shapes[0] not in _SHAPES:
            raise ValueError(
                f"a <collision> of the link {link.get('name')!r} must have one of "
                f"{', '.join(_SHAPES)} as its <geometry>; it has {', '.join(shapes) or 'none'}"
            )


def _require_a_fixed_tree(joints: list[Any]) -> None:
    holding = dict[str, str]()
    for joint in joints:
        name, child = joint.get("name"), joint.find("child")
        if joint.get("type") in ("floating", "planar"):
            raise ValueError(
                f"the joint {name!r} makes a floating base, and an arm's must be fixed"
            )
        if child is not None and holding.setdefault(link := child.get("link"), name) != name:
            raise ValueError(
                f"the joints {holding[link]!r} and {name!r} both hold the link {link!r}, which "
                f"makes a closed chain; an arm must be a tree"
            )


def _as_assets(meshes: list[Any], urdf: Path) -> dict[str, bytes]:
    """Their convex hulls, which are what MuJoCo collides, as the OBJ files that they then name."""
    names = [mesh.get("filename", "").strip().replace("\\", "/") for mesh in meshes]
    packages = {found[1] for found in map(_IN_A_PACKAGE.fullmatch, names) if found}
    assets: dict[str, bytes] = {}
    for mesh, name in zip(meshes, names, strict=True):
        scale, file = np.array(mesh.get("scale", "1").split(), float), f"{len(assets)}.obj"
        hull = hull_of(scale * _vertices(_found(name, urdf, len(packages) == 1)))
        mesh.attrib = {"filename": file}
        assets[file] = "".join(f"v {x} {y} {z}\n" for x, y, z in hull.tolist()).encode()
    return assets


def _found(name: str, urdf: Path, one_package: bool) -> Path:
    """A package is a folder above the URDF or beside one of those, or else on ROS's own paths.

    If the URDF names only one, that may be its own folder under another name.
    """
    places = [urdf.parent / name.removeprefix("file://")]
    if packaged := _IN_A_PACKAGE.fullmatch(name):
        (package, rest), above = packaged.groups(), [*urdf.parents, *urdf.resolve().parents]
        listed = [
            Path(folder, below)
            for variable, below in (("ROS_PACKAGE_PATH", ""), ("AMENT_PREFIX_PATH", "share"))
            for folder in filter(None, os.environ.get(variable, "").split(os.pathsep))
        ]
        places = [folder / package / rest for folder in above + listed]
        places += [folder / rest for folder in listed if folder.name == package]
        places += [folder / rest for folder in above[: 3 * one_package]]
    for place in (*places, *(Path(unquote(str(place))) for place in places)):
        if place.is_file():
            return place
    hint = "; add the folder that holds its package to ROS_PACKAGE_PATH" * bool(packaged)
    raise ValueError(f"the mesh {name} was not found{hint}")


def _vertices(path: Path) -> Array:
    import trimesh

    try:
        # COLLADA's reader would else leave out what it cannot follow.
        scene: Any = trimesh.load_scene(
            path, process=False, skip_materials=True, ignore_broken=False
        )
        if path.suffix.lower() == ".dae" and scene.units:
            scene = scene.convert_units("meters")
        vertices = np.vstack([part.vertices for part in scene.dump()] or [np.empty((0, 3))])
    except Exception as error:  # each format's reader has errors of its own
        raise ValueError(f"the mesh {path} cannot be read: {error}") from error
    if len(vertices) < 3 or not np.isfinite(vertices).all():
        raise ValueError(f"the mesh {path} is empty or damaged")
    return vertices


def _excluded(urdf: Path, robot: str) -> set[tuple[str, ...]]:
    """The pairs of links in the SRDF that has the file's name, or else the robot's."""
    folders = urdf.parent, urdf.parent.parent / "srdf", urdf.parent.parent / "config"
    for srdf in (folder / f"{name}.srdf" for name in (urdf.stem, robot) for folder in folders):
        if srdf.is_file():
            try:
                pairs = ElementTree.fromstring(srdf.read_bytes().lstrip()).iter(
                    "disable_collisions"
                )
            except ElementTree.ParseError as error:
                raise ValueError(f"{srdf} cannot be read: {error}") from error
            return {tuple(sorted([pair.get("link1", ""), pair.get("link2", "")])) for pair in pairs}
    return set()
