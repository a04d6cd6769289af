"""One iteration of the filter as a CVXPY problem: the convex step of the paper's Algorithm 1.

The states are linear in the inputs about the last plan, so they are substituted out. What is left
is the change to the inputs, and the slacks by which constraints give way if no plan keeps them.
"""

from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from ccmpc_gym.checks import Array
from ccmpc_gym.planning.solvers.base import QP


class Data(NamedTuple):
    """Holds the problem's data for V variables, R rows and S slacks: arrays, or `cp.Parameter`s."""

    hessian: Any  # (V, V) of the cost, from Q, R and the dynamics
    gradient: Any  # (V,) of the cost, at the last plan
    lower: Any  # (V,) the limits on the inputs
    upper: Any  # (V,)
    rows: Any  # (R, V) the chance-constrained barrier conditions and the others, linearised
    bounds: Any  # (R,)
    relaxations: Any  # (R, S) the slack of each row; all zero while the constraints are hard
    prices: Any  # (S,) of the slacks


def state_problem(data: Data) -> tuple[cp.Problem, cp.Variable]:
    """Return the subproblem, and its variable (V,), which is the change to the plan's inputs."""
    change = cp.Variable(data.gradient.shape)
    slack = cp.Variable(data.prices.shape)

    departure = cp.quad_form(change, data.hessian, assume_PSD=True) / 2 + data.gradient @ change
    violation = cp.sum_squares(slack) / 2 + data.prices @ slack
    constraints = [
        data.rows @ change + data.relaxations @ slack >= data.bounds,
        change >= data.lower,
        change <= data.upper,
        slack >= 0,
    ]
    return cp.Problem(cp.Minimize(departure + violation), constraints), change


def blank_data(variables: int, rows: int, slacks: int) -> Data:
    """Return data of this size whose rows always hold, and whose slacks stay at zero."""
    return Data(
        hessian=np.eye(variables),
        gradient=np.zeros(variables),
        lower=np.zeros(variables),
        upper=np.ones(variables),
        rows=np.zeros((rows, variables)),
        bounds=np.full(rows, -1.0),
        relaxations=np.zeros((rows, slacks)),
        prices=np.ones(slacks),
    )


def scaled_data(qp: QP) -> tuple[Data, Array]:
    """Return the QP's data, in units that give each variable and slack a curvature of 1.

    Without that, Clarabel can give up on a fast robot's steep prices. Slacks that no row uses are
    left out.

    Returns:
        The data, and the unit (V,) of each variable.
    """
    units = qp.hessian.diagonal() ** -0.5
    relaxations = np.zeros((len(qp.bounds), 1))
    prices = np.ones(1)
    if qp.prices and (used := np.intersect1d(qp.slack_indices, range(len(qp.prices.linear)))).size:
        slack_units = qp.prices.quadratic[used] ** -0.5
        relaxations = (qp.slack_indices[:, None] == used) * slack_units
        prices = qp.prices.linear[used] * slack_units
    data = Data(
        hessian=qp.hessian * np.outer(units, units),
        gradient=qp.gradient * units,
        lower=qp.lower / units,
        upper=qp.upper / units,
        rows=qp.matrix * units,
        bounds=qp.bounds,
        relaxations=relaxations,
        prices=prices,
    )
    return data, units
