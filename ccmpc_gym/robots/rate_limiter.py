"""A rate limiter, through which a robot's input follows each command at a limited rate.

Plans hold commands, but the robot is moved by the inputs that the rate limiter reaches.
"""

from typing import NamedTuple

import numpy as np

from ccmpc_gym.checks import Array, Integers
from ccmpc_gym.compiled import compiled


class RateLimiter(NamedTuple):
    """Holds the state and the limits of the rate limiters of B robots.

    Attributes:
        present: (B, m) the inputs that the robots have reached.
        changes: (B, m) the most that each input changes in a step, which may be infinite.
    """

    present: Array
    changes: Array

    def follow(self, commands: Array, steps: Array | None = None) -> Array:
        """Return the inputs (B, N, m) that a sequence of commands reaches. `present` is unchanged.

        Args:
            commands: (B, N, m) the commands, in their order.
            steps: (N,) how many steps' worth of change each command gets; by default, one.
        """
        if steps is None:
            steps = np.ones(commands.shape[1])
        reached = commands.copy()
        _follow_in_place(reached, self.present, self.changes, steps)
        return reached


def ramp_steps(lengths: Integers, shares: Array | float) -> Array:
    """Return how many steps' worth of change (N,) the input may make before each stage of a plan.

    A long stage holds the mean of a ramp. The robot makes each change as a ramp that is centred
    where two stages meet, and that must fit into the shorter of the two.

    Args:
        lengths: (N,) how many steps each stage lasts.
        shares: the share of the rate limit that may be used, for all stages or for each (N,).
    """
    previous = np.append(1, lengths[:-1])
    return np.minimum(shares * (previous + lengths) / 2, np.minimum(previous, lengths))


@compiled
def _follow_in_place(inputs: Array, present: Array, changes: Array, steps: Array) -> None:
    for plan, k in np.ndindex(len(inputs), inputs.shape[2]):
        reached = present[plan, k]
        for stage in range(inputs.shape[1]):
            most = changes[plan, k] * steps[stage]
            reached = min(max(inputs[plan, stage, k], reached - most), reached + most)
            inputs[plan, stage, k] = reached
