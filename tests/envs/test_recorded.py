import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env

from ccmpc_gym import NominalMPC, SafetyFilter, evaluate
from ccmpc_gym.envs.recorded.crossing import Route
from ccmpc_gym.tracks.reader import read_tracks
from ccmpc_gym.tracks.replay import Tracks


def make(tracks, **keywords):
    return gym.make("RecordedObstacles-v0", tracks=tracks, **keywords)


def staged(*paths):
    """An env whose robot waits at the origin among tracks of (time, x, y) samples."""
    corners = [[(t, x, x) for t in np.arange(0, 9, 0.5)] for x in (-9, 9)]
    rows = np.array([(k, *sample) for k, path in enumerate([*paths, *corners]) for sample in path])
    env = make(Tracks(rows[:, 0], rows[:, 1], rows[:, 2:])).unwrapped
    env.task.draw_route = lambda _: Route(0.0, np.zeros(2), np.array([1.0, 0]), 5.0)
    env.reset(seed=0)
    return env


def test_the_checker_passes_and_inferred_columns_are_announced(walkers):
    with pytest.warns(UserWarning, match="id = id, x = x"):
        env = make(str(walkers), fps=10)
    check_env(env.unwrapped, skip_render_check=True)


def test_episodes_start_clear_and_planar_tracks_give_a_planar_robot(walkers):
    env = make(read_tracks(walkers, 10))
    assert env.action_space.shape == (2,)
    assert min(env.reset(seed=seed)[1]["clearance"] for seed in range(30)) >= 1


@pytest.mark.slow
def test_the_filter_gets_across_where_the_bare_mpc_collides(walkers):
    env = make(read_tracks(walkers, 10))
    bare = evaluate(NominalMPC(env), lambda: env, 12)
    safe = evaluate(NominalMPC(env), lambda: SafetyFilter(env, solver="daqp"), 12)
    assert bare.collisions >= 4
    assert safe.collisions == 0
    assert safe.success_rate >= 0.9


def test_standing_still_is_no_success(walkers):
    report = evaluate(lambda _: np.zeros(2), lambda: make(read_tracks(walkers, 10)), 2)
    assert report.success_rate == 0


@pytest.mark.parametrize(("appears_at", "fair"), [(0.95, False), (1.05, True)])
def test_a_track_that_appears_within_a_metre_is_counted_apart(appears_at, fair):
    env = staged([(0.55, 0, appears_at), (1.5, 0, 0)])
    info = next(step[4] for _ in range(20) if (step := env.step(np.zeros(2)))[2])
    assert (info["collision"], info["unfair_collision"], info["is_success"]) == (
        fair,
        not fair,
        False,
    )


def test_the_forecast_is_the_same_whatever_comes_later():
    past = [(0, 4, 4), (0.5, 4, 3.5), (1, 4, 3)]
    forecasts = []
    for future in ((1.5, 4, 2.5), (1.5, 0, 0)):
        env = staged([*past, future], [(1.2, *future[1:]), (2, 5, 5)])
        for _ in range(10):
            env.step(np.zeros(2))
        forecasts.append(env.sense(15)[1])
    np.testing.assert_allclose(forecasts[0].means, forecasts[1].means, atol=1e-9)
    np.testing.assert_allclose(forecasts[0].covariances, forecasts[1].covariances, atol=1e-9)


def test_a_scene_in_the_wrong_unit_is_refused(walkers):
    with pytest.raises(ValueError, match="--scale"):
        make(read_tracks(walkers, 10, scale=1000))
