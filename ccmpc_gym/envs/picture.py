"""What there is to draw, as data."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ccmpc_gym.checks import Array

if TYPE_CHECKING:
    from ccmpc_gym.constraints.walls.condition import Walls


class Scene(NamedTuple):
    """The task's part."""

    time: float
    limits: Array  # (2, d) corners of the view
    route: Array  # (K, d) the reference's path
    target: Array  # (d,) where the robot should be, or get to
    centres: Array  # (M, d)
    semi_axes: Array  # (M, d)
    collided: bool
    robot_radius: float = 0.0


class Overlay(NamedTuple):
    """A filter's last step."""

    status: str
    proposed: np.ndarray  # the action (d,)
    states: Array  # its plan (N + 1, n)
    centres: Array  # (M, d) where it expects the obstacles next
    margins: Array  # (M, d) the semi-axes about them that it stays out of
    walls: tuple["Walls", ...]  # those added for this step
    cause: str | None = None  # of a correction
    place: Array | None = None  # (d,) of that


class Picture(NamedTuple):
    scene: Scene
    trail: Array  # (K, d) the robot's positions, the present one last
    applied: Array  # the last action (d,)
    overlay: Overlay | None
    walls: tuple["Walls", ...]  # those kept at every step
