"""Draws an arm's collision shapes and spheres with Matplotlib, which needs no display."""

from typing import Any

import numpy as np
from matplotlib.collections import EllipseCollection, PolyCollection
from matplotlib.colors import to_rgb, to_rgba
from matplotlib.figure import Figure
from scipy.spatial import ConvexHull

from ccmpc_gym.checks import Array
from ccmpc_gym.robots.arms.chain import Chain
from ccmpc_gym.robots.arms.parts import Part
from ccmpc_gym.robots.bodies.cover import corners_within

_LINK_COLOUR = "#e8ecf0"
_SCENE_COLOUR = to_rgba("#d9cfc2", 0.5)
_SCENE_EDGE_COLOUR = "#b8ab99"
_SPHERE_COLOUR = "#0072b2"
_TOWARD_LIGHT = [-0.4, 0.6, 0.69]  # as the camera sees it

# The azimuth and the elevation of each view, in degrees.
_VIEWS = {"from the side": (-90, 0), "from a corner": (-45, 25), "from the top": (-90, 90)}

_ANGLES = np.linspace(0, 2 * np.pi, 40)
_UNIT_CIRCLE = np.column_stack([np.cos(_ANGLES), np.sin(_ANGLES)])


class Camera:
    """Shows a box of space in parallel projection.

    Args:
        axes: the Matplotlib axes to draw in.
        limits: (2, 3) the lowest and the highest corner of the box, in metres.
        azimuth: the direction from which it is seen, in degrees from x toward y.
        elevation: the degrees above the level from which it is seen.

    Attributes:
        basis: (3, 3) its columns point right, up, and at the viewer. So `point @ basis` gives a
            point's place in the picture, and then how near it is.
    """

    def __init__(self, axes: Any, limits: Array, azimuth: float, elevation: float) -> None:
        self._axes = axes
        self._limits = limits
        angles = np.radians([azimuth, elevation])
        cos, cos_up = np.cos(angles)
        sin, sin_up = np.sin(angles)
        self.basis = np.array(
            [
                [-sin, -cos * sin_up, cos * cos_up],
                [cos, -sin * sin_up, sin * cos_up],
                [0, cos_up, sin_up],
            ]
        )
        x, y, _ = limits.mean(axis=0) @ self.basis
        half_sizes = np.ptp(limits, axis=0) / 2
        half_width = half_sizes[:2].max()
        half_height = max(half_sizes[2], np.hypot(half_sizes[2] * cos_up, half_width * sin_up))
        axes.set(
            xlim=(x - half_width, x + half_width),
            ylim=(y - half_height, y + half_height),
            aspect="equal",
        )
        axes.set_axis_off()

    def add_polygons(self, **style: Any) -> Any:
        """Add an empty `PolyCollection` with this `style` to the axes, and return it."""
        return self._axes.add_collection(PolyCollection([], **style), autolim=False)

    def add_scene(self, parts: list[Part]) -> None:
        """Draw as much of these fixed `parts` as is in the box, behind what is added later."""
        low, high = self._limits
        size = float((high - low).max())
        box_planes = np.column_stack([np.vstack([-np.eye(3), np.eye(3)]), np.append(low, -high)])
        hulls = []
        for part in parts:
            planes = np.vstack([box_planes, ConvexHull(part.hulls[0]).equations])
            corners = corners_within(planes, size)
            if len(corners):
                hulls.append(corners @ self.basis)
        hulls.sort(key=lambda hull: hull[:, 2].mean())  # the farthest first
        outlines = [
            hull[ConvexHull(hull[:, :2], qhull_options="QJ").vertices, :2] for hull in hulls
        ]
        artist = self.add_polygons(
            facecolor=_SCENE_COLOUR, edgecolor=_SCENE_EDGE_COLOUR, linewidth=0.5
        )
        artist.set_verts(outlines)


class Links:
    """Draws the robot's own parts as shaded triangles.

    Args:
        body: the arm's.
        parts: the arm's; those of its scene are left out.
        camera: the view to draw in.
        **style: keywords of a `PolyCollection`.

    Attributes:
        artist: the `PolyCollection` that `show` updates.
    """

    def __init__(self, body: Chain, parts: list[Part], camera: Camera, **style: Any) -> None:
        self.artist = camera.add_polygons(**style)
        self._joints = body.joints
        self._basis = camera.basis
        hulls = [
            (part.carrier, ConvexHull(vertices, qhull_options="Q12"))
            for part in parts
            if part.is_own
            for vertices in part.hulls
        ]
        self._carriers = np.concatenate([[carrier] * hull.nsimplex for carrier, hull in hulls])
        self._corners = np.vstack([hull.points[hull.simplices] for _, hull in hulls])
        self._normals = np.vstack([hull.equations[:, :3] for _, hull in hulls])

    def faces(self, state: Array) -> tuple[Array, Array]:
        """Return the triangles that face the viewer at the `state` (n,).

        Returns:
            Their corners (F, 3, 3) in the camera's basis, and their brightness (F,) from 0 to 1.
        """
        (joint_frames,) = self._joints.frames(state[None])
        frames = (self._basis.T @ joint_frames)[self._carriers]
        rotations = frames[..., :3]
        translations = frames[:, None, :, 3]
        normals = np.einsum("fij,fj->fi", rotations, self._normals)
        corners = self._corners @ rotations.swapaxes(1, 2) + translations
        visible = normals[:, 2] > 0
        return corners[visible], 0.62 + 0.38 * normals[visible] @ _TOWARD_LIGHT

    def show(self, state: Array, balls: Array | None = None, colour: str = "") -> None:
        """Draw the links, and any balls in front of or behind them.

        Args:
            state: (n,) the arm's.
            balls: (M, 4) the centre and the radius of each, in metres.
            colour: that of the balls.
        """
        corners, brightness = self.faces(state)
        polygons = list(corners[..., :2])
        depths = corners[..., 2].mean(axis=1).tolist()
        colours = (brightness[:, None] * to_rgb(_LINK_COLOUR)).tolist()
        if balls is not None:
            for *centre, radius in balls:
                x, y, depth = centre @ self._basis
                polygons.append((x, y) + radius * _UNIT_CIRCLE)
                depths.append(depth)
                colours.append(to_rgb(colour))
        farthest_first = np.argsort(depths)
        self.artist.set_verts([polygons[index] for index in farthest_first])
        self.artist.set_color(np.array(colours)[farthest_first])


def draw_spheres(body: Chain, parts: list[Part], state: Array) -> Figure:
    """Return a figure with three views of the `body`'s spheres over the `parts`, at a `state`."""
    centres = body.centres_at(state)
    limits = _cube_round(centres, 1.3 * body.radii)
    figure = Figure(figsize=(9, 4), dpi=100, layout="constrained")
    for axes, title in zip(figure.subplots(1, len(_VIEWS)), _VIEWS, strict=True):
        azimuth, elevation = _VIEWS[title]
        camera = Camera(axes, limits, azimuth, elevation)
        camera.add_scene([part for part in parts if not part.is_own])
        Links(body, parts, camera, linewidth=0.3).show(state)
        circles = EllipseCollection(
            widths=2 * body.radii,
            heights=2 * body.radii,
            angles=0,
            units="xy",
            offsets=centres @ camera.basis[:, :2],
            offset_transform=axes.transData,
            facecolor=to_rgba(_SPHERE_COLOUR, 0.08),
            edgecolor=to_rgba(_SPHERE_COLOUR, 0.6),
            linewidth=0.6,
        )
        axes.add_collection(circles)
        axes.set_title(title, fontsize=9)
    figure.suptitle(
        f"{len(centres)} spheres, of radius {body.radii.min():.2g} to {body.radii.max():.2g} m"
    )
    return figure


def _cube_round(centres: Array, radii: Array) -> Array:
    """Return the lowest and the highest corner (2, 3) of a cube that holds these spheres."""
    low = (centres - radii[:, None]).min(axis=0)
    high = (centres + radii[:, None]).max(axis=0)
    middle = (low + high) / 2
    half_side = (high - low).max() / 2
    return np.array([middle - half_side, middle + half_side])
