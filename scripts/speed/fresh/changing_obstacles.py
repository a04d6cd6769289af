"""Filter among obstacles that are drawn anew at each step. It takes a solver and the steps.

It prints the seconds of the slowest step, and the resident megabytes after each quarter of them.
"""

import sys
import time

import numpy as np
import psutil

import ccmpc_gym as cg

MOST_OBSTACLES = 60


def main(solver: str, steps: int) -> None:
    robot = cg.double_integrator(2, 0.1, (-4, 4))
    safety = cg.PredictiveFilter(robot, solver=solver)
    safety.warm_up(obstacles=MOST_OBSTACLES)
    generator = np.random.default_rng(0)
    state = np.zeros(4)
    slowest = 0.0
    megabytes = []
    for step in range(1, steps + 1):
        count = generator.integers(MOST_OBSTACLES + 1)
        starts = state[:2] + generator.uniform(-8, 8, (count, 1, 2))
        paths = starts + 0.1 * np.arange(16)[:, None] * generator.normal(0, 1, starts.shape)
        action = np.clip(3 * ([2, 0] - state[2:]), -4, 4)
        began = time.perf_counter()
        result = safety.step(state, cg.Forecast(paths, radii=0.4), action)
        slowest = max(slowest, time.perf_counter() - began)
        state = robot.step(state, result.input)
        if step % (steps // 4) == 0:
            megabytes.append(psutil.Process().memory_info().rss / 1e6)
    print(slowest, *megabytes)


if __name__ == "__main__":
    main(solver=sys.argv[1], steps=int(sys.argv[2]))
