"""The actuator of a robot with a `max_input_rate`, as behind a velocity smoother."""

import numpy as np

from ccmpc_gym.checks import Array, Integers
from ccmpc_gym.compiled import compiled
from ccmpc_gym.robots.actuators.actuator import Actuator, ActuatorState
from ccmpc_gym.robots.actuators.polytope import Polytope
from ccmpc_gym.robots.limits import Limits
from ccmpc_gym.robots.rate_limiter import RateLimiter

_EASING = 0.5  # of the rate, to come within tighter limits; with all of it, a plan has no choice


class RateLimited(Actuator):
    """Follows each command at a limited rate.

    Its parameters are the most by which each input changes in a step, which may be infinite.
    """

    gradual = True

    def inputs_from(self, state: ActuatorState, commands: Array, steps: Array) -> Array:
        return RateLimiter(state.present, state.parameters).follow(commands, steps)

    def limits(self, state: ActuatorState, wanted: Limits, full: Limits) -> Limits:
        """Widen the limits, so that inputs which are now outside them get the time to come in."""
        steps = np.append(1.0, _EASING * wanted.response_steps[1:])
        for_each = np.ones((len(state.present), 1, 1))
        low, high = wanted.low * for_each, wanted.high * for_each
        low = np.minimum(self.inputs_from(state, low, steps), low)
        high = np.maximum(self.inputs_from(state, high, steps), high)
        return Limits(low, high, full.norms, wanted.rest, wanted.response_steps)

    def norms(self, limits: Limits, inputs: Array) -> Array:
        """Allow for an input that leaves the ball on its way between two commands."""
        return np.maximum(limits.norms, np.linalg.norm(inputs, axis=2))

    def row_count(self, limits: Limits, blocks: int) -> int:
        return super().row_count(limits, blocks) + 2 * blocks * len(limits.rest)

    def write_rows(
        self,
        state: ActuatorState,
        limits: Limits,
        inputs: Array,
        block_starts: Integers,
        polytope: Polytope,
    ) -> None:
        """Add a row for each change. A gradual actuator's blocks are single stages."""
        changes = state.parameters[:, None] * limits.response_steps[:, None]
        _write_rate_rows(inputs, state.present, changes, polytope)
        super().write_rows(state, limits, inputs, block_starts, polytope)

    def steps_to_rest(self, state: ActuatorState, rest: Array) -> Array:
        return (np.abs(state.present - rest) / state.parameters).max(axis=1)


@compiled
def _write_rate_rows(inputs: Array, present: Array, changes: Array, polytope: Polytope) -> None:
    """Narrow the box to what can be reached, and add the rows that it does not imply.

    `changes` (B, N, m) are the most by which each input may differ from the one before.
    """
    plans, stages, width = inputs.shape
    lower, upper = polytope.lower, polytope.upper
    for plan, k in np.ndindex(plans, width):
        low = high = present[plan, k]  # the range of the input before
        for stage in range(stages):
            v = stage * width + k
            value = inputs[plan, stage, k]
            most = changes[plan, stage, k]
            lower[plan, v] = min(max(lower[plan, v], low - most - value), upper[plan, v])
            upper[plan, v] = max(min(upper[plan, v], high + most - value), lower[plan, v])
            widest = max(value + upper[plan, v] - low, high - value - lower[plan, v])
            low, high = value + lower[plan, v], value + upper[plan, v]
            if stage > 0 and widest > most:
                for sign in (-1.0, 1.0):
                    row = polytope.counts[plan]
                    polytope.matrix[plan, row] = 0.0
                    polytope.matrix[plan, row, v] = sign
                    polytope.matrix[plan, row, v - width] = -sign
                    polytope.bounds[plan, row] = -most - sign * (value - inputs[plan, stage - 1, k])
                    polytope.counts[plan] += 1
