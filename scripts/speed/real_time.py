"""The slowest steps: with a `time_limit` in the crowd, and among changing obstacles."""

import math
from typing import Any

import numpy as np

from ccmpc_gym import evaluate
from ccmpc_gym.evaluation.cases import Case
from scripts.speed.timing import SEED, run_fresh
from scripts.tables import markdown


def time_limit(effort: float) -> str:
    """Return the step times and the outcomes in the crowd, with and without a time limit."""
    rows = [
        _crowd_row("daqp", limit=None, episodes=math.ceil(500 * effort)),
        _crowd_row("daqp", limit=0.02, episodes=math.ceil(500 * effort)),
        _crowd_row("clarabel", limit=None, episodes=math.ceil(100 * effort)),
        _crowd_row("clarabel", limit=0.02, episodes=math.ceil(500 * effort)),
    ]
    header = ["Solver", "`time_limit`", "Crossings", "Mean step, ms", "p99.9", "Slowest"]
    return markdown([*header, "Under 30 ms", "Arrive", "Collisions", "Steps relaxed"], rows)


def _crowd_row(solver: str, limit: float | None, episodes: int) -> list[Any]:
    overrides = {"margin": 0.2, "time_limit": limit}
    case = Case("straight", "robust", solver, overrides=overrides, task="crowd")
    env: Any = case.make_env()
    env.warm_up(obstacles=20)
    report = evaluate(case.make_actor().policy, lambda: env, episodes, SEED)
    milliseconds = np.concatenate([episode.filter_ms for episode in report.records])
    return [
        f"`{solver}`",
        limit,
        episodes,
        f"{milliseconds.mean():.1f}",
        f"{np.percentile(milliseconds, 99.9):.1f}",
        f"{milliseconds.max():.1f}",
        f"{(milliseconds < 30).mean():.2%}",
        f"{report.success_rate or 0:.1%}",
        report.collisions,
        f"{report.relaxed_rate:.1%}",
    ]


def changing_obstacles(effort: float) -> str:
    """Return each solver's slowest step and the process's size, among 0 to 60 obstacles."""
    quarter = math.ceil(128 * effort)  # steps
    rows = []
    for solver in ("daqp", "clarabel", "ipopt"):
        printed = run_fresh("changing_obstacles", solver, 4 * quarter)
        slowest, *megabytes = map(float, printed.split())
        rows.append([f"`{solver}`", f"{slowest:.3f}", *(f"{size:.0f}" for size in megabytes)])
    sizes = [f"MB after {count * quarter} steps" for count in range(1, 5)]
    return markdown(["Solver", "Slowest step, s", *sizes], rows)
