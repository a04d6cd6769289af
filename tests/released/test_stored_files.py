"""What a release stored opens whole."""

import shutil
from pathlib import Path

import gymnasium as gym
import pytest

STORED = Path(__file__).with_name("88de932")


@pytest.fixture
def stored(tmp_path):
    return shutil.copytree(STORED, tmp_path, dirs_exist_ok=True)


def test_the_spec_builds_the_same_stack():
    env = gym.make(gym.envs.registration.EnvSpec.from_json((STORED / "env-spec.json").read_text()))
    env.reset(seed=0)
    assert env.step([0, 0, 0])[4]["filter_status"] == "passed"
    assert (env.weight, env.env.settings.horizon, env.unwrapped.noise_var) == (0.1, 12, 0.3)


def test_the_training_folder_evaluates_and_trains_on(stored, root, python, cli):
    assert "0/1" in cli("evaluate --policy seed-0/model.zip --filter robust --episodes 1")[1]
    said = python(root / "agents/train.py", stored, "--envs", 2, "--steps", 1024, "--normalize")
    assert "1024 steps" in said
    assert (stored / "seed-0/log-512").is_dir()
