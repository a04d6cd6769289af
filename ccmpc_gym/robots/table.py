"""A robot that can apply only the rows of a table, and what its plans may assume of it.

By taking its rows in turn, it can follow on average any input in their convex hull. So a plan's
first input is a row, and the later ones lie in a box inside that hull.
"""

import itertools
from typing import Any

import numpy as np
from scipy.optimize import linprog, nnls

from ccmpc_gym import checks
from ccmpc_gym.checks import Array
from ccmpc_gym.robots.dynamics import Dynamics

MAX_ROWS = 1024
_MOST_CORNERS = 64  # that are tried
_ROUNDING = 1e-6  # of an input's range


def checked_table(dynamics: Dynamics, given: Any) -> Array:
    """The rows (n, m), with any that rounding has put past a limit brought inside it."""
    table = checks.finite("actions", given)
    if table.shape[1:] != (dynamics.input_dim,):
        raise ValueError(f"actions must have shape (n, {dynamics.input_dim}), got {table.shape}")
    checks.integer("the number of actions", len(table), 1, MAX_ROWS)
    rows = dynamics.limits(1).clip(table[:, None])[:, 0]
    past = np.abs(rows - table) > _ROUNDING * (dynamics.input_high - dynamics.input_low)
    for row in np.flatnonzero(past.any(axis=1))[:1]:
        norm = f", max_input_norm {dynamics.max_input_norm}" * bool(dynamics.max_input_norm)
        raise ValueError(
            f"row {row} of actions, {table[row]}, is past the robot's limits: input_bounds "
            f"{dynamics.input_low} to {dynamics.input_high}{norm}"
        )
    return rows


def rows_for(dynamics: Dynamics, rows: Array, inputs: Array) -> Array:
    """Those that the `inputs` (B, m) are, but for rounding."""
    gaps = (np.abs(rows - inputs[:, None]) / (dynamics.input_high - dynamics.input_low)).max(axis=2)
    for robot in np.flatnonzero(gaps.min(axis=1) > _ROUNDING)[:1]:
        raise ValueError(f"the proposed input must be a row of actions, got {inputs[robot]}")
    return rows[gaps.argmin(axis=1)]


def box_inside(dynamics: Dynamics, rows: Array) -> Array:
    """Its low and high corners (2, m). It holds the mix of rows that is nearest to rest."""
    low, high, rest = dynamics.input_low, dynamics.input_high, dynamics.rest_input
    points, axes = (rows - rest) / (high - low), np.eye(len(rest))
    # The last equation, which weighs far more than the others, makes the shares add up to one.
    shares, _ = nnls(np.vstack([points.T, [1e3] * len(rows)]), np.append(0 * rest, 1e3))
    centre = shares @ points / shares.sum()
    centre[np.abs(centre) < _ROUNDING] = 0.0
    sides = np.array([[s * _reach(points, centre, s * axis) for axis in axes] for s in (-1, 1)])
    share = 1 / len(rest)  # that much always fits, as the hull is convex
    if 2 ** len(rest) <= _MOST_CORNERS:
        share = min(_reach(points, centre, np.array(one)) for one in itertools.product(*sides.T))
    box = rest + (centre + share * sides) * (high - low)
    limits = np.array([low, high])
    return np.where(np.abs(box - limits) < _ROUNDING * (high - low), limits, box)


def _reach(points: Array, start: Array, way: Array) -> float:
    """How much of `way`, up to all of it, leads from `start` to a mix of the `points`."""
    equations = np.block([[points.T, -way[:, None]], [np.ones(len(points)), 0]])
    bounds: Any = (0, 1)
    best = linprog([0] * len(points) + [-1], A_eq=equations, b_eq=[*start, 1], bounds=bounds)
    return float(best.x[-1]) if best.success else 0.0
