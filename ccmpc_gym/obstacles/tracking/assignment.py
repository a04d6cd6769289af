"""Solves the assignment problem of tracks and detections, when each track has few candidates."""

import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from ccmpc_gym.checks import Array, Integers, Mask

_BLOCK_EDGES = 200  # about so many go into one dense assignment, where more can be split


def assign(candidates: Integers, gains: Array) -> tuple[Integers, Integers]:
    """Pair tracks with detections, each at most once, for the greatest total gain.

    Args:
        candidates: (T, C) the detections that each track may take.
        gains: (T, C) what each of those pairs gains. A pair with 0 or less is never made.

    Returns:
        The detection (K,) and the track (K,) of each pair.
    """
    # Each pair that may be made is an edge of a bipartite graph.
    tracks, columns = np.nonzero(gains > 0)
    detections = candidates[tracks, columns]
    contested = (np.bincount(tracks)[tracks] > 1) | (np.bincount(detections)[detections] > 1)
    if not contested.any():
        return detections, tracks

    pairs = [(detections[~contested], tracks[~contested])]
    edge_gains = gains[tracks, columns][contested]
    detections = detections[contested]
    tracks = tracks[contested]
    for block in _independent_blocks(detections, tracks):
        pairs.append(_assign_densely(detections[block], tracks[block], edge_gains[block]))
    detections, tracks = np.concatenate(pairs, axis=1)
    return detections, tracks


def _independent_blocks(detections: Integers, tracks: Integers) -> list[slice | Mask]:
    """Split the edges, which are sorted by track, into blocks that share no track or detection."""
    if len(tracks) <= 2 * _BLOCK_EDGES:
        return [slice(None)]
    track_count = tracks[-1] + 1
    node_count = track_count + detections.max() + 1
    edges = tracks, track_count + detections
    graph = coo_array((np.ones(len(tracks)), edges), shape=(node_count, node_count))
    _, component_of_node = connected_components(graph, directed=False)
    components = component_of_node[tracks]
    blocks = (np.bincount(components).cumsum() // _BLOCK_EDGES)[components]
    return [blocks == block for block in np.bincount(blocks).nonzero()[0]]


def _assign_densely(
    detections: Integers, tracks: Integers, gains: Array
) -> tuple[Integers, Integers]:
    """Return the detections and the tracks of the best pairs among these edges."""
    track_of_row, rows = _renumbered(tracks)
    detection_of_column, columns = _renumbered(detections)
    table = np.zeros((len(track_of_row), len(detection_of_column)))
    table[rows, columns] = gains
    rows, columns = linear_sum_assignment(table, maximize=True)
    is_edge = table[rows, columns] > 0
    return detection_of_column[columns[is_edge]], track_of_row[rows[is_edge]]


def _renumbered(indices: Integers) -> tuple[Integers, Integers]:
    """Return the distinct indices, and each index's place among those."""
    present = np.bincount(indices) > 0
    return present.nonzero()[0], present.cumsum()[indices] - 1
