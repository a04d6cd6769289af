import json
import signal
from dataclasses import replace

import gymnasium as gym
import pytest

from ccmpc_gym import (
    InterventionPenalty,
    NominalMPC,
    SafetyFilter,
    __version__,
    double_integrator,
    evaluate,
)


def bare(max_steps=4, **keywords):
    return gym.make("MovingObstacles-v0", max_steps=max_steps, **keywords)


def safe(env=None, solver="daqp", **keywords):
    return SafetyFilter(env or bare(), solver=solver, **keywords)


def hover(observation):
    return [0, 0, 0]


@pytest.fixture
def path(tmp_path):
    return tmp_path / "journal.jsonl"


def edit(path, change):
    entries = [json.loads(line) for line in path.read_text().splitlines()]
    change(entries)
    path.write_text("\n".join(map(json.dumps, entries)))


def test_ctrl_c_keeps_the_finished_episodes_and_resuming_does_the_rest(path):
    finished = []

    def make_env():
        return safe(bare(30))

    def press_at_five(episode):
        finished.append(episode)
        if len(finished) == 5:
            signal.raise_signal(signal.SIGINT)

    partly = evaluate(NominalMPC(), make_env, 8, resume=path, on_episode=press_at_five)
    assert (partly.episodes, partly.interrupted) == (5, True)
    path.write_bytes(path.read_bytes()[:-40])  # as if the power failed in the last write
    whole = evaluate(NominalMPC(), make_env, 8, resume=path)
    assert whole == evaluate(NominalMPC(), make_env, 8)
    assert len(path.read_text().splitlines()) == 1 + 5 + 4
    assert evaluate(NominalMPC(), make_env, 8, resume=path) == whole


@pytest.mark.parametrize(
    ("make_other", "named"),
    [
        (bare, "filter was robust, and is now none"),
        (lambda: safe(preset="paper"), "is now paper"),
        (lambda: safe(gamma=0.4), r"robust\(gamma=0.4\)"),
        (lambda: safe(solver="clarabel"), "solver was daqp"),
        (lambda: safe(dynamics=double_integrator(3, 0.1, (-3, 3))), "dynamics's deceleration"),
        (lambda: safe(bare(velocity_limit=4)), "dynamics|velocity_limit=4"),
        (lambda: safe(bare(robot_model="double-integrator")), "environment was"),
        (lambda: InterventionPenalty(safe(), 2), r"InterventionPenalty\(weight=2\)"),
    ],
)
def test_another_set_up_is_refused_though_the_episodes_play_alike(path, make_other, named):
    reports = evaluate(hover, safe, 2, resume=path), evaluate(hover, make_other, 2)
    first, other = ([replace(one, model_error=None) for one in r.records] for r in reports)
    assert first == other
    before = path.read_bytes()
    with pytest.raises(ValueError, match=named):
        evaluate(hover, make_other, 4, resume=path)
    assert path.read_bytes() == before


def test_the_same_set_up_in_other_words_resumes(path):
    evaluate(hover, safe, 2, resume=path)
    watched = gym.wrappers.RecordEpisodeStatistics(safe(bare(render_mode="rgb_array"), gamma=0.5))
    assert evaluate(lambda _: (0, 0, 0), lambda: watched, 3, resume=path).episodes == 3
    assert json.loads(path.read_text().splitlines()[0])["version"] == __version__


def test_another_policy_or_another_kind_of_file_is_refused_and_kept(path, tmp_path):
    notes, future = tmp_path / "notes.txt", tmp_path / "future.jsonl"
    evaluate(hover, safe, 2, resume=path)
    notes.write_text("my notes")
    future.write_text('{"format": 3, "kind": "ccmpc-gym journal"}')
    for file, message in (
        (path, "plays differently"),
        (notes, "not a ccmpc-gym journal"),
        (future, "upgrade"),
    ):
        before = file.read_bytes()
        with pytest.raises(ValueError, match=message):
            evaluate(NominalMPC(), safe, 2, resume=file)
        assert file.read_bytes() == before


def from_an_earlier_release(entries):
    entries[1]["setup"] |= {"version": "0.1.9", "source": ""}
    entries[-1]["result"]["total_reward"] += 1  # only the last episode plays differently


def test_an_earlier_releases_episodes_are_reported_but_not_added_to(path):
    evaluate(hover, safe, 6, resume=path)
    edit(path, from_an_earlier_release)
    before = path.read_bytes()
    with pytest.warns(UserWarning, match=r"\(0.1.9\) and no longer replay"):
        report = evaluate(hover, safe, 6, resume=path)
    assert report.records[-1].total_reward == pytest.approx(report.records[0].total_reward + 1)
    with pytest.raises(ValueError, match="ccmpc-gym report"):
        evaluate(hover, safe, 7, resume=path)
    with pytest.raises(ValueError, match="another policy"):
        evaluate(NominalMPC(), safe, 6, resume=path)
    assert path.read_bytes() == before


def test_a_format_1_journal_made_with_a_filter_is_refused_without_it(path):
    def to_format_1(entries):
        entries[0] = {"format": 1, "kind": "ccmpc-gym journal"}
        del entries[1]["setup"]

    evaluate(hover, safe, 2, resume=path)
    edit(path, to_format_1)
    with pytest.raises(ValueError, match="made with a filter"):
        evaluate(hover, bare, 2, resume=path)


@pytest.mark.slow
@pytest.mark.parametrize(
    "header",
    [
        b'{"format": 1, "kind": "ccmpc-gym journal"}',
        b'{"format": 2, "kind": "ccmpc-gym journal", "version": "0.2.0"}',
    ],
)
def test_a_journal_cut_anywhere_in_its_first_line_starts_again(path, header):
    expected = evaluate(hover, bare, 1)
    for length in range(len(header) + 1):
        path.write_bytes(header[:length] + bytes(30 * (length % 2)))
        assert evaluate(hover, bare, 1, resume=path) == expected
        assert evaluate(hover, bare, 1, resume=path) == expected
        assert len(path.read_bytes().splitlines()) == 2
