import os
import re
import runpy
import subprocess
import sys
from functools import partial

import numpy as np
import pytest
from gymnasium.wrappers import TimeLimit
from scipy.signal import lfilter

from ccmpc_gym import evaluate
from scripts.page.parts import PARTS
from scripts.speed import checkouts, step_worker, steps
from scripts.speed.catalogue import BENCHMARKS
from scripts.speed.step_scenes import SCENES
from scripts.trials import arms, cart, crowd_risk, posts, random_walks


@pytest.fixture
def script(root, python):
    """Run a module of scripts/ in a fresh folder; returns its output."""

    def run(module, *arguments):
        variables = os.environ | {"PYTHONPATH": str(root)}
        return python("-m", f"scripts.{module}", *arguments, env=variables)

    return run


@pytest.fixture
def repository(tmp_path, monkeypatch):
    """A git repository whose one commit has a package that only prints a word."""
    folder = tmp_path / "repository"
    (folder / "ccmpc_gym").mkdir(parents=True)
    (folder / "ccmpc_gym/__init__.py").touch()
    (folder / "ccmpc_gym/__main__.py").write_text("print('committed')")
    git = ["git", "-C", folder, "-c", "user.name=Test", "-c", "user.email=test@example.com"]
    for command in ("init", "add .", "commit --no-gpg-sign -m First"):
        subprocess.run([*git, *command.split()], check=True, capture_output=True)
    (folder / "ccmpc_gym/__main__.py").write_text("print('edited')")
    monkeypatch.setattr(checkouts, "ROOT", folder)


def test_a_checkout_runs_the_commits_package_and_is_deleted(repository):
    with checkouts.checked_out("HEAD") as checkout:
        assert checkout.run("ccmpc_gym") == "committed"
    assert not checkout.folder.exists()


def test_an_unknown_revision_is_named(repository):
    with pytest.raises(ValueError, match="'nowhere'"), checkouts.checked_out("nowhere"):
        pass


@pytest.mark.slow
def test_the_help_lists_every_benchmark_on_a_line(script):
    _, listing = script("benchmark", "--help").split("benchmarks:\n")
    assert [line.split()[0] for line in listing.splitlines()] == ["steps", *BENCHMARKS]


@pytest.mark.slow
def test_an_option_of_steps_is_refused_for_another_benchmark(root):
    command = [sys.executable, "-m", "scripts.benchmark", "tracker", "--solver", "ipopt"]
    done = subprocess.run(command, cwd=root, capture_output=True, text=True)
    assert done.returncode == 2
    assert "options of the benchmark steps" in done.stderr


@pytest.mark.slow
@pytest.mark.parametrize("name", SCENES)
def test_a_scene_of_steps_plays_an_episode(name):
    episode = step_worker.play(SCENES[name].build("daqp"), seed=1000)
    assert episode.steps > 10


@pytest.mark.slow
def test_steps_tells_whether_two_checkouts_applied_the_same_actions(root, tmp_path):
    def verdict(other):
        table = steps.table(other, ["posts"], episodes=1, solver="daqp")
        return table.splitlines()[-1].strip("| ").split(" | ")[-1]

    # Python runs this file as it starts, and it moves the goal of the other checkout's policy.
    (tmp_path / "sitecustomize.py").write_text(
        "from scripts.trials import posts; posts.GOAL[1] += 1e-9"
    )
    assert verdict(checkouts.Checkout("same", root)) == "Yes"
    assert verdict(checkouts.Checkout("changed", tmp_path)) == "No: 1 of 1 episodes differ"


@pytest.mark.slow
def test_the_paper_script_makes_tables_and_figures_and_resumes(script, tmp_path):
    command = ["paper.reproduce", "--trials", 1, "--jobs", 1, "--only", "avoidance", "gamma"]
    first = script(*command)
    assert re.search(r"\| 0\.6 \| 7 \| 0 \(0-\d+\) \| 100 \| 100 ", first)
    journal = (tmp_path / "results/paper/trials.jsonl").read_bytes()
    second = script(*command, "figures")
    assert second.startswith(first.rstrip())
    assert "CC-MPC-DC" in second
    assert (tmp_path / "results/paper/trials.jsonl").read_bytes() == journal
    assert len(list(tmp_path.glob("results/paper/*.png"))) == 2


@pytest.mark.slow
def test_the_baselines_of_the_benchmark_keep_a_blind_follower_safe(root, python):
    program = """
from scripts.speed.baselines import Cbfpy, IpoptBaseline
from scripts.speed.closed_loop import compare_filters, vector
print(compare_filters("follow", {"IPOPT": IpoptBaseline, "cbfpy": Cbfpy}, 1))
print(vector(0.01))
"""
    tables = python("-c", program, env=os.environ | {"PYTHONPATH": str(root)})
    for name in ("IPOPT", "cbfpy"):
        *_, failures, _, rms, change = re.search(rf"\| {name} \| (.*) \|", tables)[1].split(" | ")
        assert (failures, float(rms) < 2, float(change) > 0.05) == ("0", True, True)
    assert "| `VectorSafetyFilter` |" in tables


@pytest.mark.slow
def test_the_tracker_is_timed_at_three_sizes(script):
    table = script("benchmark", "tracker", "--quick")
    assert re.findall(r"^\| ([\d,]+) \|", table, re.MULTILINE) == ["10", "100", "1,000"]


@pytest.mark.slow
def test_the_trackers_region_holds_smooth_walkers_and_widens_with_noise(script, walkers):
    lines = script("trials.forecast_misses", walkers, "--fps", 10).splitlines()
    clean, poor = (np.array(re.findall(r"\d+\.\d+", line), float) for line in lines[3:5])
    assert max(*clean[::2], *poor[::2]) < 2
    assert (clean[1::2] < poor[1::2]).all()


@pytest.mark.slow
def test_the_walks_exact_rates_agree_with_sampling_and_their_table_is_made(script):
    noise = np.random.default_rng(0).normal(size=(100_000, 50))
    for memory, barrier in (0.95, 8), (1.0, 15):
        sampled = (lfilter([1], [1, -memory], noise).max(axis=1) > barrier).mean()
        assert random_walks.exact_rate(memory, barrier) == pytest.approx(sampled, rel=0.06)
    table = script("trials.random_walks", "--repeats", 1, "--episodes", 100)
    assert "| pulled | 1.02e-06 |" in table


@pytest.fixture
def example(root):
    return runpy.run_path(str(root / "examples/irsim_navigation.py"))


@pytest.mark.slow
def test_ir_sim_counts_collisions_without_the_filter_and_none_with_it(example):
    bare, safe = (
        evaluate(example["drive_to_goal"], lambda p=preset: example["make_env"](p), episodes=4)
        for preset in ("none", "robust")
    )
    assert bare.collisions >= 2
    assert (safe.collisions, safe.success_rate) == (0, 1)


@pytest.mark.slow
def test_ir_sims_lidar_keeps_the_robot_off_furniture_that_it_is_not_told_of(example):
    bare, safe = (
        evaluate(
            example["drive_to_goal"], partial(example["make_env"], preset, world="furnished"), 2
        )
        for preset in ("none", "robust")
    )
    assert (bare.collisions, safe.collisions, safe.success_rate) == (2, 0, 1)


@pytest.mark.slow
def test_the_risk_is_high_before_a_slow_robots_collisions_and_seldom_else():
    risks, collided, relaxed = np.transpose(crowd_risk.crossings(0.4, range(5)))
    assert collided.any() and risks[collided == 1].min() > np.quantile(risks[collided == 0], 0.9)
    assert 0.1 < relaxed.mean() < 0.5


def test_our_unicycle_predicts_ir_sims_robot(example):
    env = example["make_env"]("none")
    state = env.reset(seed=0)[0][:3]
    np.testing.assert_allclose(
        env.step([0.7, -1.1])[0][:3], example["ROBOT"].step(state, [0.7, -1.1])
    )


def test_mujoco_reports_a_wall_hit_without_the_filter_and_none_with_it(root):
    maze = runpy.run_path(str(root / "examples/pointmaze.py"))
    bare, safe = (
        evaluate(maze["straight"], lambda p=preset: maze["make_env"](p, []), 1, seed=1)
        for preset in ("none", "robust")
    )
    assert (bare.collisions, safe.collisions, safe.relaxed_rate) == (1, 0, 0)
    assert (
        evaluate(maze["Waypoints"](), lambda: maze["make_env"]("robust", []), 1).success_rate == 1
    )

    env = maze["make_env"]("none", [])
    state = env.reset(seed=0)[0]["observation"]
    for action in ([1, -0.5], [0.2, 0.9]):
        state = maze["make_robot"]().step(state, action)
        np.testing.assert_allclose(env.step(np.array(action))[0]["observation"], state)


@pytest.mark.parametrize("name", ["highway", "quadrotor", "simple_spread"])
def test_little_lies_between_a_simulator_and_the_filter(root, name):
    text = (root / f"examples/{name}.py").read_text()
    glue = text.split("# Between the simulator and the filter.")[1].split("# Running it.")[0]
    assert 5 < len(glue.strip().splitlines()) <= 25


def test_highway_env_counts_a_crash_without_the_filter_and_none_with_it(root):
    highway = runpy.run_path(str(root / "examples/highway.py"))
    bare = evaluate(highway["cruise"], highway["Road"], 1)
    steps = bare.records[0].steps + 20
    safe = evaluate(
        highway["cruise"], lambda: highway["filtered"](TimeLimit(highway["Road"](), steps)), 1
    )
    assert (bare.collisions, safe.collisions, safe.out_of_bounds) == (1, 0, 0)
    assert (safe.records[0].steps, safe.fallback_rate) == (steps, 0)


@pytest.mark.slow
@pytest.mark.parametrize(("seed", "steps"), [(1835504172, 15), (356, 25), (371, 35)])
def test_a_car_that_cuts_in_neither_spins_the_cruiser_nor_pushes_it_off_the_road(root, seed, steps):
    highway = runpy.run_path(str(root / "examples/highway.py"))
    env = highway["filtered"](highway["Road"](), margin=0.5)
    observation, _ = env.reset(seed=seed)
    for _ in range(steps):
        observation, *_, info = env.step(highway["cruise"](observation))
        assert abs(observation[2]) < 0.5  # radians from the road's direction
        assert not info["out_of_bounds"]
        if info["collision"]:  # two cars can close every way out, and the filter must say so
            assert info["filter_status"] == "relaxed"
            break


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:the model misses")
def test_rotorpys_drone_crashes_without_the_filter_and_gets_through_with_a_fitted_model(root):
    drone = runpy.run_path(str(root / "examples/quadrotor.py"))
    bare, safe = (
        evaluate(
            partial(drone["fly_straight"], "velocity"),
            partial(drone["make_env"], "velocity", 0, 150, robot, {}),
            1,
        )
        for robot in (None, drone["make_robot"]("velocity", "fitted"))
    )
    assert (bare.collisions, safe.collisions, safe.success_rate) == (1, 0, 1)


def test_the_unicycle_gets_past_posts_with_gaps():
    make_env = partial(posts.make_env, posts.Scene(posts=6, gap=0.5), "robust")
    report = evaluate(posts.drive_to_goal, make_env, 8, seed=3)
    assert (report.collisions, report.success_rate) == (0, 1)


@pytest.mark.slow
def test_the_results_script_rewrites_one_part_and_the_page_has_them_all(root, script, tmp_path):
    page = tmp_path / "page.md"
    around = "Before.\n<!-- time-tracker -->\n{}<!-- end -->\nAfter.\n"
    page.write_text(around.format("Old.\n"))
    script("results", "--only", "time-tracker", "--page", page)
    new = re.fullmatch(around.format("(.*)"), page.read_text(), re.DOTALL)[1]
    assert new.startswith("```sh\npython -m scripts.benchmark tracker\n```\n\n| Obstacles")

    places = re.findall(r"<!-- (?!end)(\S+) -->", (root / "docs/results.md").read_text())
    assert sorted(places) == sorted(PARTS)


@pytest.mark.slow
def test_the_cart_touches_bare_and_not_filtered():
    for scene in cart.door_post, cart.poles:
        assert cart.run(scene, None, [0, 1]).touched
        assert not cart.run(scene, "smooth", [0, 1]).touched


@pytest.mark.slow
def test_a_real_mjcf_arm_makes_contact_bare_and_not_filtered():
    bare, safe = (arms.run("Franka, MJCF", 2, preset, 0) for preset in (None, "robust"))
    assert bare.had_contact
    assert not safe.had_contact
    assert safe.goals >= bare.goals - 1 > 0
