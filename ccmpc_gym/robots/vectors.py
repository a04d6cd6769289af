"""Points and directions in 3D, for kernels."""

from ccmpc_gym.checks import Array
from ccmpc_gym.compiled import helper

Point = tuple[float, float, float]


@helper
def row_of(points: Array, row: int) -> Point:
    return points[row, 0], points[row, 1], points[row, 2]


@helper
def cross(a: Point, b: Point) -> Point:
    return a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]


@helper
def dot(a: Point, b: Point) -> float:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@helper
def minus(a: Point, b: Point) -> Point:
    return a[0] - b[0], a[1] - b[1], a[2] - b[2]


@helper
def scaled(a: Point, factor: float) -> Point:
    return factor * a[0], factor * a[1], factor * a[2]


@helper
def turned(frames: Array, k: int, way: Point) -> Point:
    """By the frame `k` of (K, 3, 4)."""
    return (
        frames[k, 0, 0] * way[0] + frames[k, 0, 1] * way[1] + frames[k, 0, 2] * way[2],
        frames[k, 1, 0] * way[0] + frames[k, 1, 1] * way[1] + frames[k, 1, 2] * way[2],
        frames[k, 2, 0] * way[0] + frames[k, 2, 1] * way[1] + frames[k, 2, 2] * way[2],
    )


@helper
def turned_back(frames: Array, k: int, way: Point) -> Point:
    return (
        frames[k, 0, 0] * way[0] + frames[k, 1, 0] * way[1] + frames[k, 2, 0] * way[2],
        frames[k, 0, 1] * way[0] + frames[k, 1, 1] * way[1] + frames[k, 2, 1] * way[2],
        frames[k, 0, 2] * way[0] + frames[k, 1, 2] * way[1] + frames[k, 2, 2] * way[2],
    )


@helper
def moved(frames: Array, k: int, point: Point) -> Point:
    x, y, z = turned(frames, k, point)
    return x + frames[k, 0, 3], y + frames[k, 1, 3], z + frames[k, 2, 3]
