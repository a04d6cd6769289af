"""What is kept of each track: one NumPy record, which kernels edit in place.

Vectors have three entries, of which a planar scene uses two. Times are seconds since the reset. A
*hit* is a detection that a track has taken in.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ccmpc_gym.compiled import helper
from ccmpc_gym.obstacles.motion import VELOCITY

Track = Any  # one record of the type TRACK
Tracks = NDArray[Any]  # (T,) such records

NO_TRACK = -1  # in place of a track's index
MODES = 5  # the Kalman filters in each track's mixture
PAST_ESTIMATES = 24  # the length of each track's ring buffer
CONFIRMED_HITS = 3  # a track with so many is taken to be real
PERSON_RADIUS = 0.3  # metres; the tracker's constants are written for an obstacle of this size
_STOUT = 1.7  # times that radius; up to this size, an obstacle moves like any other person

_FIELDS = np.dtype(
    [
        # The estimate at its last hit, as in motion.py.
        ("time", "f8"),
        ("state", "f8", (2, 3)),
        ("covariance", "f8", 3),
        ("noise", "f8"),  # the acceleration noise to forecast with
        # For modes.py: the probability and the estimate of each mode.
        ("mode_weights", "f8", MODES),
        ("mode_states", "f8", (MODES, 2, 3)),
        ("mode_covariances", "f8", (MODES, 3)),
        # For calibration.py: a ring buffer of earlier estimates.
        ("past_times", "f8", PAST_ESTIMATES),
        ("past_states", "f8", (PAST_ESTIMATES, 2, 3)),
        ("past_covariances", "f8", (PAST_ESTIMATES, 3)),
        ("past_noises", "f8", PAST_ESTIMATES),
        ("past_count", "i8"),  # how many were ever put in it
        # For sensor_noise.py and repeats.py.
        ("hit_positions", "f8", (3, 3)),  # its last three hits, newest first
        ("hit_times", "f8", 3),
        ("sensor_var", "f8"),  # of its detections, on each axis
        ("jitter_var", "f8"),  # the same, estimated from its own jitter alone
        ("changed_at", "f8"),  # when its detection last differed from the one before
        ("repeat_seconds", "f8"),  # for how long a detection has lately been repeated
        # For track_list.py and matching.py.
        ("reported_at", "f8"),  # when it was last in a frame
        ("hits", "i8"),
        ("misses", "i8"),  # the consecutive frames without it
        ("velocity_guess", "f8", 3),  # in case a new track is something fast; NaN for no guess
        # For shape.py.
        ("semi_axes", "f8", 3),
        ("min_semi_axis", "f8"),
        ("direction", "f8", 3),  # of the first semi-axis; zero until it is known
        ("has_heading", "i8"),  # whether its last detection gave that direction
        # For behaviour.py.
        ("scale", "f8"),  # how sharply it moves, relative to a person
        ("first_scale", "f8"),
        ("top_speed", "f8"),
        ("first_seen_at", "f8"),
        ("moved_at", "f8"),  # when it was last seen to move
        ("rest_position", "f8", 3),  # the mean of its estimates since then
        ("is_standing", "i8"),
    ]
)
TRACK = np.dtype((np.record, _FIELDS))  # so that fields are attributes without Numba too


def with_blank_tracks(tracks: Tracks, count: int) -> Tracks:
    """Return a copy of `tracks` with `count` more records, which are all zeros."""
    # NumPy would copy records field by field, so this goes through their bytes.
    blank = np.zeros(count * TRACK.itemsize, np.uint8)
    return np.concatenate([tracks.view(np.uint8), blank]).view(TRACK)


@helper
def relative_size(track: Track) -> float:
    """Return the track's size relative to a person's. A stout person counts as 1 too."""
    size = track.min_semi_axis / PERSON_RADIUS
    return min(size, max(1.0, 1 + 1.5 * (size - _STOUT)))


@helper
def speed_of(track: Track) -> float:
    """Return the track's estimated speed, in m/s."""
    return math.sqrt(
        track.state[VELOCITY, 0] ** 2
        + track.state[VELOCITY, 1] ** 2
        + track.state[VELOCITY, 2] ** 2
    )
