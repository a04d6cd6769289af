"""Delay, lag, frame skips and other steps, through the wrappers and into the reports."""

import csv
import json
from functools import partial
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from gymnasium.wrappers import MaxAndSkipObservation
from scipy.signal import lsim

from ccmpc_gym import SafetyFilter, VectorSafetyFilter, double_integrator, evaluate
from ccmpc_gym.policies.named import FollowPolicy

pytestmark = pytest.mark.filterwarnings("ignore:the model misses")
bare = partial(gym.make, "MovingObstacles-v0")
FLAWS = {"delay": 1, "motor_lag": 0.2, "state_noise": 0.03}
ACTIONS = np.random.default_rng(0).uniform(-0.5, 0.5, (20, 3)).astype(np.float32)


def played(env, key, seed=0):
    env.reset(seed=seed)
    return np.array([env.step(action)[4][key] for action in ACTIONS])


def test_the_envs_delay_shifts_the_motion():
    late, prompt = (played(bare(delay=k, angular_speeds=()), "position") for k in (2, 0))
    np.testing.assert_array_equal(late[2:], prompt[:-2])


def test_the_envs_lag_is_a_first_order_motor():
    velocities = played(bare(motor_lag=0.3, angular_speeds=()), "velocity")
    inputs = np.append(4 * ACTIONS[:, 0], 0)
    _, exact, _ = lsim(([1], [0.3, 1, 0]), inputs, 0.1 * np.arange(21), interp=False)
    np.testing.assert_allclose(velocities[:, 0], exact[1:], atol=1e-6)


def test_state_noise_reaches_the_policy_and_the_filter_alike_and_not_the_world():
    env, errors = bare(state_noise=0.03).unwrapped, []
    for key in ("position", "obstacle_positions", "clearance"):
        np.testing.assert_array_equal(played(env, key), played(bare(), key))
    for seed in range(300):
        observation, info = env.reset(seed=seed)
        np.testing.assert_allclose(2 * observation[:6], env.sense(1)[0], atol=1e-6)
        errors.append(env.sense(1)[0] - np.append(info["position"], info["velocity"]))
    assert np.std(errors) == pytest.approx(0.03, rel=0.06)


@pytest.mark.parametrize("keyword", FLAWS)
def test_a_negative_flaw_is_refused(keyword):
    with pytest.raises(ValueError, match=keyword):
        bare(**{keyword: -1})


@pytest.mark.filterwarnings("ignore")
def test_a_flawed_filtered_env_passes_gymnasiums_checks_and_forgets_its_past():
    env = SafetyFilter(bare(**FLAWS), solver="daqp", delay=1)
    check_env(env, skip_render_check=True)
    first = played(env, "model_error")
    assert first[0] == 0 < first[-1]
    np.testing.assert_array_equal(first, played(gym.make(env.spec), "model_error"))


def test_the_vector_filter_gives_the_single_filters_episodes():
    envs = gym.make_vec("MovingObstacles-v0", 2, **FLAWS)
    envs = VectorSafetyFilter(envs, solver="daqp", delay=1)
    envs.reset(seed=5)
    infos = [envs.step(np.tile(action, (2, 1)))[4] for action in ACTIONS]
    for key in ("model_error", "position"):
        single = played(SafetyFilter(bare(**FLAWS), solver="daqp", delay=1), key, seed=6)
        np.testing.assert_array_equal([info[key][1] for info in infos], single)


def follow(keywords, **settings):
    return evaluate(
        FollowPolicy(None), lambda: SafetyFilter(bare(**keywords), solver="daqp", **settings), 4, 7
    )


@pytest.mark.slow
def test_a_delay_is_safe_and_costs_little_told_or_not():
    blind, untold, told = (
        follow({"delay": 2}, **settings) for settings in ({"watch_model": False}, {}, {"delay": 2})
    )
    assert blind.collisions > untold.collisions == told.collisions == 0
    assert (blind.model_error, told.model_error, untold.model_error) == (None, 0, 0)
    assert untold.tracking_rms < 1.05 * told.tracking_rms


def test_the_error_is_in_the_table_and_in_every_stored_report(cli):
    line = "evaluate --policy follow --filter none robust --episodes 1 --env max_steps=30"
    line += " motor_lag=0.2"
    _, table, _ = cli(line, "--json", "r.json", "--csv", "r.csv", "--resume", "r.jsonl")
    without, row = json.loads(Path("r.json").read_text())["rows"]
    assert without["model_error"] is None
    assert row["model_error"] == row["records"][0]["model_error"] > 0.05
    stored = list(csv.DictReader(Path("r.csv").read_text().splitlines()))[1]["model_error"]
    assert float(stored) == pytest.approx(row["model_error"])
    for text in (table, *(cli("report", name)[1] for name in ("r.json", "r.csv", "r.jsonl"))):
        assert f"{row['model_error']:.2f}" in [one.split()[-1] for one in text.splitlines() if one]


@pytest.mark.slow
def test_the_callback_logs_the_error():
    from stable_baselines3 import PPO

    from ccmpc_gym.sb3 import SafetyCallback

    env = SafetyFilter(bare(motor_lag=0.2), solver="daqp")
    model = PPO("MlpPolicy", env, n_steps=64, n_epochs=1, seed=0)
    model.learn(64, SafetyCallback(), log_interval=None)
    assert model.logger.name_to_value["safety/model_error"] > 0.05


class Late(gym.Wrapper):
    def reset(self, **keywords):
        self.held = np.zeros(3, np.float32)
        return self.env.reset(**keywords)

    def step(self, action):
        action, self.held = self.held, action
        return self.env.step(action)


def test_a_wrapper_may_delay_the_action_if_the_filter_is_told():
    assert not played(SafetyFilter(Late(bare()), solver="daqp", delay=1), "model_error").any()
    with pytest.raises(ValueError, match="give the filter that delay"):
        played(SafetyFilter(Late(bare()), solver="daqp"), "model_error")


def skipping(dt):
    robot = double_integrator(3, dt, (-4, 4), state_bounds=(-5, 5))
    return SafetyFilter(MaxAndSkipObservation(bare(dt=0.05), 4), solver="daqp", dynamics=robot)


def test_dynamics_may_describe_a_frame_skip():
    report = evaluate(FollowPolicy(None), lambda: skipping(0.2), 4)
    assert (report.collisions, report.model_error) == (0, 0)
    assert report.intervention_rate > 0.05


def test_a_frame_skip_needs_dynamics_for_all_of_it():
    with pytest.raises(ValueError, match="describe the whole skip"):
        SafetyFilter(MaxAndSkipObservation(bare(), 4))
    with pytest.raises(ValueError, match=r"must describe 0\.2 s"):
        played(skipping(0.05), "position")


class Costly(gym.Env):
    action_space = observation_space = gym.spaces.Box(-1, 1, (2,))

    def reset(self, seed=None, options=None):
        super().reset(seed=seed)
        return np.zeros(2, np.float32), {}

    def step(self, action):
        return np.zeros(2, np.float32), 0.0, 1.0, True, False, {"collision": False}


def filtered(env):
    robot = double_integrator(2, 0.1, (-1, 1))
    return SafetyFilter(env, solver="daqp", dynamics=robot, sense=lambda *_: (np.zeros(4), None))


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("outer", [filtered, gym.Wrapper])
@pytest.mark.parametrize(
    "inner",
    [
        gym.Wrapper,
        gym.wrappers.PassiveEnvChecker,
        partial(gym.wrappers.TimeLimit, max_episode_steps=9),
    ],
)
def test_a_step_of_six_values_gets_a_fix_that_works(inner, outer):
    with pytest.raises(ValueError, match="six values") as caught:
        evaluate(lambda _: np.zeros(2), lambda: outer(inner(Costly())), 1)
    names = {"gym": gym}
    exec(str(caught.value).split("\n\n")[1].strip(), names)
    env = outer(inner(names["CostInInfo"](Costly())))
    env.reset(seed=0)
    assert env.step(np.zeros(2, np.float32))[4]["cost"] == 1
