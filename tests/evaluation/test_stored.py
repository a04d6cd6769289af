import json
import sys
from pathlib import Path

import gymnasium as gym
import pytest

from ccmpc_gym import SafetyFilter, evaluate

LINE = "evaluate --policy chase --episodes 2 --env max_steps=25 --json r.json --csv r.csv"
SAVED_AS = {
    "as written": str.encode,
    "with a byte-order mark": lambda text: text.encode("utf-8-sig"),
    "as UTF-16": lambda text: text.encode("utf-16"),
    "with Windows line ends": lambda text: f"\n{text}\n\n".replace("\n", "\r\n").encode(),
}


@pytest.mark.parametrize("saved_as", SAVED_AS)
def test_each_file_prints_the_table_of_its_run(cli, saved_as):
    table = cli(f"{LINE} --filter none --resume j")[1]
    for name in ("r.json", "r.csv", "j"):
        Path("copy").write_bytes(SAVED_AS[saved_as](Path(name).read_text()))
        assert cli("report copy")[1].startswith(table)


def test_a_csv_that_a_spreadsheet_saved_with_decimal_commas_reads_the_same(cli):
    table = cli(LINE)[1]
    Path("r.csv").write_text("sep=;\n" + Path("r.csv").read_text().translate({44: ";", 46: ","}))
    assert cli("report r.csv")[1] == table


def test_a_journal_from_python_names_its_policy_and_filter(cli):
    def hover(observation):
        return [0, 0, 0]

    env = SafetyFilter(gym.make("MovingObstacles-v0", max_steps=3), "paper", "daqp")
    evaluate(hover, lambda: env, 2, resume="j")
    assert cli("report j")[1].splitlines()[3].split()[:3] == ["hover", "paper", "0/2"]


def test_stored_text_is_neither_run_nor_obeyed(cli):
    cli(LINE)
    document = json.loads(Path("r.json").read_text())
    document["rows"][0]["policy"], document["rows"][1]["policy"] = "this:s", "[red]\x1b[2J"
    Path("r.json").write_text(json.dumps(document | {"complete": False}))
    table = cli("report r.json")[1]
    assert r"[red]\x1b[2J" in table
    assert "interrupted" in table
    assert "this" not in sys.modules


@pytest.mark.parametrize(
    ("name", "old", "new", "named"),
    [
        ("r.json", '"format": 1', '"format": 9', "upgrade"),
        ("r.json", "\n ]\n}", "", "cut short"),
        ("r.json", '"episodes": 2,\n   "coll', '"episodes": "x",\n   "coll', "row 1: episodes"),
        ("r.json", '"rows"', '"items"', "not a ccmpc-gym report"),
        ("r.json", "\n ]\n}", "]}\n{}", "more follows its first JSON object"),
        ("r.csv", ",1\n", "\n", "line 2 has no format"),
        ("r.csv", ",1\n", ",1\nTotal" + "," * 40, "line 3 is no row of the report"),
        ("r.csv", "0.1,2,", "0.1,#REF!,", "line 2: episodes"),
        ("r.csv", "collision_rate", "x", "not a ccmpc-gym report"),
        ("j", '"steps": ', '"steps": null, "was": ', "damaged episode: steps"),
        ("j", '{"run"', '{"ran"', "line 2"),
    ],
)
def test_a_damaged_file_is_refused_with_the_cause(cli, refused, name, old, new, named):
    cli(f"{LINE} --filter none --resume j")
    Path(name).write_text(Path(name).read_text().replace(old, new))
    assert named in refused("report", name)


def test_a_missing_file_is_not_created(refused):
    assert "no such file" in refused("report gone.jsonl")
    assert not list(Path().iterdir())


def test_a_line_that_was_cut_off_is_named(cli):
    cli(f"{LINE} --filter none --resume j")
    Path("j").write_text(Path("j").read_text()[:-9])
    assert "Line 3 is cut off" in cli("report j")[1]
