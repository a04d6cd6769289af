"""Time whole filtered steps here and in another checkout, taking turns on the same seeds.

git worktree add ../earlier COMMIT
python scripts/compare_speed.py ../earlier
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np
from speed_scenes import SCENES
from tables import markdown

HERE = Path(__file__).parent
FIRST_RUN = "first run"
_UNTIMED = 3  # episodes, which compile and build
_FIRST_EPISODE = """
import sys, gymnasium as gym, ccmpc_gym
env = ccmpc_gym.SafetyFilter(gym.make("MovingObstacles-v0"), solver=sys.argv[1])
ccmpc_gym.evaluate(lambda seen: 4 * seen[6:9] + 2 * seen[9:12], lambda: env, episodes=1)
"""


def require_checkout(folder: Path) -> None:
    if not (folder / "ccmpc_gym").is_dir():
        sys.exit(f"error: {folder} has no ccmpc_gym folder")


def in_checkout(folder: Path, **variables: str) -> dict[str, Any]:
    """How to start a process that imports the package in `folder`."""
    variables |= {"PYTHONPATH": str(folder.resolve()), "OPENBLAS_NUM_THREADS": "1"}
    return {"cwd": folder, "env": os.environ | variables, "text": True}


def _first_run(folder: Path, solver: str) -> float:
    with tempfile.TemporaryDirectory() as cache:
        began, command = time.perf_counter(), [sys.executable, "-c", _FIRST_EPISODE, solver]
        subprocess.run(command, check=True, **in_checkout(folder, NUMBA_CACHE_DIR=cache))
        return time.perf_counter() - began


def compare(other: Path, scenes: Sequence[str], episodes: int, solver: str = "daqp") -> str:
    folders, rows = (other, HERE.parent), []
    command = [sys.executable, str(HERE.resolve() / "speed_scenes.py"), solver]
    pipes: dict[str, Any] = {"bufsize": 1, "stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with ExitStack() as stack:
        workers = [
            stack.enter_context(subprocess.Popen(command, **pipes, **in_checkout(f)))
            for f in folders
        ]
        for name in (name for name in SCENES if name.split("/")[0] in scenes):
            totals = np.zeros((2, 3))  # steps, seconds and the filter's seconds
            for turn in range(-_UNTIMED, -(-episodes // 10) if name == "256 robots" else episodes):
                for worker, total in zip(workers, totals, strict=True):
                    assert worker.stdin and worker.stdout
                    print(name, 1000 + turn, file=worker.stdin)
                    if not (answer := worker.stdout.readline()):
                        sys.exit(f"error: the scene {name} failed")
                    total += np.array(answer.split(), float) * (turn >= 0)
            (theirs, ours), in_filter = 1e6 * totals[:, 1:].T / totals[:, 0]
            alone = "" if np.isnan(in_filter[0]) else f"{in_filter[1] / in_filter[0]:.2f}"
            label = f"{name.replace('/', ', ').capitalize()}, us"
            rows.append([label, f"{theirs:,.0f}", f"{ours:,.0f}", f"{ours / theirs:.2f}", alone])
    if FIRST_RUN in scenes:
        turns = [[_first_run(folder, solver) for folder in folders] for _ in range(2)]
        theirs, ours = np.mean(turns, axis=0)
        rows.append(["First run, s", f"{theirs:.1f}", f"{ours:.1f}", f"{ours / theirs:.2f}", ""])
    return markdown(["Scene", "Other", "This", "Ratio", "Of the filter alone"], rows)


GROUPS = [*dict.fromkeys(name.split("/")[0] for name in SCENES), FIRST_RUN]


def main() -> None:
    parser = argparse.ArgumentParser(description="Time filtered steps against another checkout's.")
    parser.add_argument("other", type=Path, help="the folder that holds its ccmpc_gym")
    parser.add_argument("--only", nargs="+", choices=GROUPS, default=GROUPS)
    parser.add_argument("--episodes", type=int, default=100, help="a tenth as many for 256 robots")
    parser.add_argument("--solver", default="daqp")
    options = parser.parse_args()
    require_checkout(options.other)
    print(compare(options.other, options.only, options.episodes, options.solver))


if __name__ == "__main__":
    main()
