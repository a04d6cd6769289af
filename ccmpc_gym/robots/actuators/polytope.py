"""The feasible sets of a batch of quadratic programmes, which actuators and constraints fill in."""

from typing import NamedTuple

import numpy as np

from ccmpc_gym.checks import Array, Integers

NO_SLACK = -1  # the slack index of a row that never gives way


class Polytope(NamedTuple):
    """For each of B plans: `lower <= x <= upper`, and `matrix @ x >= bounds` in the rows in use.

    The V variables `x` are changes to the inputs that the robot gets.
    """

    lower: Array  # (B, V)
    upper: Array  # (B, V)
    matrix: Array  # (B, R, V)
    bounds: Array  # (B, R)
    slack_indices: Integers  # (B, R) the slack that is added to the row if it has to give way
    counts: Integers  # (B,) how many rows are in use


def empty_polytope(plans: int, variables: int, capacity: int) -> Polytope:
    """Allocate room for `capacity` rows, with none in use and the box not yet written."""
    lower = np.empty((plans, variables))
    upper = np.empty((plans, variables))
    matrix = np.empty((plans, capacity, variables))
    bounds = np.empty((plans, capacity))
    slack_indices = np.empty((plans, capacity), np.int64)
    slack_indices.fill(NO_SLACK)
    return Polytope(lower, upper, matrix, bounds, slack_indices, np.zeros(plans, np.int64))
