import json
import shlex
from pathlib import Path

import pytest
from PIL import Image

SCENE = "--policy chase --filter paper --noise-var 0.6 --env max_steps=40"
STRESS = f"stress {SCENE} --episodes 60"


def stored(name="r.json"):
    return json.loads(Path(name).read_text())


@pytest.mark.slow
def test_the_table_is_printed_again_from_each_file_and_the_plot_is_drawn(cli):
    code, table, _ = cli(f"{STRESS} --json r.json --csv r.csv --resume j --plot p.png")
    (row,) = stored()["rows"]
    assert (code, stored()["format"], stored()["kind"]) == (0, 1, "stress")
    assert row["ci_low"] <= row["rate"] <= row["ci_high"]
    assert row["counted_episodes"] == row["episodes"] == 60
    for name in ("r.json", "r.csv", "j"):
        assert table.startswith(cli("report", name)[1].partition("From release")[0])
    assert Image.open("p.png").width > 500
    journal = Path("j").read_bytes()
    assert cli(f"{STRESS} --json r.json --resume j")[1] == table
    assert Path("j").read_bytes() == journal


@pytest.mark.slow
def test_ctrl_c_reports_what_holds_and_the_run_resumes_to_the_same_answer(cli, interrupted):
    assert "(not finished)" in interrupted(f"{STRESS} --jobs 2 --json part.json")
    assert not stored("part.json")["complete"]
    assert "(not finished)" in cli("report j")[1]
    assert cli(f"{STRESS} --resume j")[:2] == cli(STRESS)[:2]


@pytest.mark.slow
@pytest.mark.parametrize("files", ["", "--json r.json"])
def test_the_offered_command_draws_a_collision(cli, files):
    offered = cli(f"{STRESS} {files}")[1].partition("To draw a collision: ccmpc-gym")[2]
    assert ": collision" in cli("", *shlex.split(offered), "-o", "e.png")[1]


@pytest.mark.slow
def test_any_stored_collision_is_drawn_to_its_last_step(cli, refused):
    cli(f"{STRESS} --json r.json --resume j")
    failures = stored()["rows"][0]["failures"]
    assert failures[-1]["branches"]
    for name in ("r.json", "j"):
        said = cli(f"render --from {name} --failure {len(failures)} -o e.png")[1]
        assert f": collision, {failures[-1]['step']} steps" in said
    assert "no collision" in cli("render --from r.json --filter robust -o e.png")[1]
    assert "--failure" in refused(f"render --from r.json --failure {len(failures) + 1}")
    assert "--row" in refused("render --from r.json --row 2")
    assert "--seed" in refused("render --from r.json --seed 2")


def test_a_counted_collision_is_drawn_too_but_a_file_may_not_name_code(cli, refused):
    cli("evaluate --policy chase --filter robust none --episodes 1 --json r.json --csv r.csv")
    assert "chase + none: collision" in cli("render --from r.json -o e.png")[1]
    assert "lists no collision" in refused("render --from r.csv")
    Path("r.json").write_text(Path("r.json").read_text().replace('"chase"', '"mine:policy"'))
    assert "add --policy mine:policy" in refused("render --from r.json")


@pytest.mark.parametrize(
    ("damage", "reason"),
    [
        (lambda report: report.update(format=99), "format"),
        (lambda report: report["rows"][0].pop("ci_high"), "ci_high"),
        (lambda report: report["rows"][0].update(rate="low"), "rate"),
        (lambda report: report["rows"][0]["failures"][0].update(seed=-1), "damaged"),
        (lambda report: report["rows"][0]["failures"][0].update(branches=[[1]]), "damaged"),
        (lambda report: report["settings"].update(env=3), "damaged"),
    ],
)
def test_a_damaged_report_is_refused_in_one_line(cli, refused, damage, reason):
    cli("stress --policy chase --filter none --episodes 10 --json r.json")
    damage(report := stored())
    Path("r.json").write_text(json.dumps(report))
    assert reason in refused("render --from r.json")


@pytest.mark.parametrize(
    ("line", "reason"),
    [
        ("stress --episodes 3", "episodes"),
        ("stress --plot p.doc", "--plot"),
        ("render --branches 5", "STEP:SEED"),
        ("render --failure 1", "--from"),
    ],
)
def test_bad_options_are_refused(refused, line, reason):
    assert reason in refused(line)
