"""The filter on a simulator that knows nothing of it: ir-sim (`pip install '.[examples]'`).

    python examples/irsim_navigation.py --episodes 200 --jobs 2

In the open room the filter gets the obstacles' positions. In the furnished one it also has
ir-sim's lidar, and nothing else tells it of the furniture. Collisions and arrivals are
ir-sim's own verdicts.
"""

import argparse
from functools import partial
from pathlib import Path
from typing import Any

import gymnasium as gym
import irsim
import numpy as np

from ccmpc_gym import SafetyFilter, ScanMap, Tracker, evaluate, unicycle

WORLDS = {"open": "irsim_world.yaml", "furnished": "irsim_furnished.yaml"}
DT, ROBOT_RADIUS, OBSTACLE_RADIUS, LIDAR_RANGE = 0.1, 0.2, 0.35, 6.0  # as in the world files
LIMITS = np.array([1.0, 2.0])  # m/s and rad/s
ROBOT = unicycle(DT, (-LIMITS, LIMITS), radius=ROBOT_RADIUS, integrator="euler")
SMOOTHED_ROBOT = unicycle(
    DT, (-LIMITS, LIMITS), radius=ROBOT_RADIUS, integrator="euler", max_input_rate=[2.0, 4.0]
)


class IrSimEnv(gym.Env):
    """The observation is the robot's (x, y, heading) and the goal's (x, y)."""

    def __init__(self, world: str = "open") -> None:
        path = str(Path(__file__).with_name(WORLDS[world]))
        self.sim = irsim.make(path, headless=True, log_level="CRITICAL")
        self.scans = ScanMap(LIDAR_RANGE)
        self.action_space = gym.spaces.Box(-LIMITS, LIMITS, dtype=np.float64)
        self.observation_space = gym.spaces.Box(-100, 100, (5,), np.float64)

    def _observe(self) -> np.ndarray:
        return np.append(self.sim.robot.state[:3, 0], self.sim.robot.goal[:2, 0])

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[np.ndarray, dict]:
        super().reset(seed=seed)
        self.sim.set_random_seed(int(self.np_random.integers(2**31)))
        self.sim.reset(random=True)
        self.scans.reset()
        return self._observe(), {}

    def step(self, action: np.ndarray) -> tuple[np.ndarray, float, bool, bool, dict]:
        self.sim.step(np.reshape(action, (2, 1)))
        collision, arrived = bool(self.sim.robot.collision), bool(self.sim.robot.arrive)
        info = {"collision": collision, "is_success": arrived}
        return self._observe(), float(arrived), collision or arrived, False, info


def sense(env: IrSimEnv, horizon: int) -> tuple[np.ndarray, dict[int, np.ndarray]]:
    positions = {one.id: one.state[:2, 0] for one in env.sim.obstacle_list if not one.static}
    return env.sim.robot.state[:3, 0], positions


def sense_with_lidar(env: IrSimEnv, horizon: int) -> tuple[Any, ...]:
    (state, positions), scan = sense(env, horizon), env.sim.get_lidar_scan()
    angles = np.linspace(scan["angle_min"], scan["angle_max"], len(scan["ranges"]))
    env.scans.update(state, scan["ranges"], angles)
    return state, positions, [env.scans.walls()]


def make_env(preset: str, solver: str = "daqp", world: str = "open") -> gym.Env:
    env = gym.wrappers.TimeLimit(IrSimEnv(world), 500)
    if preset == "none":
        return env
    robot, senses = (ROBOT, sense) if world == "open" else (SMOOTHED_ROBOT, sense_with_lidar)
    forecaster = Tracker(DT, OBSTACLE_RADIUS)
    return SafetyFilter(env, preset, solver, dynamics=robot, sense=senses, forecaster=forecaster)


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
    cases = [("open", preset) for preset in ("none", "deterministic", "robust", "smooth")]
    for world, preset in [*cases, *(("furnished", one) for one in ("none", "robust", "smooth"))]:
        make = partial(make_env, preset, world=world)
        report = evaluate(drive_to_goal, make, options.episodes, options.seed, options.jobs)
        print(
            f"{world:9} {preset:13} {report}, {report.success_rate or 0:.1%} reach the goal, "
            f"{report.relaxed_rate or 0:.1%} of steps relaxed"
        )
        if report.interrupted:
            break


if __name__ == "__main__":
    main()
