"""`max_input_rate` as rows of a QP, whose variables change the inputs that the robot reaches."""

import numpy as np

from ccmpc_gym.checks import Array
from ccmpc_gym.compiled import compiled


@compiled
def write_rates(
    inputs: Array,
    present: Array,
    changes: Array,
    matrix: Array,
    lower: Array,
    upper: Array,
    counts: np.ndarray,
) -> None:
    """Narrow the box of a `Subproblem` with a variable for each input, and add its first rows.

    `changes` (B, N, m) are the most by which each input differs from the one before.
    """
    (plans, stages, width), variables = inputs.shape, matrix.shape[2]
    for plan, k in np.ndindex(plans, width):
        low = high = present[plan, k]
        for stage in range(stages):
            v, value, most = stage * width + k, inputs[plan, stage, k], changes[plan, stage, k]
            lower[plan, v] = min(max(lower[plan, v], low - most - value), upper[plan, v])
            upper[plan, v] = max(min(upper[plan, v], high + most - value), lower[plan, v])
            widest = max(value + upper[plan, v] - low, high - value - lower[plan, v])
            low, high = value + lower[plan, v], value + upper[plan, v]
            for sign in (-1.0, 1.0):
                if stage > 0 and widest > most:  # else the box says it already
                    row = counts[plan]
                    for other in range(variables):
                        matrix[plan, row, other] = sign * ((other == v) - (other == v - width))
                    step = value - inputs[plan, stage - 1, k]
                    lower[plan, variables + row] = -most - sign * step
                    counts[plan] += 1
