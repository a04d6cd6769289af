"""The limits on a plan's inputs: a box, and a ball about zero."""

import math
from dataclasses import dataclass

from ccmpc_gym.checks import Array
from ccmpc_gym.compiled import compiled

_ROUNDING = 1 + 1e-12  # a vector that was divided by its length can be a hair longer than one


@dataclass(frozen=True, eq=False)
class Limits:
    low: Array  # (B, N, m); B is 1 if all plans share the box
    high: Array
    norms: Array  # (N,) infinite if there is no ball
    rest: Array  # (m,) the shortest input in the box, which is in the ball too
    rates: Array  # (N,) the share of any limit on the rate that each stage may use

    def from_stage(self, first: int) -> "Limits":
        low, high = (side[:, first:].copy() for side in (self.low, self.high))
        return Limits(low, high, self.norms[first:], self.rest, self.rates[first:])

    def clip(self, inputs: Array) -> Array:
        """A copy of the plans `inputs` (B, N, m), inside the limits.

        An input that is inside keeps every bit, and one that is too long keeps its direction.
        """
        inside = inputs.copy()
        _bring_inside(inside, self.low, self.high, self.norms, self.rest)
        return inside


@compiled
def _bring_inside(inputs: Array, low: Array, high: Array, norms: Array, rest: Array) -> None:
    for plan in range(len(inputs)):
        box = plan % len(low)
        for stage in range(inputs.shape[1]):
            norm, squared = norms[stage], 0.0
            for k in range(len(rest)):
                squared += inputs[plan, stage, k] ** 2
            share = norm / math.sqrt(squared) if squared > (_ROUNDING * norm) ** 2 else 1.0
            beyond, across, at_rest = 0.0, 0.0, 0.0
            for k in range(len(rest)):
                value = max(share * inputs[plan, stage, k], low[box, stage, k])
                inputs[plan, stage, k] = value = min(value, high[box, stage, k])
                beyond += (value - rest[k]) ** 2
                across += (value - rest[k]) * rest[k]
                at_rest += rest[k] ** 2
            # A box that does not hold zero can push an input out of the ball again.
            if beyond + 2 * across + at_rest > (_ROUNDING * norm) ** 2:
                share = (math.sqrt(across**2 + beyond * (norm**2 - at_rest)) - across) / beyond
                for k in range(len(rest)):
                    inputs[plan, stage, k] = rest[k] + share * (inputs[plan, stage, k] - rest[k])
