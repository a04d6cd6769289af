"""Draws the frames of ArmReach-v0."""

from typing import Any

import numpy as np
from matplotlib.lines import Line2D

from ccmpc_gym.checks import Array
from ccmpc_gym.envs.picture import Picture
from ccmpc_gym.envs.rendering import TWO_VIEW_INCHES, Renderer
from ccmpc_gym.envs.view import LEGEND, OBSTACLE_COLOUR
from ccmpc_gym.robots.arms.drawing import Camera, Links
from ccmpc_gym.robots.arms.robot import Arm

_GOAL_COLOUR = "#bfe6d9"


def arm_renderer(robot: Arm, limits: Array, dt: float, window: bool) -> Renderer:
    """Return a renderer that shows an arm from a corner and from the top.

    Args:
        robot: the arm, with the shapes of its links and of its scene.
        limits: (2, 3) the corners of the box to show, in metres.
        dt: the seconds for which a window shows each frame.
        window: whether to draw into a window, or else into arrays.
    """

    def lay_out(figure: Any) -> list[_ArmView]:
        figure.subplots_adjust(left=0.01, bottom=0.08, right=0.99, top=0.86, wspace=0.02)
        handles = [
            Line2D([], [], label="goal", color=_GOAL_COLOUR, linewidth=6),
            Line2D([], [], label="cause", **LEGEND["cause"]),
        ]
        figure.legend(handles=handles, loc="lower center", ncols=2, fontsize=8, frameon=False)
        left, right = figure.subplots(1, 2)
        return [
            _ArmView(robot, left, limits, "from a corner", azimuth=-60, elevation=20),
            _ArmView(robot, right, limits, "from the top", azimuth=-90, elevation=90),
        ]

    return Renderer(lay_out, TWO_VIEW_INCHES, dt, window)


class _ArmView:
    """Draws the arm, its goal pose and the balls, as seen from two angles in degrees."""

    def __init__(
        self, robot: Arm, axes: Any, limits: Array, title: str, azimuth: float, elevation: float
    ) -> None:
        self._camera = Camera(axes, limits, azimuth, elevation)
        axes.set_title(title, fontsize=8, pad=3)
        self._camera.add_scene([part for part in robot.parts if not part.is_own])
        self._goal = self._camera.add_polygons(color=_GOAL_COLOUR, linewidth=0.5)
        self._links = Links(robot.body, robot.parts, self._camera, linewidth=0.3)
        self._cause = axes.add_line(Line2D([], [], **LEGEND["cause"]))
        self.artists = [self._goal, self._links.artist, self._cause]

    def show(self, picture: Picture) -> None:
        scene = picture.scene
        goal_corners, _ = self._links.faces(scene.target)
        self._goal.set_verts(goal_corners[..., :2])

        balls = np.column_stack([scene.centres, scene.semi_axes[:, 0]])
        self._links.show(picture.trail[-1], balls, OBSTACLE_COLOUR)

        causes = np.empty((0, 3))
        if picture.overlay is not None and picture.overlay.place is not None:
            causes = picture.overlay.place[None]
        rightward, upward, _ = (causes @ self._camera.basis).T
        self._cause.set_data(rightward, upward)
