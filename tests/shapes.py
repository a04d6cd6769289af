"""Bodies and arms that several test files share."""

import sysconfig
from functools import cache
from pathlib import Path

import casadi
import mujoco
import numpy as np
import shapely

from ccmpc_gym import Body, Forecast, arm

PACKAGES = Path(sysconfig.get_path("purelib"))
REAL = PACKAGES / "cmeel.prefix/share/example-robot-data/robots"
CART = np.array([(-0.2, -0.2), (1.0, -0.2), (1.0, 0.2), (-0.2, 0.2)])
FORKLIFT = np.array([(0, -4), (14, -4), (14, -2), (6, -2), (6, 2), (14, 2), (14, 4), (0, 4)]) / 10
# Every kind of shape and joint, a second branch, and a scene.
CRANE = """<mujoco><compiler angle="radian"/>
<asset><mesh name="wedge" vertex="0 0 0  .2 0 0  0 .08 0  0 0 .08"/></asset>
<worldbody><geom name="floor" type="plane" size="2 2 1"/>
  <geom name="table" type="box" pos="0.7 0.3 0.15" size="0.2 0.3 0.15" euler="0 0 0.4"/>
  <body name="base"><geom type="cylinder" pos="0 0 0.1" size="0.1 0.1"/>
    <body name="turret" pos="0 0 0.4"><joint name="waist" axis="0 0 1"/>
      <geom type="ellipsoid" size="0.07 0.07 0.16"/>
      <body name="boom" pos="0 0.05 0.1" euler="0.1 0 0">
        <joint name="lift" axis="0 1 0" range="-1.5 1" ref="0.2" pos="0.01 0 0"/>
        <geom type="capsule" fromto="0 0 0 0.4 0 0" size="0.04"/>
        <body name="rod" pos="0.4 0 0">
          <joint name="extend" type="slide" axis="1 0 0" range="0 0.3"/>
          <geom type="box" size="0.15 0.02 0.02"/>
          <body name="hook" pos="0.2 0 0"><joint name="wrist" axis="0 1 0.2" range="-3 3"/>
            <geom type="mesh" mesh="wedge"/><geom pos="0.25 0 0" size="0.04"/>
          </body></body></body>
      <body name="mast" pos="0 -0.12 0"><joint name="swing" axis="1 0 0" range="-1.5 1.5"/>
        <geom type="cylinder" fromto="0.2 0 0 0.2 0 0.4" size="0.03"/>
      </body></body></body>
</worldbody></mujoco>"""


def mjcf(text=CRANE):
    return mujoco.MjModel.from_xml_string(text)


@cache
def crane(dt=0.05):
    return arm(mjcf(), dt, [1.5, 1.5, 0.4, 1.5, 1.5])


def posed(model, qpos):
    data = mujoco.MjData(model)
    data.qpos[:] = qpos
    mujoco.mj_kinematics(model, data)
    mujoco.mj_collision(model, data)
    return data


def two_links():
    """A planar arm, as a user would write it."""
    q = casadi.SX.sym("q", 2)
    upper, fore = (casadi.vertcat(casadi.cos(a), casadi.sin(a)) for a in (q[0], q[0] + q[1]))
    shares = np.linspace(0, 0.6, 5)
    return Body(
        q, [*(s * upper for s in shares), *(0.6 * upper + s * fore for s in shares[1:])], 0.09
    )


def outlines(vertices, states):
    """A Shapely polygon for each state (x, y, heading, ...)."""
    states = np.atleast_2d(states)
    corners = (
        np.exp(1j * states[:, 2:3]) * (vertices @ [1, 1j]) + (states[:, :2] @ [1, 1j])[:, None]
    )
    return shapely.polygons(np.stack([corners.real, corners.imag], axis=-1))


def standing(*centres, radius=0.1):
    return Forecast(np.array(centres, float)[:, None].repeat(41, axis=1), radii=radius)
