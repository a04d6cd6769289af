"""Where the team benchmark's robots start, and where they must go."""

import math
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from ccmpc_gym import checks
from ccmpc_gym.checks import Array, Integers
from ccmpc_gym.teams.robots import RADIUS

LAYOUTS = ("scatter", "ring", "door")
_MIN_SPACING = 0.2  # m between two random starts, and between two random goals
_MAX_TRIP = 4.0  # m from start to goal on each axis, so that a robot can arrive in time
_MAX_DENSITY = 10.0  # robots in a square metre; at about 17, no more can be placed at random
_RING_SPACING = 0.25  # m between neighbours, at least
_DOOR_WIDTH = 6 * RADIUS
_DOOR_CLEARANCE = 0.5  # m between the wall and the nearest start or goal
_BEYOND_THE_DOOR = 0.25  # m from the door to the point that a robot first heads for


class Layout(NamedTuple):
    """Describes one of the `LAYOUTS`, which is centred on the origin."""

    name: str
    robot_count: int
    side: float  # in metres, of the square that holds it

    @staticmethod
    def of(name: str, robot_count: int, side: float | None) -> "Layout":
        """Check the arguments of `parallel_env`, and return a layout that has room for the robots.

        Args:
            name: one of `LAYOUTS`.
            robot_count: the number of robots.
            side: the metres of the square of "scatter", or None for the default.
        """
        checks.choice("layout", name, LAYOUTS)
        if name != "scatter" and side is not None:
            raise ValueError("side is that of the square of the layout 'scatter'")
        if name == "ring":
            side = max(2.0, _RING_SPACING / math.sin(math.pi / max(robot_count, 2)))
        elif name == "door":
            group_side = max(math.sqrt(robot_count / 8), 1.0)  # 4 robots in a square metre
            side = 2 * _DOOR_CLEARANCE + 2 * group_side
        elif side is None:
            side = 4.0 if robot_count <= 64 else math.sqrt(robot_count)
        else:
            smallest = max(math.sqrt(robot_count / _MAX_DENSITY), 1.0)
            side = checks.number(f"side, for {robot_count} robots,", side, smallest, 1e4)
        return Layout(name, robot_count, side)

    @property
    def walls(self) -> Array:
        """The two ends (M, 2, 2) of each wall."""
        if self.name != "door":
            return np.empty((0, 2, 2))
        upper = np.array([[0, _DOOR_WIDTH / 2], [0, 2 * self.side]])
        return np.array([upper, -upper])

    def draw(self, rng: np.random.Generator) -> tuple[Array, Array]:
        """Return the random starts and goals of one episode, each (B, 2)."""
        if self.name == "ring":
            return self._draw_ring(rng)
        if self.name == "door":
            return self._draw_door(rng)
        return self._draw_scatter(rng)

    def targets(self, positions: Array, goals: Array) -> Array:
        """Return where robots at `positions` (B, 2) should head: their goals, or past the door."""
        if self.name != "door":
            return goals
        goal_sides = np.sign(goals[:, 0])
        is_through = positions[:, 0] * goal_sides > RADIUS
        return np.where(is_through[:, None], goals, np.outer(goal_sides, [_BEYOND_THE_DOOR, 0]))

    def _draw_ring(self, rng: np.random.Generator) -> tuple[Array, Array]:
        count = self.robot_count
        angles = rng.uniform(0, 2 * math.pi) + 2 * math.pi * np.arange(count) / count
        starts = self.side / 2 * np.column_stack([np.cos(angles), np.sin(angles)])
        return starts, -starts

    def _draw_door(self, rng: np.random.Generator) -> tuple[Array, Array]:
        """The robots start by turns in a square left and right of the wall, and swap squares."""
        half_square = (self.side / 2 - _DOOR_CLEARANCE) / 2
        start_sides = np.resize([-1, 1], self.robot_count)
        centres = np.outer(start_sides, [self.side / 2 - half_square, 0])
        starts = _spaced_points(rng, centres - half_square, centres + half_square)
        goals = _spaced_points(rng, -centres - half_square, -centres + half_square)
        return starts, goals

    def _draw_scatter(self, rng: np.random.Generator) -> tuple[Array, Array]:
        half_side = self.side / 2
        corners = np.full((self.robot_count, 2), half_side)
        starts = _spaced_points(rng, -corners, corners)
        low = (starts - _MAX_TRIP).clip(-half_side, half_side)
        high = (starts + _MAX_TRIP).clip(-half_side, half_side)
        return starts, _spaced_points(rng, low, high)


def _spaced_points(rng: np.random.Generator, low: Array, high: Array) -> Array:
    """Return a random point in each box (B, 2), drawn again until none is too near another."""
    points = rng.uniform(low, high)
    while len(crowded := _too_near_an_earlier(points)):
        points[crowded] = rng.uniform(low[crowded], high[crowded])
    return points


def _too_near_an_earlier(points: Array) -> Integers:
    pairs = KDTree(points).query_pairs(_MIN_SPACING, output_type="ndarray")
    return np.unique(pairs[:, 1])
