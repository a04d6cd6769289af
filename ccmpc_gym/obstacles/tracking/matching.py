"""Which detection belongs to which track, when there are no ids."""

import math
from typing import Any

import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from ccmpc_gym.checks import Array
from ccmpc_gym.compiled import compiled
from ccmpc_gym.obstacles.motion import position_variance, squared_miss
from ccmpc_gym.obstacles.tracking import modes
from ccmpc_gym.obstacles.tracking.table import CONFIRMED, MODES, PERSON, size_of

FASTEST = 100.0  # m/s, or more for what is larger than a person
_CANDIDATES = 5  # the nearest detections that a track considers
_FEW_PAIRS = 2500  # up to so many, it is quicker to measure all than to build a tree
_BLOCK = 200  # options in one assignment, where more can be split
_GATE = 4.3  # standard deviations
_DOUBT = 2.0  # what a sighting short of confirmation costs, as a log-likelihood
_RARITY = 12.0  # of a newcomer in the room that an obstacle takes, likewise
_BEND = 0.05  # of a guess's way, by which the third point may be off
_LEAST_GATE = 0.5  # of an obstacle's size
_REVERSAL = 2.2  # times its speed: the gate holds one that has turned right round


def match(
    tracks: np.ndarray, positions: Array, now: float, since_frame: float
) -> tuple[np.ndarray, Array]:
    """For each detection its track's row, or else -1 and perhaps a guess at its velocity (M, 3).

    What is fast outruns the gate of a track with one sighting. So left-over detections are paired
    with left-over newcomers, however far, for a guess. A third point where that leads is a match.
    """
    rows, guesses = np.full(len(positions), -1), np.full((len(positions), 3), np.nan)
    if len(tracks) and len(positions):
        state, seconds = tracks["state"][:, :, : positions.shape[1]], now - tracks["time"][:, None]
        near = _nearest(positions, state[:, 0] + seconds * state[:, 1])[1]
        gains = np.empty(near.shape)
        _gains(tracks, positions, near, (now, since_frame), np.empty((2, MODES)), gains)
        taken, by = assign(near, gains)
        rows[taken] = by
        if len(taken) < min(len(rows), len(tracks)):
            _follow_guesses(tracks, positions, now, rows)
            _guess(tracks, positions, now, rows, guesses)
    return rows, guesses


def _follow_guesses(tracks: np.ndarray, positions: Array, now: float, rows: np.ndarray) -> None:
    (free, left), dim = _left_over(tracks, rows), positions.shape[1]
    free = free[np.isfinite(tracks["guess"][free, 0])]
    if len(free) and len(left):
        ways = (now - tracks["time"][free, None]) * tracks["guess"][free, :dim]
        distances, near = _nearest(positions[left], tracks["state"][free, 0, :dim] + ways)
        # Three noisy points leave their line with six times the variance of one.
        gates = _BEND * np.linalg.norm(ways, axis=1) + 3 * np.sqrt(6 * tracks["sensor_var"][free])
        taken, by = assign(near, gates[:, None] ** 2 - distances**2)
        rows[left[taken]] = free[by]


def _guess(
    tracks: np.ndarray, positions: Array, now: float, rows: np.ndarray, guesses: Array
) -> None:
    (free, left), dim = _left_over(tracks, rows), positions.shape[1]
    if len(free) and len(left):
        starts, seconds = tracks["state"][free, 0, :dim], now - tracks["time"][free, None]
        distances, near = _nearest(positions[left], starts)
        fastest = FASTEST * np.maximum(tracks["least_axis"][free, None] / PERSON, 1)
        taken, by = assign(near, (fastest * seconds) ** 2 - distances**2)
        guesses[left[taken]] = 0.0
        guesses[left[taken], :dim] = (positions[left[taken]] - starts[by]) / seconds[by]


def _left_over(tracks: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The last frame's newcomers and this frame's detections that have no match."""
    free = (tracks["hits"] == 1) & (tracks["missed"] == 0)
    free[rows[rows >= 0]] = False
    return np.flatnonzero(free), np.flatnonzero(rows < 0)


def _nearest(positions: Array, points: Array) -> tuple[Array, np.ndarray]:
    if len(points) * len(positions) <= _FEW_PAIRS:
        distances = cdist(points, positions)
        indices = distances.argsort(axis=1)[:, :_CANDIDATES].copy()
        return np.sort(distances, axis=1)[:, :_CANDIDATES], indices
    tree = KDTree(positions, compact_nodes=False, balanced_tree=False)  # the quickest to build
    distances, indices = tree.query(points, min(_CANDIDATES, len(positions)))
    return distances.reshape(len(points), -1), indices.reshape(len(points), -1)


def assign(candidates: np.ndarray, gains: Array) -> tuple[np.ndarray, np.ndarray]:
    """The pairs with the greatest total gain, as detections and tracks.

    Each track has a row of `candidates`, and a gain for each. A gain of 0 or less is no option.
    """
    by, column = np.nonzero(gains > 0)
    taken, gain = candidates[by, column], gains[by, column]
    contested = (np.bincount(by)[by] > 1) | (np.bincount(taken)[taken] > 1)
    if not contested.any():
        return taken, by
    pairs = [(taken[~contested], by[~contested])]
    taken, by, gain = taken[contested], by[contested], gain[contested]
    for edges in _blocks(by, taken):
        (tracks, row), (detections, column) = _renumbered(by[edges]), _renumbered(taken[edges])
        table = np.zeros((len(tracks), len(detections)))
        table[row, column] = gain[edges]
        row, column = linear_sum_assignment(table, maximize=True)
        real = table[row, column] > 0
        pairs.append((detections[column[real]], tracks[row[real]]))
    taken, by = np.concatenate(pairs, axis=1)
    return taken, by


def _blocks(by: np.ndarray, taken: np.ndarray) -> list[Any]:
    """Sets of options that do not compete, and so can be assigned apart. `by` is in order."""
    if len(by) <= 2 * _BLOCK:
        return [slice(None)]
    count = by[-1] + 1
    graph = coo_array((np.ones(len(by)), (by, count + taken)), shape=(count + taken.max() + 1,) * 2)
    groups = connected_components(graph, directed=False)[1][by]
    blocks = (np.bincount(groups).cumsum() // _BLOCK)[groups]
    return [blocks == block for block in np.bincount(blocks).nonzero()[0]]


def _renumbered(indices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct ones, and each one's place among those."""
    present = np.bincount(indices) > 0
    return present.nonzero()[0], present.cumsum()[indices] - 1


@compiled
def _gains(
    tracks: np.ndarray, positions: Array, near: np.ndarray,
    times: tuple[float, float], work: Array, gains: Array,
) -> None:  # fmt: skip
    """How much likelier each pair is than that both are something else; 0 outside the gate."""
    (now, since_frame), dim = times, positions.shape[1]
    for row in range(len(tracks)):
        track = tracks[row]
        seconds = now - track.time
        modes.expectation(track, seconds, work[0], work[1])
        usual = position_variance(track.spread, seconds, track.noise) + track.sensor_var
        size = track.least_axis
        gate = max(_GATE * math.sqrt(usual), _LEAST_GATE * size)
        gate += _REVERSAL * modes.reversal_speed(track) * min(seconds, since_frame)
        for column in range(near.shape[1]):
            squared = squared_miss(track.state, seconds, positions[near[row, column]])
            gain = _log_likelihood(work, squared, dim) + _RARITY + dim * math.log(size)
            gain -= _DOUBT * max(CONFIRMED - track.hits, 0)
            gains[row, column] = (
                max(gain, 1e-3 / (1 + squared / size_of(track) ** 2)) if squared < gate**2 else 0.0
            )


@compiled
def _log_likelihood(expected: Array, squared: float, dim: int) -> float:
    total = 1e-300
    for mode in range(MODES):
        weight, variance = expected[0, mode], expected[1, mode]
        total += weight * math.exp(-(squared / variance + dim * math.log(variance)) / 2)
    return math.log(total)
