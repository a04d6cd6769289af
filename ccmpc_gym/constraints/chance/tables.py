"""What the compiled loops read of each ellipsoid at each stage, as one row of numbers.

A row starts with W and WSW, both flattened. The names below are its last columns.
"""

import math

import numpy as np

from ccmpc_gym.checks import Array
from ccmpc_gym.compiled import compiled, helper
from ccmpc_gym.constraints.interface import Axes

GAMMA, ZETA = -9, -8
PACE = -7  # the share of the barrier's fall that the stage may use
CORNER = -6  # the barrier's least value between the stage's ends
TRACE, FLOOR = -5, -4  # tr(WS), and the constant part of the variance
RADIUS, SHORTEST, LONGEST = -3, -2, -1  # metres: a typical one, and the semi-axes before inflation


def tabulate(axes: Array, rotations: Array, growth: Array, noise: Array, rates: Array) -> Array:
    """(B, S, M, N + 1, columns), for semi-axes (B, S, M, d) along `rotations` (B, M, d, d).

    Each grows by the matrix `growth` (B, M, N + 1, d, d), in metres. `noise` has that shape too,
    and `rates` (N + 1, 4) are the first four named columns. Any B but the first may be 1.
    """
    dim = axes.shape[-1]
    tables = np.zeros((*axes.shape[:3], len(rates), 2 * dim**2 - GAMMA))
    _fill(axes, rotations, growth, noise, rates, (0,) * dim, tables)
    return tables


@compiled
def _fill(
    semi_axes: Array,
    rotations: Array,
    growth: Array,
    noise: Array,
    rates: Array,
    axes: Axes,
    tables: Array,
) -> None:
    dim, count, stages = len(axes), tables.shape[2], tables.shape[3]
    root, shape, scaled = np.empty((dim, dim)), np.empty((dim, dim)), np.empty((dim, dim))
    for robot in range(len(tables)):
        turns, grown, own_noise = robot % len(rotations), robot % len(growth), robot % len(noise)
        for index in range(tables.shape[1] * count * stages):
            sphere, obstacle, stage = (
                index // (count * stages),
                index // stages % count,
                index % stages,
            )
            row = tables[robot, sphere, obstacle, stage]
            for i in range(dim):
                for j in range(dim):
                    root[i, j] = growth[grown, obstacle, stage, i, j]
                    for k in range(dim):
                        along = rotations[turns, obstacle, i, k] * rotations[turns, obstacle, j, k]
                        root[i, j] += along * semi_axes[robot, sphere, obstacle, k]
            _invert(root, axes)
            _multiply(root, root, axes, shape)
            _multiply(shape, noise[own_noise, obstacle, stage], axes, scaled)
            _multiply(scaled, shape, axes, root)
            trace, row[SHORTEST] = 0.0, math.inf
            for i in range(dim):
                trace, row[TRACE] = trace + shape[i, i], row[TRACE] + scaled[i, i]
                row[SHORTEST] = min(row[SHORTEST], semi_axes[robot, sphere, obstacle, i])
                row[LONGEST] = max(row[LONGEST], semi_axes[robot, sphere, obstacle, i])
                for j in range(dim):
                    row[i * dim + j], row[(dim + i) * dim + j] = shape[i, j], root[i, j]
                    row[FLOOR] += 2 * scaled[i, j] * scaled[j, i]
            for column in range(rates.shape[1]):
                row[GAMMA + column] = rates[stage, column]
            row[RADIUS] = math.sqrt(dim / trace)


@helper
def _multiply(left: Array, right: Array, axes: Axes, product: Array) -> None:
    for i in range(len(axes)):
        for j in range(len(axes)):
            product[i, j] = 0.0
            for k in range(len(axes)):
                product[i, j] += left[i, k] * right[k, j]


@helper
def _invert(matrix: Array, axes: Axes) -> None:
    """In place, by Gauss-Jordan: it is positive definite, and far too small to call LAPACK for."""
    for pivot in range(len(axes)):
        factor, matrix[pivot, pivot] = 1 / matrix[pivot, pivot], 1.0
        for j in range(len(axes)):
            matrix[pivot, j] *= factor
        for i in range(len(axes)):
            if i != pivot:
                factor, matrix[i, pivot] = matrix[i, pivot], 0.0
                for j in range(len(axes)):
                    matrix[i, j] -= factor * matrix[pivot, j]
