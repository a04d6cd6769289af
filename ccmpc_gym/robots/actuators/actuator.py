"""The interface of an actuator, which is also the simplest one.

A plan holds *commands*. An actuator turns them into the *inputs* that move the robot. The search
asks the actuator how it does that, and never which kind it is.
"""

from typing import NamedTuple

import numpy as np

from ccmpc_gym.checks import Array, Integers
from ccmpc_gym.robots.actuators.norm import norm_row_count, write_norm_rows
from ccmpc_gym.robots.actuators.polytope import Polytope
from ccmpc_gym.robots.limits import Limits


class ActuatorState(NamedTuple):
    """Holds what the actuators of B robots carry from one step to the next."""

    present: Array  # (B, m) the inputs that they gave at the last step
    parameters: Array  # (B, m) a number for each input, such as its greatest change in a step


class Actuator:
    """Gives the robot each command at once, within a box and a greatest norm.

    An actuator holds no state of its own, so filters and threads can share it. Its methods are
    given the robots' `ActuatorState`; only `DIRECT`, which needs none, may be given None.

    Args:
        parameters: each robot's `ActuatorState.parameters` when an episode starts.
    """

    gradual = False  # whether inputs take time to change, so that stages must lengthen gradually

    def __init__(self, parameters: Array | float = np.inf) -> None:
        self.parameters = parameters

    def inputs_from(self, state: ActuatorState, commands: Array, steps: Array) -> Array:
        """Return the inputs (B, K, m) that the robots get from the first K stages' `commands`.

        Args:
            steps: (K or more,) the time, in steps, that the actuator has to respond at each stage.
        """
        return commands

    def commands_for(self, state: ActuatorState, inputs: Array, steps: Array) -> Array:
        """Return commands that give these `inputs`: the inverse of `inputs_from`."""
        return inputs

    def limits(self, state: ActuatorState, wanted: Limits, full: Limits) -> Limits:
        """Return the limits that plans keep to, as near to those `wanted` as the actuator allows.

        Args:
            full: the robot's own limits, with no reserve held back.
        """
        return wanted

    def norms(self, limits: Limits, inputs: Array) -> Array:
        """Return the greatest norms (B or 1, N) that inputs near these (B, N, m) may have."""
        return limits.norms[None]

    def row_count(self, limits: Limits, blocks: int) -> int:
        """Return the most rows that `write_rows` adds, for a plan of so many blocks."""
        return norm_row_count(blocks, len(limits.rest)) if limits.norms.item(0) < np.inf else 0

    def write_rows(
        self,
        state: ActuatorState,
        limits: Limits,
        inputs: Array,
        block_starts: Integers,
        polytope: Polytope,
    ) -> None:
        """Add to `polytope` what the box of `limits` leaves out, about `inputs` (B, N, m).

        Args:
            block_starts: the first stage of each block of stages that shares its variables.
        """
        if limits.norms.item(0) < np.inf:
            write_norm_rows(inputs, self.norms(limits, inputs), block_starts, polytope)

    def steps_to_rest(self, state: ActuatorState, rest: Array) -> Array | float:
        """Return the steps (B,) that it takes to bring the inputs to `rest` (m,)."""
        return 0.0


class _Direct(Actuator):
    def __reduce__(self) -> str:
        return "DIRECT"  # so that it stays the one object in copies and pickles


DIRECT: Actuator = _Direct()
