"""Finds the meshes that a URDF names, and reads them with trimesh."""

import os
import re
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import numpy as np

from ccmpc_gym.checks import Array
from ccmpc_gym.robots.arms.hulls import hull_of

_IN_A_PACKAGE = re.compile(
    r"(?:package://|model://|(?:file://)?\$\(find )(?P<package>[^/)]+)\)?/+(?P<file>.+)"
)
_PACKAGE_DEPTH = 3  # the folders above a URDF that may be its own package


def replace_with_hulls(meshes: list[Any], urdf: Path) -> dict[str, bytes]:
    """Make each mesh name an OBJ file of its convex hull, which is all that MuJoCo collides.

    Args:
        meshes: the <mesh> elements, which this edits.
        urdf: the file that they come from.

    Returns:
        The content of each OBJ file, by name. Nothing is written to disk.
    """
    names = [mesh.get("filename", "").strip().replace("\\", "/") for mesh in meshes]
    packages = {match["package"] for match in map(_IN_A_PACKAGE.fullmatch, names) if match}
    assets: dict[str, bytes] = {}
    for index, (mesh, name) in enumerate(zip(meshes, names, strict=True)):
        scale = np.array(mesh.get("scale", "1").split(), float)
        path = _find(name, urdf, is_only_package=len(packages) == 1)
        hull = hull_of(scale * _read_vertices(path))
        file = f"{index}.obj"
        mesh.attrib = {"filename": file}
        assets[file] = "".join(f"v {x} {y} {z}\n" for x, y, z in hull.tolist()).encode()
    return assets


def _find(name: str, urdf: Path, is_only_package: bool) -> Path:
    in_package = _IN_A_PACKAGE.fullmatch(name)
    if in_package:
        folders = _package_folders(in_package["package"], urdf, is_only_package)
        candidates = [folder / in_package["file"] for folder in folders]
    else:
        candidates = [urdf.parent / name.removeprefix("file://")]
    candidates += [Path(unquote(str(path))) for path in candidates]  # a URL has %20 for a space
    for path in candidates:
        if path.is_file():
            return path
    hint = "; add the folder that holds its package to ROS_PACKAGE_PATH" if in_package else ""
    raise ValueError(f"the mesh {name} was not found{hint}")


def _package_folders(package: str, urdf: Path, is_only_package: bool) -> list[Path]:
    """Return the folders that may be the package, the likeliest first.

    It is a folder above the URDF or beside one of those, or else it is on ROS's own paths. If the
    URDF names only one package, that may be its own folder under another name.
    """
    above = [*urdf.parents, *urdf.resolve().parents]
    on_ros_paths = _folders_in("ROS_PACKAGE_PATH")
    on_ros_paths += [prefix / "share" for prefix in _folders_in("AMENT_PREFIX_PATH")]
    folders = [folder / package for folder in above + on_ros_paths]
    folders += [folder for folder in on_ros_paths if folder.name == package]
    if is_only_package:
        folders += above[:_PACKAGE_DEPTH]
    return folders


def _folders_in(variable: str) -> list[Path]:
    return [Path(folder) for folder in os.environ.get(variable, "").split(os.pathsep) if folder]


def _read_vertices(path: Path) -> Array:
    import trimesh  # which is slow to load, and which an arm with no meshes does without

    try:
        # With `ignore_broken`, COLLADA's reader would leave out what it cannot follow.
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
