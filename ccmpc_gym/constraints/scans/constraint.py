"""A scan map's walls, and the constraint that one filter makes of them.

The robot keeps a *pad* from hits and from unseen cells, for what lies between beams and between
cells. Where it has less than that, it only comes no nearer. So noise in the ranges cannot make a
safe position unsafe. Lengths are in metres.
"""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ccmpc_gym.checks import Array, Integers, Mask
from ccmpc_gym.compiled import compiled, helper
from ccmpc_gym.constraints.interface import TOUCH, Constraint, Nearest
from ccmpc_gym.constraints.layout import PlanLayout
from ccmpc_gym.constraints.walls.condition import Walls
from ccmpc_gym.constraints.walls.constraint import NearbyWalls, WallConstraint, nearest_walls
from ccmpc_gym.constraints.walls.geometry import Point, distance, minus, point, segment
from ccmpc_gym.constraints.walls.grid import NO_GRID
from ccmpc_gym.constraints.walls.index import SegmentIndex
from ccmpc_gym.constraints.walls.loops import IGNORED
from ccmpc_gym.fixed import fix
from ccmpc_gym.robots.motion import Motion

_HIT_PAD = 0.6  # cells to keep from a hit, of which the margin may be a part
_PAD_BEYOND_MARGIN = 0.25  # cells to keep from a hit, however large the margin is
_UNSEEN_PAD = 0.75  # cells to keep from the centre of an unseen cell
_PAD_STEPS = 4  # a pad shrinks only by whole steps, so that a policy cannot wear it away
_NO_INDEX = SegmentIndex(np.empty((0, 2, 2)))


class Lane(NamedTuple):
    """Describes the strip straight ahead of the first scan, whose blind corners count as free.

    A narrow field of view cannot see them. If they counted, the robot could never set off.
    """

    x: float  # where the lidar was
    y: float
    cos: float  # of the direction of the middle of its field of view
    sin: float
    cotangent: float  # of half that field: how far the corners reach for each metre to the side


class Unseen(NamedTuple):
    """Holds the unseen space that a robot could run into."""

    frontier: Array  # (K, 2) unseen cells that free space leads to, and where thin walls may end
    window: Mask  # which cells [x, y] of a square about the lidar are unseen
    corner: Array  # (2,) the lowest corner of that square
    lane: Lane


class ScannedWalls(Walls):
    """Holds a `ScanMap` as it was at one time.

    Args:
        hits: (H, 2, 2) the ends of the segments that its beams hit.
        unseen: what it had not seen.
        cell: the side of one of its cells.
    """

    unseen: Unseen
    cell: float

    def __init__(self, hits: Array, unseen: Unseen, cell: float) -> None:
        fix(self, segments=hits, radius=0.0, unseen=unseen, cell=cell)

    @cached_property
    def _index(self) -> SegmentIndex:  # type: ignore[override]
        return SegmentIndex(self.segments)  # only drawing needs it

    def bind(self, layout: PlanLayout) -> Constraint:
        dim = layout.dynamics.dim
        if dim not in (2, 3):
            raise ValueError(f"a scan is in 2D, but the robot's position is in {dim}D")
        solid = _ScanConstraint(layout, self, 0.0)
        margin = layout.margins.walls
        return _ScanConstraint(layout, self, margin, solid) if margin else solid


class _ScanConstraint(WallConstraint):
    """Keeps a robot from hits and unseen cells, by clearances that depend on where it starts.

    It holds no reference to the `ScannedWalls`, so that both go when the user drops those.
    """

    def __init__(
        self,
        layout: PlanLayout,
        walls: ScannedWalls,
        margin: float,
        solid: Constraint | None = None,
    ) -> None:
        self._radii = layout.body.radii
        # `_walls_near` takes the place of the base class's walls and clearances.
        super().__init__(layout, _NO_INDEX, NO_GRID, self._radii, solid)
        self._hits = walls.segments
        self._unseen = walls.unseen
        self._cell = walls.cell
        self._margin = margin
        self._shared_walls = None
        self._selected: dict[bytes, NearbyWalls] = {}  # for the last start only

    def nearest(self, steps: Integers, states: Array, centres: Array) -> list[Nearest]:
        """Measure the room from the hits and then from unseen space, with no pad or margin."""
        walls, clearances = self._walls_from(centres[0])
        radii = np.where(clearances == IGNORED, IGNORED, self._radii[:, None])
        hits = len(self._hits)
        nearest = []
        if hits:
            gaps, indices, places = nearest_walls(centres, walls[:hits], radii[:, :hits])
            nearest.append(Nearest(gaps, indices, places, hits))
        if (radii[:, hits:] != IGNORED).any():
            gaps, indices, places = nearest_walls(centres, walls[hits:], radii[:, hits:])
            nearest.append(Nearest(gaps, np.full_like(indices, -1), places, 0))
        return nearest

    def _walls_near(self, robot: int, motion: Motion, plan: int) -> NearbyWalls:
        return self._walls_from(motion.knots[plan, 0])

    def _walls_from(self, centres: Array) -> NearbyWalls:
        """Return the walls and clearances of a robot whose spheres start at `centres` (S, d)."""
        key = centres.tobytes()
        if key not in self._selected:
            selected = _select(
                centres.copy(), self._radii, self._hits, self._unseen, self._cell, self._margin
            )
            self._selected = {key: selected}
        return self._selected[key]


@compiled
def _select(
    centres: Array, radii: Array, hits: Array, unseen: Unseen, cell: float, margin: float
) -> NearbyWalls:
    """Return the hits and then the unseen cells, with each sphere's clearance from each."""
    walls = _as_walls(hits, unseen, cell, centres, radii.max() + 2 * cell)
    hit_pad = max(_HIT_PAD * cell - margin, _PAD_BEYOND_MARGIN * cell)
    clearances = np.empty((len(radii), len(walls)))
    for sphere, radius in enumerate(radii):
        centre = point(centres, sphere, 2)
        for index in range(len(walls)):
            wall = segment(walls, index, 2)
            is_hit = index < len(hits)
            least = radius + margin if is_hit else radius
            pad = hit_pad if is_hit else _UNSEEN_PAD * cell
            clearance = padded = least + pad
            offset = minus(wall.start, centre)
            if max(abs(offset.x), abs(offset.y)) < padded + cell:
                room = distance(wall, centre, centre).gap - least - 2 * TOUCH
                steps = min(max(math.floor(_PAD_STEPS * room / pad), 0), _PAD_STEPS)
                clearance = least + pad * steps / _PAD_STEPS
                if room < 0 and not is_hit:  # the body itself is there, so nothing else is
                    clearance = IGNORED
            if not is_hit and _is_blind_corner(unseen.lane, wall.start, offset, padded):
                clearance = IGNORED
            clearances[sphere, index] = clearance
    return walls, clearances


@helper
def _as_walls(hits: Array, unseen: Unseen, cell: float, centres: Array, reach: float) -> Array:
    """Return the hits, the frontier, and the unseen cells within `reach` of the `centres`."""
    xs = _window_range(unseen, cell, 0, centres, reach)
    ys = _window_range(unseen, cell, 1, centres, reach)
    count = len(hits)
    walls = np.empty((count + len(unseen.frontier) + len(xs) * len(ys), 2, 2))
    for entry in range(hits.size):
        walls.flat[entry] = hits.flat[entry]
    for entry in range(len(unseen.frontier)):
        _put_point(walls, count, unseen.frontier[entry, 0], unseen.frontier[entry, 1])
        count += 1
    for x in xs:
        for y in ys:
            if unseen.window[x, y]:
                centre_x = unseen.corner[0] + cell * (x + 0.5)
                centre_y = unseen.corner[1] + cell * (y + 0.5)
                _put_point(walls, count, centre_x, centre_y)
                count += 1
    return walls[:count]


@helper
def _window_range(unseen: Unseen, cell: float, axis: int, centres: Array, reach: float) -> range:
    """Return the window's cells along `axis` that are within `reach` of the `centres` (S, d)."""
    values = centres[:, axis]
    first = int((values.min() - reach - unseen.corner[axis]) / cell)
    last = int((values.max() + reach - unseen.corner[axis]) / cell)
    return range(max(first, 0), min(last + 1, unseen.window.shape[axis]))


@helper
def _put_point(walls: Array, index: int, x: float, y: float) -> None:
    for end in range(2):
        walls[index, end, 0] = x
        walls[index, end, 1] = y


@helper
def _is_blind_corner(lane: Lane, place: Point, from_robot: Point, half_width: float) -> bool:
    """Return whether `place` is ahead of the robot, in the blind part of a lane so wide."""
    dx = place.x - lane.x
    dy = place.y - lane.y
    blind_length = half_width * max(lane.cotangent, 0.0)
    return (
        lane.cos * from_robot.x + lane.sin * from_robot.y > 0
        and abs(lane.cos * dy - lane.sin * dx) < half_width
        and -half_width < lane.cos * dx + lane.sin * dy < blind_length
    )
