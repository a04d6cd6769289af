"""`max_input_norm` as rows of a QP: a polygon inside the ball, about each of a plan's inputs.

One corner lies in the input's own direction, so the plan stays feasible and can go at full speed.
The sides are short there, and longer further round. With more than two inputs there is such a
polygon for each direction across the input, and what still sticks out is cut off afterwards.
"""

import math

import numpy as np

from ccmpc_gym.checks import Array
from ccmpc_gym.compiled import compiled
from ccmpc_gym.planning.rows import Arrays

_CORNERS = (0.0, 0.15, 0.6, 1.4)  # radians from the input, on either side
_SIDES = 2 * (len(_CORNERS) - 1)


def ball_rows(stages: int, width: int) -> int:
    return stages * (width - 1) * _SIDES


@compiled
def write_ball(inputs: Array, edges: np.ndarray, norms: Array, qp: Arrays) -> int:
    """Write the rows as a `Table`'s first, once its box is in place. Gives their count.

    `inputs` has a row for each block of stages between `edges`.
    """
    matrix, lower, upper, labels, _ = qp
    (stages, width), variables, count = inputs.shape, matrix.shape[1], 0
    for label in range(stages * (width - 1) * _SIDES):
        stage, axis = label // ((width - 1) * _SIDES), 1 + label // _SIDES % (width - 1)
        side, first = label % _SIDES // 2, stage * width
        middle = (_CORNERS[side] + _CORNERS[side + 1]) / 2
        distance = norms[edges[stage]] * math.cos(middle - _CORNERS[side])
        for v in range(variables):
            matrix[count, v] = 0.0
        _inward(inputs[stage], axis, middle if label % 2 else -middle, matrix[count, first:])
        least = 0.0
        for v in range(first, first + width):
            least += min(matrix[count, v] * lower[v], matrix[count, v] * upper[v])
        if least < -distance * (1 + 1e-9):  # else the box says it already
            lower[variables + count], labels[variables + count] = -distance, variables + label
            count += 1
    return count


@compiled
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
