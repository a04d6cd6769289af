import os
import signal
import socket
import threading
from functools import partial

import gymnasium as gym
import numpy as np
import pytest
from distributed import Client
from helpers import local_cluster
from scipy.stats import binomtest

from ccmpc_gym import NominalMPC, SafetyFilter, evaluate
from ccmpc_gym.evaluation.cases import Case
from ccmpc_gym.evaluation.report import exact_interval
from ccmpc_gym.evaluation.rollout import episode_seeds

make_bare = partial(gym.make, "ccmpc_gym:MovingObstacles-v0", max_steps=30)
make_safe = Case("mpc", "robust", env_keywords={"max_steps": 30}).make_env


def test_the_interval_is_clopper_pearson():
    for count in (1, 3, 39, 40):
        assert exact_interval(count, 40) == pytest.approx(binomtest(count, 40).proportion_ci())
    assert exact_interval(0, 400) == pytest.approx((0, 1 - 0.025 ** (1 / 400)), abs=1e-15, rel=0)
    assert exact_interval(0, 0) == (0, 1)


def test_the_report_matches_a_loop_written_by_hand():
    report = evaluate(NominalMPC(), make_safe, episodes=3, seed=5)
    env, policy, infos, changes = make_safe(), NominalMPC(), [], []
    for record in report.records:
        observation, _ = env.reset(seed=record.seed)
        for _ in range(30):
            observation, *_, info = env.step(policy.predict(observation)[0])
            infos.append(info)
        changes += list(np.diff([info["applied_action"] for info in infos[-30:]], axis=0))
    assert report.tracking_rms == pytest.approx(
        np.sqrt(np.mean([i["tracking_error"] ** 2 for i in infos]))
    )
    assert report.intervention_rate == pytest.approx(np.mean([i["intervened"] for i in infos]))
    assert report.action_change == pytest.approx(np.linalg.norm(changes, axis=1).mean())
    assert 0 < report.filter_ms_mean <= report.filter_ms_p99


@pytest.mark.parametrize("policy", [NominalMPC(), lambda _: np.random.uniform(-1, 1, 3)])
def test_any_number_of_jobs_gives_the_same_episodes(policy):
    assert evaluate(policy, make_safe, 6, jobs=2) == evaluate(policy, make_safe, 6)


def test_neighbouring_seeds_share_no_episode_and_global_randomness_is_left_alone():
    assert not set(episode_seeds(0, 1000)) & set(episode_seeds(1, 1000))
    np.random.seed(3)
    evaluate(lambda _: np.random.normal(size=3), make_bare, 1)
    assert np.random.random() == np.random.RandomState(3).random()


def test_a_bare_predict_method_will_do():
    class Hover:
        def predict(self, observation):
            return (0.0, 0.0, 0.0)

    assert evaluate(Hover(), make_bare, 2).success_rate == 1


@pytest.mark.slow
def test_a_cluster_gives_the_serial_result_though_a_worker_is_killed():
    with local_cluster() as cluster, Client(cluster) as client:
        victims = list(client.run(os.getpid).values())[:1]

        def kill_one(_):
            if victims:
                os.kill(victims.pop(), signal.SIGKILL)

        remote = evaluate(
            NominalMPC(), make_safe, 60, scheduler=cluster.scheduler_address, on_episode=kill_one
        )
    assert not victims
    assert remote == evaluate(NominalMPC(), make_safe, 60)


@pytest.mark.slow
def test_an_unreachable_scheduler_is_named():
    with socket.socket() as ours:  # bound but not listening, so connections are refused
        ours.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{ours.getsockname()[1]}"
        with pytest.raises(ConnectionError, match=address):
            evaluate(NominalMPC(), make_safe, 1, scheduler=address)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"episodes": 0}, "episodes"),
        ({"seed": -1}, "seed"),
        ({"jobs": 0}, "jobs"),
        ({"policy": "mpc"}, "policy must be"),
        ({"make_env": SafetyFilter(make_bare(), solver="daqp")}, "make_env must be a function"),
        ({"make_env": lambda: gym.make("Pendulum-v1"), "policy": lambda _: [0.0]}, "collision"),
        ({"policy": lambda _, lock=threading.Lock(): lock, "jobs": 2}, "jobs=1"),  # noqa: B008
    ],
)
def test_bad_arguments_are_refused_by_name(change, message):
    with pytest.raises(ValueError, match=message):
        evaluate(**{"policy": NominalMPC(), "make_env": make_bare, "episodes": 1} | change)


def test_an_id_that_workers_do_not_know_gets_the_fix(monkeypatch):
    monkeypatch.setitem(gym.registry, "OnlyHere-v0", gym.spec("MovingObstacles-v0"))
    with pytest.raises(gym.error.NameNotFound, match="package:Name-v0"):
        evaluate(NominalMPC(), partial(gym.make, "OnlyHere-v0"), episodes=2, jobs=2)
