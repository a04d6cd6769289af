"""Tells a slow sensor's old data, given again, from obstacles that really stand still.

A repeat is *stale* while it has lasted no longer than this sensor's repeats usually do, and is then
ignored. `FrameRepeats` judges whole frames. The functions judge single tracks, for obstacles that
are each reported at their own pace.
"""

from typing import NamedTuple

import numpy as np

from ccmpc_gym.checks import Array
from ccmpc_gym.compiled import helper
from ccmpc_gym.obstacles.detections import Detections
from ccmpc_gym.obstacles.tracking.track import Track

_FIRST_WAIT = 0.55  # seconds for which repeats are stale, before the sensor's pace is known
_LONGEST_WAIT = 1.05  # seconds for which they are stale at most
_PATIENCE = 1.6  # the wait, over the usual length of the repeats
_FADE = 0.8  # the share of that length that is remembered at each change


class _FrameKey(NamedTuple):
    """Identifies a frame, whatever the order of its detections."""

    positions: bytes
    others: list[bytes]  # the semi-axes and the headings, if there are any
    ids: set[object] | None


def _key_of(frame: Detections) -> _FrameKey:
    others = (frame.semi_axes, frame.headings)
    return _FrameKey(
        np.sort(frame.positions, axis=0).tobytes(),
        [np.sort(values, axis=0).tobytes() for values in others if values is not None],
        None if frame.ids is None else set(frame.ids),
    )


class FrameRepeats:
    """Notices when a frame is the last one again, and learns how long that usually lasts."""

    def __init__(self) -> None:
        self._key: _FrameKey | None = None
        self._changed_at = 0.0
        self._received_at = 0.0
        self._usual_seconds: float | None = None

    @property
    def usual_seconds(self) -> float:
        """The seconds for which a frame has lately been repeated."""
        return _FIRST_WAIT / _PATIENCE if self._usual_seconds is None else self._usual_seconds

    def record(self, frame: Detections, now: float) -> bool:
        """Note that `frame` came at the time `now`, and return whether it repeats the last one."""
        key = _key_of(frame)
        is_repeat = key == self._key
        if not is_repeat:
            seconds = self._received_at - self._changed_at
            had_detections = self._key is not None and self._key.positions != b""
            if had_detections and seconds < _LONGEST_WAIT:
                self._usual_seconds = max(seconds, _FADE * (self._usual_seconds or 0.0))
            self._key = key
            self._changed_at = now
        self._received_at = now
        return is_repeat

    def is_stale(self, would_differ: bool) -> bool:
        """Return whether the repeat that was just recorded is stale.

        Args:
            would_differ: whether a fresh frame could hardly be the same as the last.
        """
        wait = _PATIENCE * self.usual_seconds
        if would_differ:
            wait = max(wait, _FIRST_WAIT)
        return self._received_at - self._changed_at < min(wait, _LONGEST_WAIT)


@helper
def is_repeat(track: Track, position: Array) -> bool:
    """Return whether `position` (d,) is exactly that of the track's last hit."""
    same = True
    for k in range(len(position)):
        same &= position[k] == track.hit_positions[0, k]
    return same


@helper
def is_stale(track: Track, now: float) -> bool:
    """Return whether a repeat of the track's last hit is stale at the time `now`."""
    return now - track.changed_at < min(_PATIENCE * track.repeat_seconds, _LONGEST_WAIT)


@helper
def record_change(track: Track, now: float) -> None:
    """Note that the track's detection has changed, and learn from how long it was repeated."""
    seconds = track.reported_at - track.changed_at
    if seconds < _LONGEST_WAIT:
        # The figure that a track starts with is the whole frame's, and is not remembered.
        remembered = _FADE * track.repeat_seconds if track.hits > 1 else 0.0
        track.repeat_seconds = max(seconds, remembered)
    track.changed_at = now
