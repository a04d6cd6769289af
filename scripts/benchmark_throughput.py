"""Whole-program speed and memory: start-up, training and evaluation."""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import gymnasium as gym
import numpy as np
from tables import markdown

from ccmpc_gym import VectorSafetyFilter

ENV = "ccmpc_gym:MovingObstacles-v0"

# Run in fresh processes. Prints the resident megabytes at each tenth of the steps.
_STEPPER = """
import sys, gymnasium as gym, psutil, ccmpc_gym
solver, steps = sys.argv[1], int(sys.argv[2])
env = ccmpc_gym.SafetyFilter(gym.make("MovingObstacles-v0"), solver=solver)
env.reset(seed=0)
env.action_space.seed(0)
for step in range(1, steps + 1):
    action = env.action_space.sample() if steps > 20 else [1, 1, 0]
    if any(env.step(action)[2:4]):
        env.reset()
    if step % (steps // 10) == 0:
        print(psutil.Process().memory_info().rss / 1e6)
"""


def _seconds(work: Callable[[], Any]) -> float:
    began = time.perf_counter()
    work()
    return time.perf_counter() - began


def _python(*arguments: Any, **variables: str) -> tuple[float, str]:
    began = time.perf_counter()
    command = [sys.executable, *map(str, arguments)]
    done = subprocess.run(
        command, check=True, capture_output=True, text=True, env=os.environ | variables
    )
    return time.perf_counter() - began, done.stdout


def start_up(effort: float) -> str:
    rows = [["`import ccmpc_gym`", f"{_python('-c', 'import ccmpc_gym')[0]:.1f}"]]
    with tempfile.TemporaryDirectory() as cache:
        for label in ("daqp, first run ever", "daqp", "clarabel", "ipopt"):
            seconds, _ = _python("-c", _STEPPER, label.split(",")[0], 20, NUMBA_CACHE_DIR=cache)
            rows.append([f"20 steps with {label}", f"{seconds:.1f}"])
    return markdown(["New process", "Seconds"], rows)


def memory(effort: float) -> str:
    rows = []
    for solver, steps in (("daqp", 1_000_000), ("clarabel", 2000), ("ipopt", 2000)):
        steps = int(steps * effort)
        sizes = [float(line) for line in _python("-c", _STEPPER, solver, steps)[1].split()]
        figures = (sizes[0], sizes[4], sizes[-1], max(sizes))
        rows.append([f"`{solver}`", f"{steps:,}", *(f"{size:.0f}" for size in figures)])
    return markdown(["Solver", "Steps", "MB after a tenth", "Half", "All", "Peak"], rows)


def training(effort: float) -> str:
    """PPO as in agents/train.py. The two runs take turns, so a slow spell hits both alike."""
    from stable_baselines3 import PPO
    from stable_baselines3.common.vec_env import VecMonitor

    from ccmpc_gym.sb3 import NativeVecEnv

    envs = {
        "No filter": NativeVecEnv(gym.make_vec(ENV, 8)),
        "`robust`": NativeVecEnv(VectorSafetyFilter(gym.make_vec(ENV, 8), solver="daqp"), 0.1),
    }
    settings: dict[str, Any] = {"n_steps": 256, "batch_size": 256, "gamma": 0.97, "seed": 0}
    models = [
        PPO(
            "MlpPolicy",
            VecMonitor(env),
            learning_rate=1e-3,
            policy_kwargs={"log_std_init": -1},
            **settings,
        )
        for env in envs.values()
    ]
    seconds = np.zeros(2)
    for model in models:
        model.learn(2048)
    turns = max(int(50 * effort), 1)
    for _ in range(turns):
        seconds += [_seconds(partial(m.learn, 2048, reset_num_timesteps=False)) for m in models]
    rows = [
        [name, f"{s:.1f}", f"{s / seconds[0]:.2f}"] for name, s in zip(envs, seconds, strict=True)
    ]
    return markdown([f"PPO, {2048 * turns:,} steps", "Seconds", "Ratio"], rows)


def jobs(effort: float) -> str:
    episodes = int(1000 * effort)
    command = ["-m", "ccmpc_gym", "evaluate", "--filter", "robust", "--episodes", episodes]
    seconds = [_python(*command, "--jobs", count)[0] for count in (1, 2)]
    rows = [
        [f"`--jobs {n}`", f"{s:.1f}", f"{seconds[0] / s:.2f}"] for n, s in enumerate(seconds, 1)
    ]
    return markdown([f"`mpc` + `robust`, {episodes:,} episodes", "Seconds", "Speed-up"], rows)


def tracks(effort: float) -> str:
    """Made-up walks; the smallest file is the size of a typical recording. Linux only."""
    script = (
        "import re, sys, time; from ccmpc_gym.tracks.reader import read_tracks;"
        "status = lambda: open('/proc/self/status').read();"
        "peak = lambda: int(re.search(r'VmHWM:\\s*(\\d+)', status())[1]) / 1e3;"
        "before, began = peak(), time.process_time(); read_tracks(sys.argv[1], fps=25);"
        "print(f'{time.process_time() - began:.2f} {peak() - before:.0f}')"
    )
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        path = os.path.join(folder, "tracks.txt")
        for count in (int(size * effort) for size in (30_000, 300_000, 1_500_000)):
            person, sample = np.divmod(np.arange(count), 50)
            walks = np.random.default_rng(0).normal(0, 0.1, (count, 2)).cumsum(axis=0)
            np.savetxt(path, np.column_stack([50 * person + 10 * sample, person, walks]), "%.8f")
            size = f"{os.path.getsize(path) / 1e6:.1f}"
            rows.append([f"{count:,}", size, *_python("-c", script, path)[1].split()])
    return markdown(["Rows", "File, MB", "Seconds", "Added peak memory, MB"], rows)
