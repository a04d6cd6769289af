"""Obstacles that stand together, treated as one."""

import numpy as np

from ccmpc_gym.checks import Array
from ccmpc_gym.obstacles.forecast import MAX_OBSTACLES, Forecast

_PASSABLE = 2.8  # radii between two centres
_STANDING = 0.8  # radii moved over the forecast


def with_standing_pairs(forecast: Forecast, robot: Array) -> Forecast:
    """Add a ball round each two equal spheres that stand too close for the robot to pass between.

    The forecast is a tracker's, whose spread is round. A local planner that enters the notch
    between them stays there; round a ball, it slides. Balls only add constraints, and one that
    already holds the robot is left out.
    """
    means, radii = forecast.means, forecast.semi_axes[:, 0]
    standing = np.flatnonzero(
        np.linalg.norm(means[:, -1] - means[:, 0], axis=1) < _STANDING * radii
    )
    if len(standing) < 2:
        return forecast
    first, second = (standing[side] for side in np.nonzero(standing[:, None] < standing))
    apart = np.linalg.norm(means[first, 0] - means[second, 0], axis=1)
    centres, sizes = (means[first] + means[second]) / 2, radii[first] + apart / 2
    outside = np.linalg.norm(centres[:, 0] - robot, axis=1) > sizes
    pairs = np.flatnonzero((apart < _PASSABLE * radii[first]) & outside)[
        : MAX_OBSTACLES - len(means)
    ]
    if len(pairs) == 0:
        return forecast
    variances = forecast.covariances[..., 0, 0]
    return Forecast.of_round_spread(
        np.concatenate([means, centres[pairs]]),
        np.concatenate([variances, variances[first[pairs]]]),
        np.concatenate([radii, sizes[pairs]]),
    )
