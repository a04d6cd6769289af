"""Warms up a forecaster, so that no real step waits for its kernels to compile."""

import numpy as np

from ccmpc_gym.obstacles.kalman import KalmanForecaster
from ccmpc_gym.obstacles.tracking.tracker import Tracker

FORECASTERS = Tracker, KalmanForecaster
_FRAMES = 8  # enough for a track to be confirmed, and for one to be lost
_WALKERS = 6
_DT = 0.1  # seconds


def warm_up_forecaster(kind: type[Tracker | KalmanForecaster], dim: int) -> None:
    """Compile the kernels of this `kind` of forecaster, by running one in `dim` dimensions.

    Its made-up walkers pass close by each other and go missing, so that every kernel is reached.
    """
    generator = np.random.default_rng(0)
    starts, velocities = generator.normal(0, 1, (2, _WALKERS, dim))
    for with_ids in (True, False):
        forecaster = kind(dt=_DT, radius=0.3)
        for frame in range(_FRAMES):
            # With ids, every other frame misses walker 0.
            first_id = frame % 2 if with_ids else 0
            positions = (starts + frame * _DT * velocities)[first_id:]
            positions += generator.normal(0, 0.01, positions.shape)
            forecaster.update(dict(enumerate(positions, first_id)) if with_ids else positions)
            forecaster.forecast(1, dim)
