"""The slowest steps: with a `time_limit` in the crowd, and with IPOPT among changing obstacles."""

import math
import subprocess
import sys

import numpy as np
from tables import markdown

from ccmpc_gym import evaluate
from ccmpc_gym.evaluation.cases import Case
from ccmpc_gym.wrappers.penalty import find_filter

SEED = 2
# Run in a fresh process. Prints the slowest step's seconds, and the megabytes at each quarter.
_CHANGING = """
import sys, time, numpy as np, psutil, ccmpc_gym as cg
robot, steps = cg.double_integrator(2, 0.1, (-4, 4)), int(sys.argv[1])
safety = cg.PredictiveFilter(robot, solver="ipopt")
state, random = np.zeros(4), np.random.default_rng(0)
safety.warm_up(obstacles=60)
slowest, sizes = 0, []
for step in range(1, steps + 1):
    starts = state[:2] + random.uniform(-8, 8, (random.integers(61), 1, 2))
    paths = starts + 0.1 * np.arange(16)[:, None] * random.normal(0, 1, starts.shape)
    action, began = np.clip(3 * ([2, 0] - state[2:]), -4, 4), time.perf_counter()
    result = safety.step(state, cg.Forecast(paths, radii=0.4), action)
    slowest, state = max(slowest, time.perf_counter() - began), robot.step(state, result.input)
    sizes += [psutil.Process().memory_info().rss / 1e6] * (step % (steps // 4) == 0)
print(slowest, *sizes)
"""


def _crowd_row(solver: str, limit: float | None, episodes: int) -> list[str]:
    case = Case(
        "straight", "robust", solver, {}, {"margin": 0.2, "time_limit": limit}, task="crowd"
    )
    env = case.make_env()
    if safety := find_filter(env):
        safety.warm_up(obstacles=20)
    report = evaluate(case.make_actor().policy, lambda: env, episodes, SEED)
    ms = np.concatenate([episode.filter_ms for episode in report.records])
    times = (f"{one:.1f}" for one in (ms.mean(), np.percentile(ms, 99.9), ms.max()))
    outcomes = f"{(ms < 30).mean():.2%}", f"{report.success_rate or 0:.1%}", str(report.collisions)
    return [f"`{solver}`", f"{limit}", str(episodes), *times, *outcomes]


def time_limit(effort: float) -> str:
    cases = (
        ("daqp", None, 500),
        ("daqp", 0.02, 500),
        ("clarabel", None, 100),
        ("clarabel", 0.02, 500),
    )
    rows = [_crowd_row(solver, limit, math.ceil(count * effort)) for solver, limit, count in cases]
    header = ["Solver", "`time_limit`", "Crossings", "Mean step, ms", "p99.9", "Slowest"]
    return markdown([*header, "Under 30 ms", "Arrive", "Collisions"], rows)


def changing_obstacles(effort: float) -> str:
    steps = 4 * math.ceil(128 * effort)
    printed = subprocess.check_output([sys.executable, "-c", _CHANGING, str(steps)], text=True)
    slowest, *sizes = map(float, printed.split())
    header = ["Slowest step, s", *(f"MB after {steps // 4 * k} steps" for k in range(1, 5))]
    return markdown(header, [[f"{slowest:.2f}", *(f"{size:.0f}" for size in sizes)]])
