"""The filter on a simulator that knows nothing of it: ir-sim (`pip install '.[examples]'`).

    python examples/irsim_navigation.py --episodes 200 --jobs 2

Collisions and arrivals are ir-sim's own verdicts.
"""

import argparse
from functools import partial
from pathlib import Path
from typing import Any

import gymnasium as gym
import irsim
import numpy as np

from ccmpc_gym import SafetyFilter, Tracker, evaluate, unicycle

WORLD = str(Path(__file__).with_name("irsim_world.yaml"))
DT, ROBOT_RADIUS, OBSTACLE_RADIUS = 0.1, 0.2, 0.35  # as in the world file
LIMITS = np.array([1.0, 2.0])  # m/s and rad/s
ROBOT = unicycle(DT, (-LIMITS, LIMITS), radius=ROBOT_RADIUS, integrator="euler")


class IrSimEnv(gym.Env):
    """The observation is the robot's (x, y, heading) and the goal's (x, y)."""

    def __init__(self) -> None:
        self.sim = irsim.make(WORLD, headless=True, log_level="CRITICAL")
        self.action_space = gym.spaces.Box(-LIMITS, LIMITS, dtype=np.float64)
        self.observation_space = gym.spaces.Box(-100, 100, (5,), np.float64)

    def _observe(self) -> np.ndarray:
        return np.append(self.sim.robot.state[:3, 0], self.sim.robot.goal[:2, 0])

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[np.ndarray, dict]:
        super().reset(seed=seed)
        self.sim.set_random_seed(int(self.np_random.integers(2**31)))
        self.sim.reset(random=True)
        return self._observe(), {}

    def step(self, action: np.ndarray) -> tuple[np.ndarray, float, bool, bool, dict]:
        self.sim.step(np.reshape(action, (2, 1)))
        collision, arrived = bool(self.sim.robot.collision), bool(self.sim.robot.arrive)
        info = {"collision": collision, "is_success": arrived}
        return self._observe(), float(arrived), collision or arrived, False, info


def sense(env: IrSimEnv, horizon: int) -> tuple[np.ndarray, dict[int, np.ndarray]]:
    positions = {obstacle.id: obstacle.state[:2, 0] for obstacle in env.sim.obstacle_list}
    return env.sim.robot.state[:3, 0], positions


def make_env(preset: str, solver: str = "daqp") -> gym.Env:
    env = gym.wrappers.TimeLimit(IrSimEnv(), 500)
    if preset == "none":
        return env
    forecaster = Tracker(DT, OBSTACLE_RADIUS)
    return SafetyFilter(env, preset, solver, dynamics=ROBOT, sense=sense, forecaster=forecaster)


def drive_to_goal(observation: np.ndarray) -> np.ndarray:
    """Turn to the goal and drive, blind to obstacles."""
    off_course = np.angle(
        complex(*observation[3:] - observation[:2]) * np.exp(-1j * observation[2])
    )
    return np.clip([max(np.cos(off_course), 0), 2 * off_course], -LIMITS, LIMITS)


def main() -> None:
    parser = argparse.ArgumentParser(description="The safety filter on ir-sim.")
    parser.add_argument("--episodes", type=int, default=10)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--jobs", type=int, default=1)
    options = parser.parse_args()
    for preset in ("none", "deterministic", "robust", "smooth"):
        report = evaluate(
            drive_to_goal, partial(make_env, preset), options.episodes, options.seed, options.jobs
        )
        print(
            f"{preset:13} {report}, {report.success_rate or 0:.1%} reach the goal, "
            f"{report.relaxed_rate or 0:.1%} of steps relaxed"
        )
        if report.interrupted:
            break


if __name__ == "__main__":
    main()
