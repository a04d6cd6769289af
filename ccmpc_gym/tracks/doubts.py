"""Signs that a track file was read wrongly, or holds less than it seems to."""

import re

import numpy as np
import pandas as pd

from ccmpc_gym.checks import Array, Integers
from ccmpc_gym.tracks.replay import Tracks

_TOO_FAST = 8.0  # times the robot's crossing speed, for the tracks' usual speed
_TOO_SLOW = 0.02  # the same, for their top speed
_LOWEST_HEIGHT = 0.5  # m, of a person or a person's middle
_GREATEST_HEIGHT = 2.5  # m
_BOBBING = 0.05  # m, the standard deviation that a walker's height may have
_LEVEL_SHARE = 0.9  # of the tracks, which must stay level for z to be only a height
_ADVANCING_SHARE = 0.4  # time must advance in over this share of a real track's strides


def doubts_about(tracks: Tracks, speed: float) -> list[str]:
    """Return the warnings that the user must see, for a robot that crosses at `speed` in m/s."""
    doubts = list(tracks.notices)
    extents = np.ptp(tracks.points[:, :2], axis=0)
    for axis, extent in zip("xy", extents, strict=True):
        if extent == 0:
            doubts.append(f"{axis} is constant, so it may be the wrong column; check --columns.")
    if odd_speed := _odd_speed(tracks.speeds(), speed):
        doubts.append(
            f"The tracks move at {odd_speed}, and the robot crosses at {speed:g} m/s; check "
            f"--scale, --fps or --time-unit, --columns and --speed."
        )
    return doubts


def with_keywords(message: str) -> str:
    """Return `message` with each option as its Python keyword: time_unit= for --time-unit."""
    return re.sub(r"--([a-z-]+)", lambda option: f"{option[1].replace('-', '_')}=", message)


def is_only_height(ids: Integers, z: Array) -> bool:
    """Return whether there are several tracks, and nearly all stay at one height, a person's.

    Args:
        ids: (K,) the track of each sample.
        z: (K,) the third coordinate of each, in metres.
    """
    by_track = pd.Series(z).groupby(ids)
    at_human_height = by_track.median().between(_LOWEST_HEIGHT, _GREATEST_HEIGHT)
    is_level = at_human_height & (by_track.std(ddof=0) < _BOBBING)
    is_level = is_level[by_track.size() > 1]
    return bool(len(is_level) > 1 and is_level.mean() >= _LEVEL_SHARE)


def mean_stride(ids: Array, times: Array, points: Array) -> float:
    """Return the mean distance from one sample of a track to its next.

    It is far smaller with the right columns as `ids` and `times` than with the wrong ones, and
    infinite if the samples cannot be tracks at all.

    Args:
        ids: (K,) the track of each sample.
        times: (K,) the time of each, in any unit.
        points: (K, d) the position of each.
    """
    order = np.lexsort((times, ids))
    same_track = np.diff(ids[order]) == 0
    # A real track is at one place at a time.
    time_advances = np.diff(times[order])[same_track] > 0
    if not same_track.any() or time_advances.mean() <= _ADVANCING_SHARE:
        return np.inf
    strides = np.diff(points[order], axis=0)[same_track]
    return float(np.linalg.norm(strides, axis=1).mean())


def _odd_speed(speeds: Array, robot_speed: float) -> str | None:
    """Return the tracks' speed in words if it is far from the robot's, and otherwise None."""
    if len(speeds) == 0:
        return None
    usual, fastest = np.percentile(speeds, [75, 99])
    if usual > _TOO_FAST * robot_speed:
        return f"about {usual:.3g} m/s"
    if fastest < _TOO_SLOW * robot_speed:
        return f"{fastest:.2g} m/s or less"
    return None
