"""The filter guards a rover in ir-sim, which knows nothing of it (`pip install '.[examples]'`).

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

from ccmpc_gym import SafetyFilter, ScanMap, Tracker, Walls, evaluate, unicycle

WORLDS = {"open": "irsim_world.yaml", "furnished": "irsim_furnished.yaml"}
MAX_STEPS = 500

# These must agree with the world files.
DT = 0.1  # seconds
ROBOT_RADIUS = 0.2  # metres
OBSTACLE_RADIUS = 0.35  # metres
LIDAR_RANGE = 6.0  # metres
LIMITS = np.array([1.0, 2.0])  # of the speed and the turn rate, in m/s and rad/s
RATE_LIMITS = [2.0, 4.0]  # m/s^2 and rad/s^2, in the furnished room only

ROBOT = unicycle(DT, (-LIMITS, LIMITS), radius=ROBOT_RADIUS, integrator="euler")
RATE_LIMITED_ROBOT = unicycle(
    DT, (-LIMITS, LIMITS), radius=ROBOT_RADIUS, integrator="euler", max_input_rate=RATE_LIMITS
)

# The world and the filter's preset of each line of the output.
CASES = [
    ("open", "none"),
    ("open", "deterministic"),
    ("open", "robust"),
    ("open", "smooth"),
    ("furnished", "none"),
    ("furnished", "robust"),
    ("furnished", "smooth"),
]


class IrSimEnv(gym.Env):
    """Runs one of the `WORLDS`. It observes the robot's (x, y, heading) and the goal's (x, y)."""

    def __init__(self, world: str = "open") -> None:
        path = str(Path(__file__).with_name(WORLDS[world]))
        self.sim = irsim.make(path, headless=True, log_level="CRITICAL")
        self.scans = ScanMap(LIDAR_RANGE)  # what the lidar has seen in this episode
        self.action_space = gym.spaces.Box(-LIMITS, LIMITS, dtype=np.float64)
        self.observation_space = gym.spaces.Box(-100, 100, (5,), np.float64)

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[np.ndarray, dict]:
        super().reset(seed=seed)
        self.sim.set_random_seed(int(self.np_random.integers(2**31)))
        self.sim.reset(random=True)
        self.scans.reset()
        return self._observe(), {}

    def step(self, action: np.ndarray) -> tuple[np.ndarray, float, bool, bool, dict]:
        self.sim.step(np.reshape(action, (2, 1)))  # ir-sim's vectors are columns
        collided = bool(self.sim.robot.collision)
        arrived = bool(self.sim.robot.arrive)
        info = {"collision": collided, "is_success": arrived}  # for `evaluate`
        return self._observe(), float(arrived), collided or arrived, False, info

    def _observe(self) -> np.ndarray:
        return np.append(self.sim.robot.state[:3, 0], self.sim.robot.goal[:2, 0])


def sense(env: IrSimEnv, horizon: int) -> tuple[np.ndarray, dict[int, np.ndarray]]:
    """Return the robot's state, and each moving obstacle's position by its id, for the tracker."""
    moving = [obstacle for obstacle in env.sim.obstacle_list if not obstacle.static]
    positions = {obstacle.id: obstacle.state[:2, 0] for obstacle in moving}
    return env.sim.robot.state[:3, 0], positions


def sense_with_lidar(
    env: IrSimEnv, horizon: int
) -> tuple[np.ndarray, dict[int, np.ndarray], list[Walls]]:
    """Return what `sense` does, and as further constraints the walls that the lidar has seen."""
    state, positions = sense(env, horizon)
    scan = env.sim.get_lidar_scan()
    angles = np.linspace(scan["angle_min"], scan["angle_max"], len(scan["ranges"]))
    env.scans.update(state, scan["ranges"], angles)
    return state, positions, [env.scans.walls()]


def make_env(preset: str, solver: str = "daqp", world: str = "open") -> gym.Env:
    """Return one of the `WORLDS` behind a filter, or bare if the `preset` is "none"."""
    env = gym.wrappers.TimeLimit(IrSimEnv(world), MAX_STEPS)
    if preset == "none":
        return env
    is_open = world == "open"
    return SafetyFilter(
        env,
        preset,
        solver,
        dynamics=ROBOT if is_open else RATE_LIMITED_ROBOT,
        sense=sense if is_open else sense_with_lidar,
        forecaster=Tracker(DT, OBSTACLE_RADIUS),
    )


def drive_to_goal(observation: np.ndarray) -> np.ndarray:
    """Turn toward the goal and drive, blind to obstacles."""
    x, y, heading, goal_x, goal_y = observation
    to_goal = complex(goal_x - x, goal_y - y)
    heading_error = np.angle(to_goal * np.exp(-1j * heading))  # from -pi to pi
    speed = max(np.cos(heading_error), 0)
    turn_rate = 2 * heading_error
    return np.clip([speed, turn_rate], -LIMITS, LIMITS)


def main() -> None:
    parser = argparse.ArgumentParser(description="The safety filter on ir-sim.")
    parser.add_argument("--episodes", type=int, default=10)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--jobs", type=int, default=1)
    options = parser.parse_args()

    for world, preset in CASES:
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
