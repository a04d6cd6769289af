"""`max_input_norm` as rows of a QP: a polygon inside the ball, about each of a plan's inputs.

One corner lies in the input's own direction, so the plan stays feasible and can go at full speed.
The sides are short there, and longer further round. With more than two inputs there is such a
polygon for each direction across the input, and what still sticks out is cut off afterwards.
"""

import math

import numpy as np

from ccmpc_gym.checks import Array
from ccmpc_gym.compiled import compiled, helper

_CORNERS = (0.0, 0.25, 1.1)  # radians from the input, on either side
_SIDES = 2 * (len(_CORNERS) - 1)


def ball_rows(stages: int, width: int) -> int:
    return stages * (width - 1) * _SIDES


@compiled
def write_ball(
    inputs: Array,
    norms: Array,
    starts: np.ndarray,
    matrix: Array,
    lower: Array,
    upper: Array,
    counts: np.ndarray,
) -> None:
    """Write the rows as the first of a `Subproblem`, whose box is in place.

    `starts` are the first stages of its blocks.
    """
    (plans, _, width), variables = inputs.shape, matrix.shape[2]
    for plan, block, axis, side in np.ndindex(plans, len(starts), width - 1, _SIDES):
        corner, row, first, stage = side // 2, counts[plan], block * width, starts[block]
        middle = (_CORNERS[corner] + _CORNERS[corner + 1]) / 2
        for v in range(variables):
            matrix[plan, row, v] = 0.0
        angle = middle if side % 2 else -middle
        _inward(inputs[plan, stage], axis + 1, angle, matrix[plan, row, first:])
        norm = norms[plan % len(norms), stage]
        room, drop = norm * math.cos(middle - _CORNERS[corner]), 0.0
        for k in range(width):
            slope = matrix[plan, row, first + k]
            room += slope * inputs[plan, stage, k]
            drop -= min(slope * lower[plan, first + k], slope * upper[plan, first + k])
        if drop > room + 1e-9 * norm:  # else the box says it already
            lower[plan, variables + row] = -room
            counts[plan] += 1


@helper
def _inward(control: Array, axis: int, angle: float, normal: Array) -> None:
    """Minus the unit vector at `angle` from `control`, toward the `axis`-th direction across it.

    Those directions are the axes, reflected in the plane that takes the first one to `control`.
    """
    length = 0.0
    for k in range(len(control)):
        length += control[k] ** 2
    length, sign = math.sqrt(length), 1.0 if control[0] >= 0 else -1.0
    for k in range(len(control)):
        first = 1.0 if k == 0 else 0.0
        along, across = first, 1.0 if k == axis else 0.0
        if length > 0:
            along = control[k] / length
            across -= (along + sign * first) * control[axis] / (length + abs(control[0]))
        normal[k] = -math.cos(angle) * along - math.sin(angle) * across
