"""How sharply a track may move, and whether it is standing still."""

import math

from ccmpc_gym.compiled import helper
from ccmpc_gym.obstacles.motion import POSITION, POSITION_VAR, VELOCITY_VAR
from ccmpc_gym.obstacles.tracking.track import Track, relative_size, speed_of

CLEAR_SDS = 4.0  # the standard deviations from which a motion is believed
MIN_SPEED = 0.05  # m/s; a person who is slower is not travelling
SWAY = 0.1  # the share of its size by which a standing obstacle may move
_WALKING_SPEED = 0.4  # m/s
_RUNNING_SPEED = 2.0  # m/s
_SETTLING_SECONDS = 1.0  # how long first impressions last, and the shortest pause that is standing
_LONGEST_PAUSE = 10.0  # seconds; whatever has kept its place for so long is standing


@helper
def update_scale(track: Track) -> None:
    """Set the scale of the track's motion, and rescale its noise to match.

    The scale follows its size, unless its speed says that it is more like a person: a ship is
    calmer than its size suggests, and a ball is wilder.
    """
    sure_speed = speed_of(track) - 2 * math.sqrt(track.covariance[VELOCITY_VAR])
    track.top_speed = max(track.top_speed, sure_speed)
    youth = math.exp((track.first_seen_at - track.time) / _SETTLING_SECONDS)  # from 1 toward 0
    most = max(youth * track.first_scale, track.top_speed / _WALKING_SPEED, 1.0)
    least = min(track.top_speed / _RUNNING_SPEED, 1.0)
    scale = max(min(relative_size(track), most), least)
    track.noise *= (scale / track.scale) ** 2
    track.scale = scale


@helper
def update_standing(track: Track, elapsed: float) -> None:
    """Decide whether the track is standing, after a hit `elapsed` seconds from the one before.

    It is standing once it has kept its place for longer than it had moved, within limits.
    """
    squared = 0.0
    for k in range(3):
        squared += (track.state[POSITION, k] - track.rest_position[k]) ** 2
    position_sd = math.sqrt(track.covariance[POSITION_VAR])
    speed_sd = math.sqrt(track.covariance[VELOCITY_VAR])
    has_left = math.sqrt(squared) > SWAY * track.min_semi_axis + CLEAR_SDS * position_sd
    if has_left or speed_of(track) > CLEAR_SDS * speed_sd + MIN_SPEED * relative_size(track):
        track.moved_at = track.time

    still_seconds = track.time - track.moved_at
    for k in range(3):
        offset = track.state[POSITION, k] - track.rest_position[k]
        track.rest_position[k] += offset * elapsed / (elapsed + still_seconds)
    moving_seconds = track.moved_at - track.first_seen_at
    needed_seconds = min(max(moving_seconds, _SETTLING_SECONDS), _LONGEST_PAUSE)
    track.is_standing = still_seconds > needed_seconds - 1e-9
