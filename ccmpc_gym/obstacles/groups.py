"""Obstacles that stand together, treated as one."""

import numpy as np

from ccmpc_gym.checks import Array
from ccmpc_gym.obstacles.forecast import MAX_OBSTACLES, Forecast

_PASSABLE_DISTANCE = 2.8  # radii between two centres, from which the robot fits between them
_STANDING_TRAVEL = 0.8  # radii; an obstacle that moves less over the whole forecast is standing


def with_standing_pairs(forecast: Forecast, robot: Array) -> Forecast:
    """Add a ball round each two equal spheres that stand too close for the robot to pass between.

    The notch between them is a local minimum for a planner, whereas it slides round a ball. The
    balls only add constraints, and one that already holds the robot is left out.

    Args:
        forecast: a tracker's, whose uncertainty is the same on every axis.
        robot: (d,) the robot's position, in metres.
    """
    means = forecast.means
    radii = forecast.semi_axes[:, 0]
    travels = np.linalg.norm(means[:, -1] - means[:, 0], axis=1)
    standing = np.flatnonzero(travels < _STANDING_TRAVEL * radii)
    if len(standing) < 2:
        return forecast

    first, second = (standing[side] for side in np.nonzero(standing[:, None] < standing))
    distances = np.linalg.norm(means[first, 0] - means[second, 0], axis=1)
    ball_centres = (means[first] + means[second]) / 2
    ball_radii = radii[first] + distances / 2
    too_close = distances < _PASSABLE_DISTANCE * radii[first]
    robot_outside = np.linalg.norm(ball_centres[:, 0] - robot, axis=1) > ball_radii
    pairs = np.flatnonzero(too_close & robot_outside)[: MAX_OBSTACLES - len(means)]
    if len(pairs) == 0:
        return forecast

    variances = forecast.covariances[..., 0, 0]
    return Forecast.of_round_spread(
        means=np.concatenate([means, ball_centres[pairs]]),
        variances=np.concatenate([variances, variances[first[pairs]]]),
        radii=np.concatenate([radii, ball_radii[pairs]]),
    )
