"""An environment's frames, drawn with Matplotlib."""

from collections.abc import Callable
from typing import Any

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from ccmpc_gym.checks import Array
from ccmpc_gym.envs.picture import Picture
from ccmpc_gym.envs.view import LEGEND, OBSTACLE, View


class Renderer:
    """Draws pictures into an array, or into a window for `dt` seconds.

    `lay_out` gives a figure its views, each with `show(picture)` and the `artists` that change.
    """

    def __init__(
        self,
        lay_out: Callable[[Any], list[Any]],
        size: tuple[float, float],
        dt: float,
        window: bool,
    ) -> None:
        self._dt, self._window = dt, window
        if window:
            import matplotlib.pyplot as plt

            self._figure = plt.figure("ccmpc-gym", figsize=size, clear=True)
            if self._figure.canvas.required_interactive_framework:
                plt.show(block=False)
        else:
            self._figure = Figure(figsize=size, dpi=100)
            FigureCanvasAgg(self._figure)
        self._views = lay_out(self._figure)
        self._caption = self._figure.suptitle("", fontsize=11)
        self._background: Any = None

    def draw(self, picture: Picture) -> np.ndarray | None:
        scene, overlay = picture.scene, picture.overlay
        status = "no filter" if overlay is None else f"filter: {overlay.status}"
        if overlay is not None and overlay.cause:
            status += f" ({overlay.cause})"
        if scene.time == 0:
            status = "start"
        return self.show(picture, f"{scene.time:.1f} s, {status}", scene.collided)

    def show(self, picture: Any, caption: str, collided: bool) -> np.ndarray | None:
        """`picture` is whatever the views take."""
        canvas: Any = self._figure.canvas
        if self._background is None and not self._window:
            canvas.draw()  # axes and legend never change, and take most of the time
            self._background = canvas.copy_from_bbox(self._figure.bbox)
        self._caption.set_text(caption + ", COLLISION" * collided)
        self._caption.set_color(OBSTACLE if collided else "black")
        for view in self._views:
            view.show(picture)
        if self._window:
            canvas.draw_idle()
            if canvas.required_interactive_framework:
                canvas.start_event_loop(self._dt)
            return None
        canvas.restore_region(self._background)
        for artist in (*(one for view in self._views for one in view.artists), self._caption):
            self._figure.draw_artist(artist)
        return np.asarray(canvas.buffer_rgba())[..., :3].copy()

    def close(self) -> None:
        if self._window:
            import matplotlib.pyplot as plt

            plt.close(self._figure)


def plan_views(limits: Array, dt: float, window: bool) -> Renderer:
    """Of the box `limits` (2, d): from the top, and in 3D from the side too."""
    planes = [(0, 1), (0, 2)][: limits.shape[1] - 1]

    def lay_out(figure: Any) -> list[View]:
        axes = figure.subplots(1, len(planes), squeeze=False)[0]
        figure.subplots_adjust(0.07, 0.17, 0.985, 0.88, wspace=0.2)
        views = [View(*own, limits) for own in zip(axes, planes, strict=True)]
        handles = [Line2D([], [], label=name, **style) for name, style in LEGEND.items()]
        figure.legend(
            handles=handles,
            loc="lower center",
            ncols=7,
            fontsize=8,
            frameon=False,
            columnspacing=0.7,
            handlelength=1.5,
            handletextpad=0.5,
        )
        return views

    return Renderer(lay_out, (6.4, 3.84) if len(planes) == 2 else (5.6, 5.6), dt, window)
