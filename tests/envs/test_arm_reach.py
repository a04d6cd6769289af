import copy
import json

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from shapes import CRANE, REAL, mjcf, posed
from stable_baselines3.common.env_checker import check_env as sb3_check_env

from ccmpc_gym import SafetyFilter, VectorSafetyFilter, evaluate
from ccmpc_gym.policies.named import StraightPolicy


def make(**keywords):
    return gym.make("ArmReach-v0", **keywords)


@pytest.mark.slow
@pytest.mark.filterwarnings("error", "ignore:.*different from the unwrapped")
@pytest.mark.parametrize("filtered", [False, True])
def test_both_checkers_pass(filtered):
    env = SafetyFilter(make(), solver="daqp") if filtered else make().unwrapped
    check_env(env, skip_render_check=filtered)
    sb3_check_env(env)


@pytest.mark.slow
def test_a_reaching_policy_collides_bare_and_not_filtered():
    policy = StraightPolicy(make())
    bare = evaluate(policy, make, 6)
    safe = evaluate(policy, lambda: SafetyFilter(make(), solver="daqp"), 3)
    assert bare.collisions >= 3 and (safe.collisions, safe.success_rate) == (0, 1)
    assert all(0.002 < record.model_error < 0.1 for record in safe.records)


@pytest.mark.parametrize("noisy", [False, True])
def test_the_forecast_is_the_balls_law(noisy):
    env = make(noise_var=0.02 * noisy).unwrapped
    env.reset(seed=3)
    forecast, paths = env.sense(10)[1], []
    for seed in range(150 if noisy else 1):
        balls, generator = copy.deepcopy(env._balls), np.random.default_rng(seed)
        for _ in range(10):
            balls.advance(generator)
        paths.append(balls.positions - forecast.means[:, 10])
    assert np.mean(np.square(paths)) == pytest.approx(
        forecast.covariances[0, 10, 0, 0], rel=0.15, abs=1e-20
    )
    assert np.linalg.norm(
        forecast.means[:, 10] - forecast.means[:, 0], axis=1
    ) / 0.5 - 0.45 == pytest.approx(0, abs=0.15)


@pytest.mark.slow
def test_the_copy_of_a_users_model_makes_the_same_contacts():
    model, generator = mjcf(), np.random.default_rng(0)
    env = make(model=model).unwrapped
    poses = generator.uniform(*env.task.span, (300, 5))
    touches = [posed(model, pose).ncon > 0 for pose in poses]
    assert [env.physics.place(pose) for pose in poses] == touches and 0.1 < np.mean(touches) < 0.9


@pytest.mark.slow
@pytest.mark.parametrize(
    "model", [mjcf(CRANE), REAL / "ur_description/urdf/ur5_robot.urdf"], ids=["mjcf", "urdf"]
)
def test_a_users_arm_follows_its_servos_against_gravity(model):
    env = make(model=model, balls=0)
    _, before = env.reset(seed=1)
    action = np.resize([0.2, -0.1], env.action_space.shape)
    for _ in range(6):
        *_, info = env.step(action)
    assert info["position"] - before["position"] == pytest.approx(0.45 * action, abs=0.008)


def test_one_seed_gives_every_policy_the_same_goals_and_a_copy_the_same_future():
    env, goals = make(balls=0).unwrapped, []
    for speed in (1, 0.7):
        (observation, _), policy = env.reset(seed=2), StraightPolicy(env)
        while not (step := env.step(speed * policy(observation)))[4]["goals_reached"]:
            observation = step[0]
        goals.append(env.scene().target)
    assert (goals[0] == goals[1]).all()
    twin = copy.deepcopy(env)
    assert (twin.step(np.ones(6))[0] == env.step(np.ones(6))[0]).all()


def test_it_draws_with_no_display(monkeypatch):
    monkeypatch.delenv("DISPLAY", raising=False)
    env = SafetyFilter(make(render_mode="rgb_array"), solver="daqp")
    env.reset(seed=0)
    first = env.render()
    for _ in range(5):
        env.step(np.ones(6, np.float32))
    assert first.shape == (384, 640, 3) and (first != env.render())[60:].any(axis=2).mean() > 0.005


@pytest.mark.slow
def test_a_batch_is_filtered():
    envs = VectorSafetyFilter(gym.make_vec("ArmReach-v0", 2, "sync"), solver="daqp")
    envs.reset(seed=0)
    steps = [envs.step(np.ones((2, 6), np.float32)) for _ in range(40)]
    assert not any(step[2].any() for step in steps) and steps[-1][4]["intervened"].all()


def test_evaluate_and_stress_take_it(cli, tmp_path):
    assert cli("evaluate --task arm --episodes 2 --filter none --jobs 1 --json r.json")[0] == 0
    assert json.loads((tmp_path / "r.json").read_text())["rows"][0]["policy"] == "straight"
    code, table, _ = cli(
        "stress --task ccmpc_gym:ArmReach-v0 --policy random --filter none --episodes 20 --jobs 1"
    )
    assert code == 0 and "random" in table


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"balls": -1}, "balls"),
        ({"noise_var": 9}, "noise_var"),
        ({"model": ""}, "no such file"),
        ({"joints": ["knee"]}, "no joint 'knee'"),
    ],
)
def test_bad_keywords_are_refused(keywords, message):
    with pytest.raises(ValueError, match=message):
        make(**keywords)
