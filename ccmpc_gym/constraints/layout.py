"""What a constraint is told of the robot and of the shape of its plans."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from ccmpc_gym.constraints.stopping import Stop, stop_after
from ccmpc_gym.robots.agility import typical_length
from ccmpc_gym.robots.dynamics import Dynamics
from ccmpc_gym.robots.motion import Motion, steerable_knots


class Margins(NamedTuple):
    """Holds the metres to keep between the robot's body and each kind of thing."""

    obstacles: float
    walls: float
    robots: float


class PlanLayout:
    """Describes the robot and the N stages of its plans.

    Args:
        lengths: how many steps each stage lasts; the first lasts one.
        margins: the metres to keep from each kind of thing.
        braking_share: the share of the inputs to stop with after the plan; 0 for no room to stop.
        steered: false if the inputs are given, and can only be checked.

    Attributes:
        length: the robot's typical length in metres, by which tolerances are scaled.
        samples: (N + 1,) the steps at which the stages meet.
        steerable: (2 N + 3, n) the entries of the knots that any input can change, with the two
            knots of the stop at the end.
        steerable_spheres: (2 N + 3, S, d) the same for the centres of the body's spheres.
    """

    def __init__(
        self,
        dynamics: Dynamics,
        lengths: tuple[int, ...],
        margins: Margins,
        braking_share: float,
        steered: bool = True,
    ) -> None:
        self.dynamics = dynamics
        self.lengths = lengths
        self.horizon = len(lengths)
        self.margins = margins
        self.braking_share = braking_share
        self.length = typical_length(dynamics)
        self.body = dynamics.spheres
        self.stages = [dynamics.stage(steps) for steps in lengths]
        self.samples = np.cumsum((0, *lengths))
        steerable = steerable_knots(self.stages) & steered
        self.steerable = np.vstack([steerable, steerable[[-1, -1]]])
        self.steerable_spheres = self.body.steerable(self.steerable)
        # A simulator may move in a straight line from one step's state to the next.
        self._chords = lengths.count(1) if self.stages[0].curved.any() else 0
        self._last_sweep: tuple[Motion, Motion] | None = None

    def sweep(self, states: Motion) -> Motion:
        """Return the motion of the body's spheres, from that of the states. Edit neither.

        A plan is often linearised right after its check, so the last answer is kept.
        """
        if self._last_sweep is None or self._last_sweep[0] is not states:
            self._last_sweep = states, self.body.sweep(states, self._chords)
        return self._last_sweep[1]

    @cached_property
    def stop(self) -> Stop | None:
        """The braking stage that follows each plan, or None if plans need no room to stop."""
        return stop_after(self.dynamics, self.lengths[-1], self.braking_share)
