"""The limits on a plan's inputs: a box, and a ball about zero."""

import math
from typing import NamedTuple

import numpy as np

from ccmpc_gym.checks import Array
from ccmpc_gym.compiled import compiled

_ROUNDING = 1 + 1e-12  # a vector that was divided by its length can be a hair longer than one


class Limits(NamedTuple):
    box: Array  # (2, N, m)
    norms: Array  # (N,) infinite if there is no ball
    rest: Array  # (m,) the shortest input in the box, which is in the ball too

    def clip(self, inputs: Array) -> Array:
        """A copy of `inputs` (N or fewer, m), inside."""
        inside = np.array(inputs, np.float64, order="C", ndmin=2)
        bring_inside(inside, self)
        return inside


@compiled
def bring_inside(inputs: Array, limits: Limits) -> None:
    """In place. An input that is inside keeps every bit, and one that is too long its direction."""
    box, norms, rest = limits
    for stage in range(len(inputs)):
        control, norm, squared = inputs[stage], norms[stage], 0.0
        for k in range(len(rest)):
            squared += control[k] ** 2
        share = norm / math.sqrt(squared) if squared > (_ROUNDING * norm) ** 2 else 1.0
        beyond, across, at_rest = 0.0, 0.0, 0.0
        for k in range(len(rest)):
            control[k] = min(max(share * control[k], box[0, stage, k]), box[1, stage, k])
            beyond += (control[k] - rest[k]) ** 2
            across += (control[k] - rest[k]) * rest[k]
            at_rest += rest[k] ** 2
        if beyond + 2 * across + at_rest > (_ROUNDING * norm) ** 2:  # a box without zero did that
            share = (math.sqrt(across**2 + beyond * (norm**2 - at_rest)) - across) / beyond
            for k in range(len(rest)):
                control[k] = rest[k] + share * (control[k] - rest[k])
