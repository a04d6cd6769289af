"""What a frame shows, as plain data that needs no Matplotlib. Lengths are in metres."""

from typing import TYPE_CHECKING, NamedTuple

from ccmpc_gym.checks import Array

if TYPE_CHECKING:
    from ccmpc_gym.constraints.walls.condition import Walls


class Scene(NamedTuple):
    """Holds the task's part of a frame. For an arm, `route` and `target` are joint positions."""

    time: float  # seconds since the reset
    limits: Array  # (2, d) the lowest and the highest corner of the view
    route: Array  # (K, d) the reference's path
    target: Array  # (d,) where the robot should be, or get to
    centres: Array  # (M, d) of the obstacles
    semi_axes: Array  # (M, d) of the obstacles
    collided: bool
    robot_radius: float = 0.0


class Overlay(NamedTuple):
    """Holds a filter's part of a frame, which is its last step."""

    status: str
    proposed: Array  # (m,) the policy's action
    states: Array  # (N + 1, n) the filter's plan
    centres: Array  # (M, d) where it expects the obstacles after this step
    margins: Array  # (M, d) the semi-axes of the regions about those that it stays out of
    walls: tuple["Walls", ...]  # those that were sensed for this step
    cause: str | None = None  # the constraint that caused a correction
    place: Array | None = None  # (d,) where that cause is


class Picture(NamedTuple):
    """Holds all that one frame shows."""

    scene: Scene
    trail: Array  # (K, d) the robot's positions, the present one last
    applied: Array  # (m,) the last action
    overlay: Overlay | None  # None without a filter
    walls: tuple["Walls", ...]  # those that the filter keeps clear of at every step
