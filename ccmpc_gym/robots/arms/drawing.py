"""An arm's collision shapes and spheres, drawn with Matplotlib, which needs no display."""

from typing import Any

import numpy as np
from matplotlib.collections import EllipseCollection, PolyCollection
from matplotlib.colors import to_rgba
from matplotlib.figure import Figure
from scipy.spatial import ConvexHull

from ccmpc_gym.checks import Array
from ccmpc_gym.robots.arms.chain import Chain
from ccmpc_gym.robots.arms.parts import Part
from ccmpc_gym.robots.bodies.cover import corners_within

_LINK, _SCENE, _SPHERE = "#e8ecf0", to_rgba("#d9cfc2", 0.5), "#0072b2"
_CIRCLE = np.array([np.cos(angles := np.linspace(0, 2 * np.pi, 40)), np.sin(angles)]).T


class Camera:
    """A parallel view of the box `limits` (2, 3), from these angles in degrees."""

    def __init__(self, axes: Any, limits: Array, azimuth: float, elevation: float) -> None:
        (cos, cos_up), (sin, sin_up) = (
            f(np.radians([azimuth, elevation])) for f in (np.cos, np.sin)
        )
        self.basis = np.array(  # its columns point right, up, and at the viewer
            [
                [-sin, -cos * sin_up, cos * cos_up],
                [cos, -sin * sin_up, sin * cos_up],
                [0, cos_up, sin_up],
            ]
        )
        middle, half = limits.mean(axis=0) @ self.basis, np.ptp(limits, axis=0) / 2
        height = max(half[2], np.hypot(half[2] * cos_up, half[:2].max() * sin_up))
        axes.set(
            xlim=middle[0] + half[:2].max() * np.array([-1, 1]),
            ylim=middle[1] + [-height, height],
            aspect="equal",
        )
        axes.set_axis_off()
        self._axes, self._limits = axes, limits

    def add_polygons(self, **style: Any) -> Any:
        return self._axes.add_collection(PolyCollection([], **style), False)

    def add_scene(self, parts: list[Part]) -> None:
        """As much as is in the box, behind all else."""
        low, high = self._limits
        box = np.column_stack([np.vstack([-np.eye(3), np.eye(3)]), np.append(low, -high)])
        each = (np.vstack([box, ConvexHull(part.hulls[0]).equations]) for part in parts)
        hulls = [corners_within(planes, float((high - low).max())) @ self.basis for planes in each]
        hulls = sorted((hull for hull in hulls if len(hull)), key=lambda hull: hull[:, 2].mean())
        outlines = [
            hull[ConvexHull(hull[:, :2], qhull_options="QJ").vertices, :2] for hull in hulls
        ]
        self.add_polygons(facecolor=_SCENE, edgecolor="#b8ab99", linewidth=0.5).set_verts(outlines)


class Links:
    """The robot's own parts, as shaded triangles."""

    def __init__(self, body: Chain, parts: list[Part], camera: Camera, **style: Any) -> None:
        self._body, self._basis, self.artist = body, camera.basis, camera.add_polygons(**style)
        hulls = [
            (part.carrier, ConvexHull(hull, qhull_options="Q12"))
            for part in parts
            if part.is_own
            for hull in part.hulls
        ]
        self._carriers = np.concatenate([[carrier] * hull.nsimplex for carrier, hull in hulls])
        self._corners = np.vstack([hull.points[hull.simplices] for _, hull in hulls])
        self._normals = np.vstack([hull.equations[:, :3] for _, hull in hulls])

    def faces(self, state: Array) -> tuple[Array, Array]:
        """Those that face the viewer, as it sees them: their corners (F, 3, 3) and light (F,)."""
        frames = (self._basis.T @ self._body.joints.frames(state[None])[0])[self._carriers]
        normals = np.einsum("fij,fj->fi", frames[..., :3], self._normals)
        corners = self._corners @ frames[..., :3].swapaxes(1, 2) + frames[:, None, :, 3]
        seen = normals[:, 2] > 0
        return corners[seen], 0.62 + 0.38 * normals[seen] @ [-0.4, 0.6, 0.69]

    def show(self, state: Array, balls: Array | None = None, colour: str = "") -> None:
        """With any `balls` (M, 4), each a centre and a radius, in front of or behind the links."""
        corners, light = self.faces(state)
        shapes, depths = list(corners[..., :2]), corners[..., 2].mean(axis=1).tolist()
        colours = (light[:, None] * to_rgba(_LINK)[:3]).tolist()
        for *centre, radius in () if balls is None else balls:
            *middle, depth = centre @ self._basis
            shapes.append(middle + radius * _CIRCLE)
            depths, colours = [*depths, depth], [*colours, to_rgba(colour)[:3]]
        order = np.argsort(depths)
        self.artist.set_verts([shapes[face] for face in order])
        self.artist.set_color(np.array(colours)[order])


def draw_spheres(body: Chain, parts: list[Part], state: Array) -> Figure:
    figure, centres = Figure(figsize=(9, 4), dpi=100, layout="constrained"), body.centres_at(state)
    ends = np.vstack([centres + side * 1.3 * body.radii[:, None] for side in (-1, 1)])
    views = ("from the side", -90, 0), ("from a corner", -45, 25), ("from the top", -90, 90)
    limits = (ends.min(axis=0) + ends.max(axis=0)) / 2 + np.ptp(ends, axis=0).max() * np.array(
        [[-0.5], [0.5]]
    )
    for axes, (title, *angles) in zip(figure.subplots(1, len(views)), views, strict=True):
        camera = Camera(axes, limits, *angles)
        camera.add_scene([part for part in parts if not part.is_own])
        Links(body, parts, camera, linewidth=0.3).show(state)
        axes.add_collection(
            EllipseCollection(
                2 * body.radii, 2 * body.radii, 0, units="xy",
                offsets=centres @ camera.basis[:, :2], offset_transform=axes.transData,
                facecolor=to_rgba(_SPHERE, 0.08), edgecolor=to_rgba(_SPHERE, 0.6), linewidth=0.6,
            )
        )  # fmt: skip
        axes.set_title(title, fontsize=9)
    figure.suptitle(
        f"{len(centres)} spheres, of radius {body.radii.min():.2g} to {body.radii.max():.2g} m"
    )
    return figure
