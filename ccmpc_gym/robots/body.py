"""A robot's body as S spheres. Obstacles and walls see only these, and never the state."""

from typing import Any, Protocol

import numpy as np

from ccmpc_gym.checks import Array
from ccmpc_gym.robots.motion import Motion, Sensitivity


class Body(Protocol):
    radii: Array  # (S,) metres

    def sweep(self, states: Motion) -> Motion:
        """The motion (B, knots, S, d) of the spheres' centres."""

    def sensitivity(self, states: Motion, of_states: Sensitivity) -> Sensitivity:
        """That of the `sweep`."""

    def steerable(self, states: np.ndarray) -> np.ndarray:
        """Which entries (knots, S, d) of a sweep can move, from those (knots, n) of the states."""

    def centres(self, state: Any) -> Any:
        """(d, S), for a state of CasADi symbols."""


class Ball:
    """One sphere about the position."""

    def __init__(self, position_indices: tuple[int, ...], radius: float) -> None:
        self.radii, self._centre = np.array([radius]), np.array([position_indices])

    def sweep(self, states: Motion) -> Motion:
        return Motion(states.knots.take(self._centre, 2), states.slop.take(self._centre, 2))

    def sensitivity(self, states: Motion, of_states: Sensitivity) -> Sensitivity:
        slopes, span = of_states
        return Sensitivity(slopes.take(self._centre, 2), span.take(self._centre, 2))

    def steerable(self, states: np.ndarray) -> np.ndarray:
        return states.take(self._centre, 1)

    def centres(self, state: Any) -> Any:
        return state[self._centre[0].tolist()]
