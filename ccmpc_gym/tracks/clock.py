"""Settles what the clock's column of a track file counts: frames, or time in some unit."""

from typing import NamedTuple

import numpy as np

from ccmpc_gym.checks import Array
from ccmpc_gym.tracks.columns import SECONDS_PER_UNIT

_LONGEST_INTERVAL = 2  # s; a column whose usual step is longer may well not be in seconds


class Clock(NamedTuple):
    """Describes the clock's column. A tick is one unit of it."""

    role: str  # "frame" or "time"
    seconds_per_tick: float
    description: str  # for the user


def frame_clock(ticks: Array, fps: float | None) -> Clock:
    """Return the clock of a column of frame numbers `ticks` (K,), at `fps` frames a second."""
    if fps is None:
        raise ValueError("it counts frames; give the frames a second with --fps (fps= in Python)")
    if not are_whole(ticks):
        raise ValueError("the frames are not whole numbers; if they are times, drop --fps")
    return Clock("frame", 1 / fps, f"{fps:g} frames a second")


def time_clock(ticks: Array, unit: str | None) -> Clock:
    """Return the clock of a column of times `ticks` (K,).

    With no `unit`, they are taken as seconds, unless they look as if they might not be.
    """
    if unit is not None:
        return Clock("time", SECONDS_PER_UNIT[unit], f"time in {unit}")
    intervals = np.diff(np.unique(ticks))
    if are_whole(ticks) or (len(intervals) and np.median(intervals) > _LONGEST_INTERVAL):
        raise ValueError(
            "the time unit is not clear: the column may count frames, seconds or milliseconds; "
            "give --fps for frames or --time-unit (fps= or time_unit= in Python)"
        )
    return Clock("time", 1.0, "time taken as seconds (--time-unit changes that)")


def are_whole(ticks: Array) -> bool:
    """Return whether all the `ticks` are whole numbers, as frames are."""
    return bool((ticks == ticks.round()).all())
