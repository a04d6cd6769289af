"""Recorded tracks, replayed by straight lines between their samples."""

import numpy as np

from ccmpc_gym.checks import Array
from ccmpc_gym.compiled import compiled

_LONGEST_GAP_SECONDS = 1.0
_LONGEST_GAP_SAMPLES = 3.0
_SAME_TIME = 1e-6
_SPEED_SECONDS = 0.4  # long enough that a sensor's noise is no speed
_SPEED_SAMPLES = 20_000


class Tracks:
    """Samples `(ids, times, points)` in any order, in seconds and metres; time starts at 0.

    A gap of over a second, and over three usual intervals, splits a track in two.
    `description` says how they were read, and `notices` what the user must hear in any case.
    """

    def __init__(
        self, ids: np.ndarray, times: Array, points: Array, description: str = "",
        notices: tuple[str, ...] = (),
    ) -> None:  # fmt: skip
        self.notices = notices
        order = np.lexsort((times, ids))
        ids, times, points = ids[order], (times[order] - times.min()).round(6), points[order]
        same_track, intervals = ids[1:] == ids[:-1], np.diff(times)
        if not (intervals[same_track] > 0).any():
            raise ValueError("no track has two samples, so nothing moves; check the id column")
        self.interval = float(np.median(intervals[same_track & (intervals > 0)]))
        longest = max(_LONGEST_GAP_SECONDS, _LONGEST_GAP_SAMPLES * self.interval) + _SAME_TIME
        begins = np.flatnonzero(np.append(True, ~same_track | (intervals > longest)))
        lengths = np.diff(begins, append=len(times))

        # Number tracks by when and where they begin, so that ids and row order do not matter.
        ranking = np.lexsort((*points[begins].T, times[begins]))
        order = np.argsort(np.repeat(np.argsort(ranking), lengths), kind="stable")
        self.times, self.points, lengths = times[order], points[order], lengths[ranking]
        self._ends = np.cumsum(lengths) - 1
        self._begins = self._ends - lengths + 1
        self.first, self.last = self.times[self._begins], self.times[self._ends]
        # All tracks laid end to end on one axis, so that one search finds every sample.
        spans = self.last - self.first + 1
        self._shift = np.cumsum(spans) - spans - self.first
        self._axis = self.times + np.repeat(self._shift, lengths)

        self.dim, self.duration = points.shape[1], float(times.max())
        ended = np.searchsorted(np.sort(self.last), self.first - 2 * _SAME_TIME)
        self.most_at_once = int((np.arange(len(lengths)) + 1 - ended).max())
        extent = " x ".join(f"{size:.3g}" for size in np.ptp(points, axis=0))
        self.description = (
            f"{description}{len(lengths)} tracks over {self.duration:.6g} s and {extent} m, "
            f"up to {self.most_at_once} at once."
        )

    def __deepcopy__(self, memo: dict) -> "Tracks":
        return self  # never changed, large, and copied with every environment's spec

    def present(self, start: float, end: float) -> np.ndarray:
        """The tracks that exist at some time from `start` to `end`."""
        return np.flatnonzero((self.first <= end + _SAME_TIME) & (self.last >= start - _SAME_TIME))

    def positions(self, tracks: np.ndarray, time: float | Array) -> Array:
        """Where `tracks` are; outside its own time, a track is at its nearer end."""
        times, points = np.empty(len(tracks)), np.empty((len(tracks), self.dim))
        times[:], spans = time, (self.first, self.last, self._shift)
        _interpolate(
            tracks, times, spans, (self._begins, self._ends), self._axis, self.points, points
        )
        return points

    def speeds(self) -> Array:
        """In m/s, from samples spread evenly through the tracks."""
        samples = np.arange(0, len(self.times), len(self.times) // _SPEED_SAMPLES + 1)
        tracks, starts = np.searchsorted(self._ends, samples), self.times[samples]
        ends = np.minimum(starts + _SPEED_SECONDS, self.last[tracks])
        ways = np.linalg.norm(self.positions(tracks, ends) - self.points[samples], axis=1)
        return ways[ends > starts] / (ends - starts)[ends > starts]


@compiled
def _interpolate(
    tracks: np.ndarray, times: Array, spans: tuple[Array, Array, Array],
    samples: tuple[np.ndarray, np.ndarray], axis: Array, known: Array, points: Array,
) -> None:  # fmt: skip
    (first, last, shift), (begins, ends) = spans, samples
    for row, track in enumerate(tracks):
        at = min(max(times[row], first[track]), last[track]) + shift[track]
        before = min(max(np.searchsorted(axis, at, side="right") - 1, begins[track]), ends[track])
        after = min(before + 1, ends[track])
        share = (at - axis[before]) / max(axis[after] - axis[before], 1e-12)
        for k in range(points.shape[1]):
            points[row, k] = known[before, k] + share * (known[after, k] - known[before, k])
