"""The limits on a plan's inputs: a box, and a ball about zero."""

import math
from dataclasses import dataclass

from ccmpc_gym.checks import Array
from ccmpc_gym.compiled import compiled

_ROUNDING = 1 + 1e-12  # a vector that was divided by its length can be a hair longer than one


@dataclass(frozen=True, eq=False)
class Limits:
    """Holds the limits on the inputs of B plans of N stages.

    Attributes:
        low: (B, N, m) the box's lower bounds. B is 1 if all plans share the box.
        high: (B, N, m) its upper bounds.
        norms: (N,) the ball's radius, which is infinite if there is no ball.
        rest: (m,) the shortest input in the box, which is in the ball too.
        response_steps: (N,) the time, in steps, that an actuator has to respond at each stage.
    """

    low: Array
    high: Array
    norms: Array
    rest: Array
    response_steps: Array

    def with_box(self, low: Array, high: Array) -> "Limits":
        """Return the same limits with another box."""
        return Limits(low, high, self.norms, self.rest, self.response_steps)

    def from_stage(self, first: int) -> "Limits":
        """Return the limits of the stages from `first` on."""
        return Limits(
            low=self.low[:, first:].copy(),
            high=self.high[:, first:].copy(),
            norms=self.norms[first:],
            rest=self.rest,
            response_steps=self.response_steps[first:],
        )

    def clip(self, inputs: Array) -> Array:
        """Return a copy of the plans `inputs` (B, N, m), brought inside the limits.

        An input that is inside keeps every bit, and one that is too long keeps its direction.
        """
        inside = inputs.copy()
        _clip_in_place(inside, self.low, self.high, self.norms, self.rest)
        return inside


@compiled
def _clip_in_place(inputs: Array, low: Array, high: Array, norms: Array, rest: Array) -> None:
    input_dim = len(rest)
    for plan in range(len(inputs)):
        box = plan % len(low)  # 0 if all plans share the box
        for stage in range(inputs.shape[1]):
            norm = norms[stage]
            most_squared = (_ROUNDING * norm) ** 2

            # Scale the input into the ball, and then clip it to the box.
            squared = 0.0
            for k in range(input_dim):
                squared += inputs[plan, stage, k] ** 2
            scale = norm / math.sqrt(squared) if squared > most_squared else 1.0
            offset_squared = 0.0  # the offset is the clipped input less `rest`
            offset_dot_rest = 0.0
            rest_squared = 0.0
            for k in range(input_dim):
                value = max(scale * inputs[plan, stage, k], low[box, stage, k])
                value = min(value, high[box, stage, k])
                inputs[plan, stage, k] = value
                offset_squared += (value - rest[k]) ** 2
                offset_dot_rest += (value - rest[k]) * rest[k]
                rest_squared += rest[k] ** 2

            # A box that does not hold zero can push the input out of the ball again. It then moves
            # toward `rest`, to where |rest + share * offset| = norm.
            if offset_squared + 2 * offset_dot_rest + rest_squared > most_squared:
                discriminant = offset_dot_rest**2 + offset_squared * (norm**2 - rest_squared)
                share = (math.sqrt(discriminant) - offset_dot_rest) / offset_squared
                for k in range(input_dim):
                    inputs[plan, stage, k] = rest[k] + share * (inputs[plan, stage, k] - rest[k])
