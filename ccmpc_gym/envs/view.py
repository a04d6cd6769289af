"""Draws a picture as it is seen from the top or from the side."""

from typing import Any, NamedTuple

import numpy as np
from matplotlib.collections import EllipseCollection, LineCollection
from matplotlib.lines import Line2D

from ccmpc_gym.checks import Array
from ccmpc_gym.constraints.walls.condition import Walls
from ccmpc_gym.envs.picture import Picture

OBSTACLE_COLOUR = "#d55e00"
_ROBOT_COLOUR = "#0072b2"
_PLAN_COLOUR = "#009e73"
_PROPOSED_COLOUR = "#cc79a7"
_REFERENCE_COLOUR = "#777777"
_WALL_COLOUR = "#4d3b2f"
_ARROW_SHARE = 0.1  # of the view's width: the length that is drawn for an action of 1
_THINNEST_WALL = 1.5  # points
_POINTS_PER_INCH = 72

# The style of each line that the legend names.
LEGEND: dict[str, dict[str, Any]] = {
    "reference": {"color": _REFERENCE_COLOUR, "linestyle": ":", "linewidth": 1},
    "trail": {"color": _ROBOT_COLOUR, "linewidth": 1},
    "plan": {"color": _PLAN_COLOUR, "linewidth": 2},
    "margin": {"color": OBSTACLE_COLOUR, "linestyle": "--", "linewidth": 0.8},
    "proposed": {"color": _PROPOSED_COLOUR, "linewidth": 3.5},
    "applied": {"color": "black", "linewidth": 1.2},
    "cause": {
        "marker": "D",
        "markersize": 7,
        "linestyle": "",
        "color": "black",
        "markerfacecolor": "#f0e442",
    },
}
# The ellipses are drawn first and then the lines, each in the order in which they are listed.
_ELLIPSE_STYLES: dict[str, dict[str, Any]] = {
    "obstacles": {"facecolor": OBSTACLE_COLOUR, "alpha": 0.45, "linewidth": 0},
    "margins": {**LEGEND["margin"], "facecolor": "none"},
    "body": {"facecolor": _ROBOT_COLOUR, "alpha": 0.45, "linewidth": 0},
}
_LINE_STYLES: dict[str, dict[str, Any]] = {
    "reference": LEGEND["reference"],
    "target": {"marker": "+", "color": _REFERENCE_COLOUR, "markersize": 8},
    "trail": LEGEND["trail"],
    "plan": LEGEND["plan"],
    "proposed": LEGEND["proposed"],
    "applied": LEGEND["applied"],
    "cause": LEGEND["cause"],
    "robot": {"marker": "o", "color": _ROBOT_COLOUR, "markersize": 5},
    "crash": {"marker": "X", "color": "red", "markersize": 11},
}


class Plane(NamedTuple):
    """Says which two coordinates of the world a view shows."""

    title: str
    horizontal: int
    vertical: int


TOP = Plane("top view: x, y in m", horizontal=0, vertical=1)
SIDE = Plane("side view: x, z in m", horizontal=0, vertical=2)


class PlaneView:
    """Draws pictures in one plane. It makes its artists once, as that is slower than drawing them.

    Args:
        axes: the Matplotlib axes to draw on.
        plane: `TOP` or `SIDE`.
        limits: (2, d) the corners of the box to show, in metres.
    """

    def __init__(self, axes: Any, plane: Plane, limits: Array) -> None:
        self._axes = axes
        self._coordinates = [plane.horizontal, plane.vertical]
        self._limits = limits
        axes.set(xlim=limits[:, plane.horizontal], ylim=limits[:, plane.vertical], aspect="equal")
        axes.set_title(plane.title, fontsize=8, pad=3)
        axes.tick_params(labelsize=7)
        self._ellipses = {
            name: _add_ellipses(axes, style) for name, style in _ELLIPSE_STYLES.items()
        }
        self._lines = {
            name: axes.add_line(Line2D([], [], **style)) for name, style in _LINE_STYLES.items()
        }
        self._walls: dict[Walls, Any] = {}

    @property
    def artists(self) -> list[Any]:
        """The artists that change from frame to frame, in the order of drawing."""
        return [*self._walls.values(), *self._ellipses.values(), *self._lines.values()]

    def show(self, picture: Picture) -> None:
        """Update the artists to show `picture`. Those that it has no use for become empty."""
        nothing = np.empty((0, picture.trail.shape[1]))

        ellipses = _ellipses_of(picture)
        for name, collection in self._ellipses.items():
            centres, semi_axes = ellipses.get(name, (nothing, nothing))
            widths, heights = 2 * semi_axes[:, self._coordinates].T
            collection.set(offsets=centres[:, self._coordinates], widths=widths, heights=heights)

        lines = _lines_of(picture)
        for name, line in self._lines.items():
            points = np.asarray(lines.get(name, nothing))
            line.set_data(points[:, self._coordinates].T)

        sensed_walls = picture.overlay.walls if picture.overlay else ()
        self._show_walls((*picture.walls, *sensed_walls))

    def _show_walls(self, shown: tuple[Walls, ...]) -> None:
        for stale in self._walls.keys() - set(shown):
            self._walls.pop(stale).remove()
        for walls in shown:
            # Upright walls have no z. They would fill a side view, so it leaves them out.
            is_in_plane = max(self._coordinates) < walls.segments.shape[2]
            if is_in_plane and walls not in self._walls:
                lines = self._wall_lines(walls)
                self._walls[walls] = self._axes.add_collection(lines, autolim=False)

    def _wall_lines(self, walls: Walls) -> LineCollection:
        """Return lines that show the `walls` at their true thickness."""
        axes = self._axes
        box = self._limits[:, : walls.segments.shape[2]] + np.array([[-1], [1]]) * walls.radius
        segments = walls.within(box)[..., self._coordinates]
        pixels_per_metre = axes.bbox.width / np.ptp(axes.get_xlim())
        points_per_metre = pixels_per_metre * _POINTS_PER_INCH / axes.figure.dpi
        width = max(2 * walls.radius * points_per_metre, _THINNEST_WALL)
        segments[:, 1] += 0.01 / points_per_metre  # a line of no length is not drawn
        return LineCollection(
            list(segments), colors=_WALL_COLOUR, linewidths=width, capstyle="round", zorder=0.5
        )


def _add_ellipses(axes: Any, style: dict[str, Any]) -> Any:
    """Add an empty collection of ellipses to `axes`, whose sizes and places are in metres."""
    ellipses = EllipseCollection(
        widths=[],
        heights=[],
        angles=0,
        units="xy",
        offsets=np.empty((0, 2)),
        offset_transform=axes.transData,
        **style,
    )
    return axes.add_collection(ellipses, autolim=False)


def _ellipses_of(picture: Picture) -> dict[str, tuple[Array, Array]]:
    """Return the centres and the semi-axes, each (K, d), of the ellipses of each style."""
    scene = picture.scene
    robot = picture.trail[-1]
    ellipses = {
        "obstacles": (scene.centres, scene.semi_axes),
        "body": (robot[None], np.full((1, len(robot)), scene.robot_radius)),
    }
    if picture.overlay is not None:
        ellipses["margins"] = (picture.overlay.centres, picture.overlay.margins)
    return ellipses


def _lines_of(picture: Picture) -> dict[str, Any]:
    """Return the points (K, d) of the line of each style."""
    scene = picture.scene
    overlay = picture.overlay
    robot = picture.trail[-1]
    arrow_length = _ARROW_SHARE * np.ptp(scene.limits[:, 0])
    lines = {
        "reference": scene.route,
        "target": [scene.target],
        "trail": picture.trail,
        "applied": [robot, robot + arrow_length * picture.applied],
    }
    lines["crash" if scene.collided else "robot"] = [robot]
    if overlay is not None:
        lines["plan"] = overlay.states[1:, : len(robot)]
        lines["proposed"] = [robot, robot + arrow_length * overlay.proposed]
        if overlay.place is not None:
            lines["cause"] = [overlay.place]
    return lines
