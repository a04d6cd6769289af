"""A robot's body as S spheres. Obstacles and walls see only these, and never the state."""

from abc import ABC, abstractmethod

import numpy as np

from ccmpc_gym.checks import Array, Mask
from ccmpc_gym.robots.motion import Motion, Sensitivity


class Spheres(ABC):
    """Says where a robot's S spheres are, in d dimensions, for each of its states.

    It never changes and holds no buffers, so filters and threads can share it.
    """

    radii: Array  # (S,) in metres
    dim: int

    @abstractmethod
    def centres_at(self, states: Array) -> Array:
        """Return the centres (..., S, d) at `states` (..., n), in metres."""

    @abstractmethod
    def sweep(self, states: Motion, chords: int = 0) -> Motion:
        """Return a motion (B, 2 N + 1, S, d) that holds the centres at every instant.

        Args:
            states: (B, 2 N + 1, n) the motion of the states.
            chords: for so many of the first stages, the result also holds the centres if the
                states go in a straight line from the stage's start to its end.
        """

    @abstractmethod
    def steerable(self, states: Mask) -> Mask:
        """Return which entries (2 N + 1, S, d) of a sweep's knots any input can change.

        Args:
            states: (2 N + 1, n) the same for the knots of the states.
        """


class Ball(Spheres):
    """Describes a round robot as one sphere about its position.

    Args:
        position_indices: where the position's d coordinates are in the state.
        radius: in metres.
    """

    def __init__(self, position_indices: tuple[int, ...], radius: float) -> None:
        self.radii = np.array([radius])
        self.dim = len(position_indices)
        self._indices = np.array([position_indices])  # (1, d), so that `take` adds the axis S

    def centres_at(self, states: Array) -> Array:
        return states.take(self._indices, -1)

    def sweep(self, states: Motion, chords: int = 0) -> Motion:
        return Motion(states.knots.take(self._indices, 2), states.padding.take(self._indices, 2))

    def steerable(self, states: Mask) -> Mask:
        return states.take(self._indices, 1)

    def sensitivity(self, of_states: Sensitivity) -> Sensitivity:
        """Return how the knots of the `sweep` follow the inputs, from how the states' knots do."""
        slopes = of_states.slopes.take(self._indices, 2)
        span = of_states.span.take(self._indices, 2)
        return Sensitivity(slopes, span)
