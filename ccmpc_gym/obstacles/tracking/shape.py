"""The tracks' semi-axes, and which way they point."""

import math

import numpy as np

from ccmpc_gym.checks import Array, Integers
from ccmpc_gym.compiled import helper
from ccmpc_gym.obstacles.forecast import identity
from ccmpc_gym.obstacles.motion import VELOCITY, VELOCITY_VAR
from ccmpc_gym.obstacles.tracking.behaviour import CLEAR_SDS, MIN_SPEED
from ccmpc_gym.obstacles.tracking.track import Track, Tracks, speed_of


def set_semi_axes(tracks: Tracks, indices: Integers, semi_axes: Array) -> None:
    """Give the tracks with these `indices` (K,) their `semi_axes` (K, d), in metres."""
    tracks["semi_axes"][indices, : semi_axes.shape[1]] = semi_axes
    tracks["min_semi_axis"][indices] = semi_axes.min(axis=1)


def set_headings(tracks: Tracks, indices: Integers, headings: Array | None) -> None:
    """Point the tracks with these `indices` (K,) along `headings` (K,), in radians.

    With None, they go back to pointing the way that they travel.
    """
    tracks["has_heading"][indices] = headings is not None
    if headings is not None:
        level_direction = np.cos(headings), np.sin(headings), np.zeros_like(headings)
        tracks["direction"][indices] = np.column_stack(level_direction)


@helper
def point_along_velocity(track: Track) -> None:
    """Point a track that has no heading the way that it travels. One that stops stays as it is."""
    speed = speed_of(track)
    speed_sd = math.sqrt(track.covariance[VELOCITY_VAR])
    is_moving = speed > max(CLEAR_SDS * speed_sd, MIN_SPEED * track.scale)
    if is_moving and not track.has_heading:
        for k in range(3):
            track.direction[k] = track.state[VELOCITY, k] / speed


def rotations(directions: Array, semi_axes: Array) -> Array:
    """Return the rotations (M, d, d) of ellipsoids with these `semi_axes` (M, d).

    The first axis lies along `directions` (M, 3), and the second stays level. A body that is round
    from above, such as a person, stays upright.
    """
    count, dim = semi_axes.shape
    result = identity(dim)[None].repeat(count, axis=0)
    (elongated,) = np.nonzero(semi_axes[:, 0] != semi_axes[:, min(1, dim - 1)])
    if len(elongated):
        x, y, z = directions[elongated].T
        yaw = np.arctan2(y, x)
        pitch = np.arctan2(z, np.hypot(x, y))
        ahead = np.cos(yaw) * np.cos(pitch), np.sin(yaw) * np.cos(pitch), np.sin(pitch)
        left = -np.sin(yaw), np.cos(yaw), np.zeros_like(yaw)
        up = -np.cos(yaw) * np.sin(pitch), -np.sin(yaw) * np.sin(pitch), np.cos(pitch)
        result[elongated] = np.array([ahead, left, up]).T[:, :dim, :dim]
    return result
