"""The Kalman filter for constant velocity with white acceleration noise, alike on every axis.

A `state` (2, d) holds a position and a velocity. All axes share one 2 by 2 covariance, so a
`covariance` (3,) holds its three distinct entries. The `noise` is the acceleration's spectral
density, in m^2/s^3.
"""

from ccmpc_gym.checks import Array
from ccmpc_gym.compiled import compiled, helper

# Indices into a state.
POSITION = 0
VELOCITY = 1

# Indices into a covariance.
POSITION_VAR = 0  # m^2
CROSS_COV = 1  # m^2/s, of the position with the velocity
VELOCITY_VAR = 2  # m^2/s^2


@helper
def position_variance(covariance: Array, seconds: float, noise: float) -> float:
    """Return the variance on each axis, in m^2, of the position predicted `seconds` ahead."""
    return covariance[POSITION_VAR] + seconds * (
        2 * covariance[CROSS_COV] + seconds * (covariance[VELOCITY_VAR] + seconds * noise / 3)
    )


@helper
def squared_error(state: Array, seconds: float, position: Array) -> float:
    """Return the squared distance to `position` (d,) from the prediction `seconds` ahead."""
    total = 0.0
    for k in range(len(position)):
        total += (position[k] - state[POSITION, k] - seconds * state[VELOCITY, k]) ** 2
    return total


@compiled
def kalman_step(
    state: Array,
    covariance: Array,
    position: Array,
    seconds: float,
    noise: float,
    sensor_var: float,
) -> tuple[float, float]:
    """Predict `seconds` ahead, and correct the estimate in place by a measured position.

    Args:
        state: (2, d) the estimate.
        covariance: (3,) that of the estimate.
        position: (d,) the measurement, in metres.
        seconds: the time since the estimate.
        noise: that of the acceleration, in m^2/s^3.
        sensor_var: the measurement's variance on each axis, in m^2.

    Returns:
        The innovation's squared length, and the variance that was expected of it on each axis.
    """
    squared_innovation = squared_error(state, seconds, position)
    predicted_var = position_variance(covariance, seconds, noise)
    cross_cov = covariance[CROSS_COV] + seconds * (covariance[VELOCITY_VAR] + seconds * noise / 2)
    innovation_var = predicted_var + sensor_var
    for k in range(len(position)):
        predicted = state[POSITION, k] + seconds * state[VELOCITY, k]
        state[POSITION, k] = predicted + predicted_var / innovation_var * (position[k] - predicted)
        state[VELOCITY, k] += cross_cov / innovation_var * (position[k] - predicted)
    covariance[POSITION_VAR] = predicted_var * sensor_var / innovation_var
    covariance[CROSS_COV] = cross_cov * sensor_var / innovation_var
    covariance[VELOCITY_VAR] += seconds * noise - cross_cov**2 / innovation_var
    return squared_innovation, innovation_var
