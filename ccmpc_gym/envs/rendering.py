"""A top view, and for 3D scenes a side view, drawn with Matplotlib."""

from typing import Any

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from ccmpc_gym.checks import Array
from ccmpc_gym.envs.picture import Picture
from ccmpc_gym.envs.view import LEGEND, OBSTACLE, View


class Renderer:
    """Draws pictures of the box `limits` (2, d), into an array or a window for `dt` seconds."""

    def __init__(self, limits: Array, dt: float, window: bool) -> None:
        self._dt, self._window = dt, window
        planes = [(0, 1), (0, 2)][: limits.shape[1] - 1]
        size = (6.4, 3.84) if len(planes) == 2 else (5.6, 5.6)
        if window:
            import matplotlib.pyplot as plt

            self._figure = plt.figure("ccmpc-gym", figsize=size, clear=True)
            if self._figure.canvas.required_interactive_framework:
                plt.show(block=False)
        else:
            self._figure = Figure(figsize=size, dpi=100)
            FigureCanvasAgg(self._figure)
        axes = self._figure.subplots(1, len(planes), squeeze=False)[0]
        self._figure.subplots_adjust(0.07, 0.17, 0.985, 0.88, wspace=0.2)
        self._views = [View(*own, limits) for own in zip(axes, planes, strict=True)]
        handles = [Line2D([], [], label=name, **style) for name, style in LEGEND.items()]
        self._figure.legend(
            handles=handles,
            loc="lower center",
            ncols=7,
            fontsize=8,
            frameon=False,
            columnspacing=0.7,
            handlelength=1.5,
            handletextpad=0.5,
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
        if overlay is not None and overlay.cause:
            status += f" ({overlay.cause})"
        if scene.time == 0:
            status = "start"
        self._caption.set_text(f"{scene.time:.1f} s, {status}" + ", COLLISION" * scene.collided)
        self._caption.set_color(OBSTACLE if scene.collided else "black")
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
