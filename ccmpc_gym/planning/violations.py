"""How far plans are from keeping the constraints, by which unsafe plans are compared."""

import numpy as np

from ccmpc_gym.checks import Array, Mask
from ccmpc_gym.compiled import compiled
from ccmpc_gym.constraints.interface import Rows
from ccmpc_gym.planning.condensing import row_value
from ccmpc_gym.planning.problem import Problem, Trajectory, motions_of


def violations(problem: Problem, plans: Trajectory) -> Array:
    """Return the slack (B, S), in metres, that the rows about these finite plans need.

    It is in the order of `Prices`. Rows that no input can move do not count.
    """
    layout = problem.model.layout
    motions = motions_of(problem, plans)
    count = len(plans.inputs)
    parts = [np.empty((count, 0))]
    for constraint in problem.constraints:
        motion = motions.read_by(constraint)
        steerable = layout.steerable_spheres if constraint.on_spheres else layout.steerable
        parts.append(np.zeros((count, constraint.slack_count)))
        _raise_to_violations(
            constraint.linearise(problem.robots, motion),
            motion.knots.reshape(count, -1),
            motion.padding.reshape(count, -1),
            steerable.ravel(),
            parts[-1],
        )
    return np.concatenate(parts, axis=1)


@compiled
def _raise_to_violations(
    rows: Rows, knots: Array, padding: Array, steerable: Mask, worst: Array
) -> None:
    for plan in range(len(knots)):
        entries = rows.entries[plan % len(rows.entries)]
        slopes = rows.slopes[plan % len(rows.slopes)]
        motion = knots[plan], padding[plan], steerable
        for row in range(rows.counts[plan % len(rows.counts)]):
            value, can_move = row_value(0.0, entries, slopes, row, motion)
            missing = rows.bounds[plan % len(rows.bounds), row] - value
            if can_move and missing > 0:
                slack = rows.slack_indices[plan % len(rows.slack_indices), row]
                slack = min(slack, worst.shape[1] - 1)
                worst[plan, slack] = max(worst[plan, slack], missing)
