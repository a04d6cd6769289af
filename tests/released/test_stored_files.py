"""What a release stored opens whole."""

import itertools
import json
import shutil
from dataclasses import replace
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest

from ccmpc_gym import __version__
from ccmpc_gym.filtering.presets import PRESETS, Preset

STORED = Path(__file__).with_name("88de932")


@pytest.fixture
def stored(tmp_path):
    return shutil.copytree(STORED, tmp_path, dirs_exist_ok=True)


def test_the_spec_builds_the_same_stack():
    env = gym.make(gym.envs.registration.EnvSpec.from_json((STORED / "env-spec.json").read_text()))
    env.reset(seed=0)
    assert env.step([0, 0, 0])[4]["filter_status"] == "passed"
    assert (env.weight, env.env.settings.horizon, env.unwrapped.noise_var) == (0.1, 12, 0.3)


@pytest.mark.slow
def test_the_training_folder_evaluates_and_trains_on(stored, root, python, cli):
    assert "0/1" in cli("evaluate --policy seed-0/model.zip --filter robust --episodes 1")[1]
    said = python(root / "agents/train.py", stored, "--envs", 2, "--steps", 1024, "--normalize")
    assert "1024 steps" in said
    assert (stored / "seed-0/log-512").is_dir()


COMMAND = "evaluate --policy mpc chase --filter none robust --seed 3 --resume journal.jsonl"


@pytest.mark.parametrize("name", ["report.json", "report.csv", "journal.jsonl"])
def test_report_prints_each_row(cli, name):
    code, table, _ = cli("report", STORED / name)
    rows = [line.split() for line in table.splitlines() if "/6" in line]
    assert code == 0
    assert [row[:4] + row[7:9] for row in rows] == [
        ["mpc", "none", "0.1", "6/6", "0.70", "0%"],
        ["mpc", "robust", "0.1", "0/6", "0.63", "43%"],
        ["chase", "none", "0.1", "6/6", "2.34", "0%"],
        ["chase", "robust", "0.1", "0/6", "3.35", "96%"],
    ]


@pytest.fixture
def changed_filter(monkeypatch):
    monkeypatch.setitem(PRESETS, "robust", Preset(replace(PRESETS["robust"].settings, gamma=0.3)))


@pytest.mark.filterwarnings("default")
def test_the_complete_journal_gives_the_stored_report(stored, cli, changed_filter):
    code, _, notes = cli(f"{COMMAND} --episodes 6 --json again.json")
    again, before = (json.loads(Path(name).read_text()) for name in ("again.json", "report.json"))
    for row, old in zip(again.pop("rows"), before.pop("rows"), strict=True):
        for name in ("filter_ms_mean", "filter_ms_p99"):  # the journal rounds the times
            assert (row.pop(name) or 0) == pytest.approx(old.pop(name) or 0, rel=1e-3)
        assert {one.pop("model_error") for one in (row, *row["records"])} == {None}  # not stored
        assert row == old
    assert (code, again) == (0, before)
    assert notes.count("earlier release (0.1.0) and no longer replay") == 1
    assert Path("journal.jsonl").read_bytes() == (STORED / "journal.jsonl").read_bytes()


@pytest.mark.slow
@pytest.mark.parametrize(("lines", "episodes"), [(25, 7), (10, 6), (13, 6)])
def test_the_journal_takes_no_episode_of_another_filter(
    stored, refused, changed_filter, lines, episodes
):
    part = "\n".join(Path("journal.jsonl").read_text().splitlines()[:lines])
    Path("journal.jsonl").write_text(part)
    assert "ccmpc-gym report journal.jsonl" in refused(f"{COMMAND} --episodes {episodes}")
    assert Path("journal.jsonl").read_text() == part


def test_the_journal_carries_on_where_its_episodes_replay(stored, cli):
    line = "evaluate --policy chase --filter none --seed 3 --episodes 8"
    assert cli(f"{line} --resume journal.jsonl") == cli(line)
    assert Path("journal.jsonl").read_text().startswith((STORED / "journal.jsonl").read_text())
    assert f"Row 3: From release {__version__}" in cli("report journal.jsonl")[1]


LATER = Path(__file__).with_name("0a4bab1")


@pytest.mark.parametrize("name", ["report.json", "report.csv", "journal.jsonl"])
def test_a_report_with_a_metric_prints_its_rows(cli, name):
    code, table, _ = cli("report", LATER / name)
    counts = [line.split()[3] for line in table.splitlines() if "/6" in line]
    assert (code, counts, "clearance" in table) == (0, ["6/6", "0/6"] * 2, True)


@pytest.mark.parametrize("name", ["stress.json", "stress.csv", "stress.jsonl"])
def test_a_stress_report_prints_its_bound(cli, name):
    code, table, _ = cli("report", LATER / name)
    assert code == 0 and "follow paper 0.1 - 0.00021 to 0.17 1 1.0 48" in " ".join(table.split())


def test_the_crowds_spec_builds_the_same_stack():
    env = gym.make(gym.envs.registration.EnvSpec.from_json((LATER / "env-spec.json").read_text()))
    env.reset(seed=0)
    assert env.step([0, 0])[4]["filter_status"] in ("passed", "corrected", "relaxed")
    assert (env.env.settings.margin, env.env.settings.guess_plan) == (0.2, "always")


D0591A1 = Path(__file__).with_name("d0591a1")


def printed_lines(cli, name):
    """Return what `report` prints for a file of d0591a1, with single spaces between the words."""
    code, text, _ = cli("report", D0591A1 / name)
    assert code == 0
    return [" ".join(line.split()) for line in text.splitlines()]


@pytest.mark.parametrize(
    ("name", "notes"),
    [
        ("report.json", ["From release 0.2.0, episodes=2, seed=3, solver=daqp, task=arm."]),
        ("report.csv", []),
        ("journal.jsonl", ["From release 0.2.0, solver=daqp, task=arm."]),
    ],
)
def test_the_arms_report_prints_its_values(cli, name, notes):
    assert printed_lines(cli, name)[3:] == [
        "straight none 2/2 100.0 (15.8-100.0) 0.0% 0 2.27 0% 0.0% - - 51.61",
        "straight robust 0/2 0.0 (0.0-84.2) 100.0% 0 2.10 20% 0.0% 4.10 0.03 78.87",
        *notes,
    ]


@pytest.mark.parametrize(
    ("name", "notes"),
    [
        ("stress.json", ["From release 0.2.0, episodes=100, seed=3, solver=daqp."]),
        ("stress.csv", []),
        ("stress.jsonl", ["From release 0.2.0, episodes=100, seed=3, solver=daqp."]),
    ],
)
def test_a_stress_report_by_importance_sampling_prints_its_values(cli, name, notes):
    assert printed_lines(cli, name)[2:] == [
        "follow paper 0.1 0.0018 0.0012 to 0.003 100 26.6 100 0/100 0.036",
        "follow + paper, noise 0.1: The rate is estimated from copies with leaned noise, whose "
        "collisions are worth 27 independent ancestors.",
        *notes,
    ]


def readme_command(name):
    """Return the `evaluate` or `stress` command that wrote the files, without the program."""
    lines = (D0591A1 / "README.md").read_text().replace("\\\n", "").splitlines()
    (line,) = (line for line in lines if line.startswith(f"ccmpc-gym {name} "))
    return line.removeprefix("ccmpc-gym ")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("command", "journal", "report", "version"),
    [
        ("evaluate", "journal.jsonl", "report.json", "0.2.0"),  # `robust` now decides otherwise
        ("stress", "stress.jsonl", "stress.json", __version__),  # `paper` replays, as it was
    ],
)
@pytest.mark.filterwarnings("ignore:.*gives its stored report")
def test_a_journal_of_d0591a1_resumes_to_its_stored_report(cli, command, journal, report, version):
    shutil.copyfile(D0591A1 / journal, journal)
    code, _, notes = cli(readme_command(command))
    assert code == 0, notes

    # The journal rounds the filter's times.
    expected = json.loads(
        (D0591A1 / report).read_text(), parse_float=lambda text: pytest.approx(float(text), 1e-4)
    )
    assert expected["version"] == "0.2.0"
    assert json.loads(Path(report).read_text()) == expected | {"version": version}

    # No episode was added. An estimate may be, on a machine that rounds its last digits otherwise.
    added = Path(journal).read_text().removeprefix((D0591A1 / journal).read_text())
    assert '"result"' not in added


def test_a_stored_collision_with_leaned_noise_plays_again(cli):
    (row,) = json.loads((D0591A1 / "stress.json").read_text())["rows"]
    failure = row["failures"][0]
    assert failure["lean"]
    said = cli("render -o collision.png --from", D0591A1 / "stress.json")[1]
    assert f"follow + paper: collision, {failure['step']} steps" in said


def test_the_spec_with_discrete_actions_builds_the_same_stack():
    stored = (D0591A1 / "env-spec.json").read_text()
    env = gym.make(gym.envs.registration.EnvSpec.from_json(stored))
    assert json.loads(env.spec.to_json()) == json.loads(stored)

    pushes = list(itertools.product([-4, 0, 4], repeat=3))
    assert env.action_space == gym.spaces.Discrete(len(pushes))
    assert (env.predictive.preset, env.predictive.solver) == ("robust", "daqp")
    assert env.settings.time_limit == 0.05
    env.reset(seed=0)
    hover = pushes.index((0, 0, 0))
    *_, info = env.step(hover)
    assert info["filter_status"] == "passed"
    np.testing.assert_array_equal(info["applied_action"], hover)
    assert "cause" in info  # from `explain`
