"""Track management: which tracks there are, and which of them are believed."""

from collections.abc import Hashable

import numpy as np

from ccmpc_gym.checks import Array, Integers, Mask
from ccmpc_gym.compiled import compiled
from ccmpc_gym.obstacles.forecast import MAX_OBSTACLES
from ccmpc_gym.obstacles.tracking.track import (
    CONFIRMED_HITS,
    NO_TRACK,
    TRACK,
    Tracks,
    with_blank_tracks,
)

_MIN_COASTED_FRAMES = 3  # a track outlives so many misses, however slow the sensor
_TRUST_MEMORY = 0.85  # the share of the old trust that is left after each new track's fate is known
_MIN_TRUST = 0.5  # for a track to be believed


class TrackList:
    """Holds the tracks: first those of the last frame, in its order, and then those that it missed.

    Args:
        coast: the seconds for which a track outlives its last detection.

    Attributes:
        tracks: (T,) the records.
        ids: each track's id.
        believed: (M,) the indices of the tracks that a forecast includes.
        detected_count: how many tracks the last frame had.
    """

    def __init__(self, coast: float) -> None:
        self._coast = coast
        self.tracks = np.zeros(0, TRACK)
        self.ids: list[Hashable] = []
        self.believed = np.zeros(0, int)
        self.detected_count = 0
        self._next_number = 0
        # Entry k is the share of the recent tracks with k + 1 hits that proved real.
        self._trust = np.ones(CONFIRMED_HITS)

    def indices_of(self, ids: list[Hashable]) -> Integers:
        """Return the index of each id's track, or `NO_TRACK` for a new id."""
        index_of = {name: index for index, name in enumerate(self.ids)}
        return np.array([index_of.get(name, NO_TRACK) for name in ids], int)

    def add(self, velocity_guesses: Array, ids: list[Hashable] | None) -> Integers:
        """Add K blank tracks, and return their indices.

        Args:
            velocity_guesses: (K, 3) in m/s, or NaN where there is no guess.
            ids: theirs, or None to number them.
        """
        count = len(velocity_guesses)
        indices = len(self.tracks) + np.arange(count)
        self.tracks = with_blank_tracks(self.tracks, count)
        self.tracks["velocity_guess"][indices] = velocity_guesses
        self.ids += range(self._next_number, self._next_number + count) if ids is None else ids
        self._next_number += count
        return indices

    def finish_frame(self, detected: Integers, hits_before: Integers, now: float) -> None:
        """Drop the lost tracks, put the rest in order, and decide which are believed.

        Args:
            detected: the index of each detection's track, in the order of the frame.
            hits_before: (T,) each track's hits before the frame.
            now: the frame's time, in seconds.
        """
        tracks = self.tracks
        lost = np.empty(len(tracks), dtype=bool)
        real_count, false_count = _count_misses(tracks, hits_before, now, self._coast, lost)
        if real_count or false_count:
            is_false = lost & (tracks["hits"] < CONFIRMED_HITS)
            self._update_trust(real_count, tracks["hits"][is_false])

        order, believed = np.empty((2, len(tracks)), int)
        kept_count, believed_count, is_reordered = _select(
            tracks, detected, lost, now, self._trust, order, believed
        )
        if is_reordered or kept_count < len(tracks):
            kept = order[:kept_count]
            # NumPy would copy records field by field, so this goes through their bytes.
            self.tracks = tracks.view(f"V{TRACK.itemsize}").take(kept).view(TRACK)
            self.ids = [self.ids[index] for index in kept.tolist()]
        self.believed = believed[: min(believed_count, MAX_OBSTACLES)]
        self.detected_count = len(detected)

    def _update_trust(self, real_count: int, hits_of_false_tracks: Integers) -> None:
        for hits in range(1, CONFIRMED_HITS):
            if count := real_count + np.count_nonzero(hits_of_false_tracks >= hits):
                share = real_count / count
                old_trust = self._trust[hits - 1]
                self._trust[hits - 1] = share + (old_trust - share) * _TRUST_MEMORY**count


@compiled
def _count_misses(
    tracks: Tracks, hits_before: Integers, now: float, coast: float, lost: Mask
) -> tuple[int, int]:
    """Count a miss for each track that the frame lacked, and mark those that are now `lost`.

    Returns:
        How many tracks have just been confirmed, and how many were lost before they were.
    """
    real_count = 0
    false_count = 0
    for index, track in enumerate(tracks):
        if track.reported_at < now:
            track.misses += 1
        is_overdue = now - track.reported_at > coast + 1e-9 or track.hits == 1
        lost[index] = is_overdue and track.misses > _MIN_COASTED_FRAMES
        if hits_before[index] < CONFIRMED_HITS and track.hits == CONFIRMED_HITS:
            real_count += 1
        if lost[index] and track.hits < CONFIRMED_HITS:
            false_count += 1
    return real_count, false_count


@compiled
def _select(
    tracks: Tracks,
    detected: Integers,
    lost: Mask,
    now: float,
    trust: Array,
    order: Integers,
    believed: Integers,
) -> tuple[int, int, bool]:
    """Fill `order` with the tracks to keep, and `believed` with the believed places in that order.

    Returns:
        How many entries of each were filled, and whether any track changes its place.
    """
    any_confirmed = False
    for place, index in enumerate(detected):
        order[place] = index
        any_confirmed |= tracks[index].hits >= CONFIRMED_HITS
    kept_count = len(detected)
    for index, track in enumerate(tracks):
        if track.reported_at < now and not lost[index]:
            order[kept_count] = index
            kept_count += 1

    believed_count = 0
    is_reordered = False
    for place in range(kept_count):
        hits = tracks[order[place]].hits
        is_detected = place < len(detected)
        is_trusted = trust[min(hits, CONFIRMED_HITS) - 1] >= _MIN_TRUST
        # With no confirmed track in the frame, the tracking may be at fault and not the detector.
        if is_detected and not any_confirmed:
            is_trusted = True
        if is_trusted and (is_detected or hits > 1):
            believed[believed_count] = place
            believed_count += 1
        is_reordered |= order[place] != place
    return kept_count, believed_count, is_reordered
