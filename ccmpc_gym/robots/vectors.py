"""Points and directions in 3D, for kernels. They are tuples, so that they need no allocation.

`frames` (K, 3, 4) are rigid transforms: each is a rotation matrix beside a translation.
"""

from ccmpc_gym.checks import Array
from ccmpc_gym.compiled import helper

Point = tuple[float, float, float]


@helper
def point_at(points: Array, row: int) -> Point:
    """Return the point at the index `row` of `points` (K, 3), without making a view."""
    return points[row, 0], points[row, 1], points[row, 2]


@helper
def cross(a: Point, b: Point) -> Point:
    """Return the cross product of `a` and `b`."""
    return a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]


@helper
def dot(a: Point, b: Point) -> float:
    """Return the dot product of `a` and `b`."""
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@helper
def minus(a: Point, b: Point) -> Point:
    """Return `a - b`."""
    return a[0] - b[0], a[1] - b[1], a[2] - b[2]


@helper
def scaled(a: Point, factor: float) -> Point:
    """Return `factor * a`."""
    return factor * a[0], factor * a[1], factor * a[2]


@helper
def turned(frames: Array, k: int, direction: Point) -> Point:
    """Return `direction`, rotated by the frame `k` of `frames` (K, 3, 4)."""
    x, y, z = direction
    return (
        frames[k, 0, 0] * x + frames[k, 0, 1] * y + frames[k, 0, 2] * z,
        frames[k, 1, 0] * x + frames[k, 1, 1] * y + frames[k, 1, 2] * z,
        frames[k, 2, 0] * x + frames[k, 2, 1] * y + frames[k, 2, 2] * z,
    )


@helper
def turned_back(frames: Array, k: int, direction: Point) -> Point:
    """Return `direction`, rotated by the inverse of the frame `k` of `frames` (K, 3, 4)."""
    x, y, z = direction
    return (
        frames[k, 0, 0] * x + frames[k, 1, 0] * y + frames[k, 2, 0] * z,
        frames[k, 0, 1] * x + frames[k, 1, 1] * y + frames[k, 2, 1] * z,
        frames[k, 0, 2] * x + frames[k, 1, 2] * y + frames[k, 2, 2] * z,
    )


@helper
def moved(frames: Array, k: int, point: Point) -> Point:
    """Return `point`, rotated and then translated by the frame `k` of `frames` (K, 3, 4)."""
    x, y, z = turned(frames, k, point)
    return x + frames[k, 0, 3], y + frames[k, 1, 3], z + frames[k, 2, 3]
