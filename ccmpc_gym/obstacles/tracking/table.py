"""What is kept of each track: one record, which compiled loops edit in place.

Vectors have three entries, of which a planar scene uses two. Times are seconds since the reset.
"""

import math
from typing import Any

import numpy as np

from ccmpc_gym.compiled import helper

MODES = 5
REMEMBERED = 24  # earlier estimates
PERSON = 0.3  # the radius in metres for which the tracker's lengths are written
_STOUT = 1.7  # times that
CONFIRMED = 3  # the sightings that make a track sure

_FIELDS = np.dtype(
    [
        # The estimate at its last sighting, as in motion.py, and the noise to forecast with.
        ("time", "f8"),
        ("state", "f8", (2, 3)),
        ("spread", "f8", 3),
        ("noise", "f8"),
        # For modes.py: the same for each mode.
        ("weights", "f8", MODES),
        ("states", "f8", (MODES, 2, 3)),
        ("spreads", "f8", (MODES, 3)),
        # For calibration.py: a ring of earlier estimates, and how many were ever put in it.
        ("past_times", "f8", REMEMBERED),
        ("past_states", "f8", (REMEMBERED, 2, 3)),
        ("past_spreads", "f8", (REMEMBERED, 3)),
        ("past_noises", "f8", REMEMBERED),
        ("stored", "i8"),
        # For sensor.py.
        ("positions", "f8", (3, 3)),  # the last detections, newest first
        ("times", "f8", 3),
        ("sensor_var", "f8"),  # of its detections, on each axis
        ("own_var", "f8"),  # the same, from its own jitter alone
        ("changed", "f8"),  # when its detection last differed from the one before
        ("repeated", "f8"),  # the seconds for which one has lately been repeated
        # For roster.py.
        ("reported", "f8"),  # when it was last in a frame
        ("hits", "i8"),  # its sightings
        ("missed", "i8"),  # frames without it, in a row
        ("guess", "f8", 3),  # a newcomer's velocity, should it be something fast; or NaN
        # Its body.
        ("semi_axes", "f8", 3),
        ("least_axis", "f8"),
        ("scale", "f8"),  # of its motion, against a person's
        ("first_scale", "f8"),
        ("top_speed", "f8"),
        ("first_seen", "f8"),
        ("place", "f8", 3),  # the mean of its estimates since it last moved
        ("since", "f8"),  # when that was
        ("stands", "i8"),
        ("direction", "f8", 3),  # of the first; zero until it is known
        ("has_heading", "i8"),  # whether its last detection gave that
    ]
)
TRACK = np.dtype((np.record, _FIELDS))  # so that fields are attributes without Numba too


def extended(tracks: np.ndarray, count: int) -> np.ndarray:
    """With `count` more records, of zeros. As bytes, since NumPy joins records field by field."""
    blank = np.zeros(count * TRACK.itemsize, np.uint8)
    return np.concatenate([tracks.view(np.uint8), blank]).view(TRACK)


@helper
def size_of(track: Any) -> float:
    """Against a person's. A stout person moves like any other."""
    size = track.least_axis / PERSON
    return min(size, max(1.0, 1 + 1.5 * (size - _STOUT)))


@helper
def speed_of(track: Any) -> float:
    return math.sqrt(track.state[1, 0] ** 2 + track.state[1, 1] ** 2 + track.state[1, 2] ** 2)
