"""Compiling the kernels of a forecaster, on a stand-in."""

import numpy as np

from ccmpc_gym.obstacles.kalman import KalmanForecaster
from ccmpc_gym.obstacles.tracking.tracker import Tracker

FORECASTERS = Tracker, KalmanForecaster
_FRAMES = 8  # enough for a track to be confirmed, and for one to be lost


def rehearse(kind: type[Tracker | KalmanForecaster], dim: int) -> None:
    """On made-up walkers, who pass close by each other and go missing."""
    generator = np.random.default_rng(0)
    starts, speeds = generator.normal(0, 1, (2, 6, dim))
    for with_ids in (True, False):
        twin = kind(0.1, 0.3)
        for frame in range(_FRAMES):
            positions = (starts + frame * 0.1 * speeds)[frame % 2 * with_ids :]
            positions += generator.normal(0, 0.01, positions.shape)
            twin.update(dict(enumerate(positions, frame % 2)) if with_ids else positions)
            twin.forecast(1, dim)
