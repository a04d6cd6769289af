"""`max_input_norm` as rows of a QP: a polygon inside the ball, about each of a plan's inputs.

One corner lies in the input's own direction, so the plan stays feasible and can go at full speed.
The sides are short there, and longer further round. With more than two inputs there is such a
polygon for each direction across the input, and what still sticks out is cut off afterwards.
"""

import math

import numpy as np

from ccmpc_gym.checks import Array, Integers
from ccmpc_gym.compiled import compiled, helper
from ccmpc_gym.robots.actuators.polytope import Polytope

_CORNERS = (0.0, 0.25, 1.1)  # radians from the input, on either side
_SIDES = tuple((corner, sign) for corner in range(len(_CORNERS) - 1) for sign in (-1, 1))


def norm_row_count(blocks: int, input_dim: int) -> int:
    """Return the most rows that `write_norm_rows` adds for a plan of so many blocks."""
    return blocks * (input_dim - 1) * len(_SIDES)


@compiled
def write_norm_rows(
    inputs: Array, norms: Array, block_starts: Integers, polytope: Polytope
) -> None:
    """Add the polygons' sides about `inputs` (B, N, m) to a polytope whose box is written.

    Args:
        norms: (B or 1, N) the radius of the ball at each stage.
        block_starts: the first stage of each block of stages that shares its variables.
    """
    plans, _, width = inputs.shape
    for plan, block, axis, side in np.ndindex(plans, len(block_starts), width - 1, len(_SIDES)):
        corner, sign = _SIDES[side]
        middle = (_CORNERS[corner] + _CORNERS[corner + 1]) / 2
        stage = block_starts[block]
        first = block * width
        row = polytope.counts[plan]
        slopes = polytope.matrix[plan, row]
        slopes[:] = 0.0
        _inward_normal(inputs[plan, stage], axis + 1, sign * middle, slopes[first:])

        norm = norms[plan % len(norms), stage]
        room = norm * math.cos(middle - _CORNERS[corner])
        drop = 0.0  # the most that the row can fall within the box
        for k in range(width):
            v = first + k
            room += slopes[v] * inputs[plan, stage, k]
            drop -= min(slopes[v] * polytope.lower[plan, v], slopes[v] * polytope.upper[plan, v])
        if drop > room + 1e-9 * norm:  # else the box says it already
            polytope.bounds[plan, row] = -room
            polytope.counts[plan] += 1


@helper
def _inward_normal(control: Array, axis: int, angle: float, normal: Array) -> None:
    """Write minus the unit vector at `angle` from `control`, toward a direction across it.

    That direction is the `axis`, reflected in the plane that takes the first axis to `control`.
    """
    length = 0.0
    for value in control:
        length += value**2
    length = math.sqrt(length)
    sign = 1.0 if control[0] >= 0 else -1.0
    for k in range(len(control)):
        along = first_axis = 1.0 if k == 0 else 0.0
        across = 1.0 if k == axis else 0.0
        if length > 0:
            along = control[k] / length
            across -= (along + sign * first_axis) * control[axis] / (length + abs(control[0]))
        normal[k] = -math.cos(angle) * along - math.sin(angle) * across
