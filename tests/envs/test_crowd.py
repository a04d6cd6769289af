import json
import sys
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from helpers import assert_a_copy_and_a_rebuilt_spec_step_alike

from ccmpc_gym import NominalMPC, SafetyFilter, evaluate
from ccmpc_gym.policies.named import StraightPolicy


def make(**keywords):
    return gym.make("CrowdCrossing-v0", **keywords)


@pytest.mark.filterwarnings("ignore:.*different from the unwrapped")
def test_both_checkers_pass_bare_and_filtered():
    from stable_baselines3.common.env_checker import check_env as check_for_sb3

    for env in (make().unwrapped, SafetyFilter(make(), solver="daqp")):
        check_env(env)
        check_for_sb3(env)


def test_starts_follow_the_protocol():
    env = make().unwrapped
    for seed in range(40):
        _, info = env.reset(seed=seed)
        crowd, (start, goal) = env._crowd, env._route
        assert np.abs([start, goal]).max() <= 6 < 8 <= np.linalg.norm(goal - start)
        assert 0.3 <= crowd.radii.min() < crowd.radii.max() <= 0.5
        assert (np.abs(np.linalg.norm(crowd.positions - 1, axis=1) - 8.49) < 1.42).all()
        assert (crowd.goals.tolist(), len(crowd.ids)) == ((-crowd.positions).tolist(), 20)
        assert info["clearance"] >= 0.25


def test_people_keep_their_speeds_and_apart_and_change_goals_and_are_replaced():
    env = make().unwrapped
    env.reset(seed=0)
    crowd, rethinks = env._crowd, []
    for step in range(1, 201):
        before, ids, goals = crowd.positions.copy(), crowd.ids.copy(), crowd.goals.copy()
        env.step([0, 0])
        same = crowd.ids == ids
        speeds = np.linalg.norm(crowd.positions - before, axis=1) / 0.25
        assert (speeds <= crowd._top_speeds + 1e-4)[same].all()
        apart = np.linalg.norm(crowd.positions - crowd.positions[:, None], axis=2) + 9 * np.eye(20)
        assert (apart > crowd.radii + crowd.radii[:, None]).all()
        if (changed := (crowd.goals != goals).any(axis=1) & same).any():
            assert step % 20 == 0
            rethinks.append(changed.mean())
    assert 0.35 < np.mean(rethinks) < 0.65
    assert crowd.ids.max() >= 20


def test_the_clearance_is_the_least_along_the_step_and_the_speed_limit_is_round():
    env, share = make().unwrapped, np.linspace(0, 1, 400)[:, None, None]
    _, before = env.reset(seed=1)
    for _ in range(12):
        radii, info = env._crowd.radii.copy(), env.step(-np.sign(before["position"]))[4]
        start, end = (one["obstacle_positions"] - one["position"] for one in (before, info))
        gaps = np.linalg.norm(start + share * (end - start), axis=2) - radii - 0.3
        assert info["clearance"] == pytest.approx(gaps.min(), abs=1e-4)
        assert np.linalg.norm(info["position"] - before["position"]) == pytest.approx(0.25)
        before = info


def test_the_filter_is_told_only_of_people_in_sight():
    env = make().unwrapped
    env.reset(seed=2)
    for _ in range(15):
        info = env.step([0, 0])[4]
    distances = np.linalg.norm(info["obstacle_positions"] - info["position"], axis=1)
    seen, (_, forecast) = distances - env._crowd.radii - 0.3 <= 5, env.sense(15)
    assert 0 < seen.sum() < 20
    centres, coasting = np.split(forecast.means[:, 0], [seen.sum()])
    np.testing.assert_allclose(centres, info["obstacle_positions"][seen], atol=0.01)
    assert forecast.semi_axes[: seen.sum(), 0].tolist() == env._crowd.radii[seen].tolist()
    # The rest left its sight within the last second, at up to 1.5 m/s.
    assert (abs(np.linalg.norm(coasting - info["position"], axis=1) - 5.7) < 1.6).all()


def test_a_copy_and_a_rebuilt_spec_give_the_same_episode():
    env = SafetyFilter(make(), "smooth", "daqp", margin=0.2)
    assert_a_copy_and_a_rebuilt_spec_step_alike(env, [0.3, 0.3], 25)


@pytest.mark.slow
def test_straight_collides_as_published_and_gets_across_through_the_filter():
    policy = StraightPolicy(make())
    assert 0.8 < evaluate(policy, make, 200, seed=3).collision_rate < 0.95
    report = evaluate(
        policy, lambda: SafetyFilter(make(), "smooth", "daqp", margin=0.2), 20, seed=3
    )
    assert report.success_rate >= 0.9


@pytest.mark.parametrize("policy", [StraightPolicy, NominalMPC])
def test_an_empty_square_is_crossed_at_full_speed(policy):
    env = make(people=0)
    (episode,) = evaluate(policy(env), lambda: SafetyFilter(env, solver="daqp"), 1).records
    assert episode.success
    assert episode.steps == np.ceil(
        (np.linalg.norm(np.diff(env.unwrapped._route, axis=0)) - 0.3) * 4
    )


def test_a_missing_extra_is_named(monkeypatch, refused):
    monkeypatch.setitem(sys.modules, "pyrvo", None)
    assert "pip install '.[crowd]'" in refused("evaluate --task crowd")


def test_the_command_line_evaluates_resumes_reports_and_renders(cli):
    line = "evaluate --task crowd --filter smooth --set margin=0.2 --episodes 2 --resume j.jsonl"
    code, table, _ = cli(line, "--json", "r.json")
    (row,) = json.loads(Path("r.json").read_text())["rows"]
    seconds = 0.25 * np.mean([episode["steps"] for episode in row["records"]])
    assert (code, row["policy"], row["success_rate"]) == (0, "straight", 1)
    assert f"{seconds:.1f}" in table.split()
    assert cli(line)[1].split()[:-1] == table.split()[:-1]
    assert "crowd" in cli("report r.json")[1]
    assert cli("render --task crowd --step 8 -o crowd.png")[0] == 0
    assert Path("crowd.png").stat().st_size > 10_000


@pytest.mark.parametrize(
    ("line", "named"),
    [
        ("--task crowd --noise-var 0.1", "--task crowd"),
        ("--task crowd --tracks a.csv", "--tracks"),
        ("--task crowd --policy follow", "straight"),
        ("--policy straight", "follow"),
        ("--task crowd --policy cc-mpc-cbf", "MovingObstacles-v0"),
        ("--task crowd --env people=1000", "people must be a whole number from 0 to 60"),
        ("--task crowd --env dt=0.1", "'dt'"),
    ],
)
def test_what_does_not_fit_the_task_is_refused(refused, line, named):
    assert named in refused(f"evaluate {line}")
