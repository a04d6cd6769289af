"""Compiling the kernels of an environment or a forecaster, on a stand-in."""

import copy
from typing import Any

import numpy as np

from ccmpc_gym.envs.moving_obstacles.scenario import Scenario
from ccmpc_gym.obstacles.kalman import KalmanForecaster
from ccmpc_gym.obstacles.tracking.tracker import Tracker

_FRAMES = 8  # enough for a track to be confirmed, and for one to be lost


def rehearse_env(env: Any) -> None:
    """For a built-in environment, alone or a vector of them."""
    twin = copy.deepcopy(env)
    vars(twin)["render_mode"] = None
    twin.reset(seed=0)
    twin.step(np.zeros(twin.action_space.shape))
    if not isinstance(twin.task, Scenario):  # the others track what they detect
        for kind in (Tracker, KalmanForecaster):
            rehearse_forecaster(kind, twin.task.dynamics.dim)


def rehearse_forecaster(kind: type[Tracker | KalmanForecaster], dim: int) -> None:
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
