import gymnasium as gym
import numpy as np
import pytest

import ccmpc_gym  # noqa: F401

STILL = np.zeros(3, dtype=np.float32)


def make(**keywords):
    return gym.make("MovingObstacles-v0", **keywords)


def test_one_step_by_hand():
    env = make(phases=(np.pi / 2, np.pi), noise_var=0)
    env.reset(seed=0)
    _, reward, terminated, truncated, info = env.step([0.5, -7, 0])
    np.testing.assert_allclose(info["position"], [0.01, -0.02, 2])
    np.testing.assert_allclose(info["velocity"], [0.2, -0.4, 0])
    expected = [[2 * np.cos(0.08), -2 * np.sin(0.08), 2], [2 * np.sin(0.04), -2 * np.cos(0.04), 2]]
    np.testing.assert_allclose(info["obstacle_positions"], expected)
    error = np.hypot(2 * np.sin(0.04) - 0.01, 2 * np.cos(0.04) + 0.02)
    assert (reward, info["tracking_error"]) == pytest.approx((1 / (1 + error**2), error))
    assert (type(reward), terminated, truncated) == (float, False, False)


def test_the_time_limit_is_a_success_and_info_keeps_its_types():
    env = make(noise_var=0)
    _, first = env.reset(seed=0)
    steps = [env.step(STILL) for _ in range(200)]
    assert (
        [step[3] for step in steps]
        == [step[4]["is_success"] for step in steps]
        == [False] * 199 + [True]
    )
    assert {k: type(v) for k, v in first.items()} == {k: type(v) for k, v in steps[-1][4].items()}
    assert (type(first["collision"]), type(first["cost"])) == (bool, float)


def test_a_collision_between_two_samples_counts():
    env = make(start=(0, 2, 2), angular_speeds=[8], phases=[-0.4], obstacle_radii=0.3, noise_var=0)
    assert env.reset(seed=0)[1]["clearance"] > 0.4
    _, _, terminated, _, info = env.step(STILL)
    assert np.linalg.norm(info["obstacle_positions"][0] - info["position"]) > 0.7
    assert (terminated, info["collision"], info["cost"]) == (True, True, 1.0)


def test_leaving_the_arena_ends_the_episode():
    env = make(angular_speeds=())
    env.reset(seed=0)
    ends = [env.step([0, 0, 1])[2:] for _ in range(13)]
    assert [end[0] for end in ends] == [False] * 12 + [True]
    assert (ends[-1][2]["out_of_bounds"], ends[-1][2]["collision"]) == (True, False)


def test_spheres_and_ellipsoids_mix():
    env = make(obstacle_radii=[0.5, (0.2, 1.7, 0.3)], phases=(np.pi / 2, 0))
    assert env.reset(seed=0)[1]["clearance"] == pytest.approx(0.3)


def test_noise_depends_on_neither_the_actions_nor_the_last_episodes_length():
    seen = []
    for action, first_length in ((STILL, 3), ([0, 0, -0.01], 70)):
        env = make()
        env.reset(seed=4)
        path = [env.step(action)[4]["obstacle_positions"] for _ in range(first_length)][:3]
        env.reset()
        seen.append(path + [env.step(action)[4]["obstacle_positions"] for _ in range(80)])
    np.testing.assert_array_equal(*seen)


def test_without_noise_the_forecast_is_the_real_path():
    env = make(noise_var=0, orbit_centers=[(0, 0, 2), (1, 0, -1)], orbit_radii=(2, 3))
    env.reset(seed=0)
    _, forecast = env.unwrapped.sense(15)
    for stage in range(1, 16):
        np.testing.assert_allclose(
            env.step(STILL)[4]["obstacle_positions"], forecast.means[:, stage], atol=1e-12
        )


def test_the_forecast_does_not_read_noise_that_is_yet_to_come():
    env = make().unwrapped
    env.reset(seed=0)
    env.step(STILL)
    before = env.sense(15)[1].means
    env.world._noise[:] = 100
    np.testing.assert_array_equal(env.sense(15)[1].means, before)


@pytest.mark.parametrize("noise_model", ["motion", "measurement"])
def test_the_observation_holds_all_that_the_filter_knows(noise_model):
    env = make(noise_var=0.6, noise_model=noise_model, angular_speeds=(0.8, -0.4, 0)).unwrapped
    env.reset(seed=1)
    for _ in range(8):
        observation = env.step([0.1, 0, -0.2])[0]
    state, forecast = env.sense(15)
    np.testing.assert_allclose(env.task.read_state(observation), state, atol=1e-6)
    np.testing.assert_allclose(
        env.task.read_forecast(observation, 15).means, forecast.means, atol=1e-4
    )


def test_measurement_noise_leaves_the_orbit_exact_and_blurs_the_velocity():
    env = make(noise_model="measurement", noise_var=4, max_steps=1000).unwrapped
    env.reset(seed=0)
    errors = []
    for _ in range(500):
        expected = env.sense(1)[1].means[:, 1]
        positions = env.step(STILL)[4]["obstacle_positions"]
        np.testing.assert_allclose(np.linalg.norm(positions - (0, 0, 2), axis=1), 2)
        errors.append(expected - positions)
    assert np.var(errors) == pytest.approx(env.sense(1)[1].covariances[0, 1, 0, 0], rel=0.1)


def test_with_the_printed_matrices_the_input_is_the_next_velocity():
    env = make(robot_model="printed")
    env.reset(seed=0)
    first, second = env.step([0.5, 0, 0])[4], env.step(STILL)[4]
    assert (first["position"][0], first["velocity"][0]) == (0, 2)
    assert (second["position"][0], second["velocity"][0]) == (0.2, 0)


@pytest.mark.parametrize(
    "keywords",
    [
        {"noise_var": -0.1},
        {"noise_var": float("nan")},
        {"noise_var": "0.1"},
        {"noise_var": (1, 2, 3)},
        {"dt": 0},
        {"max_steps": 0},
        {"angular_speeds": [1] * 1001},
        {"obstacle_radii": -1},
        {"phases": (1, 2, 3)},
        {"start": (9, 0, 0)},
        {"robot_model": "drone"},
        {"noise": 0.1},
    ],
)
def test_bad_keywords_are_refused_by_name(keywords):
    with pytest.raises(ValueError, match=next(iter(keywords))):
        make(**keywords)
