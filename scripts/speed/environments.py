"""The time of the built-in environments' own steps and frames."""

import itertools
import math
import tempfile
import time
from dataclasses import replace
from pathlib import Path

import numpy as np

from ccmpc_gym.evaluation.cases import Case
from ccmpc_gym.evaluation.rollout import episode_seeds, play, run_episode
from scripts.speed.timing import SEED, seconds_of
from scripts.tables import markdown

_UNTIMED_EPISODES = 3  # they build the solvers
_FRAMES = 60


def environments(effort: float) -> str:
    """Return the time of a step with and without the filter, and that of drawing a frame."""
    episodes = math.ceil(60 * effort)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "walkers.csv")
        _write_walkers(path)
        walkers = {"tracks": path, "fps": 10, "columns": "frame,id,x,y"}
        cases = {
            "MovingObstacles-v0": Case("follow", "robust"),
            "RecordedObstacles-v0": Case("straight", "robust", env_keywords=walkers, task="tracks"),
            "CrowdCrossing-v0": Case("straight", "robust", overrides={"margin": 0.2}, task="crowd"),
        }
        rows = [
            [
                f"`{name}`",
                f"{_step_milliseconds(replace(case, preset='none'), episodes):.2g}",
                f"{_step_milliseconds(case, episodes):.2g}",
                f"{_frame_milliseconds(case):.2g}",
            ]
            for name, case in cases.items()
        ]
    return markdown(["Environment", "A step, ms", "With `robust`", "A frame"], rows)


def _write_walkers(path: Path) -> None:
    """Write made-up people who stream both ways along a corridor, about 12 at once."""
    generator = np.random.default_rng(SEED)
    lines = ["frame,id,x,y"]
    for person in range(300):
        direction = generator.choice([-1, 1])
        lane = generator.uniform(-4, 4)
        for frame in range(0, 121, 4):
            x = direction * (0.1 * frame - 6)
            y = lane + 0.2 * math.sin(frame / 20 + person)
            lines.append(f"{10 * person + frame},{person},{x:.3f},{y:.3f}")
    path.write_text("\n".join(lines))


def _step_milliseconds(case: Case, episodes: int) -> float:
    """Return the mean time of a step, which includes the policy and the resets."""
    actor = case.make_actor()
    env = case.make_env()
    seeds = episode_seeds(SEED, _UNTIMED_EPISODES + episodes)
    for seed in seeds[:_UNTIMED_EPISODES]:
        run_episode(actor, env, seed)
    began = time.perf_counter()
    steps = sum(run_episode(actor, env, seed).steps for seed in seeds[_UNTIMED_EPISODES:])
    return 1e3 * (time.perf_counter() - began) / steps


def _frame_milliseconds(case: Case) -> float:
    env = case.make_env("rgb_array")
    steps = itertools.islice(play(case.make_actor(), env, SEED), _FRAMES)
    seconds = [seconds_of(env.render) for _ in steps]
    return 1e3 * float(np.mean(seconds[1:]))  # the first frame builds the figure
