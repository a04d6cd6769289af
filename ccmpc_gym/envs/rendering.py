"""Draws an environment's frames with Matplotlib."""

from collections.abc import Callable, Sequence
from typing import Any, Protocol

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from ccmpc_gym.checks import Array
from ccmpc_gym.envs.picture import Picture
from ccmpc_gym.envs.view import LEGEND, OBSTACLE_COLOUR, SIDE, TOP, PlaneView

TWO_VIEW_INCHES = (6.4, 3.84)  # the figure's width and height
_ONE_VIEW_INCHES = (5.6, 5.6)


class View(Protocol):
    """Draws pictures on one of a figure's axes."""

    @property
    def artists(self) -> list[Any]:
        """The artists that change from frame to frame, in the order of drawing."""

    def show(self, picture: Any) -> None:
        """Update those artists to show `picture`."""


class Renderer:
    """Draws pictures into arrays, or into a window.

    Args:
        lay_out: is called once with the empty figure, and returns the views that it put there.
        size: the figure's width and height, in inches of 100 pixels.
        dt: the seconds for which a window shows each frame.
        window: whether to draw into a window.
    """

    def __init__(
        self,
        lay_out: Callable[[Any], Sequence[View]],
        size: tuple[float, float],
        dt: float,
        window: bool,
    ) -> None:
        self._dt = dt
        self._window = window
        if window:
            import matplotlib.pyplot as plt  # only a window needs a backend to be chosen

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
        """Do as `show` does, with a caption that gives the time and the filter's status."""
        scene = picture.scene
        return self.show(picture, f"{scene.time:.1f} s, {_status_of(picture)}", scene.collided)

    def show(self, picture: Any, caption: str, collided: bool) -> np.ndarray | None:
        """Draw one frame, and return its pixels (height, width, 3), or None for a window.

        Args:
            picture: whatever the views' `show` takes.
            caption: the text above the views.
            collided: whether the caption is also to announce a collision.
        """
        canvas: Any = self._figure.canvas
        if self._background is None and not self._window:
            canvas.draw()  # axes and legend never change, and take most of the time
            self._background = canvas.copy_from_bbox(self._figure.bbox)
        self._caption.set_text(f"{caption}, COLLISION" if collided else caption)
        self._caption.set_color(OBSTACLE_COLOUR if collided else "black")
        for view in self._views:
            view.show(picture)

        if self._window:
            canvas.draw_idle()
            if canvas.required_interactive_framework:
                canvas.start_event_loop(self._dt)
            return None
        canvas.restore_region(self._background)
        for view in self._views:
            for artist in view.artists:
                self._figure.draw_artist(artist)
        self._figure.draw_artist(self._caption)
        return np.asarray(canvas.buffer_rgba())[..., :3].copy()

    def close(self) -> None:
        """Close the window, if there is one."""
        if self._window:
            import matplotlib.pyplot as plt

            plt.close(self._figure)


def _status_of(picture: Picture) -> str:
    overlay = picture.overlay
    if picture.scene.time == 0:
        return "start"
    if overlay is None:
        return "no filter"
    if overlay.cause:
        return f"filter: {overlay.status} ({overlay.cause})"
    return f"filter: {overlay.status}"


def plane_renderer(limits: Array, dt: float, window: bool) -> Renderer:
    """Return a renderer with a top view, and in 3D also a side view.

    Args:
        limits: (2, d) the corners of the box to show, in metres.
        dt: the seconds for which a window shows each frame.
        window: whether to draw into a window, or else into arrays.
    """
    is_3d = limits.shape[1] == 3
    planes = [TOP, SIDE] if is_3d else [TOP]

    def lay_out(figure: Any) -> list[PlaneView]:
        (all_axes,) = figure.subplots(1, len(planes), squeeze=False)
        figure.subplots_adjust(left=0.07, bottom=0.17, right=0.985, top=0.88, wspace=0.2)
        figure.legend(
            handles=[Line2D([], [], label=name, **style) for name, style in LEGEND.items()],
            loc="lower center",
            ncols=len(LEGEND),
            fontsize=8,
            frameon=False,
            columnspacing=0.7,
            handlelength=1.5,
            handletextpad=0.5,
        )
        return [
            PlaneView(axes, plane, limits) for axes, plane in zip(all_axes, planes, strict=True)
        ]

    return Renderer(lay_out, TWO_VIEW_INCHES if is_3d else _ONE_VIEW_INCHES, dt, window)
