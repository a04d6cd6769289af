"""MuJoCo's collision shapes, as convex hulls that hold them."""

import math
from typing import Any

import mujoco
import numpy as np

from ccmpc_gym.checks import Array
from ccmpc_gym.robots.arms.hulls import UNIT_BOX, hull_of, hull_of_swing, hull_of_unit_ball

_PLANE_SIZE = 100.0  # metres each way, of the box that stands for an endless plane


def geom_hull(model: Any, geom: int) -> Array:
    """Return the vertices (K, 3) of a hull that holds a `geom` of the `model`, in its own frame."""
    kind = mujoco.mjtGeom(model.geom_type[geom])
    size = model.geom_size[geom]
    asset = model.geom_dataid[geom]  # its mesh or height field; MuJoCo has -1 for none
    radius, half_length = size[:2]  # of the round shapes
    ends = np.array([[0, 0, -half_length], [0, 0, half_length]])
    match kind.name.removeprefix("mjGEOM_"):
        case "BOX":
            return size * UNIT_BOX
        case "SPHERE":
            return radius * hull_of_unit_ball()
        case "ELLIPSOID":
            return size * hull_of_unit_ball()
        case "CAPSULE":
            return hull_of((ends[:, None] + radius * hull_of_unit_ball()).reshape(-1, 3))
        case "CYLINDER":
            edge = ends + np.array([radius, 0, 0])
            return hull_of_swing(edge, anchor=np.zeros(3), axis=np.eye(3)[2], angle=math.pi)
        case "PLANE":
            return _PLANE_SIZE * (UNIT_BOX - [0, 0, 1])
        case "HFIELD":
            x, y, top, base = model.hfield_size[asset]
            return np.where(UNIT_BOX > 0, [x, y, top], [-x, -y, -base])
        case "MESH" | "SDF" if asset >= 0:
            first = model.mesh_vertadr[asset]
            return hull_of(model.mesh_vert[first : first + model.mesh_vertnum[asset]].astype(float))
    raise ValueError(
        f"the shape {model.geom(geom).name or geom!r} is a {kind.name}, which cannot be read"
    )
