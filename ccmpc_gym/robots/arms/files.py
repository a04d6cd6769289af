"""From what a user gives as an arm's `model` to a compiled MuJoCo model."""

import os
from pathlib import Path
from typing import Any, NamedTuple
from xml.etree import ElementTree

import mujoco

from ccmpc_gym.robots.arms.urdf import read_urdf

MAX_BYTES = 50_000_000


class Source(NamedTuple):
    model: Any  # an MjModel
    speeds: dict[str, float]  # the joints' limits, which only a URDF has


def load(given: Any) -> Source:
    if isinstance(given, mujoco.MjModel):
        return Source(given, {})
    if not isinstance(given, str | os.PathLike) or str(given).lstrip().startswith("<"):
        raise ValueError(
            f"model must be the path of a URDF or MJCF file, or a mujoco.MjModel; got {given!r:.80}"
        )
    path = Path(given).expanduser().absolute()
    try:
        root = _root_of(path)
        if root.tag == "robot":
            return Source(*read_urdf(root, path))
        if root.tag != "mujoco":
            raise ValueError(
                f"it starts with <{root.tag}>, where a URDF has <robot> and an MJCF <mujoco>"
            )
        return Source(mujoco.MjModel.from_xml_path(str(path)), {})
    except (ValueError, OSError, LookupError, ElementTree.ParseError) as error:
        raise ValueError(
            f"cannot read the arm in {path}: {' '.join(str(error).split())}"
        ) from error


def _root_of(path: Path) -> Any:
    if not path.is_file():
        raise ValueError("there is no such file")
    if path.stat().st_size > MAX_BYTES:
        raise ValueError(f"it has more than {MAX_BYTES:,} bytes")
    return ElementTree.fromstring(path.read_bytes().lstrip())
