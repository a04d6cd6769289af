import json
import shlex
import sys
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from aisle import Aisle
from helpers import local_cluster
from PIL import Image

AHEAD = "--task aisle:Aisle-v0 --policy aisle:ahead"
_FLAWED = """
import gymnasium as gym
from aisle import Aisle, buttons
from ccmpc_gym import SafetyFilter

class Silent(Aisle):
    def step(self, action):
        return *super().step(action)[:4], {"crash": False}

class Mute(Aisle):
    sense = None

def filtered():
    return SafetyFilter(Aisle())

def blind():
    return buttons()
"""


@pytest.fixture(autouse=True)
def own_path(monkeypatch):
    monkeypatch.setattr(sys, "path", sys.path.copy())


def rows(name="r.json"):
    return json.loads(Path(name).read_text())["rows"]


@pytest.mark.parametrize("task", ["aisle:Aisle-v0", "Levers-v0", "aisle:buttons"])
def test_the_default_policy_and_the_columns_suit_it(cli, task):
    code, table, _ = cli(f"evaluate --task {task} --episodes 3 --json r.json")
    assert (code, rows()[1]["policy"], rows()[1]["collisions"]) == (0, "random", 0)
    assert "success" in table and not any(
        one in table for one in ("RMS", "noise", "unfair", "exits")
    )


def test_our_own_scene_by_its_id_keeps_its_policy(cli):
    cli("evaluate --task MovingObstacles-v0 --env max_steps=5 --episodes 1 --json r.json")
    assert rows()[0]["policy"] == "mpc"


@pytest.mark.slow
def test_workers_and_a_journal_give_the_same_episodes(cli):
    line = f"evaluate {AHEAD} --env radius=0.3 --json r.json --episodes"
    cli(f"{line} 2 --resume j --jobs 2")
    cli(f"{line} 4 --resume j")
    resumed = [row["records"] for row in rows()]
    with local_cluster() as cluster:
        cli(f"{line} 4 --scheduler {cluster.scheduler_address}")
    assert [row["records"] for row in rows()] == resumed
    assert [row["collisions"] for row in rows()] == [4, 0]


def test_other_settings_start_rows_of_their_own_in_a_journal_and_say_so(cli):
    line = f"evaluate {AHEAD} --filter robust --episodes 1 --resume j"
    assert cli(line)[2] == cli(line)[2] == ""
    before = Path("j").read_text()
    assert "1 row(s) start beside them" in cli(f"{line} --set margin=0.1")[2]
    assert Path("j").read_text().startswith(before)
    assert "Row 2: From release" in cli("report j")[1]


def test_stress_offers_a_command_that_draws_the_environments_own_frames(cli):
    said = cli(f"stress {AHEAD} --episodes 20 --json r.json")[1]
    assert (rows()[1]["found"], rows()[1]["counted_episodes"]) == (0, 20)
    offered = shlex.split(said.partition("To draw a collision: ccmpc-gym")[2])
    assert ": collision" in cli("", *offered, "--step", 4, "-o", "e.png")[1]
    env = gym.make("Aisle-v0", render_mode="rgb_array")
    env.reset()
    for _ in range(4):
        env.step(np.float32([1, 0]))
    np.testing.assert_array_equal(Image.open("e.png"), Aisle.render(env.unwrapped))
    assert cli("render --task aisle:buttons --step 3")[0] == 0


def test_a_stored_file_imports_nothing_until_its_task_is_named(cli, refused):
    Path("marked.py").write_text("from aisle import buttons\nopen('imported', 'w').close()\n")
    cli("evaluate --task aisle:buttons --filter none --episodes 20 --json r.json --resume j")
    for name in ("r.json", "j"):
        Path(name).write_text(Path(name).read_text().replace("aisle:", "marked:"))
        assert cli("report", name)[0] == 0
        assert "add --task marked:buttons" in refused("render --from", name)
    assert not Path("imported").exists()
    assert ": collision" in cli("render --from j --task marked:buttons -o e.png")[1]


@pytest.mark.parametrize(
    ("line", "fix"),
    [
        ("evaluate --task nowhere.envs:Name-v0", "PYTHONPATH"),
        ("evaluate --task aisle:Isle-v0", "registers no such id"),
        ("evaluate --task crowds", "package:Name-v0 or module:function"),
        ("evaluate --task flawed:Silent --jobs 2", "info['collision']"),
        ("stress --task flawed:Silent", "in a gym.Wrapper"),
        ("evaluate --task flawed:Mute", "def sense(self, horizon)"),
        ("evaluate --task flawed:filtered", "has a SafetyFilter already"),
        ("evaluate --task os:getcwd", "one Gymnasium environment"),
        ("evaluate --task aisle:Aisle-v0 --policy mpc", "use random, MODEL.zip"),
        ("evaluate --task aisle:buttons --noise-var 1", "noise_var"),
        ("render --task flawed:blind", "must take render_mode"),
    ],
)
def test_each_error_names_the_fix(refused, line, fix):
    Path("flawed.py").write_text(_FLAWED)
    assert fix in refused(line)
