"""The gap between a moving point and moving ellipsoids, along a whole step.

The environments judge collisions with this, and not with any of the filter's own checks.
"""

import math

import numpy as np

from ccmpc_gym.checks import Array
from ccmpc_gym.compiled import compiled, helper

_BISECTIONS = 48  # to find the nearest point of an ellipsoid
_INTERVALS = 8  # into which a step is cut, to bracket each local minimum of the gap
_GOLDEN_SECTIONS = 30  # to narrow such a bracket
_GOLDEN = (math.sqrt(5) - 1) / 2
_NUDGE = 1e-6  # of a step, to see whether the gap grows away from one of the step's ends


def swept_gaps(
    start: Array, end: Array, dt: float, centres_start: Array, centres_end: Array, axes: Array
) -> Array:
    """Return the least gap (B, M) between each robot and each of its obstacles during a step.

    A robot is a point on a parabola, and an obstacle moves on a straight line. A gap is in metres,
    and is negative inside the obstacle.

    Args:
        start: (B, 2 d) the robots' positions and velocities before the step.
        end: (B, 2 d) the same after it. Only the positions are read.
        dt: the seconds in the step.
        centres_start: (B, M, d) the obstacles' centres before the step.
        centres_end: (B, M, d) the same after it.
        axes: (M, d) the obstacles' semi-axes, which lie along the coordinate axes.
    """
    robot_count, obstacle_count, dim = centres_start.shape
    gaps = np.empty((robot_count, obstacle_count))
    scratch = np.empty((4, dim))
    _fill_gaps(start, end, dt, centres_start, centres_end, axes, scratch, gaps)
    return gaps


def lengths_of(vectors: Array) -> Array:
    """Return the lengths (M,) of `vectors` (M, d), as `np.linalg.norm` does in twice the time."""
    return np.sqrt(np.add.reduce(vectors * vectors, axis=1))


@compiled
def ellipsoid_gap(point: Array, axes: Array) -> float:
    """Return the distance from a point to an ellipsoid's surface, which is negative inside.

    Args:
        point: (d,) relative to the ellipsoid's centre.
        axes: (d,) its semi-axes, which lie along the coordinate axes.
    """
    squared_norm = 0.0
    level = 0.0  # below 1 inside the ellipsoid
    shortest = math.inf
    longest = 0.0
    for k in range(len(point)):
        squared_norm += point[k] ** 2
        level += (point[k] / axes[k]) ** 2
        shortest = min(shortest, axes[k])
        longest = max(longest, axes[k])
    if shortest == longest:
        return math.sqrt(squared_norm) - longest

    # The nearest surface point is a^2 p / (a^2 - shortest^2 + s), for the one s > 0 that puts
    # it on the surface. The floor on |p| keeps that root away from 0 on the symmetry planes.
    floor = 1e-9 * shortest
    low = 0.5 * floor * shortest
    high = longest * (math.sqrt(squared_norm) + longest)
    squared_gap = 0.0
    for _ in range(_BISECTIONS):
        root = math.sqrt(low * high)  # the bracket spans many orders of magnitude
        nearest_level = 0.0
        squared_gap = 0.0
        for k in range(len(point)):
            coordinate = max(abs(point[k]), floor)
            nearest = axes[k] ** 2 * coordinate / (axes[k] ** 2 - shortest**2 + root)
            nearest_level += (nearest / axes[k]) ** 2
            squared_gap += (nearest - coordinate) ** 2
        if nearest_level > 1:
            low = root
        else:
            high = root
    return math.sqrt(squared_gap) if level >= 1 else -math.sqrt(squared_gap)


@compiled
def _fill_gaps(
    start: Array,
    end: Array,
    dt: float,
    centres_start: Array,
    centres_end: Array,
    axes: Array,
    scratch: Array,
    gaps: Array,
) -> None:
    """Write the result of `swept_gaps` into `gaps`. `scratch` (4, d) is overwritten."""
    path = scratch[:3]
    point = scratch[3]
    robot_count, obstacle_count, dim = centres_start.shape
    for robot in range(robot_count):
        for obstacle in range(obstacle_count):
            for k in range(dim):
                coasted = dt * start[robot, dim + k]
                obstacle_moved = centres_end[robot, obstacle, k] - centres_start[robot, obstacle, k]
                path[0, k] = start[robot, k] - centres_start[robot, obstacle, k]
                path[1, k] = coasted - obstacle_moved
                path[2, k] = end[robot, k] - start[robot, k] - coasted
            gaps[robot, obstacle] = _least_gap(path, axes[obstacle], point)


@compiled
def _least_gap(path: Array, axes: Array, point: Array) -> float:
    """Return the least gap along a path, for times from 0 to 1.

    Each local minimum is bracketed on a grid, and then narrowed by golden-section search. The
    arguments are those of `_gap_at`.
    """
    least = math.inf
    before = math.inf
    here = _gap_at(0.0, path, axes, point)
    for sample in range(_INTERVALS + 1):
        after = math.inf
        if sample < _INTERVALS:
            after = _gap_at((sample + 1) / _INTERVALS, path, axes, point)
        if here < before and here <= after:
            least = min(least, here)
            is_end = sample == 0 or sample == _INTERVALS
            inward = _NUDGE if sample == 0 else 1 - _NUDGE
            is_least_at_end = is_end and _gap_at(inward, path, axes, point) >= here
            if not is_least_at_end:
                low = max(sample - 1, 0) / _INTERVALS
                high = min(sample + 1, _INTERVALS) / _INTERVALS
                for _ in range(_GOLDEN_SECTIONS):
                    left = high - _GOLDEN * (high - low)
                    right = low + _GOLDEN * (high - low)
                    at_left = _gap_at(left, path, axes, point)
                    at_right = _gap_at(right, path, axes, point)
                    if at_left < at_right:
                        high = right
                    else:
                        low = left
                    least = min(least, at_left, at_right)
        before = here
        here = after
    return least


@helper
def _gap_at(time: float, path: Array, axes: Array, point: Array) -> float:
    """Return the gap at one time of a path.

    Args:
        time: the share of the step that has passed.
        path: (3, d) the coefficients of 1, time and time^2 in the robot's position, relative to
            the obstacle's centre.
        axes: (d,) the obstacle's semi-axes.
        point: (d,) is overwritten with that position.
    """
    squared_norm = 0.0
    round_ = True  # whether the obstacle is a ball
    for k in range(len(point)):
        point[k] = path[0, k] + time * (path[1, k] + time * path[2, k])
        squared_norm += point[k] ** 2
        round_ = round_ and axes[k] == axes[0]
    return math.sqrt(squared_norm) - axes[0] if round_ else ellipsoid_gap(point, axes)
