"""Draws the team benchmark: each robot with its trail and its goal, in a colour of its own."""

from typing import Any, NamedTuple

import matplotlib
import numpy as np
from matplotlib.collections import EllipseCollection, LineCollection

from ccmpc_gym.checks import Array, Mask
from ccmpc_gym.envs.rendering import Renderer
from ccmpc_gym.teams.layouts import Layout
from ccmpc_gym.teams.robots import DT, RADIUS

_FIGURE_INCHES = (4.8, 4.8)
_WALL_COLOUR = "#4d3b2f"
_TOUCHED_COLOUR = (1, 0, 0, 1)  # red


class TeamPicture(NamedTuple):
    """Holds what one frame shows of B robots."""

    trails: Array  # (K, B, 2) their positions so far, the present ones last
    goals: Array  # (B, 2)
    touched: Mask  # (B,) those that have touched anything in this episode


class TeamView:
    """Draws the walls of a `layout` on Matplotlib's `axes`, and holds the artists that move."""

    def __init__(self, axes: Any, layout: Layout) -> None:
        limits = 0.55 * layout.side * np.array([-1, 1])
        axes.set(xlim=limits, ylim=limits, aspect="equal")
        axes.tick_params(labelsize=7)
        axes.add_collection(LineCollection(list(layout.walls), colors=_WALL_COLOUR, linewidths=2))

        self._colours = matplotlib.colormaps["viridis"](np.linspace(0, 0.9, layout.robot_count))
        self._trails = LineCollection([], colors=self._colours, linewidths=0.6, alpha=0.5)
        self._bodies = EllipseCollection(
            widths=2 * RADIUS,
            heights=2 * RADIUS,
            angles=0,
            units="xy",
            offsets=np.empty((0, 2)),
            offset_transform=axes.transData,
        )
        axes.add_collection(self._trails, autolim=False)
        axes.add_collection(self._bodies, autolim=False)
        self._goals = axes.scatter([], [], s=14, marker="+", linewidths=0.8)
        self.artists = [self._trails, self._goals, self._bodies]

    def show(self, picture: TeamPicture) -> None:
        """Move the artists to where `picture` has the robots."""
        self._trails.set_segments(list(picture.trails.swapaxes(0, 1)))
        self._goals.set(offsets=picture.goals, color=self._colours)
        colours = np.where(picture.touched[:, None], _TOUCHED_COLOUR, self._colours)
        self._bodies.set(offsets=picture.trails[-1], facecolor=colours)


def team_renderer(layout: Layout, window: bool) -> Renderer:
    """Return a renderer for this `layout`, which draws into a `window` or else into arrays."""

    def lay_out(figure: Any) -> list[TeamView]:
        figure.subplots_adjust(left=0.08, bottom=0.06, right=0.98, top=0.92)
        return [TeamView(figure.subplots(), layout)]

    return Renderer(lay_out, _FIGURE_INCHES, DT, window)
