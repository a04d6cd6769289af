import csv
import json
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest

from ccmpc_gym import estimate_risk, evaluate


class Reporting(gym.Wrapper):
    def __init__(self, value):
        super().__init__(gym.make("ccmpc_gym:MovingObstacles-v0", max_steps=5))
        self.value, self.steps = value, 0

    def step(self, action):
        self.steps += 1
        *rest, info = self.env.step(action)
        return *rest, info | {"energy": self.value}


def still(_):
    return np.zeros(3)


@pytest.mark.parametrize("value", [1, True, np.True_, np.float32(1), np.ones(1), np.array(1.0)])
def test_any_one_number_is_summed_over_each_episode(value):
    report = evaluate(still, lambda: Reporting(value), 2, metrics="energy")
    assert report.metrics == report.records[0].metrics == {"energy": 5.0}


@pytest.mark.parametrize("measure", [evaluate, estimate_risk])
@pytest.mark.parametrize("value", ["3", None, np.nan, np.inf, [1, 2], np.ones(2), {"a": 1}, 1j])
def test_what_is_no_number_is_refused_at_the_first_step(measure, value):
    env = Reporting(value)
    with pytest.raises(ValueError, match="'energy' must be one finite number"):
        measure(still, lambda: env, 10, metrics=["energy"])
    assert env.steps == 1


def test_a_missing_key_is_answered_with_the_keys_there_are(refused):
    error = refused("evaluate --metric clearence")
    assert "'clearence'" in error
    assert "clearance" in error


def test_a_journal_keeps_metrics_and_is_not_mixed_with_a_run_of_others(tmp_path):
    def run(episodes, **options):
        return evaluate(still, lambda: Reporting(2), episodes, resume=tmp_path / "j", **options)

    run(2, metrics=["energy"])
    assert run(4, metrics=["energy"], jobs=2).metrics == {"energy": 10.0}
    with pytest.raises(ValueError, match="metrics"):
        run(5, metrics=["cost"])


@pytest.mark.parametrize("command", ["evaluate", "stress"])
def test_metrics_are_in_the_table_and_in_every_file(cli, command):
    line = f"{command} --policy follow --filter none --episodes 10 --metric cost tracking_error"
    table = cli(f"{line} --json r.json --csv r.csv --resume j")[1]
    metrics = json.loads(Path("r.json").read_text())["rows"][0]["metrics"]
    (row,) = csv.DictReader(Path("r.csv").read_text().splitlines())
    assert metrics["cost"] == 1.0
    assert float(row["metric:tracking_error"]) == metrics["tracking_error"] > 0
    for shown in (table, *(cli("report", name)[1] for name in ("r.json", "r.csv", "j"))):
        assert f"{metrics['tracking_error']:.4g}" in shown
