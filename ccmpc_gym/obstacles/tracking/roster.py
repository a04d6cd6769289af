"""Which tracks there are, and which of them are believed."""

from collections.abc import Hashable

import numpy as np

from ccmpc_gym.checks import Array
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
        tracks = self.tracks
        hits, unseen = tracks["hits"], tracks["reported"] < now
        tracks["missed"] += unseen
        overdue = (now - tracks["reported"] > self._coast + 1e-9) | (hits == 1)
        gone = overdue & (tracks["missed"] > _COASTED_FRAMES)
        confirmed = np.count_nonzero((hits_before < CONFIRMED) & (hits == CONFIRMED))
        self._learn(int(confirmed), hits[gone & (hits < CONFIRMED)])
        believed = self._trust[np.minimum(hits, CONFIRMED) - 1] >= 0.5
        # With no sure track in the frame, the fault may be the tracking's and not the detector's.
        if hits[rows].max(initial=0) < CONFIRMED:
            believed[rows] = True
        believed &= ~unseen | (hits > 1)
        order = np.concatenate([rows, np.flatnonzero(unseen & ~gone)])
        if len(order) < len(tracks) or (order[1:] < order[:-1]).any():
            self.tracks, self.ids = tracks.take(order), [self.ids[row] for row in order.tolist()]
        self.shown, self.detected = np.flatnonzero(believed[order])[:MAX_OBSTACLES], len(rows)

    def _learn(self, confirmed: int, hits_of_the_false: np.ndarray) -> None:
        for hits in range(1, CONFIRMED):
            if count := confirmed + np.count_nonzero(hits_of_the_false >= hits):
                share = confirmed / count
                self._trust[hits - 1] = (
                    share + (self._trust[hits - 1] - share) * _TRUST_MEMORY**count
                )
