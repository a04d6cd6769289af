import numpy as np
import pytest

from ccmpc_gym import Forecast, KalmanForecaster
from ccmpc_gym.envs.moving_obstacles.scenario import Scenario
from ccmpc_gym.envs.moving_obstacles.world import World
from ccmpc_gym.obstacles.groups import with_standing_pairs


def test_the_orbit_forecast_has_the_sampled_mean_and_spread():
    world = World(Scenario(noise_var=(0.6, 0.1), phases=(1, 2)), 4000)
    world.reset({row: np.random.default_rng(row) for row in range(4000)})
    world.errors[:] = [[0.3, -0.2, 0.1], [0, 0.5, 0]]
    forecast = world.orbits.forecast(world.means(10)[0])
    for stage in range(1, 11):
        world.advance(np.zeros((4000, 3)))
        np.testing.assert_allclose(world.positions.mean(0), forecast.means[:, stage], atol=0.015)
        variances = np.diagonal(forecast.covariances[:, stage], axis1=1, axis2=2)
        np.testing.assert_allclose(world.positions.var(0), variances, rtol=0.1)


@pytest.mark.parametrize(
    ("change", "named"),
    [
        ({"means": np.zeros((4, 2))}, "means must have shape"),
        ({"means": np.full((1, 4, 2), np.nan)}, "means must be finite"),
        ({"means": np.zeros((1001, 4, 2))}, "number of obstacles"),
        ({"covariances": -np.eye(2)}, "positive semi-definite"),
        ({"covariances": [[1, 2], [2, 1]]}, "positive semi-definite"),
        ({"covariances": [[1, 0.5], [0, 1]]}, "symmetric"),
        ({"covariances": 0.1}, "covariances must have shape"),
        ({"radii": 0}, "radii"),
        ({"radii": [1, 2, 3]}, "radii"),
        ({"rotations": [[1, 1], [0, 1]]}, "orthonormal"),
    ],
)
def test_a_bad_forecast_is_refused_by_name(change, named):
    with pytest.raises(ValueError, match=named):
        Forecast(**{"means": np.zeros((1, 4, 2)), "radii": 1.0} | change)


@pytest.mark.parametrize("known", [True, False])
def test_kalman_spread_matches_its_errors_on_simulated_motion(known):
    generator, dt, density = np.random.default_rng(0), 0.1, 0.8
    diffusion = density * np.array([[dt**3 / 3, dt**2 / 2], [dt**2 / 2, dt]])
    forecaster = KalmanForecaster(dt, 0.3, acceleration_noise=density if known else None)
    states = np.zeros((500, 2, 2))  # obstacle, axis, (position, velocity)
    for step in range(110):
        states[..., 0] += dt * states[..., 1]
        states += generator.multivariate_normal([0, 0], diffusion, (500, 2))
        if step < 100:
            forecaster.update(states[..., 0] + generator.normal(0, 0.01, (500, 2)))
    forecast = forecaster.forecast(10)
    squared_error = ((states[..., 0] - forecast.means[:, 10]) ** 2).mean()
    assert squared_error == pytest.approx(forecast.covariances[:, 10, 0, 0].mean(), rel=0.2)


def test_kalman_tracks_follow_their_ids_as_obstacles_come_and_go():
    forecaster = KalmanForecaster(0.1, {"a": 0.2, "b": 0.4, "c": 0.6})
    for step in range(10):
        forecaster.update({"a": (step / 10, 0), "b": (0, -step / 10)})
    forecaster.update({"c": (5, 5), "b": (0, -1)})
    np.testing.assert_allclose(forecaster.velocities, [[0, 0], [0, -1]], atol=0.01)
    assert forecaster.forecast(3).semi_axes[:, 0].tolist() == [0.6, 0.4]
    forecaster.update({})
    assert forecaster.forecast(3).means.shape == (0, 4, 2)


def test_jolts_widen_the_forecast_like_a_random_walk():
    forecasts = []
    for jolt_sd in (0, 0.2):
        forecaster = KalmanForecaster(0.1, 0.3, jolt_sd=jolt_sd)
        forecaster.update([[0, 0]])
        forecasts.append(forecaster.forecast(3).covariances[0, :, 0, 0])
    np.testing.assert_allclose(forecasts[1] - forecasts[0], 0.02**2 * np.arange(4))


def test_only_a_standing_pair_that_blocks_the_way_gets_a_ball():
    means = np.array([[0, 0], [1.1, 0], [5, 0], [0, 1]])[:, None].repeat(4, axis=1)
    means[3, :, 1] += np.arange(4)  # walks off
    forecast = Forecast(means, radii=0.5)
    grouped = with_standing_pairs(forecast, np.array([0.5, -3]))
    np.testing.assert_array_equal(grouped.means[:4], means)
    np.testing.assert_allclose(grouped.means[4:, 0], [[0.55, 0]])
    assert grouped.semi_axes[4, 0] == pytest.approx(1.05)
    assert with_standing_pairs(forecast, np.array([0.5, -0.8])) is forecast
