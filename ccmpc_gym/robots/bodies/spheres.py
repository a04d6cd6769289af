"""A robot's body as S spheres. Obstacles and walls see only these, and never the state."""

from abc import ABC, abstractmethod

import numpy as np

from ccmpc_gym.checks import Array
from ccmpc_gym.robots.motion import Motion, Sensitivity


class Spheres(ABC):
    """It never changes, and holds no buffers."""

    radii: Array  # (S,) metres
    dim: int

    @abstractmethod
    def centres_at(self, states: Array) -> Array:
        """(..., S, d), for `states` (..., n)."""

    @abstractmethod
    def sweep(self, states: Motion, chords: int = 0) -> Motion:
        """The motion (B, knots, S, d) of the centres.

        For the first `chords` stages, it also holds that of states which go in a straight line.
        """

    @abstractmethod
    def steerable(self, states: np.ndarray) -> np.ndarray:
        """Which entries (knots, S, d) of a sweep can move, from those (knots, n) of the states."""


class Ball(Spheres):
    """One sphere about the position."""

    def __init__(self, position_indices: tuple[int, ...], radius: float) -> None:
        self.radii, self._centre = np.array([radius]), np.array([position_indices])
        self.dim = len(position_indices)

    def centres_at(self, states: Array) -> Array:
        return states.take(self._centre, -1)

    def sweep(self, states: Motion, chords: int = 0) -> Motion:
        return Motion(states.knots.take(self._centre, 2), states.padding.take(self._centre, 2))

    def steerable(self, states: np.ndarray) -> np.ndarray:
        return states.take(self._centre, 1)

    def sensitivity(self, of_states: Sensitivity) -> Sensitivity:
        """That of the `sweep`."""
        slopes, span = of_states
        return Sensitivity(slopes.take(self._centre, 2), span.take(self._centre, 2))
