"""Where the benchmark's robots start, and where they must go."""

import math
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from ccmpc_gym import checks
from ccmpc_gym.checks import Array
from ccmpc_gym.teams.robots import RADIUS

LAYOUTS = "scatter", "ring", "door"
_APART = 0.2  # the least between two starts, and between two goals
_FURTHEST = 4.0  # of a goal from its start, on each axis; in a large square none could else arrive
_DENSEST = 10.0  # robots in a square metre; at about 17, no more can be placed at random
_RING_GAP = 0.25  # between neighbours
_DOOR = 6 * RADIUS
_BEYOND_THE_DOOR = 0.25


class Layout(NamedTuple):
    """It is centred on the origin."""

    name: str
    robots: int
    side: float  # of the square that holds it

    @staticmethod
    def of(name: str, robots: int, side: float | None) -> "Layout":
        if checks.choice("layout", name, LAYOUTS) != "scatter" and side is not None:
            raise ValueError("side is that of the square of the layout 'scatter'")
        if name == "ring":
            return Layout(name, robots, max(2.0, _RING_GAP / math.sin(math.pi / max(robots, 2))))
        if name == "door":
            return Layout(name, robots, 1 + 2 * max(math.sqrt(robots / 8), 1.0))
        if side is None:
            return Layout(name, robots, 4.0 if robots <= 64 else math.sqrt(robots))
        least = max(math.sqrt(robots / _DENSEST), 1.0)
        return Layout(name, robots, checks.number(f"side, for {robots} robots,", side, least, 1e4))

    @property
    def walls(self) -> Array:
        """(M, 2, 2)."""
        half = np.array([[0, _DOOR / 2], [0, 2 * self.side]])
        return np.array([half, -half]) if self.name == "door" else np.empty((0, 2, 2))

    def draw(self, rng: np.random.Generator) -> tuple[Array, Array]:
        """The starts and the goals, each (robots, 2)."""
        count, half = self.robots, self.side / 2
        if self.name == "ring":
            angles = rng.uniform(0, 2 * math.pi) + 2 * math.pi * np.arange(count) / count
            starts = half * np.column_stack([np.cos(angles), np.sin(angles)])
            return starts, -starts
        if self.name == "door":
            size, sides = half - 0.5, np.where(np.arange(count) % 2, 1, -1)
            middles = np.outer(sides, [half - size / 2, 0])
            starts, goals = (
                _spread(rng, at - size / 2, at + size / 2) for at in (middles, -middles)
            )
            return starts, goals
        starts = _spread(rng, np.full((count, 2), -half), np.full((count, 2), half))
        low, high = ((starts + one).clip(-half, half) for one in (-_FURTHEST, _FURTHEST))
        return starts, _spread(rng, low, high)

    def targets(self, positions: Array, goals: Array) -> Array:
        """Where to head for: the goal, or first a point beyond the door."""
        if self.name != "door":
            return goals
        beyond = np.outer(np.sign(goals[:, 0]), [_BEYOND_THE_DOOR, 0])
        return np.where(positions[:, :1] * np.sign(goals[:, :1]) > RADIUS, goals, beyond)


def _spread(rng: np.random.Generator, low: Array, high: Array) -> Array:
    """A point in each box. One that is too near an earlier one is drawn again."""
    points = rng.uniform(low, high)
    while len(again := np.unique(KDTree(points).query_pairs(_APART, output_type="ndarray")[:, 1])):
        points[again] = rng.uniform(low[again], high[again])
    return points
