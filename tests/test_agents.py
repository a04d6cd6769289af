import json
import os
import pickle
import runpy
import shutil
import sys
from pathlib import Path

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest
from stable_baselines3 import PPO

from ccmpc_gym.policies.model import wrap_model


@pytest.fixture
def train(root, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run(line):
        monkeypatch.setattr(sys, "argv", ["train.py", "run", "--envs", "2", *line.split()])
        runpy.run_path(str(root / "agents/train.py"))["main"]()
        return tmp_path / "run/seed-0"

    return run


@pytest.mark.slow
@pytest.mark.parametrize(("algo", "vector"), [("ppo", ""), ("sac", "--subprocess --normalize")])
def test_training_is_safe_logged_and_reloads_in_a_new_process(
    root, python, tmp_path, cli, algo, vector
):
    line = f"run --algo {algo} --envs 2 --steps 1200 {vector}"
    python(root / "agents/train.py", *line.split())
    log = pd.read_csv(tmp_path / "run/seed-0/log-0/progress.csv").iloc[-1]
    assert (log["safety/collisions"], log["safety/out_of_bounds"]) == (0, 0)
    assert log["safety/episodes"] >= 4
    assert 0 < log["safety/intervention_rate"] < 1
    assert list(tmp_path.glob("run/seed-0/log-0/events.out.tfevents.*"))
    assert "0/2" in cli("evaluate --policy run/seed-0/model.zip --filter robust --episodes 2")[1]


@pytest.mark.slow
def test_a_resumed_run_keeps_its_counts_and_refuses_other_settings(train, root, python):
    before = PPO.load(train("--filter none --steps 1024") / "model.zip").safety_totals
    folder = train("--filter none --steps 1536")
    model = PPO.load(folder / "model.zip")
    assert model.num_timesteps == 1536
    assert model.safety_totals["episodes"] > before["episodes"] > 5
    assert model.safety_totals["collisions"] + model.safety_totals["out_of_bounds"] > 5
    with pytest.raises(SystemExit, match="other settings"):
        train("--steps 2048")
    variables = os.environ | {"PYTHONPATH": str(root)}
    python("-m", "scripts.figures.learning_curves", folder.parent, env=variables)
    assert Path("curves.png").exists()


def test_saved_normalisation_is_applied_and_required(train, refused):
    folder = train("--normalize --steps 512")
    env = gym.make("MovingObstacles-v0")
    observation, _ = env.reset(seed=0)
    statistics = pickle.loads((folder / "vecnormalize.pkl").read_bytes()).obs_rms
    scaled = ((observation - statistics.mean) / np.sqrt(statistics.var + 1e-8)).clip(-10, 10)
    saved = pickle.loads(pickle.dumps(wrap_model(env, folder / "model.zip")))
    expected = PPO.load(folder / "model.zip").predict(scaled, deterministic=True)[0]
    np.testing.assert_allclose(saved(observation), expected, atol=1e-6)
    (folder / "vecnormalize.pkl").unlink()
    assert "vecnormalize.pkl is missing" in refused("evaluate --policy", folder / "model.zip")


def test_unusable_models_get_one_line(root, refused, monkeypatch):
    shipped = shutil.copy(root / "agents/trained/ppo.zip", "ppo.zip")
    Path("cut.zip").write_bytes(Path(shipped).read_bytes()[:5000])
    assert "corrupt" in refused("evaluate --policy cut.zip")
    assert "other spaces" in refused("evaluate --policy ppo.zip --env angular_speeds=[1]")
    monkeypatch.setitem(sys.modules, "stable_baselines3", None)
    assert "[rl]" in refused("evaluate --policy ppo.zip")


@pytest.mark.slow
def test_the_shipped_policy_tracks_safely_and_samples_alike_for_any_jobs(root, cli):
    model, rows = root / "agents/trained/ppo.zip", []
    for options in ("", "--stochastic", "--stochastic --jobs 2"):
        cli(f"evaluate --filter robust --episodes 4 --json r.json {options} --policy", model)
        rows += json.loads(Path("r.json").read_text())["rows"]
    assert model.stat().st_size < 1e6
    assert (rows[0]["collisions"], rows[0]["tracking_rms"] < 0.65) == (0, True)
    assert rows[0]["records"] != rows[1]["records"] == rows[2]["records"]


@pytest.mark.slow
@pytest.mark.parametrize("algo", ["ppo", "sac"])
def test_the_zoo_trains_with_our_settings(root, python, cli, algo):
    line = f"-m rl_zoo3.train --algo {algo} --env MovingObstacles-v0 --gym-packages ccmpc_gym"
    settings = root / f"agents/rl_zoo_{algo}.yml"
    log = python(*line.split(), "-n", 1200, "--eval-freq", -1, "--conf-file", settings)
    assert "intervention_rate" in log
    model = f"logs/{algo}/MovingObstacles-v0_1/MovingObstacles-v0.zip"
    assert cli(f"evaluate --episodes 1 --policy {model}")[0] == 0


@pytest.mark.slow
def test_the_mpc_example_runs(root, python):
    assert "0 collisions in 20 episodes" in python(root / "agents/nominal_mpc.py")


@pytest.mark.slow
def test_the_crowd_trains_and_its_folder_is_not_resumed_on_another_task(train, cli):
    folder = train("--task crowd --margin 0.2 --steps 512")
    line = "evaluate --task crowd --filter none --episodes 1 --policy"
    assert cli(line, folder / "model.zip")[0] == 0
    with pytest.raises(SystemExit, match="other settings"):
        train("--steps 1024")


@pytest.mark.slow
def test_dqn_and_maskable_ppo_train_on_pushes_with_no_collision(root):
    example = runpy.run_path(str(root / "examples/discrete_actions.py"))
    dqn, masked = (example["train"](algorithm, 1600, 0) for algorithm in example["ALGORITHMS"])
    for model in (dqn, masked):
        assert model.safety_totals == {"collisions": 0, "out_of_bounds": 0, "episodes": 8}
    assert masked.logger.name_to_value["safety/intervention_rate"] == 0
    assert dqn.logger.name_to_value["safety/intervention_rate"] > 0


@pytest.mark.slow
@pytest.mark.parametrize(
    ("task", "teacher"), [("Aisle-v0", "ahead"), ("Buttons-v0", "press"), ("Levers-v0", "pull")]
)
def test_a_student_learns_to_dodge_alone_in_a_users_environment(
    root, cli, monkeypatch, task, teacher
):
    line = f"s.zip --task aisle:{task} --teacher aisle:{teacher} --envs 16 --steps 60 --margin 0.3"
    monkeypatch.setattr(sys, "argv", ["distill.py", *line.split()])
    monkeypatch.setattr(sys, "path", sys.path.copy())
    runpy.run_path(str(root / "agents/distill.py"))["main"]()
    policies = f"--policy s.zip aisle:{teacher}"
    cli(f"evaluate --task {task} --filter none --episodes 10 --json r.json {policies}")
    student, blind = json.loads(Path("r.json").read_text())["rows"]
    assert (blind["collisions"], student["success_rate"] >= 0.7) == (10, True)


@pytest.mark.slow
def test_the_shipped_student_tracks_and_dodges_with_no_filter(root, cli):
    cli(
        "evaluate --filter none --episodes 20 --json r.json --policy",
        root / "agents/trained/distilled.zip",
    )
    (row,) = json.loads(Path("r.json").read_text())["rows"]
    assert (row["success_rate"], row["tracking_rms"] < 0.7) == (1, True)
