"""The benchmark's frames: each robot with its trail and its goal, in a colour of its own."""

from typing import Any, NamedTuple

import matplotlib
import numpy as np
from matplotlib.collections import EllipseCollection, LineCollection

from ccmpc_gym.checks import Array
from ccmpc_gym.envs.rendering import Renderer
from ccmpc_gym.teams.layouts import Layout
from ccmpc_gym.teams.robots import DT, RADIUS


class TeamPicture(NamedTuple):
    trails: Array  # (K, B, 2) the present positions last
    goals: Array  # (B, 2)
    touched: np.ndarray  # (B,)


class TeamView:
    def __init__(self, axes: Any, layout: Layout) -> None:
        limits = 0.55 * layout.side * np.array([-1, 1])
        axes.set(xlim=limits, ylim=limits, aspect="equal")
        axes.tick_params(labelsize=7)
        axes.add_collection(LineCollection(list(layout.walls), colors="#4d3b2f", linewidths=2))
        self._colours = matplotlib.colormaps["viridis"](np.linspace(0, 0.9, layout.robots))
        sizes, nowhere = (2 * RADIUS, 2 * RADIUS, 0), np.empty((0, 2))
        bodies = EllipseCollection(
            *sizes, units="xy", offsets=nowhere, offset_transform=axes.transData
        )
        trails = LineCollection([], colors=self._colours, linewidths=0.6, alpha=0.5)
        self._trails, self._bodies = (axes.add_collection(one, False) for one in (trails, bodies))
        self._goals = axes.scatter([], [], s=14, marker="+", linewidths=0.8)
        self.artists = [self._trails, self._goals, self._bodies]

    def show(self, picture: TeamPicture) -> None:
        self._trails.set_segments(list(picture.trails.swapaxes(0, 1)))
        self._goals.set(offsets=picture.goals, color=self._colours)
        colours = np.where(picture.touched[:, None], [1, 0, 0, 1], self._colours)
        self._bodies.set(offsets=picture.trails[-1], facecolor=colours)


def team_view(layout: Layout, window: bool) -> Renderer:
    def lay_out(figure: Any) -> list[TeamView]:
        figure.subplots_adjust(0.08, 0.06, 0.98, 0.92)
        return [TeamView(figure.subplots(), layout)]

    return Renderer(lay_out, (4.8, 4.8), DT, window)
