"""Turns what a user gives as an arm's `model` into a compiled MuJoCo model."""

import os
from pathlib import Path
from typing import Any, NamedTuple
from xml.etree import ElementTree

import mujoco

from ccmpc_gym.robots.arms.urdf import read_urdf

MAX_BYTES = 50_000_000


class Source(NamedTuple):
    """Holds what an arm's file says."""

    model: Any  # an MjModel
    speeds: dict[str, float]  # each joint's top speed in rad/s or m/s; only a URDF has them


def load(model: Any) -> Source:
    """Read `model`, which is the path of a URDF or MJCF file, or a `mujoco.MjModel`.

    Raises:
        ValueError: if it cannot be read. The message names the file and the cause.
    """
    if isinstance(model, mujoco.MjModel):
        return Source(model, speeds={})
    if not isinstance(model, str | os.PathLike) or str(model).lstrip().startswith("<"):
        raise ValueError(
            f"model must be the path of a URDF or MJCF file, or a mujoco.MjModel; got {model!r:.80}"
        )
    path = Path(model).expanduser().absolute()
    try:
        return _read(path)
    except (ValueError, OSError, LookupError, ElementTree.ParseError) as error:
        cause = " ".join(str(error).split())  # on one line
        raise ValueError(f"cannot read the arm in {path}: {cause}") from error


def _read(path: Path) -> Source:
    if not path.is_file():
        raise ValueError("there is no such file")
    if path.stat().st_size > MAX_BYTES:
        raise ValueError(f"it has more than {MAX_BYTES:,} bytes")
    root = ElementTree.fromstring(path.read_bytes().lstrip())
    if root.tag == "robot":
        model, speeds = read_urdf(root, path)
        return Source(model, speeds)
    if root.tag == "mujoco":
        return Source(mujoco.MjModel.from_xml_path(str(path)), speeds={})
    raise ValueError(f"it starts with <{root.tag}>, where a URDF has <robot> and an MJCF <mujoco>")
