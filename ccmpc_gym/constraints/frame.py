"""What a constraint is told of the robot and of the shape of its plans."""

from functools import cached_property

import numpy as np

from ccmpc_gym.constraints.stopping import Stop, stop_after
from ccmpc_gym.robots.agility import length_of
from ccmpc_gym.robots.dynamics import Dynamics
from ccmpc_gym.robots.motion import Motion, steerable_knots


class Frame:
    """It never changes.

    Args:
        lengths: the steps of each of a plan's N stages; the first has one.
        margin: the metres to keep from obstacles and walls.
        braking_share: of the inputs, to stop with after the plan; 0 for no room to stop.
        steered: False if the inputs are given, and can only be checked.
    """

    def __init__(
        self,
        dynamics: Dynamics,
        lengths: tuple[int, ...],
        margin: float,
        braking_share: float,
        steered: bool = True,
    ) -> None:
        self.dynamics, self.lengths, self.horizon = dynamics, lengths, len(lengths)
        self.margin, self.braking_share, self.length = margin, braking_share, length_of(dynamics)
        self.body = dynamics.spheres
        self.stages = [dynamics.stage(steps) for steps in lengths]
        self.samples = np.cumsum((0, *lengths))  # the steps at which the stages meet
        # (2 N + 3, n) the entries of the knots, the stop's included, that any input can reach
        steerable = steerable_knots(self.stages) & steered
        self.steerable = np.vstack([steerable, steerable[[-1, -1]]])
        self.steerable_spheres = self.body.steerable(self.steerable)
        # A simulator may move in a straight line from one step's state to the next.
        self._chords = lengths.count(1) * bool(self.stages[0].curved.any())

    def sweep(self, states: Motion) -> Motion:
        """The motion of the body's spheres."""
        return self.body.sweep(states, self._chords)

    @cached_property
    def stop(self) -> Stop | None:
        """None if plans need no room to stop."""
        return stop_after(self.dynamics, self.lengths[-1], self.braking_share)
