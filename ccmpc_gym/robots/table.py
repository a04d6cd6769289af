"""Discrete actions: a table whose rows are the only inputs that a robot can apply.

By taking the rows in turn, the robot can follow on average any input in their convex hull. So a
plan's first input is a row of the table, and the later ones lie in a box inside that hull.
"""

import itertools
from typing import Any

import numpy as np
from scipy.optimize import linprog, nnls

from ccmpc_gym import checks
from ccmpc_gym.checks import Array
from ccmpc_gym.robots.dynamics import Dynamics

MAX_ROWS = 1024
_MOST_CORNERS = 64  # a box with more corners is not tested corner by corner
_ROUNDING = 1e-6  # as a share of an input's range
_SUM_WEIGHT = 1e3  # of the equation that makes a mix's weights add up to one; far above the others


def checked_table(dynamics: Dynamics, actions: Any) -> Array:
    """Return a user's table of `actions` as an array (K, m) within the robot's limits.

    A row that rounding has put past a limit is brought inside. One that is further out raises
    `ValueError`.
    """
    table = checks.finite("actions", actions)
    if table.shape[1:] != (dynamics.input_dim,):
        raise ValueError(f"actions must have shape (n, {dynamics.input_dim}), got {table.shape}")
    checks.integer("the number of actions", len(table), 1, MAX_ROWS)
    rows = dynamics.limits(1).clip(table[:, None])[:, 0]
    tolerance = _ROUNDING * (dynamics.input_high - dynamics.input_low)
    is_outside = (np.abs(rows - table) > tolerance).any(axis=1)
    if is_outside.any():
        row = is_outside.argmax()
        limits = f"input_bounds {dynamics.input_low} to {dynamics.input_high}"
        if dynamics.max_input_norm:
            limits += f", max_input_norm {dynamics.max_input_norm}"
        raise ValueError(
            f"row {row} of actions, {table[row]}, is past the robot's limits: {limits}"
        )
    return rows


def matching_rows(dynamics: Dynamics, rows: Array, inputs: Array) -> Array:
    """Return the row (B, m) of the table that each input equals, apart from rounding.

    Args:
        dynamics: the robot.
        rows: (K, m) the checked table.
        inputs: (B, m) the proposed inputs. One that matches no row raises `ValueError`.
    """
    input_range = dynamics.input_high - dynamics.input_low
    distances = (np.abs(rows - inputs[:, None]) / input_range).max(axis=2)
    unmatched = np.flatnonzero(distances.min(axis=1) > _ROUNDING)
    if len(unmatched):
        raise ValueError(f"the proposed input must be a row of actions, got {inputs[unmatched[0]]}")
    return rows[distances.argmin(axis=1)]


def box_inside(dynamics: Dynamics, rows: Array) -> Array:
    """Return the low and high corners (2, m) of a box inside the convex hull of `rows` (K, m).

    The box holds the mix of rows that is nearest to the robot's `rest_input`.
    """
    input_range = dynamics.input_high - dynamics.input_low
    points = (rows - dynamics.rest_input) / input_range
    centre = _nearest_mix_to_zero(points)

    # Find how far the hull extends from the centre along each axis, and shrink that box to fit.
    axes = np.eye(dynamics.input_dim)
    below = [-_extent(points, centre, -axis) for axis in axes]
    above = [_extent(points, centre, axis) for axis in axes]
    sides = np.array([below, above])
    if 2**dynamics.input_dim <= _MOST_CORNERS:
        corners = itertools.product(*sides.T)
        share = min(_extent(points, centre, np.array(corner)) for corner in corners)
    else:
        share = 1 / dynamics.input_dim  # that much always fits, as the hull is convex

    box = dynamics.rest_input + (centre + share * sides) * input_range
    limits = np.array([dynamics.input_low, dynamics.input_high])
    return np.where(np.abs(box - limits) < _ROUNDING * input_range, limits, box)


def _nearest_mix_to_zero(points: Array) -> Array:
    """Return the point (m,) in the convex hull of `points` (K, m) that is nearest to zero."""
    count, dim = points.shape
    equations = np.vstack([points.T, np.full(count, _SUM_WEIGHT)])
    weights, _ = nnls(equations, np.append(np.zeros(dim), _SUM_WEIGHT))
    nearest = weights @ points / weights.sum()
    nearest[np.abs(nearest) < _ROUNDING] = 0.0
    return nearest


def _extent(points: Array, start: Array, direction: Array) -> float:
    """Return the largest t in [0, 1] for which `start + t direction` is a mix of the `points`."""
    # The unknowns are the points' weights, and then t.
    costs = [0] * len(points) + [-1]
    equations = np.block([[points.T, -direction[:, None]], [np.ones(len(points)), 0]])
    bounds: Any = (0, 1)
    result = linprog(costs, A_eq=equations, b_eq=[*start, 1], bounds=bounds)
    return float(result.x[-1]) if result.success else 0.0
