"""The frames of ArmReach-v0."""

from typing import Any

import numpy as np
from matplotlib.lines import Line2D

from ccmpc_gym.checks import Array
from ccmpc_gym.envs.picture import Picture
from ccmpc_gym.envs.rendering import Renderer
from ccmpc_gym.envs.view import LEGEND, OBSTACLE
from ccmpc_gym.robots.arms.arm import Arm
from ccmpc_gym.robots.arms.drawing import Camera, Links

_GOAL = "#bfe6d9"
_VIEWS = ("from a corner", -60, 20), ("from the top", -90, 90)


def arm_views(robot: Arm, limits: Array, dt: float, window: bool) -> Renderer:
    def lay_out(figure: Any) -> list[_View]:
        figure.subplots_adjust(0.01, 0.08, 0.99, 0.86, wspace=0.02)
        marks = {"goal": {"color": _GOAL, "linewidth": 6}, "cause": LEGEND["cause"]}
        handles = [Line2D([], [], label=name, **style) for name, style in marks.items()]
        figure.legend(handles=handles, loc="lower center", ncols=2, fontsize=8, frameon=False)
        return [
            _View(robot, axes, limits, *view)
            for axes, view in zip(figure.subplots(1, 2), _VIEWS, strict=True)
        ]

    return Renderer(lay_out, (6.4, 3.84), dt, window)


class _View:
    def __init__(self, robot: Arm, axes: Any, limits: Array, title: str, *angles: float) -> None:
        self._camera = camera = Camera(axes, limits, *angles)
        axes.set_title(title, fontsize=8, pad=3)
        camera.add_scene([part for part in robot.parts if not part.is_own])
        self._goal = camera.add_polygons(color=_GOAL, linewidth=0.5)
        self._links = Links(robot.body, robot.parts, camera, linewidth=0.3)
        self._cause = axes.add_line(Line2D([], [], **LEGEND["cause"]))
        self.artists = [self._goal, self._links.artist, self._cause]

    def show(self, picture: Picture) -> None:
        scene, place = picture.scene, picture.overlay and picture.overlay.place
        self._goal.set_verts(self._links.faces(scene.target)[0][..., :2])
        self._links.show(
            picture.trail[-1], np.column_stack([scene.centres, scene.semi_axes[:, 0]]), OBSTACLE
        )
        self._cause.set_data(
            *(np.reshape([] if place is None else place, (-1, 3)) @ self._camera.basis).T[:2]
        )
