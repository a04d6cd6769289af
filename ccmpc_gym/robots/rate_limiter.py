"""A robot whose input follows each command at a limited rate, as behind a velocity smoother.

Plans hold commands. What moves the robot is the inputs that it reaches.
"""

from typing import NamedTuple

import numpy as np

from ccmpc_gym.checks import Array
from ccmpc_gym.compiled import compiled


class RateLimiter(NamedTuple):
    present: Array  # (B, m) the inputs that B robots have reached
    changes: Array  # (B, m) the most that each changes in a step; it may be infinite

    def follow(self, commands: Array, steps: Array | None = None) -> Array:
        """The inputs (B, N, m) reached, with `steps` (N,) of change before each, or else one."""
        reached = commands.copy()
        _follow(reached, *self, np.ones(commands.shape[1]) if steps is None else steps)
        return reached


def steps_between(lengths: np.ndarray, shares: Array | float) -> Array:
    """The steps' worth of change before each stage, at `shares` of the rate.

    A long stage holds the mean of a ramp. The robot makes each change as a ramp about the meeting
    of two stages, which must fit into the shorter one.
    """
    before = np.append(1, lengths[:-1])
    return np.minimum(shares * (before + lengths) / 2, np.minimum(before, lengths))


@compiled
def _follow(inputs: Array, present: Array, changes: Array, steps: Array) -> None:
    for plan, k in np.ndindex(len(inputs), inputs.shape[2]):
        before = present[plan, k]
        for stage in range(inputs.shape[1]):
            most = changes[plan, k] * steps[stage]
            before = min(max(inputs[plan, stage, k], before - most), before + most)
            inputs[plan, stage, k] = before
