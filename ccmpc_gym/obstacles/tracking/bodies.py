"""The tracks' sizes, the scale of their motion, and which way they point."""

import math
from typing import Any

import numpy as np

from ccmpc_gym.checks import Array
from ccmpc_gym.compiled import helper
from ccmpc_gym.obstacles.tracking.table import size_of, speed_of

# A direction of travel is believed at this many standard deviations of speed, and these m/s.
_CLEARLY, _SLOWEST = 4.0, 0.05
_WALKING, _RUNNING = 0.4, 2.0  # m/s
_SETTLING_SECONDS, _LONGEST_PAUSE = 1.0, 10.0
SWAY = 0.1  # of its size, by which a thing that stands may move


def resize(tracks: np.ndarray, rows: np.ndarray, semi_axes: Array) -> None:
    tracks["semi_axes"][rows, : semi_axes.shape[1]] = semi_axes
    tracks["least_axis"][rows] = semi_axes.min(axis=1)


def point(tracks: np.ndarray, rows: np.ndarray, headings: Array | None) -> None:
    tracks["has_heading"][rows] = headings is not None
    if headings is not None:
        level = np.cos(headings), np.sin(headings), np.zeros_like(headings)
        tracks["direction"][rows] = np.column_stack(level)


@helper
def rescale(track: Any) -> None:
    """Its size sets how sharply it may move, unless its speed says that it is more like a person.

    A ship is calmer than its size, and a ball is wilder.
    """
    size, sure_speed = size_of(track), speed_of(track) - 2 * math.sqrt(track.spread[2])
    track.top_speed = max(track.top_speed, sure_speed)
    unproven = math.exp((track.first_seen - track.time) / _SETTLING_SECONDS)
    scale = min(size, max(unproven * track.first_scale, track.top_speed / _WALKING, 1.0))
    scale = max(scale, min(track.top_speed / _RUNNING, 1.0))
    track.noise, track.scale = track.noise * (scale / track.scale) ** 2, scale


@helper
def settle(track: Any, elapsed: float) -> None:
    """It stands once it has kept its place for longer than it moved, within limits.

    `elapsed` are the seconds since its last sighting.
    """
    squared, seconds = 0.0, track.time - track.since
    for k in range(3):
        squared += (track.state[0, k] - track.place[k]) ** 2
    moved = math.sqrt(squared) > SWAY * track.least_axis + _CLEARLY * math.sqrt(track.spread[0])
    if moved or speed_of(track) > _CLEARLY * math.sqrt(track.spread[2]) + _SLOWEST * size_of(track):
        track.since, seconds = track.time, 0.0
    for k in range(3):
        track.place[k] += (track.state[0, k] - track.place[k]) * elapsed / (elapsed + seconds)
    pause = min(max(track.since - track.first_seen, _SETTLING_SECONDS), _LONGEST_PAUSE)
    track.stands = seconds > pause - 1e-9


@helper
def turn(track: Any) -> None:
    """With the direction of travel. One that stops keeps its last."""
    speed = speed_of(track)
    if (
        speed > max(_CLEARLY * math.sqrt(track.spread[2]), _SLOWEST * track.scale)
        and not track.has_heading
    ):
        for k in range(3):
            track.direction[k] = track.state[1, k] / speed


def rotations(directions: Array, semi_axes: Array) -> Array:
    """(M, d, d). The first axis lies along `directions` (M, 3), and the second stays level.

    A body that is round from above, such as a person, stays upright.
    """
    count, dim = semi_axes.shape
    result = np.eye(dim)[None].repeat(count, axis=0)
    turned = np.nonzero(semi_axes[:, 0] != semi_axes[:, min(1, dim - 1)])[0]
    if len(turned):
        x, y, z = directions[turned].T
        yaw, pitch = np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))
        ahead = np.cos(yaw) * np.cos(pitch), np.sin(yaw) * np.cos(pitch), np.sin(pitch)
        left = -np.sin(yaw), np.cos(yaw), np.zeros_like(yaw)
        up = -np.cos(yaw) * np.sin(pitch), -np.sin(yaw) * np.sin(pitch), np.cos(pitch)
        result[turned] = np.array([ahead, left, up]).T[:, :dim, :dim]
    return result
