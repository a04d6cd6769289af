"""Time the filter's step here and in another checkout, taking turns on the same seeds.

git worktree add ../earlier COMMIT
python scripts/compare_speed.py ../earlier
"""

import argparse
import os
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path

import numpy as np
from tables import markdown

# Public names only, so that it runs on any release. Each line in is a policy and a seed.
WORKER = """
import sys, gymnasium as gym, numpy as np, ccmpc_gym
env = ccmpc_gym.SafetyFilter(gym.make("MovingObstacles-v0"), solver=sys.argv[1])
def chase(observation):
    blocks = observation[12:].reshape(-1, 6)
    nearest = blocks[(blocks[:, :3] ** 2).sum(axis=1).argmin()]
    return 4 * nearest[:3] + 2 * nearest[3:]
policies = {"mpc": ccmpc_gym.NominalMPC(), "random": lambda _: np.random.uniform(-1, 1, 3)}
for line in sys.stdin:
    name, seed = line.split()
    report = ccmpc_gym.evaluate(policies.get(name, chase), lambda: env, 1, int(seed))
    print(*report.records[0].filter_ms, flush=True)
"""
POLICIES = ("mpc", "random", "chase")


def main() -> None:
    parser = argparse.ArgumentParser(description="Time a filter step against another checkout's.")
    parser.add_argument("other", type=Path, help="the folder that holds its ccmpc_gym")
    parser.add_argument("--episodes", type=int, default=100, help="for each policy")
    parser.add_argument("--solver", default="daqp")
    options = parser.parse_args()
    if not (options.other / "ccmpc_gym").is_dir():
        sys.exit(f"error: {options.other} has no ccmpc_gym folder")
    times: dict[str, list[list[float]]] = {name: [[], []] for name in (*POLICIES, "all")}
    with ExitStack() as stack:
        workers = [
            stack.enter_context(
                subprocess.Popen(
                    [sys.executable, "-c", WORKER, options.solver], cwd=folder, text=True,
                    bufsize=1, stdin=subprocess.PIPE, stdout=subprocess.PIPE,
                    env=os.environ | {"PYTHONPATH": str(folder.resolve())},
                )
            )
            for folder in (options.other, Path(__file__).parents[1])
        ]  # fmt: skip
        for seed in range(-2, options.episodes):  # the first two rounds compile and build
            for name in POLICIES:
                for index, worker in enumerate(workers):
                    assert worker.stdin and worker.stdout
                    print(name, 1000 + seed, file=worker.stdin)
                    taken = [float(ms) for ms in worker.stdout.readline().split()] * (seed >= 0)
                    times[name][index] += taken
                    times["all"][index] += taken
    rows = []
    for name, pair in times.items():
        theirs, ours = (1e3 * np.mean(taken) for taken in pair)
        rows.append([f"`{name}`", f"{theirs:.0f}", f"{ours:.0f}", f"{ours / theirs:.2f}"])
    print(markdown(["Policy", "Other, mean us", "This", "Ratio"], rows))


if __name__ == "__main__":
    main()
