"""The filter's step and start-up for the real arms of trials/arms.py."""

import math
from typing import Any

from scripts.speed.timing import run_fresh, seconds_of
from scripts.tables import markdown
from scripts.trials.arms import ARMS, BALLS, run, sphere_count
from scripts.trials.common import spawn_seeds

_SEED = 1
_FAR_BALLS = 18  # which makes ten times as many balls


def arms(effort: float) -> str:
    """Return each arm's mean step with 2 balls and with 20, and the seconds of a new process."""
    rows = [_row(name, runs=math.ceil(60 * effort)) for name in ARMS]
    header = ["Arm", "Spheres", "A step, ms", "With 20 balls, ms", "File to first step, s"]
    return markdown(header, rows)


def _row(name: str, runs: int) -> list[Any]:
    few_balls = []
    many_balls = []
    for seed in spawn_seeds(_SEED, 1 + runs):
        few_balls.append(run(name, BALLS, "robust", seed))
        many_balls.append(run(name, BALLS, "robust", seed, far_balls=_FAR_BALLS))

    cells = []
    for outcomes in (few_balls[1:], many_balls[1:]):  # the first run compiles
        seconds = sum(outcome.filter_seconds for outcome in outcomes)
        steps = sum(outcome.steps for outcome in outcomes)
        cells.append(f"{1e3 * seconds / steps:.2f}")
    # The quicker of two processes is sure to have found the cache warm.
    start_up = min(seconds_of(run_fresh, "first_arm_step", name) for _ in range(2))
    return [name, sphere_count(name), *cells, f"{start_up:.1f}"]
