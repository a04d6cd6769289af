"""Signs that a file was read wrongly, or holds less than it seems to."""

import re

import numpy as np
import pandas as pd

from ccmpc_gym.checks import Array
from ccmpc_gym.tracks.replay import Tracks

_TOO_FAST, _TOO_SLOW = 8.0, 0.02  # times the crossing's speed
_HEIGHTS = (0.5, 2.5)  # metres, of people or their middles
_BOBBING = 0.05  # metres, the standard deviation of a walker's height
_MOST = 0.9


def doubts_about(tracks: Tracks, speed: float) -> list[str]:
    """What the user must be told, for a robot that crosses at `speed`."""
    doubts, speeds = list(tracks.notices), tracks.speeds()
    for axis in np.flatnonzero(np.ptp(tracks.points[:, :2], axis=0) == 0):
        doubts.append(f"{'xy'[axis]} is constant, so it may be the wrong column; check --columns.")
    if len(speeds):
        usual, fastest = np.percentile(speeds, [75, 99])
        if (too_fast := usual > _TOO_FAST * speed) or fastest < _TOO_SLOW * speed:
            doubts.append(
                f"The tracks move at {f'about {usual:.3g}' if too_fast else f'{fastest:.2g}'} m/s"
                f"{'' if too_fast else ' or less'}, and the robot crosses at {speed:g} m/s; check "
                f"--scale, --fps or --time-unit, --columns and --speed."
            )
    return doubts


def with_keywords(message: str) -> str:
    """For Python, where --time-unit is time_unit=."""
    return re.sub(r"--([a-z-]+)", lambda option: f"{option[1].replace('-', '_')}=", message)


def is_only_height(ids: np.ndarray, z: Array) -> bool:
    """Whether nearly every one of several tracks stays at one height, a person's."""
    tracks = pd.Series(z).groupby(ids)
    level = tracks.median().between(*_HEIGHTS) & (tracks.std(ddof=0) < _BOBBING)
    level = level[tracks.size() > 1]
    return bool(len(level) > 1 and level.mean() >= _MOST)


def mean_stride(ids: Array, times: Array, points: Array) -> float:
    """From one sample of a track to the next; infinite if these are no tracks."""
    order = np.lexsort((times, ids))
    within = np.diff(ids[order]) == 0
    # A true track is at one place at a time.
    if not within.any() or (np.diff(times[order])[within] > 0).mean() <= 0.4:
        return np.inf
    return float(np.linalg.norm(np.diff(points[order], axis=0)[within], axis=1).mean())
