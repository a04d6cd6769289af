"""Tabulates what the compiled loops need of each ellipsoid, as one record for each stage.

The type of a record depends on the dimension, but the name of Numba's cached code does not tell
two such types apart. So every compiled function that reads `W` or `WSW` also takes `axes`.
"""

import math
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from ccmpc_gym.checks import Array
from ccmpc_gym.compiled import compiled, helper
from ccmpc_gym.constraints.interface import Axes

Ellipsoid = Any  # one record of `_record_type`
Table = np.ndarray  # of such records


@cache
def _record_type(dim: int) -> np.dtype:
    numbers = (
        "gamma",  # this and the next three are as in `Rates`
        "zeta",
        "pace",
        "least_barrier",
        "quantile",
        "noise_mean",  # tr(WS), which the noise adds to the barrier's mean
        "noise_variance",  # 2 tr(WSWS), the part of its variance that is the same everywhere
        "radius",  # a typical one, in metres
        "growth",  # since the last sample, as a share of that radius
        "shortest",  # semi-axis before inflation, in metres
        "longest",
    )
    fields: list[Any] = [(name, float) for name in numbers]
    fields += [(name, float, (dim, dim)) for name in ("W", "WSW")]
    return np.dtype((np.record, fields), align=True)


class Rates(NamedTuple):
    """Holds how far the barrier may fall in the stage that ends at each of N + 1 samples."""

    gamma: float
    zeta: float
    pace: Array  # the share of that fall that the stage may use
    turning_pace: Array  # the same for an obstacle that is not inflated, to leave room to turn
    room_to_turn: float  # the metres of inflation that leave such room by themselves
    least_barrier: Array  # its least value between the stage's ends


def tabulate(
    semi_axes: Array, rotations: Array, growth: Array, noise: Array, rates: Rates, quantile: float
) -> Table:
    """Return the records (B, S, M, N + 1) for B robots, S spheres, M obstacles and each sample.

    Args:
        semi_axes: (B, S, M, d) in metres.
        rotations: (B or 1, M, d, d) whose columns are the directions of the semi-axes.
        growth: (B or 1, M, N + 1, d, d) the metres by which each ellipsoid is inflated.
        noise: (B or 1, M, N + 1, d, d) the covariance S, in square metres.
        rates: how far the barrier may fall in each stage.
        quantile: how many standard deviations the condition must have to spare.
    """
    dim = semi_axes.shape[-1]
    tables = np.zeros((*semi_axes.shape[:3], len(rates.pace)), _record_type(dim))
    _fill(semi_axes, rotations, growth, noise, rates, quantile, (0,) * dim, tables)
    return tables


@compiled
def _fill(
    semi_axes: Array,
    rotations: Array,
    growth: Array,
    noise: Array,
    rates: Rates,
    quantile: float,
    axes: Axes,
    tables: Table,
) -> None:
    dim = len(axes)
    root, product = np.empty((2, dim, dim))  # scratch for the square root of W, and for WS
    for robot, sphere, obstacle in np.ndindex(tables.shape[:3]):
        lengths = semi_axes[robot, sphere, obstacle]
        rotation = rotations[robot % len(rotations), obstacle]
        inflation = np.trace(growth[robot % len(growth), obstacle, -1]) / dim
        lacking = max(1 - inflation / rates.room_to_turn, 0.0)
        for sample, ellipsoid in enumerate(tables[robot, sphere, obstacle]):
            for i in range(dim):
                for j in range(dim):
                    root[i, j] = growth[robot % len(growth), obstacle, sample, i, j]
                    for k in range(dim):
                        root[i, j] += rotation[i, k] * rotation[j, k] * lengths[k]
            _invert(root, axes)
            _multiply(root, root, axes, ellipsoid.W)
            _multiply(ellipsoid.W, noise[robot % len(noise), obstacle, sample], axes, product)
            _multiply(product, ellipsoid.W, axes, ellipsoid.WSW)

            trace = 0.0
            ellipsoid.shortest = math.inf
            for i in range(dim):
                trace += ellipsoid.W[i, i]
                ellipsoid.shortest = min(ellipsoid.shortest, lengths[i])
                ellipsoid.longest = max(ellipsoid.longest, lengths[i])
                ellipsoid.noise_mean += product[i, i]
                for j in range(dim):
                    ellipsoid.noise_variance += 2 * product[i, j] * product[j, i]
            ellipsoid.radius = math.sqrt(dim / trace)
            earlier = tables[robot, sphere, obstacle, max(sample - 1, 0)]
            ellipsoid.growth = 1 - earlier.radius / ellipsoid.radius

            ellipsoid.gamma = rates.gamma
            ellipsoid.zeta = rates.zeta
            pace = rates.pace[sample]
            ellipsoid.pace = pace + lacking * (rates.turning_pace[sample] - pace)
            ellipsoid.least_barrier = rates.least_barrier[sample]
            ellipsoid.quantile = quantile


@helper
def _multiply(left: Array, right: Array, axes: Axes, product: Array) -> None:
    for i in range(len(axes)):
        for j in range(len(axes)):
            total = 0.0
            for k in range(len(axes)):
                total += left[i, k] * right[k, j]
            product[i, j] = total


@helper
def _invert(matrix: Array, axes: Axes) -> None:
    """Invert in place by Gauss-Jordan: it is positive definite, and far too small for LAPACK."""
    dim = len(axes)
    for pivot in range(dim):
        factor = 1 / matrix[pivot, pivot]
        matrix[pivot, pivot] = 1.0
        for j in range(dim):
            matrix[pivot, j] *= factor
        for i in range(dim):
            if i != pivot:
                factor = matrix[i, pivot]
                matrix[i, pivot] = 0.0
                for j in range(dim):
                    matrix[i, j] -= factor * matrix[pivot, j]
