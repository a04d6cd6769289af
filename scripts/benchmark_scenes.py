"""The environments' own steps and frames."""

import math
import tempfile
import time
from pathlib import Path

import numpy as np
from tables import markdown

from ccmpc_gym.evaluation.cases import Case
from ccmpc_gym.evaluation.rollout import episode_seeds, play, run_episode
from ccmpc_gym.evaluation.tasks import BUILT_IN

SEED = 2
_FRAMES = 60


def _write_walkers(path: Path) -> None:
    """Made-up people who stream both ways along a corridor, about 12 at once."""
    generator, frames = np.random.default_rng(SEED), np.arange(0, 121, 4)
    lines = ["frame,id,x,y"]
    for person in range(300):
        side, lane = generator.choice([-1, 1]), generator.uniform(-4, 4)
        for frame in frames:
            x, y = side * (0.1 * frame - 6), lane + 0.2 * math.sin(frame / 20 + person)
            lines.append(f"{10 * person + frame},{person},{x:.3f},{y:.3f}")
    path.write_text("\n".join(lines))


def _step_ms(case: Case, episodes: int) -> float:
    """With the policy and the resets. The first episodes build the solvers."""
    actor, env, totals = case.make_actor(), case.make_env(), []
    for seed in episode_seeds(SEED, 3 + episodes):
        began = time.perf_counter()
        steps = run_episode(actor, env, seed).steps
        totals.append((time.perf_counter() - began, steps))
    seconds, steps = np.sum(totals[3:], axis=0)
    return 1e3 * seconds / steps


def _frame_ms(case: Case) -> float:
    env, seconds = case.make_env("rgb_array"), []
    for _, _ in zip(range(_FRAMES), play(case.make_actor(), env, SEED), strict=False):
        began = time.perf_counter()
        env.render()
        seconds.append(time.perf_counter() - began)
    return 1e3 * float(np.mean(seconds[1:]))


def scenes(effort: float) -> str:
    rows, episodes = [], math.ceil(60 * effort)
    with tempfile.TemporaryDirectory() as folder:
        _write_walkers(path := Path(folder, "walkers.csv"))
        walkers = {"tracks": path, "fps": 10, "columns": "frame,id,x,y"}
        for name, policy, keywords, margin in (
            ("orbits", "follow", {}, 0.0),
            ("tracks", "straight", walkers, 0.0),
            ("crowd", "straight", {}, 0.2),
        ):
            bare, filtered = (
                Case(policy, preset, "daqp", keywords, {"margin": margin}, name)
                for preset in ("none", "robust")
            )
            figures = _step_ms(bare, episodes), _step_ms(filtered, episodes), _frame_ms(filtered)
            rows.append([f"`{BUILT_IN[name]}`", *(f"{ms:.2g}" for ms in figures)])
    return markdown(["Environment", "A step, ms", "With `robust`", "A frame"], rows)
