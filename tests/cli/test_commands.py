import csv
import json
import sys
from pathlib import Path

import pytest
from PIL import Image

from ccmpc_gym.evaluation import output

ROW_KEYS = {
    "policy", "filter", "noise_var", "episodes", "collisions", "collision_rate", "ci_low",
    "ci_high", "out_of_bounds", "tracking_rms", "intervention_rate", "relaxed_rate",
    "action_change", "filter_ms_mean", "filter_ms_p99", "success_rate", "records",
}  # fmt: skip


@pytest.mark.slow
def test_every_combination_gets_a_row_on_the_same_seeds(cli):
    code, table, _ = cli(
        "evaluate --policy mpc --policy chase --noise-var 0 0.6 --episodes 2 --env max_steps=90 "
        "--json r.json --csv r.csv --plot r.png"
    )
    report = json.loads(Path("r.json").read_text())
    rows = report["rows"]
    assert (code, report["format"], report["complete"], len(rows)) == (0, 1, True, 8)
    assert set(rows[0]) >= ROW_KEYS
    assert [row["collisions"] for row in rows] == [2, 0] * 4
    assert len({tuple(episode["seed"] for episode in row["records"]) for row in rows}) == 1
    assert table.count("0/2") == 4
    with open("r.csv", newline="") as file:
        assert [float(row["ci_high"]) for row in csv.DictReader(file)] == [
            r["ci_high"] for r in rows
        ]
    assert Image.open("r.png").width > 500


def test_one_shot_and_imported_policies_run(cli, monkeypatch):
    monkeypatch.setattr(sys, "path", sys.path.copy())
    Path("hovering.py").write_text("def act(observation):\n    return [0, 0, 0]\n")
    names = "cc-mpc-cbf mpc-cbf cc-mpc-dc random hovering:act"
    assert cli(f"evaluate --policy {names} --filter none --episodes 1 --json r.json")[0] == 0
    rows = json.loads(Path("r.json").read_text())["rows"]
    assert len({row["tracking_rms"] for row in rows}) == 5
    assert rows[-1]["tracking_rms"] == pytest.approx(2)


@pytest.mark.slow
def test_tracks_give_a_success_rate_and_say_how_they_were_read(cli, walkers):
    code, table, notes = cli("evaluate --fps 10 --episodes 2 --json r.json --tracks", walkers)
    assert (code, "success" in table, "60 tracks" in notes) == (0, True, True)
    for row in json.loads(Path("r.json").read_text())["rows"]:
        assert row["success_rate"] == 1 - (row["collisions"] + row["unfair_collisions"]) / 2


@pytest.mark.parametrize(
    ("line", "named"),
    [
        ("", "command"),
        ("evaluate --policy mcp", "unknown policy 'mcp'"),
        ("evaluate --policy no_such_module:act", "no_such_module"),
        ("evaluate --policy math:pi", "policy must be"),
        ("evaluate --policy gone.zip", "no model file"),
        ("evaluate --filter safe", "--filter"),
        ("evaluate --noise-var 0.1 -1", "noise_var"),
        ("evaluate --episodes 0", "episodes"),
        ("evaluate --jobs 0", "jobs"),
        ("evaluate --set confidence=0.03", "0.97"),
        ("evaluate --env speed", "NAME=VALUE"),
        ("evaluate --env wind=3", "wind"),
        ("evaluate --fps 25", "--fps needs --tracks"),
        ("evaluate --tracks gone.csv", "no such file"),
        ("evaluate --episodes 999999 --json nowhere/r.json", "cannot write nowhere/r.json"),
        ("evaluate --episodes 999999 --csv .", "cannot write"),
        ("evaluate --episodes 999999 --plot r.doc", "--plot"),
        ("evaluate --json same --csv same", "also given"),
        ("render -o film.avi", ".gif"),
    ],
)
def test_bad_input_gets_one_line_before_any_work(refused, line, named):
    assert named in refused(line)
    assert not list(Path().iterdir())


def test_text_stays_text_in_a_csv():
    assert output.as_csv([{"policy": "=1+1.zip", "x": -1.5}]).splitlines()[1] == "'=1+1.zip,-1.5,1"


def test_a_failed_write_leaves_the_old_file(tmp_path):
    path = tmp_path / "report.json"
    path.write_text("old")
    with pytest.raises(OSError, match="full"), output.replacing(path) as draft:
        draft.write_text("half")
        raise OSError("the disk is full")
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]


@pytest.mark.slow
@pytest.mark.parametrize("options", ["--jobs 1", "--jobs 2", "--solver ipopt --env max_steps=20"])
def test_ctrl_c_reports_what_finished_and_keeps_the_old_report(tmp_path, interrupted, options):
    (tmp_path / "r.json").write_text("old")
    table = interrupted(f"evaluate --filter robust --episodes 9999 --json r.json {options}")
    report = json.loads((tmp_path / "r.partial.json").read_text())
    assert not report["complete"]
    assert f"0/{report['rows'][0]['episodes']}" in table
    assert (tmp_path / "r.json").read_text() == "old"


def test_render_replays_an_episode_of_a_report(cli):
    cli("evaluate --policy random --filter none --episodes 1 --json r.json")
    (episode,) = json.loads(Path("r.json").read_text())["rows"][0]["records"]
    _, said, _ = cli(f"render --policy random --filter none -o e.png --seed {episode['seed']}")
    assert f"{episode['steps']} steps" in said
    cli("render --step 6 --every 2")
    with Image.open("episode.gif") as film:
        assert (film.n_frames, film.width) == (4, 2 * Image.open("e.png").width)
