"""Finding the segments in a box, at a cost that follows their number and not the total."""

from typing import Any

import numpy as np

from ccmpc_gym.checks import Array

_FEW = 256  # up to here, looking at every segment is quicker than a tree
_LEAST_PIECES = 4096
_OUTWARD = np.array([[-1.0], [1.0]])
_FAR = 1e100  # a plan may have run away


class SegmentIndex:
    """A k-d tree of the middles of short pieces: by its own middle, a long wall would be missed."""

    def __init__(self, segments: Array) -> None:
        self.segments, self.dim = segments, segments.shape[2]
        self._tree: Any = None
        self.few = segments.copy() if len(segments) <= _FEW else None
        if self.few is None:
            from scipy.spatial import KDTree

            spans = segments[:, 1] - segments[:, 0]
            lengths = np.linalg.norm(spans, axis=1)
            self._piece = lengths.sum() / max(2 * len(segments), _LEAST_PIECES)
            counts = np.maximum(np.ceil(lengths / (self._piece or 1.0)), 1).astype(np.int64)
            self._owners = owners = np.repeat(np.arange(len(segments)), counts)
            order = np.arange(len(owners)) - (np.cumsum(counts) - counts)[owners]
            middles = (
                segments[owners, 0] + ((order + 0.5) / counts[owners])[:, None] * spans[owners]
            )
            self._tree = KDTree(middles, balanced_tree=False, compact_nodes=False)

    def within(self, box: Array) -> Array:
        """A copy of every segment that meets `box` (2, d), and of some near it, in their order."""
        return self.segments[self.numbers_within(box)]

    def numbers_within(self, box: Array) -> np.ndarray:
        if self.few is not None:
            return np.arange(len(self.few))
        reach = (np.ptp(box, axis=0).max() + self._piece) / 2
        pieces = self._tree.query_ball_point(box.mean(axis=0), reach * (1 + 1e-9), p=np.inf)
        found = self.segments[numbers := np.unique(self._owners[pieces])]
        meets = (found.max(axis=1) >= box[0]) & (found.min(axis=1) <= box[1])
        return numbers[meets.all(axis=1)]

    def covering(self, box: Array, known: tuple[Array, Array] | None) -> tuple[Array, Array]:
        """A box that holds `box`, and the segments `within` it: `known`, if that will do."""
        box = np.nan_to_num(box).clip(-_FAR, _FAR)
        size = (box[1] - box[0]).max()
        if known is not None:
            spare = (known[0] - box) * _OUTWARD
            if spare.min() >= 0 and spare.max() <= 2 * size:
                return known
        box += _OUTWARD * size / 4
        return box, self.within(box)

    def nearest_point(self, point: Array) -> Array:
        """On any segment; with a tree, it may be up to one piece further than the very nearest."""
        found = self.segments
        if self.few is None:
            found = found[self._owners[self._tree.query(point, k=8)[1]]]
        spans = found[:, 1] - found[:, 0]
        along = ((point - found[:, 0]) * spans).sum(axis=1) / (spans**2).sum(axis=1).clip(1e-300)
        points = found[:, 0] + along.clip(0, 1)[:, None] * spans
        return points[np.linalg.norm(points - point, axis=1).argmin()]
