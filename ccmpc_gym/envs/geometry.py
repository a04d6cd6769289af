"""The gap between a moving point and moving ellipsoids, along a whole step."""

import math

import numpy as np

from ccmpc_gym.checks import Array
from ccmpc_gym.compiled import compiled, helper

_SAMPLES = 8
_GOLDEN = (math.sqrt(5) - 1) / 2


@compiled
def ellipsoid_gap(point: Array, axes: Array) -> float:
    """Signed distance from `point` to an axis-aligned ellipsoid at the origin; negative inside."""
    squared, level, shortest, longest = 0.0, 0.0, math.inf, 0.0
    for k in range(len(point)):
        squared += point[k] ** 2
        level += (point[k] / axes[k]) ** 2
        shortest, longest = min(shortest, axes[k]), max(longest, axes[k])
    if shortest == longest:
        return math.sqrt(squared) - longest
    # The nearest surface point is a^2 p / (a^2 - shortest^2 + s), for the one s > 0 that puts
    # it on the surface. The floor on |p| keeps that root away from 0 on the symmetry planes.
    floor = 1e-9 * shortest
    low, high = 0.5 * floor * shortest, longest * (math.sqrt(squared) + longest)
    gap = 0.0
    for _ in range(48):
        root = math.sqrt(low * high)
        surface, gap = 0.0, 0.0
        for k in range(len(point)):
            along = max(abs(point[k]), floor)
            nearest = axes[k] ** 2 * along / (axes[k] ** 2 - shortest**2 + root)
            surface += (nearest / axes[k]) ** 2
            gap += (nearest - along) ** 2
        low, high = (root, high) if surface > 1 else (low, root)
    return math.sqrt(gap) if level >= 1 else -math.sqrt(gap)


@helper
def _gap_at(time: float, path: Array, axes: Array, point: Array) -> float:
    squared, round_ = 0.0, True
    for k in range(len(point)):
        point[k] = path[0, k] + time * (path[1, k] + time * path[2, k])
        squared += point[k] ** 2
        round_ = round_ and axes[k] == axes[0]
    return math.sqrt(squared) - axes[0] if round_ else ellipsoid_gap(point, axes)


@compiled
def _least_gap(path: Array, axes: Array, point: Array) -> float:
    """Bracket each dip of the gap on a grid, then narrow it by golden section."""
    least = math.inf
    before, here = math.inf, _gap_at(0.0, path, axes, point)
    for sample in range(_SAMPLES + 1):
        after = math.inf
        if sample < _SAMPLES:
            after = _gap_at((sample + 1) / _SAMPLES, path, axes, point)
        if here < before and here <= after:
            least = min(least, here)
            low, high = max(sample - 1, 0) / _SAMPLES, min(sample + 1, _SAMPLES) / _SAMPLES
            inward = 1e-6 if sample == 0 else 1 - 1e-6
            least_at_end = sample % _SAMPLES == 0 and _gap_at(inward, path, axes, point) >= here
            for _ in range(0 if least_at_end else 30):
                left, right = high - _GOLDEN * (high - low), low + _GOLDEN * (high - low)
                at_left = _gap_at(left, path, axes, point)
                at_right = _gap_at(right, path, axes, point)
                low, high = (low, right) if at_left < at_right else (left, high)
                least = min(least, at_left, at_right)
        before, here = here, after
    return least


def swept_gaps(
    start: Array, end: Array, dt: float, centres_start: Array, centres_end: Array, axes: Array
) -> Array:
    """The least gap (B, M) during a step, each robot on its parabola, each obstacle on its chord.

    `start` and `end` (B, 2 d) hold position and velocity, the centres are (B, M, d), and the
    semi-axes (M, d).
    """
    gaps, work = np.empty(centres_start.shape[:2]), np.empty((4, centres_start.shape[2]))
    _sweep((start, end, centres_start, centres_end), dt, axes, work, gaps)
    return gaps


@compiled
def _sweep(ends: tuple[Array, ...], dt: float, axes: Array, work: Array, gaps: Array) -> None:
    (start, end, centres_start, centres_end), path, point = ends, work[:3], work[3]
    robots, count, dim = centres_start.shape
    for robot in range(robots):
        for obstacle in range(count):
            for k in range(dim):
                coasted = dt * start[robot, dim + k]
                moved = centres_end[robot, obstacle, k] - centres_start[robot, obstacle, k]
                path[0, k] = start[robot, k] - centres_start[robot, obstacle, k]
                path[1, k] = coasted - moved
                path[2, k] = end[robot, k] - start[robot, k] - coasted
            gaps[robot, obstacle] = _least_gap(path, axes[obstacle], point)
