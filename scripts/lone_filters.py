"""A filter for each robot, which sees the others as obstacles. team_speed.py runs this.

It reads a scene's starts and goals as a line of JSON, and answers with its tally. It needs only the
interface that all releases have, so it has the benchmark's robot and policy in its own words.
"""

import json
import sys
import time
import warnings

import numpy as np
from scipy.spatial.distance import cdist

import ccmpc_gym as cg

DT, RADIUS, SIGHT = 0.03, 0.05, 0.5
LIMITS = np.array([np.inf, np.inf, 0.5, 0.5])
ROBOT = cg.double_integrator(2, DT, (-10, 10), state_bounds=(-LIMITS, LIMITS), radius=RADIUS)


def run(starts: np.ndarray, goals: np.ndarray) -> dict[str, float]:
    states, count = np.hstack([starts, 0 * starts]), len(starts)
    filters = [cg.PredictiveFilter(ROBOT, solver="daqp") for _ in range(count)]
    reached, whole, in_steps, steps = np.zeros(count, bool), 0.0, 0.0, 0
    while steps < 600 and not reached.all():
        errors = np.hstack([goals, 0 * goals]) - states
        errors *= SIGHT / np.linalg.norm(errors, axis=1, keepdims=True).clip(min=SIGHT)
        inputs = 10 * np.clip(1.585 * errors[:, :2] + 1.706 * errors[:, 2:], -1, 1)
        step_began = time.perf_counter()
        sees = (cdist(states[:, :2], states[:, :2]) < SIGHT) & ~np.eye(count, dtype=bool)
        paths = states[:, None, :2] + DT * np.arange(2)[:, None] * states[:, None, 2:]
        for robot, safety in enumerate(filters):
            forecast = cg.Forecast(paths[sees[robot]], radii=RADIUS) if sees[robot].any() else None
            began = time.perf_counter()
            inputs[robot] = safety.step(states[robot], forecast, inputs[robot]).input
            in_steps += time.perf_counter() - began
        whole += time.perf_counter() - step_began
        velocities = (states[:, 2:] + DT * inputs).clip(-0.5, 0.5)
        states = np.hstack([states[:, :2] + DT * (states[:, 2:] + velocities) / 2, velocities])
        reached |= np.linalg.norm(goals - states[:, :2], axis=1) < 0.1
        steps += 1
    return {"ns": round(1e9 * whole), "ns in steps": round(1e9 * in_steps), "steps": steps}


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for line in sys.stdin:
        print(json.dumps(run(*np.array(json.loads(line)))), flush=True)
