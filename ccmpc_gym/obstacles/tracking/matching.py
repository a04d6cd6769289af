"""Data association: which detection belongs to which track, when there are no ids.

A fast obstacle outruns the gate of a track with one hit. So the detections that are left over are
paired with the new tracks that are left over, however far off, for a guess at their velocity. A
third detection that lies where the guess leads is a match.
"""

import math

import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from ccmpc_gym.checks import Array, Integers
from ccmpc_gym.compiled import compiled
from ccmpc_gym.obstacles.motion import POSITION, VELOCITY, position_variance, squared_error
from ccmpc_gym.obstacles.tracking import modes
from ccmpc_gym.obstacles.tracking.assignment import assign
from ccmpc_gym.obstacles.tracking.track import (
    CONFIRMED_HITS,
    MODES,
    NO_TRACK,
    PERSON_RADIUS,
    Tracks,
    relative_size,
)

MAX_SPEED = 100.0  # m/s, or more for what is larger than a person
_CANDIDATES = 5  # the nearest detections that a track considers
_FEW_PAIRS = 2500  # up to so many, it is quicker to measure all than to build a tree

_GATE_SDS = 4.3  # the gate's radius, in standard deviations
_MIN_GATE = 0.5  # of an obstacle's size
_REVERSAL_GATE = 2.2  # times its travel, so that the gate holds one that has turned right round
_GUESS_GATE = 0.05  # of the guessed travel, by which the third detection may be off

# Costs, as log-likelihoods.
_UNCONFIRMED_COST = 2.0  # for each hit that a track is short of confirmation
_NEW_TRACK_COST = 12.0  # of a new obstacle appearing in the room that one obstacle takes


def match(
    tracks: Tracks, positions: Array, now: float, since_frame: float
) -> tuple[Integers, Array]:
    """Match a frame's detections to the tracks.

    Args:
        tracks: (T,) all tracks.
        positions: (M, d) the detections, in metres.
        now: the frame's time, in seconds.
        since_frame: the seconds since the frame before.

    Returns:
        The index (M,) of each detection's track, or `NO_TRACK`. And a guess (M, 3) at the velocity
        of each detection that has no track, in m/s, or NaN where there is none.
    """
    track_of = np.full(len(positions), NO_TRACK)
    velocity_guesses = np.full((len(positions), 3), np.nan)
    if len(tracks) == 0 or len(positions) == 0:
        return track_of, velocity_guesses

    states = tracks["state"][:, :, : positions.shape[1]]
    seconds = now - tracks["time"][:, None]
    _, candidates = _nearest(positions, states[:, POSITION] + seconds * states[:, VELOCITY])
    gains = np.empty(candidates.shape)
    _fill_gains(tracks, positions, candidates, now, since_frame, gains)
    detections, matched_tracks = assign(candidates, gains)
    track_of[detections] = matched_tracks
    if len(detections) < min(len(positions), len(tracks)):
        _match_by_guesses(tracks, positions, now, track_of)
        _guess_velocities(tracks, positions, now, track_of, velocity_guesses)
    return track_of, velocity_guesses


def _match_by_guesses(tracks: Tracks, positions: Array, now: float, track_of: Integers) -> None:
    """Add to `track_of` the left-over detections that lie where a new track's guess leads."""
    dim = positions.shape[1]
    new_tracks, unmatched = _left_over(tracks, track_of)
    new_tracks = new_tracks[np.isfinite(tracks["velocity_guess"][new_tracks, 0])]
    if len(new_tracks) == 0 or len(unmatched) == 0:
        return
    seconds = now - tracks["time"][new_tracks, None]
    travels = seconds * tracks["velocity_guess"][new_tracks, :dim]
    predicted = tracks["state"][new_tracks, POSITION, :dim] + travels
    distances, candidates = _nearest(positions[unmatched], predicted)
    # Three noisy points leave their line with six times the variance of one.
    noise_sds = np.sqrt(6 * tracks["sensor_var"][new_tracks])
    gates = _GUESS_GATE * np.linalg.norm(travels, axis=1) + 3 * noise_sds
    detections, partners = assign(candidates, gates[:, None] ** 2 - distances**2)
    track_of[unmatched[detections]] = new_tracks[partners]


def _guess_velocities(
    tracks: Tracks, positions: Array, now: float, track_of: Integers, guesses: Array
) -> None:
    """Fill `guesses` for the left-over detections, as if each came from a left-over new track."""
    dim = positions.shape[1]
    new_tracks, unmatched = _left_over(tracks, track_of)
    if len(new_tracks) == 0 or len(unmatched) == 0:
        return
    starts = tracks["state"][new_tracks, POSITION, :dim]
    seconds = now - tracks["time"][new_tracks, None]
    distances, candidates = _nearest(positions[unmatched], starts)
    sizes = np.maximum(tracks["min_semi_axis"][new_tracks, None] / PERSON_RADIUS, 1)
    reaches = MAX_SPEED * sizes * seconds
    detections, partners = assign(candidates, reaches**2 - distances**2)
    guessed = unmatched[detections]
    guesses[guessed] = 0.0
    guesses[guessed, :dim] = (positions[guessed] - starts[partners]) / seconds[partners]


def _left_over(tracks: Tracks, track_of: Integers) -> tuple[Integers, Integers]:
    """Return the last frame's new tracks and this frame's detections that have no match."""
    is_free = (tracks["hits"] == 1) & (tracks["misses"] == 0)
    is_free[track_of[track_of != NO_TRACK]] = False
    return np.flatnonzero(is_free), np.flatnonzero(track_of == NO_TRACK)


def _nearest(positions: Array, points: Array) -> tuple[Array, Integers]:
    """Return the distances and indices (K, C) of the few `positions` nearest each of K `points`."""
    if len(points) * len(positions) <= _FEW_PAIRS:
        distances = cdist(points, positions)
        indices = distances.argsort(axis=1)[:, :_CANDIDATES].copy()
        return np.sort(distances, axis=1)[:, :_CANDIDATES], indices
    tree = KDTree(positions, compact_nodes=False, balanced_tree=False)  # the quickest to build
    distances, indices = tree.query(points, min(_CANDIDATES, len(positions)))
    return distances.reshape(len(points), -1), indices.reshape(len(points), -1)


@compiled
def _fill_gains(
    tracks: Tracks,
    positions: Array,
    candidates: Integers,
    now: float,
    since_frame: float,
    gains: Array,
) -> None:
    """Fill `gains` (T, C) with each pair's log-likelihood ratio against its being no pair.

    The gain is 0 outside the track's gate. Inside it is positive, and more for a nearer detection.
    """
    dim = positions.shape[1]
    weights = np.empty(MODES)
    variances = np.empty(MODES)
    for index in range(len(tracks)):
        track = tracks[index]
        seconds = now - track.time
        modes.predict(track, seconds, weights, variances)
        usual_var = position_variance(track.covariance, seconds, track.noise) + track.sensor_var
        gate = max(_GATE_SDS * math.sqrt(usual_var), _MIN_GATE * track.min_semi_axis)
        gate += _REVERSAL_GATE * modes.reversal_speed(track) * min(seconds, since_frame)
        for column in range(candidates.shape[1]):
            squared = squared_error(track.state, seconds, positions[candidates[index, column]])
            if squared < gate**2:
                gain = _log_likelihood(weights, variances, squared, dim)
                gain = gain + _NEW_TRACK_COST + dim * math.log(track.min_semi_axis)
                gain -= _UNCONFIRMED_COST * max(CONFIRMED_HITS - track.hits, 0)
                least_gain = 1e-3 / (1 + squared / relative_size(track) ** 2)
                gains[index, column] = max(gain, least_gain)
            else:
                gains[index, column] = 0.0


@compiled
def _log_likelihood(weights: Array, variances: Array, squared_distance: float, dim: int) -> float:
    """Return the log density, up to a constant, of the mixture that `modes.predict` gave."""
    total = 1e-300  # so that the logarithm is finite
    for mode in range(MODES):
        total += weights[mode] * math.exp(modes.log_density(squared_distance, variances[mode], dim))
    return math.log(total)
