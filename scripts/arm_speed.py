"""Time the filter's step for the arms of arm_trials.py, in turns with another checkout's unicycle.

python scripts/arm_speed.py CHECKOUT
"""

import argparse
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
from arm_trials import ARMS, MAX_STEPS, exact_env, run
from compare_speed import HERE, in_checkout, require_checkout
from tables import markdown

_FAR = 18  # more balls, which makes ten times as many
_FIRST_STEP = """
import numpy as np, ccmpc_gym as cg, arm_trials
robot = cg.arm(arm_trials.model_of({0!r}), 0.05, 1.5, arm_trials.ARMS[{0!r}][1])
ball, state = cg.Forecast(np.full((1, 2, 3), 0.4), radii=0.1), np.full(robot.state_dim, -0.5)
cg.PredictiveFilter(robot, solver="daqp").step(state, ball, robot.input_high)
"""


def first_step(name: str) -> float:
    """The seconds of a new process."""
    began = time.perf_counter()
    subprocess.run(
        [sys.executable, "-W", "ignore", "-c", _FIRST_STEP.format(name)], cwd=HERE, check=True
    )
    return time.perf_counter() - began


def table(other: Path, runs: int, seed: int) -> str:
    command, rows = [sys.executable, str(HERE.resolve() / "speed_scenes.py"), "daqp"], []
    with subprocess.Popen(command, bufsize=1, stdin=-1, stdout=-1, **in_checkout(other)) as worker:
        assert worker.stdin and worker.stdout
        for name in ARMS:
            posts, totals = np.zeros(3), np.zeros(2)
            for turn, own in enumerate(
                np.random.SeedSequence(seed).generate_state(runs + 1).tolist()
            ):
                print("posts", 1000 + turn, file=worker.stdin)
                posts += np.array(worker.stdout.readline().split(), float) * (turn > 0)
                totals += [run(name, 2, "robust", own, far)["ns"] * (turn > 0) for far in (0, _FAR)]
            unicycle, (near, many) = 1e3 * posts[2] / posts[0], totals / (1e6 * runs * MAX_STEPS)
            spheres, seconds = (
                len(exact_env(name, 2).dynamics.body.radii),
                min(first_step(name), first_step(name)),
            )
            rows.append(
                [
                    name,
                    spheres,
                    f"{unicycle:.2f}",
                    f"{near:.2f}",
                    f"{near / unicycle:.1f}",
                    f"{many:.2f}",
                    f"{seconds:.1f}",
                ]
            )
    header = [
        "Arm",
        "Spheres",
        "The unicycle, ms",
        "The arm, ms",
        "Ratio",
        "With 20 balls, ms",
        "File to first step, s",
    ]
    return markdown(header, rows)


def main() -> None:
    parser = argparse.ArgumentParser(description="Time an arm's filter against a unicycle's.")
    parser.add_argument("other", type=Path, help="the folder that holds the unicycle's ccmpc_gym")
    parser.add_argument("--runs", type=int, default=60)
    parser.add_argument("--seed", type=int, default=1)
    options = parser.parse_args()
    require_checkout(options.other)
    print(table(options.other, options.runs, options.seed))


if __name__ == "__main__":
    main()
