"""Which tracks there are, and which of them are believed."""

from collections.abc import Hashable

import numpy as np

from ccmpc_gym.checks import Array
from ccmpc_gym.compiled import compiled
from ccmpc_gym.obstacles.forecast import MAX_OBSTACLES
from ccmpc_gym.obstacles.tracking.table import CONFIRMED, TRACK, extended

_COASTED_FRAMES = 3  # at least, however slow the sensor
_TRUST_MEMORY = 0.85  # what each newcomer's fate leaves of the trust from before


class Roster:
    """`tracks` are in the order of the last frame, and then those that it missed."""

    def __init__(self, coast: float) -> None:
        self._coast = coast
        self.tracks = np.zeros(0, TRACK)
        self.ids: list[Hashable] = []
        self.shown = np.zeros(0, int)  # the rows that a forecast has
        self.detected = 0  # the rows that the last frame had
        self._numbered = 0
        # For each count of sightings, the share of recent tracks with so many that proved real.
        self._trust = np.ones(CONFIRMED)

    def rows_of(self, ids: list[Hashable]) -> np.ndarray:
        """-1 for a new id."""
        rows = {one: row for row, one in enumerate(self.ids)}
        return np.array([rows.get(one, -1) for one in ids], int)

    def add(self, guesses: Array, ids: list[Hashable] | None) -> np.ndarray:
        """Blank tracks, numbered if they have no `ids`. Returns their rows."""
        count, rows = len(guesses), len(self.tracks) + np.arange(len(guesses))
        self.tracks = extended(self.tracks, count)
        self.tracks["guess"][rows] = guesses
        self.ids += range(self._numbered, self._numbered + count) if ids is None else ids
        self._numbered += count
        return rows

    def review(self, rows: np.ndarray, hits_before: np.ndarray, now: float) -> None:
        """After a frame that had the tracks in `rows`."""
        tracks, gone = self.tracks, np.empty(len(self.tracks), dtype=bool)
        confirmed, false = _age(tracks, hits_before, now, self._coast, gone)
        if confirmed or false:
            self._learn(confirmed, tracks["hits"][gone & (tracks["hits"] < CONFIRMED)])
        order, shown = np.empty((2, len(tracks)), int)
        kept, believed, moved = _sort_out(tracks, rows, gone, now, self._trust, order, shown)
        if moved or kept < len(tracks):
            self.tracks = tracks.view(f"V{TRACK.itemsize}").take(order[:kept]).view(TRACK)
            self.ids = [self.ids[row] for row in order[:kept].tolist()]
        self.shown, self.detected = shown[: min(believed, MAX_OBSTACLES)], len(rows)

    def _learn(self, confirmed: int, hits_of_the_false: np.ndarray) -> None:
        for hits in range(1, CONFIRMED):
            if count := confirmed + np.count_nonzero(hits_of_the_false >= hits):
                share = confirmed / count
                self._trust[hits - 1] = (
                    share + (self._trust[hits - 1] - share) * _TRUST_MEMORY**count
                )


@compiled
def _age(
    tracks: np.ndarray, hits_before: np.ndarray, now: float, coast: float, gone: np.ndarray
) -> tuple[int, int]:
    """Count misses and mark what is `gone`. Gives how many proved real, and how many false."""
    confirmed, false = 0, 0
    for row, track in enumerate(tracks):
        track.missed += track.reported < now
        overdue = now - track.reported > coast + 1e-9 or track.hits == 1
        gone[row] = overdue and track.missed > _COASTED_FRAMES
        confirmed += hits_before[row] < CONFIRMED and track.hits == CONFIRMED
        false += gone[row] and track.hits < CONFIRMED
    return confirmed, false


@compiled
def _sort_out(
    tracks: np.ndarray, rows: np.ndarray, gone: np.ndarray, now: float, trust: Array,
    order: np.ndarray, shown: np.ndarray,
) -> tuple[int, int, bool]:  # fmt: skip
    """Write the rows to keep in their new `order`, and the places in it that are believed.

    Gives the count of each, and whether any row moves.
    """
    kept, believed, moved, any_sure = len(rows), 0, False, False
    for place, row in enumerate(rows):
        order[place], any_sure = row, any_sure or tracks[row].hits >= CONFIRMED
    for row, track in enumerate(tracks):
        if track.reported < now and not gone[row]:
            order[kept], kept = row, kept + 1
    for place in range(kept):
        hits, seen = tracks[order[place]].hits, place < len(rows)
        # With no sure track in the frame, the fault may be the tracking's and not the detector's.
        trusted = trust[min(hits, CONFIRMED) - 1] >= 0.5 or (seen and not any_sure)
        if trusted and (seen or hits > 1):
            shown[believed], believed = place, believed + 1
        moved |= order[place] != place
    return kept, believed, moved
