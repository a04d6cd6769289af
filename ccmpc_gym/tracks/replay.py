"""Recorded tracks, replayed along straight lines between their samples."""

import numpy as np

from ccmpc_gym.checks import Array, Integers
from ccmpc_gym.compiled import compiled

# A gap that is longer than both of these splits a track in two.
_LONGEST_GAP_SECONDS = 1.0
_LONGEST_GAP_INTERVALS = 3.0
_SAME_TIME = 1e-6  # s; times are rounded to this
_SPEED_SECONDS = 0.4  # a speed is measured over this long, so that a sensor's noise does not count
_SPEED_SAMPLES = 20_000  # the most at which speeds are measured


class Tracks:
    """Holds T recorded tracks in d dimensions, and gives their positions at any time.

    Time starts at 0 with the earliest sample. A gap of over a second, and over three usual
    intervals, splits a track in two. The tracks are numbered by when and where they begin, so
    neither their ids nor the order of the samples matters.

    Args:
        ids: (K,) the track of each sample. The samples may be in any order.
        times: (K,) in seconds.
        points: (K, d) in metres.
        description: how the samples were read, for the user.
        notices: warnings that the user must see in any case.

    Attributes:
        times: (K,) those of the samples, track by track.
        points: (K, d) their positions.
        first: (T,) the time at which each track begins.
        last: (T,) the time at which each ends.
        dim: the number of dimensions, d.
        interval: the median of the seconds between two samples of a track.
        duration: the time of the latest sample.
        most_at_once: the largest number of tracks that exist at one time.
        description: the argument, followed by a summary of the tracks.
    """

    def __init__(
        self,
        ids: np.ndarray,
        times: Array,
        points: Array,
        description: str = "",
        notices: tuple[str, ...] = (),
    ) -> None:
        by_id = np.lexsort((times, ids))
        ids = ids[by_id]
        times = (times[by_id] - times.min()).round(6)
        points = points[by_id]
        self.interval = _usual_interval(ids, times)

        starts = _track_starts(ids, times, self.interval)
        lengths = np.diff(starts, append=len(times))
        track_order = np.lexsort((*points[starts].T, times[starts]))
        track_of_sample = np.repeat(np.argsort(track_order), lengths)
        by_track = np.argsort(track_of_sample, kind="stable")
        lengths = lengths[track_order]
        self.times = times[by_track]
        self.points = points[by_track]
        self._last_samples = np.cumsum(lengths) - 1
        self._first_samples = self._last_samples - lengths + 1
        self.first = self.times[self._first_samples]
        self.last = self.times[self._last_samples]

        # Each track's times are shifted to begin a second after the previous track's end. They
        # then rise through all the samples, so that one binary search serves every track.
        spans = self.last - self.first + 1
        self._shifts = np.cumsum(spans) - spans - self.first
        self._shifted_times = self.times + np.repeat(self._shifts, lengths)

        self.dim = points.shape[1]
        self.duration = float(times.max())
        self.most_at_once = _most_at_once(self.first, self.last)
        self.notices = notices
        extent = " x ".join(f"{size:.3g}" for size in np.ptp(points, axis=0))
        self.description = (
            f"{description}{len(lengths)} tracks over {self.duration:.6g} s and {extent} m, "
            f"up to {self.most_at_once} at once."
        )

    def __deepcopy__(self, memo: dict) -> "Tracks":
        return self  # it is large, never changes, and is copied with every environment's spec

    def present(self, start: float, end: float) -> Integers:
        """Return the indices of the tracks that exist at some time from `start` to `end`."""
        return np.flatnonzero((self.first <= end + _SAME_TIME) & (self.last >= start - _SAME_TIME))

    def positions(self, tracks: Integers, time: float | Array) -> Array:
        """Return the positions (M, d) of some tracks.

        Before it begins, a track is at its first point, and after it ends at its last.

        Args:
            tracks: (M,) their indices.
            time: in seconds, one for all or (M,) one for each.
        """
        times = np.empty(len(tracks))
        times[:] = time
        positions = np.empty((len(tracks), self.dim))
        _interpolate(
            tracks,
            times,
            self.first,
            self.last,
            self._first_samples,
            self._last_samples,
            self._shifts,
            self._shifted_times,
            self.points,
            positions,
        )
        return positions

    def speeds(self) -> Array:
        """Return the speeds in m/s at samples that are spread evenly through the tracks."""
        samples = np.arange(0, len(self.times), len(self.times) // _SPEED_SAMPLES + 1)
        tracks = np.searchsorted(self._last_samples, samples)
        start_times = self.times[samples]
        end_times = np.minimum(start_times + _SPEED_SECONDS, self.last[tracks])
        distances = np.linalg.norm(self.positions(tracks, end_times) - self.points[samples], axis=1)
        seconds = end_times - start_times
        return distances[seconds > 0] / seconds[seconds > 0]


def _usual_interval(ids: np.ndarray, times: Array) -> float:
    """Return the median time between a track's samples, which are sorted by id and then time."""
    intervals = np.diff(times)[ids[1:] == ids[:-1]]
    intervals = intervals[intervals > 0]
    if len(intervals) == 0:
        raise ValueError("no track has two samples, so nothing moves; check the id column")
    return float(np.median(intervals))


def _track_starts(ids: np.ndarray, times: Array, interval: float) -> Integers:
    """Return the samples that begin a track, as they have a new id or follow a long gap."""
    longest_gap = max(_LONGEST_GAP_SECONDS, _LONGEST_GAP_INTERVALS * interval) + _SAME_TIME
    is_break = (ids[1:] != ids[:-1]) | (np.diff(times) > longest_gap)
    return np.flatnonzero(np.append(True, is_break))


def _most_at_once(first: Array, last: Array) -> int:
    """Count the tracks that exist as each begins, and return the most. `first` is sorted."""
    begun = np.arange(len(first)) + 1
    ended = np.searchsorted(np.sort(last), first - 2 * _SAME_TIME)
    return int((begun - ended).max())


@compiled
def _interpolate(
    tracks: Integers,
    times: Array,
    first_times: Array,
    last_times: Array,
    first_samples: Integers,
    last_samples: Integers,
    shifts: Array,
    shifted_times: Array,
    points: Array,
    positions: Array,
) -> None:
    """Fill `positions` (M, d) with where the `tracks` (M,) are at the `times` (M,)."""
    for index, track in enumerate(tracks):
        time = min(max(times[index], first_times[track]), last_times[track]) + shifts[track]
        before = np.searchsorted(shifted_times, time, side="right") - 1
        before = min(max(before, first_samples[track]), last_samples[track])
        after = min(before + 1, last_samples[track])
        interval = max(shifted_times[after] - shifted_times[before], 1e-12)
        share = (time - shifted_times[before]) / interval
        for axis in range(positions.shape[1]):
            start = points[before, axis]
            positions[index, axis] = start + share * (points[after, axis] - start)
