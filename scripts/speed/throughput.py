"""Whole-program speed and memory: start-up, training, evaluation and reading tracks."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

import gymnasium as gym
import numpy as np

from ccmpc_gym import VectorSafetyFilter
from scripts.speed.checkouts import module_command
from scripts.speed.timing import run_fresh, seconds_of
from scripts.tables import markdown

_ENV = "ccmpc_gym:MovingObstacles-v0"
_STEPS_IN_A_TURN = 2048  # of training


def start_up(effort: float) -> str:
    """Return the seconds of a new process that imports the package, or filters 20 steps."""
    seconds = seconds_of(subprocess.check_call, [sys.executable, "-c", "import ccmpc_gym"])
    rows = [["`import ccmpc_gym`", f"{seconds:.1f}"]]
    solvers = {
        "daqp, first run ever": "daqp",  # it finds the cache empty, and fills it
        "daqp": "daqp",
        "clarabel": "clarabel",
        "ipopt": "ipopt",
    }
    with tempfile.TemporaryDirectory() as cache:
        variables = os.environ | {"NUMBA_CACHE_DIR": cache}
        for label, solver in solvers.items():
            seconds = seconds_of(run_fresh, "filtered_steps", solver, 20, variables=variables)
            rows.append([f"20 steps with {label}", f"{seconds:.1f}"])
    return markdown(["New process", "Seconds"], rows)


def memory(effort: float) -> str:
    """Return the resident size of a process that filters random actions, as it goes on."""
    run_fresh("filtered_steps", "daqp", 500)  # so that the compiler's memory does not count
    rows = []
    for solver, usual_steps in (("daqp", 1_000_000), ("clarabel", 2000), ("ipopt", 2000)):
        steps = int(usual_steps * effort)
        tenths = [float(line) for line in run_fresh("filtered_steps", solver, steps).split()]
        megabytes = tenths[0], tenths[4], tenths[-1], max(tenths)
        rows.append([f"`{solver}`", f"{steps:,}", *(f"{size:.0f}" for size in megabytes)])
    return markdown(["Solver", "Steps", "MB after a tenth", "Half", "All", "Peak"], rows)


def training(effort: float) -> str:
    """Return the seconds of PPO as in agents/train.py. The two runs take turns."""
    from stable_baselines3 import PPO
    from stable_baselines3.common.vec_env import VecMonitor

    from ccmpc_gym.sb3 import NativeVecEnv

    envs = {
        "No filter": NativeVecEnv(gym.make_vec(_ENV, 8)),
        "`robust`": NativeVecEnv(VectorSafetyFilter(gym.make_vec(_ENV, 8), solver="daqp"), 0.1),
    }
    models = {
        name: PPO(
            "MlpPolicy",
            VecMonitor(env),
            learning_rate=1e-3,
            n_steps=256,
            batch_size=256,
            gamma=0.97,
            policy_kwargs={"log_std_init": -1},
            seed=0,
        )
        for name, env in envs.items()
    }
    for model in models.values():
        model.learn(_STEPS_IN_A_TURN)  # warms up
    turns = max(int(50 * effort), 1)
    totals = dict.fromkeys(models, 0.0)
    for _ in range(turns):
        for name, model in models.items():
            totals[name] += seconds_of(model.learn, _STEPS_IN_A_TURN, reset_num_timesteps=False)
    rows = [
        [name, f"{seconds:.1f}", f"{seconds / totals['No filter']:.2f}"]
        for name, seconds in totals.items()
    ]
    return markdown([f"PPO, {_STEPS_IN_A_TURN * turns:,} steps", "Seconds", "Ratio"], rows)


def jobs(effort: float) -> str:
    """Return the seconds of `ccmpc-gym evaluate` on one process and on two."""
    episodes = int(1000 * effort)
    _evaluate(episodes=2, jobs=1)  # so that compiling does not count
    totals = {count: seconds_of(_evaluate, episodes, jobs=count) for count in (1, 2)}
    rows = [
        [f"`--jobs {count}`", f"{seconds:.1f}", f"{totals[1] / seconds:.2f}"]
        for count, seconds in totals.items()
    ]
    return markdown([f"`mpc` + `robust`, {episodes:,} episodes", "Seconds", "Speed-up"], rows)


def _evaluate(episodes: int, jobs: int) -> None:
    options = "--filter", "robust", "--episodes", episodes, "--jobs", jobs
    subprocess.check_output(module_command("ccmpc_gym", "evaluate", *options))


def tracks(effort: float) -> str:
    """Return the cost of reading made-up walks. The smallest file is like a typical recording."""
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "tracks.txt")
        for usual_lines in (30_000, 300_000, 1_500_000):
            lines = int(usual_lines * effort)
            person, sample = np.divmod(np.arange(lines), 50)
            frames = 50 * person + 10 * sample
            walks = np.random.default_rng(0).normal(0, 0.1, (lines, 2)).cumsum(axis=0)
            np.savetxt(path, np.column_stack([frames, person, walks]), "%.8f")
            seconds, megabytes = run_fresh("read_tracks", path).split()
            rows.append([f"{lines:,}", f"{path.stat().st_size / 1e6:.1f}", seconds, megabytes])
    return markdown(["Rows", "File, MB", "Seconds", "Added peak memory, MB"], rows)
