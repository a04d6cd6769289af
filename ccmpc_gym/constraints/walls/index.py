"""A spatial index, so that finding the segments in a box costs no more as the map grows."""

from typing import NamedTuple

import numpy as np

from ccmpc_gym.checks import Array, Integers

_FEW = 256  # up to this many segments, looking at all of them is quicker than a tree
_MIN_PIECES = 4096  # into which the segments are cut, in all
_OUTWARD = np.array([[-1.0], [1.0]])  # the directions in which a box's two corners move as it grows
_FAR = 1e100  # metres; a box is cut to this, as a plan may have run away


class Region(NamedTuple):
    """Holds a box, and the segments that the index found in it."""

    box: Array  # (2, d) its lowest and highest corner
    segments: Array  # (M, 2, d)


class SegmentIndex:
    """Finds the `segments` (M, 2, d) near a place, with a k-d tree if there are many.

    The tree holds the middles of short pieces, as a long wall would be missed by its own middle.
    Boxes have shape (2, d), and hold their lowest and highest corner.

    Attributes:
        few: all the segments, if they are too few to need a tree; otherwise None.
    """

    def __init__(self, segments: Array) -> None:
        self.segments = segments
        self.dim = segments.shape[2]
        self.few = segments.copy() if len(segments) <= _FEW else None
        if self.few is not None:
            return
        from scipy.spatial import KDTree

        starts = segments[:, 0]
        spans = segments[:, 1] - starts
        lengths = np.linalg.norm(spans, axis=1)
        self._piece_length = lengths.sum() / max(2 * len(segments), _MIN_PIECES)
        counts = np.ceil(lengths / (self._piece_length or 1.0)).clip(1).astype(int)
        self._owners = owners = np.arange(len(segments)).repeat(counts)  # the segment of each piece
        ranks = np.arange(len(owners)) - (counts.cumsum() - counts)[owners]  # within its segment
        middles = starts[owners] + ((ranks + 0.5) / counts[owners])[:, None] * spans[owners]
        self._tree = KDTree(middles, balanced_tree=False, compact_nodes=False)

    def within(self, box: Array) -> Array:
        """Return a copy of every segment that meets `box`, and of some near it, in their order."""
        return self.segments[self.indices_within(box)]

    def indices_within(self, box: Array) -> Integers:
        """Return the indices of the segments that `within` returns."""
        if self.few is not None:
            return np.arange(len(self.few))
        reach = (np.ptp(box, axis=0).max() + self._piece_length) / 2
        pieces = self._tree.query_ball_point(box.mean(axis=0), reach * (1 + 1e-9), p=np.inf)
        indices = np.unique(self._owners[pieces])
        segments = self.segments[indices]
        overlaps = (segments.max(axis=1) >= box[0]) & (segments.min(axis=1) <= box[1])
        return indices[overlaps.all(axis=1)]

    def region_around(self, box: Array, cached: Region | None) -> Region:
        """Return a region that holds `box`. It is `cached`, if that does and is not much larger."""
        box = np.nan_to_num(box).clip(-_FAR, _FAR)
        size = (box[1] - box[0]).max()
        if cached:
            border = (cached.box - box) * _OUTWARD
            if border.min() >= 0 and border.max() <= 2 * size:
                return cached
        box += _OUTWARD * size / 4
        return Region(box, self.within(box))

    def nearest_point(self, point: Array) -> Array:
        """Return the nearest point (d,) on any segment. With a tree it may be a piece further."""
        segments = self.segments
        if self.few is None:
            _, pieces = self._tree.query(point, k=8)
            segments = segments[self._owners[pieces]]
        starts = segments[:, 0]
        spans = segments[:, 1] - starts
        along = ((point - starts) * spans).sum(axis=1) / (spans**2).sum(axis=1).clip(1e-300)
        points = starts + along.clip(0, 1)[:, None] * spans
        return points[np.linalg.norm(points - point, axis=1).argmin()]
