"""The parts of the results page. Each runs the commands that it shows, and makes its table."""

import json
import re
import shlex
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterable
from functools import partial
from pathlib import Path
from statistics import fmean, stdev
from typing import Any

from learning_curves import history
from tables import markdown

ROOT = Path(__file__).resolve().parents[1]
Row = dict[str, Any]


class Run:
    """Runs commands from the project's folder, and keeps them for the page."""

    def __init__(self, jobs: int, folders: dict[str, Path | None]) -> None:
        self._jobs, self._folders, self.commands = jobs, folders, list[str]()

    def __call__(self, command: str, *more: Any, parallel: bool = False) -> str:
        """What it prints. The page leaves out `more`, which must not change the figures."""
        self.commands.append(command)
        program, *words = shlex.split(command)
        for name, folder in self._folders.items():
            words = [
                word.replace(name, str(folder.resolve())) if folder else word for word in words
            ]
        start = [sys.executable, *["-m", "ccmpc_gym"] * (program == "ccmpc-gym")]
        ending = [*map(str, more), *["--jobs", str(self._jobs)] * parallel]
        return subprocess.check_output([*start, *words, *ending], cwd=ROOT, text=True).strip()

    def rows(self, options: str, command: str = "evaluate") -> list[Row]:
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, "report.json")
            self(f"ccmpc-gym {command} {options}", "--json", path, parallel=True)
            return json.loads(path.read_text())["rows"]


def _arrival_steps(row: Row) -> str:
    steps = [episode["steps"] for episode in row["records"] if episode["success"]]
    return f"{sum(steps) / len(steps):.0f}" if steps else ""


COLUMNS: dict[str, str | Callable[[Row], str]] = {
    "Policy": "`{policy}`",
    "Filter": "`{filter}`",
    "Noise": "{noise_var}",
    "Options": "{options}",
    "Collisions": "{collisions}",
    "Collisions (95% interval)": "{collisions} ({ci_low:.1%} to {ci_high:.1%})",
    "Minutes to train": "{minutes:.1f}",
    "Exits": "{out_of_bounds}",
    "Unfair": "{unfair_collisions}",
    "Arrive": lambda row: f"{row['success_rate'] or 0:.1%}",
    "Steps to arrive": _arrival_steps,
    "Tracking RMS, m": "{tracking_rms:.2f}",
    "Steps changed": "{intervention_rate:.0%}",
    "Steps relaxed": "{relaxed_rate:.2%}",
    "Action change": "{action_change:.2f}",
    "`model_error`, m": lambda row: f"{row['model_error'] or 0:.2f}",
}
_TRACKING = "Tracking RMS, m", "Steps changed", "Action change"
_CROSSING = "Filter", "Options", "Collisions (95% interval)", "Arrive", "Steps relaxed"
_POOR = "--env detector_ids=False detector_noise=0.05 detector_misses=0.1"


def table(rows: Iterable[Row], *columns: str) -> str:
    def cell(column: str | Callable[[Row], str], row: Row) -> str:
        return column.format(**row) if isinstance(column, str) else column(row)

    return markdown(columns, ([cell(COLUMNS[name], row) for name in columns] for row in rows))


def varied(run: Run, shared: str, variants: Iterable[str]) -> list[Row]:
    """The rows of one command for each of `variants`, which the table's "Options" show."""
    rows = []
    for own in variants:
        rest = own.removeprefix(_POOR).strip()
        shown = ("Poor detector " * own.startswith(_POOR) + (rest and f"`{rest}`")).strip()
        rows += [row | {"options": shown} for row in run.rows(f"{shared} {own}")]
        run.commands.pop()
    run.commands.append(f"ccmpc-gym evaluate {shared} OPTIONS")
    return rows


def safety(run: Run) -> str:
    rows = run.rows(
        "--seed 1 --episodes 1000 --policy mpc random chase --noise-var 0.1 0.6 "
        "--filter none deterministic paper robust --plot docs/images/safety.png"
    )
    return table(
        rows, "Policy", "Noise", "Filter", "Collisions", "Exits", *_TRACKING[:2], "Steps relaxed"
    )


def harder(run: Run) -> str:
    speeds = "(1.6,-0.8)", "(2.4,-1.2)", "(0.8,-0.4,0.6,-0.7,1.0,-0.2)"
    variants = [
        "--noise-var 0",
        *(f"--env 'angular_speeds={one}'" for one in speeds),
        "--env dt=0.05",
    ]
    rows = varied(run, "--seed 1 --episodes 200 --policy chase --filter robust", variants)
    return table(rows, "Options", "Collisions", "Exits", "Steps relaxed")


def steering(run: Run) -> str:
    shared = "--seed 1 --episodes 1000 --filter robust smooth --policy"
    rows = run.rows(f"{shared} follow --noise-var 0.1 0.6")
    rows += run.rows(f"{shared.replace(' robust', '')} chase random --noise-var 0.6")
    return table(rows, "Policy", "Filter", "Noise", "Collisions", "Exits", *_TRACKING)


def short_steps(run: Run) -> str:
    variants = "--env dt=0.02 max_steps=1000", "--env dt=0.01 max_steps=2000"
    rows = varied(run, "--seed 1 --episodes 100 --policy follow chase --filter robust", variants)
    return table(rows, "Options", "Policy", "Collisions", "Exits", _TRACKING[0], "Steps relaxed")


def wrong_model(run: Run) -> str:
    flaws = "delay=1", "delay=2", "motor_lag=0.2", "state_noise=0.03"
    variants = [f"--env {flaw}{own}" for flaw in flaws for own in ("", " --set watch_model=False")]
    variants += [f"--env {flaw} --set {flaw}" for flaw in flaws[:2]]
    rows = varied(run, "--seed 1 --episodes 100 --policy follow --filter robust", variants)
    return table(rows, "Options", "Collisions", "`model_error`, m", _TRACKING[0])


def crowd(run: Run) -> str:
    shared = "--task crowd --seed 41 --set margin=0.2"
    rows = varied(run, f"{shared} --episodes 1000 --filter none robust smooth", [""])
    rows += varied(run, f"{shared} --episodes 500 --filter robust smooth", [_POOR])
    return table(rows, *_CROSSING, "Steps to arrive")


def arm_task(run: Run) -> str:
    rows = run.rows(
        "--task arm --seed 1 --episodes 500 --policy straight random --filter none robust"
    )
    return table(
        rows,
        "Policy",
        "Filter",
        "Collisions (95% interval)",
        "Steps changed",
        "Steps relaxed",
        "`model_error`, m",
    )


def recordings(run: Run) -> str:
    shared, presets = (
        "--seed 41 --episodes 200 --tracks DATA/",
        "--filter none deterministic robust",
    )
    zara = f"{shared}crowds_zara02.txt --fps 25"
    people = varied(run, f"{zara} {presets}", [""])
    people += varied(run, f"{zara} --filter robust", [_POOR, f"{_POOR} detector_hz=5"])
    swarm = f"{shared}swarm_2022_06_23.csv --columns id=oldobject --scale 1 --radius 0.15"
    mosquitoes = varied(run, f"{swarm} {presets}", [""])
    tables = (table(rows, *_CROSSING, "Unfair", _TRACKING[0]) for rows in (people, mosquitoes))
    return "The pedestrians:\n\n{}\n\nThe mosquitoes:\n\n{}".format(*tables)


def forecasts(run: Run) -> str:
    command = "python scripts/forecast_misses.py DATA/crowds_zara02.txt --fps 25 --seed 41"
    return f"{run(command)}\n\nWith a reset every 15 s:\n\n{run(f'{command} --restart 15')}"


def _models(folder: str, seeds: Iterable[int]) -> str:
    return " ".join(f"runs/{folder}/seed-{seed}/model.zip" for seed in seeds)


def training(run: Run) -> str:
    """It carries on with what `runs/` holds, so empty that after a change to the filter."""
    run("python agents/train.py runs/ppo --seeds 0 1 2")
    run("python agents/train.py runs/unfiltered --seeds 0 1 2 --filter none")
    run("python agents/train.py runs/sac --algo sac --steps 60000 --envs 4")
    folders = "runs/ppo runs/unfiltered runs/sac"
    run(f"python scripts/learning_curves.py {folders} --output docs/images/curves.png")
    totals = []
    for seed in (seed for one in folders.split() for seed in sorted((ROOT / one).glob("seed-*"))):
        last = history(seed).ffill().iloc[-1]
        counts = (last[f"safety/{key}"] for key in ("collisions", "out_of_bounds"))
        figures = (last["time/total_timesteps"], *counts, last["rollout/ep_rew_mean"])
        totals.append([f"`{seed.relative_to(ROOT)}`", *(f"{one:,.0f}" for one in figures)])
    while_training = markdown(["Run", "Steps", "Collisions", "Exits", "Last mean return"], totals)
    policies = f"{_models('ppo', range(3))} agents/trained/ppo.zip"
    rows = run.rows(f"--seed 1 --episodes 1000 --filter robust --policy {policies}")
    return f"{while_training}\n\nOnce trained:\n\n{table(rows, 'Policy', 'Collisions', *_TRACKING)}"


def penalty(run: Run) -> str:
    folders = {"0.1": "ppo", "1": "penalty-1", "10": "penalty-10"}
    for weight, folder in list(folders.items())[1:]:
        run(f"python agents/train.py runs/{folder} --penalty {weight}")
    policies = " ".join(_models(folder, [0]) for folder in folders.values())
    rows = run.rows(f"--seed 1 --episodes 200 --filter robust none --policy {policies}")
    return table(rows, "Policy", "Filter", "Collisions", *_TRACKING)


def distilled(run: Run) -> str:
    """A timed part. The shipped model is that of seed 0."""
    minutes = {}
    for seed in range(3):
        path, began = f"runs/distilled-{seed}.zip", time.perf_counter()
        run(f"python agents/distill.py {path} --seed {seed}")
        minutes[path] = (time.perf_counter() - began) / 60
    rows = run.rows(f"--seed 61 --episodes 5000 --filter none --policy {' '.join(minutes)}")
    columns = "Policy", "Collisions", "Exits", _TRACKING[0], "Minutes to train"
    return table((row | {"minutes": minutes[row["policy"]]} for row in rows), *columns)


def _rate(row: Row) -> str:
    if not row["reliable"]:
        return f"None; under {row['ci_high']:.1e}"
    return f"{row['rate']:.1e} ({row['ci_low']:.1e} to {row['ci_high']:.1e})"


def stress(options: str, run: Run) -> str:
    counted = "{counted_collisions} in {counted_episodes:,}"
    rows = [
        [
            f"`{row['filter']}`",
            _rate(row),
            row["found"],
            counted.format(**row),
            f"{row['bound']:.1e}",
        ]
        for row in run.rows(options, "stress")
    ]
    header = ["Filter", "Estimate (95% interval)", "Found", "Counted", "The count's bound"]
    return markdown(header, rows)


def stress_against_a_count(run: Run) -> str:
    shared = "--policy chase --filter paper"
    (count,) = run.rows(f"{shared} --episodes 10000 --seed 52")
    rows = [
        run.rows(f"{shared} --episodes 100 --seed {seed}", "stress")[0] for seed in range(101, 121)
    ]
    run.commands[1:] = [f"ccmpc-gym stress {shared} --episodes 100 --seed S  # 101 to 120"]
    holding = sum(row["ci_low"] <= count["collision_rate"] <= row["ci_high"] for row in rows)
    counted = "{collision_rate:.2%} ({ci_low:.2%} to {ci_high:.2%})".format(**count)
    rates = [row["rate"] for row in rows]
    mean = f"{fmean(rates):.2%} ({stdev(rates) / len(rates) ** 0.5:.2%})"
    header = [
        "Counted",
        "Mean of 20 runs (standard error)",
        "Intervals that hold the count",
    ]
    return markdown(header, [[counted, mean, holding]])


def paper(run: Run) -> str:
    """It carries on with `results/paper`, so delete that after a change to the filter."""
    parts = "avoidance noise gamma horizon readings figures"
    text = run(f"python scripts/reproduce_paper.py --only {parts}", parallel=True)
    for name in ("snapshot.png", "paths.png"):
        shutil.copy(ROOT / "results/paper" / name, ROOT / "docs/images")
    return re.sub("^## ", "#### ", text, flags=re.M)


def pictures(run: Run) -> str:
    shared = "ccmpc-gym render --filter none robust -o docs/images/"
    run(f"{shared}filter.gif --policy mpc --seed 1")
    run(f"{shared}crowd.png --task crowd --set margin=0.2 --seed 1")
    run(f"{shared}arm.gif --task arm --seed 1")
    run("python scripts/draw_spheres.py docs/images/spheres.png")
    run("python scripts/draw_team.py docs/images/team.gif")
    return ""


def printed(command: str, parallel: bool, run: Run) -> str:
    """A program's own table, or else its lines as they are."""
    text = re.sub("^## .*\n+", "", run(command, parallel=parallel))
    text = re.sub("Failed to use .* backend.*\n", "", text)  # ir-sim, where there is no display
    return text if text.startswith("|") else f"```text\n{text}\n```"


_BENCHMARKS = (
    "time-limit changing-obstacles ipopt cbfpy vector batches masks training jobs horizon "
    "scaling look-ahead walls tracker scenes start-up memory tracks"
)
PARTS: dict[str, Callable[[Run], str]] = {
    "safety": safety,
    "harder": harder,
    "steering": steering,
    "posts": partial(printed, "python scripts/unicycle_posts.py --episodes 200 --seed 1", True),
    "short-steps": short_steps,
    "wrong-model": wrong_model,
    "crowd": crowd,
    "recordings": recordings,
    "forecasts": forecasts,
    "maze": partial(printed, "python examples/pointmaze.py --episodes 200 --seed 1", False),
    "rover": partial(printed, "python examples/irsim_navigation.py --episodes 200 --seed 41", True),
    "car": partial(printed, "python examples/highway.py --episodes 500 --seed 32", True),
    "drone": partial(printed, "python examples/quadrotor.py --episodes 100 --seed 41", True),
    "spread": partial(printed, "python examples/simple_spread.py --episodes 200 --seed 1", False),
    "risk": partial(printed, "python scripts/crowd_risk.py --episodes 300 --seed 1", True),
    "vehicles": partial(printed, "python scripts/vehicle_trials.py --trials 40 --seed 1", True),
    "scans": partial(printed, "python scripts/scanned_rooms.py --rooms 200 --seed 4", True),
    "time-scans": partial(
        printed, "python scripts/scanned_rooms.py --cost --rooms 10 --seed 4", False
    ),
    "cart": partial(printed, "python scripts/cart_trials.py --trials 200 --seed 1", True),
    "arms": partial(printed, "python scripts/arm_trials.py --runs 200 --seed 1", True),
    "arms-crowded": partial(
        printed, "python scripts/arm_trials.py --runs 50 --seed 1 --crowded", True
    ),
    "time-arms": partial(printed, "python scripts/arm_speed.py CHECKOUT", False),
    "arm-task": arm_task,
    "teams": partial(printed, "python scripts/team_trials.py --scenes 30 --seed 2", True),
    "time-teams": partial(printed, "python scripts/team_speed.py CHECKOUT", False),
    "training": training,
    "penalty": penalty,
    "distilled": distilled,
    "pushes": partial(printed, "python scripts/discrete_pushes.py --episodes 1000 --seed 1", True),
    "discrete-training": partial(printed, "python examples/discrete_actions.py", False),
    "stress-mpc": partial(stress, "--policy mpc --filter paper robust"),
    "stress-chase": partial(
        stress,
        "--policy chase --noise-var 0.6 --filter paper robust smooth --plot docs/images/levels.png",
    ),
    "stress-crowd": partial(
        stress, "--seed 51 --task crowd --set margin=0.2 --filter paper robust smooth"
    ),
    "leaning": partial(printed, "python scripts/prove_stress.py --lean --episodes 2000", True),
    "splitting": partial(printed, "python scripts/prove_stress.py", True),
    "stress-against-a-count": stress_against_a_count,
    "paper": paper,
    "pictures": pictures,
    "speed": partial(printed, "python scripts/compare_speed.py CHECKOUT", False),
    "time-paper": partial(
        printed, "python scripts/reproduce_paper.py --only time --trials 50 --jobs 1", False
    ),
    **{
        f"time-{name.removeprefix('time-')}": partial(
            printed, f"python scripts/benchmark.py --only {name}", False
        )
        for name in _BENCHMARKS.split()
    },
}
