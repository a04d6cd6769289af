"""The measurement update: what one frame's detections do to their tracks."""

import math
from typing import NamedTuple

from ccmpc_gym.checks import Array, Integers
from ccmpc_gym.compiled import compiled
from ccmpc_gym.obstacles.motion import (
    POSITION,
    VELOCITY,
    VELOCITY_VAR,
    position_variance,
    squared_error,
)
from ccmpc_gym.obstacles.tracking import behaviour, calibration, modes, repeats, sensor_noise, shape
from ccmpc_gym.obstacles.tracking.matching import MAX_SPEED
from ccmpc_gym.obstacles.tracking.track import (
    CONFIRMED_HITS,
    Track,
    Tracks,
    relative_size,
    speed_of,
)

_MAX_ACCELERATION = 50.0  # m/s^2, for a person; a change that needs more is a jump, not motion
_JUMP_SDS = 6  # the standard deviations of a prediction's error that are never a jump


class Scene(NamedTuple):
    """Holds what is the same for all tracks at this frame. Variances are on each axis."""

    now: float  # seconds since the reset
    sensor_var: float  # m^2
    sensor_known: bool  # whether the user gave `sensor_var`
    sensor_guessed: bool  # whether it is neither given nor yet estimated
    speed_var: float  # m^2/s^2, of a new track's velocity
    person_speed_var: float  # a floor under that, for a person; it grows with the size squared
    repeat_seconds: float  # what a new track starts with
    squared_radius: float  # of the region that calibration aims at, in variances


@compiled
def update_tracks(
    tracks: Tracks,
    indices: Integers,
    positions: Array,
    scene: Scene,
    histograms: Array,
    scratch: modes.Scratch,
    jitters: Array,
) -> None:
    """Give each detection to its track.

    Args:
        tracks: (T,) all tracks, including a blank one for each new obstacle.
        indices: (M,) each detection's track.
        positions: (M, d) the detections, in metres.
        scene: what holds for all of them.
        histograms: the calibration's, which get the scores of earlier forecasts.
        scratch: from `modes.scratch`.
        jitters: (M,) gets a sample of the sensor's variance for each detection that gives one.
    """
    for detection in range(len(indices)):
        track = tracks[indices[detection]]
        position = positions[detection]
        is_repeat = track.hits > 0 and repeats.is_repeat(track, position)
        if track.hits == 0:
            _start(track, position, scene)
        elif not is_repeat and _has_jumped(track, position, scene.now):
            _restart(track, position, scene)
        elif not (is_repeat and repeats.is_stale(track, scene.now)):
            if track.hits >= CONFIRMED_HITS and not is_repeat and not scene.sensor_known:
                jitters[detection] = sensor_noise.jitter(track, position, scene.now)
                if not scene.sensor_guessed:
                    variance = max(track.jitter_var, scene.sensor_var)
                    track.jitter_var = sensor_noise.next_jitter_var(variance, jitters[detection])
            _correct(track, position, scene, histograms, scratch)
        track.reported_at = scene.now
        track.misses = 0


@compiled
def _start(track: Track, position: Array, scene: Scene) -> None:
    """Start the track from its first hit, at rest."""
    size = relative_size(track)
    speed_var = max(scene.speed_var, scene.person_speed_var * size**2)
    track.scale = min(size, max(math.sqrt(speed_var), 1.0))
    track.first_scale = track.scale
    track.top_speed = 0.0
    track.first_seen_at = scene.now
    track.moved_at = scene.now
    track.is_standing = False
    for k in range(len(position)):
        track.rest_position[k] = position[k]

    for k in range(3):
        track.state[VELOCITY, k] = 0.0
    modes.start(track, position, scene.sensor_var, speed_var)
    _record_hit(track, position, scene.now)
    track.time = scene.now
    track.hits = 1
    track.past_count = 0

    track.sensor_var = scene.sensor_var
    track.jitter_var = 0.0
    track.changed_at = scene.now
    track.repeat_seconds = scene.repeat_seconds


@compiled
def _restart(track: Track, position: Array, scene: Scene) -> None:
    """Start again after a jump, which is taken for motion if the next detection bears it out."""
    seconds = scene.now - track.time
    for k in range(3):
        track.velocity_guess[k] = 0.0
    for k in range(len(position)):
        track.velocity_guess[k] = (position[k] - track.state[POSITION, k]) / seconds
    _start(track, position, scene)


@compiled
def _has_jumped(track: Track, position: Array, now: float) -> bool:
    """Return whether the track's id is now somewhere that its obstacle cannot have got to."""
    seconds = now - track.time
    size = max(relative_size(track), 1.0)
    error_sd = math.sqrt(position_variance(track.covariance, seconds, 0.0) + track.sensor_var)
    error = math.sqrt(squared_error(track.state, seconds, position))
    excess = error - _JUMP_SDS * error_sd - track.min_semi_axis
    if track.hits > 1:  # at worst it has reversed, and then accelerated as hard as it can
        return excess > 2 * speed_of(track) * seconds + size * _MAX_ACCELERATION * seconds**2 / 2
    if math.isnan(track.velocity_guess[0]):
        return excess > size * MAX_SPEED * seconds

    # It has jumped if it misses the guess by more than half of the guessed travel.
    squared_miss = 0.0
    squared_travel = 0.0
    for k in range(len(position)):
        travel = seconds * track.velocity_guess[k]
        squared_miss += (position[k] - track.state[POSITION, k] - travel) ** 2
        squared_travel += travel**2
    return excess > 0 and squared_miss > squared_travel / 4


@compiled
def _correct(
    track: Track, position: Array, scene: Scene, histograms: Array, scratch: modes.Scratch
) -> None:
    """Take in any hit but the first."""
    seconds = scene.now - track.time
    track.sensor_var = max(scene.sensor_var, track.jitter_var)
    if scene.sensor_guessed and repeats.is_repeat(track, position):  # noise never repeats
        track.sensor_var = (sensor_noise.MIN_SD * track.min_semi_axis) ** 2
    if track.hits == 1:
        # Widen the velocity's prior, so that the track is believed however fast it turns out.
        squared_travel = squared_error(track.state, 0.0, position) - 20 * track.sensor_var
        speed_var = max(4 * squared_travel / seconds**2, track.covariance[VELOCITY_VAR])
        modes.start(track, track.hit_positions[0], track.sensor_var, speed_var)

    calibration.score_past_estimates(track, position, scene.now, scene.squared_radius, histograms)
    modes.correct(track, position, seconds, scratch)
    _record_hit(track, position, scene.now)
    track.time = scene.now
    track.hits += 1

    behaviour.update_scale(track)
    behaviour.update_standing(track, seconds)
    if track.hits >= CONFIRMED_HITS:
        calibration.store_estimate(track)
    shape.point_along_velocity(track)


@compiled
def _record_hit(track: Track, position: Array, now: float) -> None:
    """Put a detection at the front of the track's last three hits."""
    if not repeats.is_repeat(track, position):
        repeats.record_change(track, now)
    for hit in range(2, 0, -1):
        track.hit_times[hit] = track.hit_times[hit - 1]
        for k in range(len(position)):
            track.hit_positions[hit, k] = track.hit_positions[hit - 1, k]
    track.hit_times[0] = now
    for k in range(len(position)):
        track.hit_positions[0, k] = position[k]
