"""A top view, and for 3D scenes a side view, drawn with Matplotlib."""

from typing import Any

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Circle, Ellipse

from ccmpc_gym.checks import Array
from ccmpc_gym.constraints.walls.constraint import Walls
from ccmpc_gym.envs.picture import Picture

_OBSTACLE, _ROBOT, _PLAN, _PROPOSED, _GREY = "#d55e00", "#0072b2", "#009e73", "#cc79a7", "#777777"
_WALL = "#4d3b2f"
_LEGEND: dict[str, dict[str, Any]] = {
    "reference": {"color": _GREY, "linestyle": ":", "linewidth": 1},
    "trail": {"color": _ROBOT, "linewidth": 1},
    "plan": {"color": _PLAN, "linewidth": 2},
    "margin": {"color": _OBSTACLE, "linestyle": "--", "linewidth": 0.8},
    "proposed": {"color": _PROPOSED, "linewidth": 3.5},
    "applied": {"color": "black", "linewidth": 1.2},
}


class Renderer:
    """Draws pictures of the box `limits` (2, d), into an array or a window for `dt` seconds."""

    def __init__(self, limits: Array, dt: float, window: bool) -> None:
        self._dt, self._window = dt, window
        self._planes = [(0, 1), (0, 2)][: limits.shape[1] - 1]
        size = (6.4, 3.84) if len(self._planes) == 2 else (5.6, 5.6)
        if window:
            import matplotlib.pyplot as plt

            self._figure = plt.figure("ccmpc-gym", figsize=size, clear=True)
            if self._figure.canvas.required_interactive_framework:
                plt.show(block=False)
        else:
            self._figure = Figure(figsize=size, dpi=100)
            FigureCanvasAgg(self._figure)
        self._views = self._figure.subplots(1, len(self._planes), squeeze=False)[0]
        self._figure.subplots_adjust(0.07, 0.17, 0.985, 0.88, wspace=0.2)
        for view, plane, name in zip(self._views, self._planes, ("top", "side"), strict=False):
            view.set(xlim=limits[:, plane[0]], ylim=limits[:, plane[1]], aspect="equal")
            view.set_title(f"{name} view: x, {'xyz'[plane[1]]} in m", fontsize=8, pad=3)
            view.tick_params(labelsize=7)
        handles = [Line2D([], [], label=name, **style) for name, style in _LEGEND.items()]
        self._figure.legend(
            handles=handles, loc="lower center", ncols=6, fontsize=8, frameon=False, columnspacing=1
        )
        self._caption = self._figure.suptitle("", fontsize=11)
        self._background: Any = None

    def draw(self, picture: Picture) -> np.ndarray | None:
        scene, overlay = picture.scene, picture.overlay
        canvas: Any = self._figure.canvas
        if self._background is None and not self._window:
            canvas.draw()  # axes and legend never change, and take most of the time
            self._background = canvas.copy_from_bbox(self._figure.bbox)
        status = "no filter" if overlay is None else f"filter: {overlay.status}"
        if scene.time == 0:
            status = "start"
        self._caption.set_text(f"{scene.time:.1f} s, {status}" + ", COLLISION" * scene.collided)
        self._caption.set_color(_OBSTACLE if scene.collided else "black")
        artists = []
        for view, plane in zip(self._views, self._planes, strict=True):
            for stale in (*view.lines, *view.patches, *view.collections):
                stale.remove()
            self._draw_view(view, list(plane), picture)
            artists += [*view.collections, *view.patches, *view.lines]
        if self._window:
            canvas.draw_idle()
            if canvas.required_interactive_framework:
                canvas.start_event_loop(self._dt)
            return None
        canvas.restore_region(self._background)
        for artist in (*artists, self._caption):
            self._figure.draw_artist(artist)
        return np.asarray(canvas.buffer_rgba())[..., :3].copy()

    def _draw_view(self, view: Any, plane: list[int], picture: Picture) -> None:
        scene, overlay = picture.scene, picture.overlay

        def line(points: Any, **style: Any) -> None:
            view.add_line(Line2D(*np.asarray(points)[:, plane].T, **style))

        for walls in (*picture.walls, *(overlay.walls if overlay else ())):
            _draw_walls(view, plane, walls, scene.limits)
        for centre, axes in zip(scene.centres, scene.semi_axes, strict=True):
            view.add_patch(
                Ellipse(centre[plane], *2 * axes[plane], color=_OBSTACLE, alpha=0.45, lw=0)
            )
        line(scene.route, **_LEGEND["reference"])
        line([scene.target], marker="+", color=_GREY, markersize=8)
        line(picture.trail, **_LEGEND["trail"])
        robot = picture.trail[-1]
        arrow = 0.1 * np.ptp(scene.limits[:, 0])  # the length drawn for a full action
        if overlay is not None:
            for centre, axes in zip(overlay.centres, overlay.margins, strict=True):
                view.add_patch(
                    Ellipse(centre[plane], *2 * axes[plane], fill=False, **_LEGEND["margin"])
                )
            line(overlay.states[1:, : len(robot)], **_LEGEND["plan"])
            line([robot, robot + arrow * overlay.proposed], **_LEGEND["proposed"])
        line([robot, robot + arrow * picture.applied], **_LEGEND["applied"])
        if scene.robot_radius:
            view.add_patch(Circle(robot[plane], scene.robot_radius, color=_ROBOT, alpha=0.45, lw=0))
        if scene.collided:
            line([robot], marker="X", color="red", markersize=11)
        else:
            line([robot], marker="o", color=_ROBOT, markersize=5)

    def close(self) -> None:
        if self._window:
            import matplotlib.pyplot as plt

            plt.close(self._figure)


def _draw_walls(view: Any, plane: list[int], walls: Walls, limits: Array) -> None:
    """At their true thickness. Upright ones would fill a side view, so it leaves them out."""
    dim = walls.segments.shape[2]
    if max(plane) >= dim:
        return
    segments = walls.within(limits[:, :dim] + [[-walls.radius], [walls.radius]])[..., plane]
    points_per_metre = view.bbox.width / np.ptp(view.get_xlim()) * 72 / view.figure.dpi
    width = max(2 * walls.radius * points_per_metre, 1.5)
    segments[:, 1] += 0.01 / points_per_metre  # a line of no length is not drawn
    lines = LineCollection(
        list(segments), colors=_WALL, linewidths=width, capstyle="round", zorder=0.5
    )
    view.add_collection(lines, autolim=False)
