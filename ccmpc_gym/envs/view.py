"""One plane of a picture. Its artists are made once, as that takes longer than drawing them."""

from typing import Any

import numpy as np
from matplotlib.collections import EllipseCollection, LineCollection
from matplotlib.lines import Line2D

from ccmpc_gym.checks import Array
from ccmpc_gym.constraints.walls.condition import Walls
from ccmpc_gym.envs.picture import Picture

OBSTACLE, _ROBOT, _PLAN, _PROPOSED, _GREY = "#d55e00", "#0072b2", "#009e73", "#cc79a7", "#777777"
_WALL = "#4d3b2f"
LEGEND: dict[str, dict[str, Any]] = {
    "reference": {"color": _GREY, "linestyle": ":", "linewidth": 1},
    "trail": {"color": _ROBOT, "linewidth": 1},
    "plan": {"color": _PLAN, "linewidth": 2},
    "margin": {"color": OBSTACLE, "linestyle": "--", "linewidth": 0.8},
    "proposed": {"color": _PROPOSED, "linewidth": 3.5},
    "applied": {"color": "black", "linewidth": 1.2},
    "cause": {
        "marker": "D",
        "markersize": 7,
        "linestyle": "",
        "color": "black",
        "markerfacecolor": "#f0e442",
    },
}
# Both in the order of drawing.
_ELLIPSES: dict[str, dict[str, Any]] = {
    "obstacles": {"facecolor": OBSTACLE, "alpha": 0.45, "linewidth": 0},
    "margins": {**LEGEND["margin"], "facecolor": "none"},
    "body": {"facecolor": _ROBOT, "alpha": 0.45, "linewidth": 0},
}
_LINES: dict[str, dict[str, Any]] = {
    "reference": LEGEND["reference"],
    "target": {"marker": "+", "color": _GREY, "markersize": 8},
    **{name: LEGEND[name] for name in ("trail", "plan", "proposed", "applied", "cause")},
    "robot": {"marker": "o", "color": _ROBOT, "markersize": 5},
    "crash": {"marker": "X", "color": "red", "markersize": 11},
}


class View:
    """The coordinates `plane` of the box `limits` (2, d), on Matplotlib's `axes`."""

    def __init__(self, axes: Any, plane: tuple[int, int], limits: Array) -> None:
        self._axes, self._plane, self._limits = axes, list(plane), limits
        axes.set(xlim=limits[:, plane[0]], ylim=limits[:, plane[1]], aspect="equal")
        name = "top" if plane[1] == 1 else "side"
        axes.set_title(f"{name} view: x, {'xyz'[plane[1]]} in m", fontsize=8, pad=3)
        axes.tick_params(labelsize=7)
        placing = {"units": "xy", "offsets": np.empty((0, 2)), "offset_transform": axes.transData}
        self._ellipses = {
            name: axes.add_collection(EllipseCollection([], [], 0, **placing, **style), False)
            for name, style in _ELLIPSES.items()
        }
        self._lines = {name: axes.add_line(Line2D([], [], **own)) for name, own in _LINES.items()}
        self._walls: dict[Walls, Any] = {}

    @property
    def artists(self) -> list[Any]:
        return [*self._walls.values(), *self._ellipses.values(), *self._lines.values()]

    def show(self, picture: Picture) -> None:
        scene, overlay, robot = picture.scene, picture.overlay, picture.trail[-1]
        arrow = 0.1 * np.ptp(scene.limits[:, 0])  # the length drawn for a full action
        ellipses = {
            "obstacles": (scene.centres, scene.semi_axes),
            "body": (robot[None], np.full((1, len(robot)), scene.robot_radius)),
        }
        lines = {
            "reference": scene.route,
            "target": [scene.target],
            "trail": picture.trail,
            "applied": [robot, robot + arrow * picture.applied],
            "crash" if scene.collided else "robot": [robot],
        }
        if overlay is not None:
            ellipses["margins"] = overlay.centres, overlay.margins
            lines["plan"] = overlay.states[1:, : len(robot)]
            lines["proposed"] = [robot, robot + arrow * overlay.proposed]
            if overlay.place is not None:
                lines["cause"] = [overlay.place]
        nowhere = np.empty((0, len(robot)))
        for name, collection in self._ellipses.items():
            centres, semi_axes = (one[:, self._plane] for one in ellipses.get(name, [nowhere] * 2))
            collection.set(offsets=centres, widths=2 * semi_axes[:, 0], heights=2 * semi_axes[:, 1])
        for name, line in self._lines.items():
            line.set_data(*np.asarray(lines.get(name, nowhere))[:, self._plane].T)
        self._show_walls((*picture.walls, *(overlay.walls if overlay else ())))

    def _show_walls(self, shown: tuple[Walls, ...]) -> None:
        """Upright ones would fill a side view, so it leaves them out."""
        for stale in self._walls.keys() - set(shown):
            self._walls.pop(stale).remove()
        for walls in shown:
            if walls not in self._walls and max(self._plane) < walls.segments.shape[2]:
                self._walls[walls] = self._axes.add_collection(self._outline(walls), autolim=False)

    def _outline(self, walls: Walls) -> LineCollection:
        """At their true thickness."""
        axes, box = self._axes, self._limits[:, : walls.segments.shape[2]]
        segments = walls.within(box + np.array([[-1], [1]]) * walls.radius)[..., self._plane]
        points_per_metre = axes.bbox.width / np.ptp(axes.get_xlim()) * 72 / axes.figure.dpi
        width = max(2 * walls.radius * points_per_metre, 1.5)
        segments[:, 1] += 0.01 / points_per_metre  # a line of no length is not drawn
        return LineCollection(
            list(segments), colors=_WALL, linewidths=width, capstyle="round", zorder=0.5
        )
