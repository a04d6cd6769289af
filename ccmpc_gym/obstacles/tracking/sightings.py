"""What one frame does to the tracks."""

import math
from typing import Any, NamedTuple

import numpy as np

from ccmpc_gym.checks import Array
from ccmpc_gym.compiled import compiled
from ccmpc_gym.obstacles.motion import position_variance, squared_miss
from ccmpc_gym.obstacles.tracking import bodies, calibration, modes, sensor
from ccmpc_gym.obstacles.tracking.matching import FASTEST
from ccmpc_gym.obstacles.tracking.table import CONFIRMED, size_of, speed_of

_HARDEST = 50.0  # m/s^2: a jump that needs more is no motion


class Scene(NamedTuple):
    """What holds for all tracks at this frame."""

    now: float
    sensor_var: float
    sensor_known: bool  # whether `sensor_var` was given
    sensor_guessed: bool  # whether it is neither given nor yet estimated
    speed_var: float  # of a newcomer, on each axis
    speed_var_by_size: float  # the least for one of a person's size
    repeated: float  # a newcomer's, as in the table
    region: float  # of calibration


@compiled
def take_in(
    tracks: np.ndarray, rows: np.ndarray, positions: Array, scene: Scene, scores: Array,
    work: modes.Scratch, jitters: Array,
) -> None:  # fmt: skip
    """Give each detection to the track in `rows`.

    `jitters` (M,) gets the samples of the sensor's variance, where there are any.
    """
    for index in range(len(rows)):
        track, position = tracks[rows[index]], positions[index]
        unchanged = track.hits > 0 and sensor.is_unchanged(track, position)
        if track.hits == 0:
            _begin(track, position, scene)
        elif not unchanged and _has_jumped(track, position, scene.now):
            _begin_again(track, position, scene)
        elif not (unchanged and sensor.is_old(track, scene.now)):
            if track.hits >= CONFIRMED and not unchanged and not scene.sensor_known:
                jitters[index] = sensor.jitter(track, position, scene.now)
                if not scene.sensor_guessed:
                    before = max(track.own_var, scene.sensor_var)
                    track.own_var = sensor.own_variance(before, jitters[index])
            _follow(track, position, scene, scores, work)
        track.reported, track.missed = scene.now, 0


@compiled
def _begin(track: Any, position: Array, scene: Scene) -> None:
    for k in range(3):
        track.state[1, k] = 0.0
    speed_var = max(scene.speed_var, scene.speed_var_by_size * size_of(track) ** 2)
    track.scale = track.first_scale = min(size_of(track), max(math.sqrt(speed_var), 1.0))
    track.top_speed, track.first_seen = 0.0, scene.now
    modes.start(track, position, scene.sensor_var, speed_var)
    sensor.note(track, position, scene.now)
    track.time = track.changed = track.since = scene.now
    track.stands = False
    for k in range(len(position)):
        track.place[k] = position[k]
    track.sensor_var, track.own_var, track.repeated = scene.sensor_var, 0.0, scene.repeated
    track.hits, track.stored = 1, 0


@compiled
def _begin_again(track: Any, position: Array, scene: Scene) -> None:
    """After a jump, which is taken for motion if the next detection bears it out."""
    for k in range(3):
        track.guess[k] = 0.0
    for k in range(len(position)):
        track.guess[k] = (position[k] - track.state[0, k]) / (scene.now - track.time)
    _begin(track, position, scene)


@compiled
def _has_jumped(track: Any, position: Array, now: float) -> bool:
    """Whether an id is now somewhere that its obstacle cannot have got to."""
    seconds = now - track.time
    miss = math.sqrt(squared_miss(track.state, seconds, position))
    miss -= 6 * math.sqrt(position_variance(track.spread, seconds, 0.0) + track.sensor_var)
    miss, size = miss - track.least_axis, max(size_of(track), 1.0)
    if track.hits > 1:
        return miss > 2 * speed_of(track) * seconds + size * _HARDEST * seconds**2 / 2
    if math.isnan(track.guess[0]):
        return miss > size * FASTEST * seconds
    astray = way = 0.0
    for k in range(len(position)):
        astray += (position[k] - track.state[0, k] - seconds * track.guess[k]) ** 2
        way += (seconds * track.guess[k]) ** 2
    return miss > 0 and astray > way / 4


@compiled
def _follow(track: Any, position: Array, scene: Scene, scores: Array, work: modes.Scratch) -> None:
    seconds = scene.now - track.time
    track.sensor_var = max(scene.sensor_var, track.own_var)
    if scene.sensor_guessed and sensor.is_unchanged(track, position):  # noise never repeats
        track.sensor_var = (sensor.LEAST_SD * track.least_axis) ** 2
    if track.hits == 1:  # however fast it turns out to be, it is believed
        speed_var = squared_miss(track.state, 0.0, position) - 20 * track.sensor_var
        speed_var = max(4 * speed_var / seconds**2, track.spread[2])
        modes.start(track, track.positions[0], track.sensor_var, speed_var)
    calibration.score(track, position, scene.now, scene.region, scores)
    modes.correct(track, position, seconds, work)
    sensor.note(track, position, scene.now)
    track.time = scene.now
    track.hits += 1
    bodies.rescale(track)
    bodies.settle(track, seconds)
    if track.hits >= CONFIRMED:
        calibration.remember(track)
    bodies.turn(track)
