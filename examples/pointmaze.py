"""The filter in a MuJoCo maze: gymnasium-robotics' PointMaze (`pip install '.[examples]'`).

    python examples/pointmaze.py --episodes 200

Wall hits are MuJoCo's own contacts.
"""

import argparse
import time
from functools import cache, partial
from typing import Any

import gymnasium as gym
import gymnasium_robotics
import numpy as np
from scipy.sparse.csgraph import shortest_path

from ccmpc_gym import LinearDynamics, SafetyFilter, Walls, evaluate

gym.register_envs(gymnasium_robotics)

DT, RADIUS = 0.01, 0.1
TOP_SPEED = 5.0  # m/s on each axis, where the simulator clips the velocity
GAP = 0.01  # m; MuJoCo reports a contact from 2 mm away


@cache
def make_robot() -> Any:
    """Fitted to random pushes in the maze itself. The fit leaves out the bumps into walls."""
    env, random = gym.make("PointMaze_Medium-v3"), np.random.default_rng(0)
    episodes = []
    for seed, actions in enumerate(random.uniform(-1, 1, (5, 20, 2)).repeat(5, axis=1)):
        steps: list[Any] = [env.reset(seed=seed), *map(env.step, actions)]
        episodes.append(([step[0]["observation"] for step in steps], actions))
    limits = np.array([np.inf, np.inf, TOP_SPEED, TOP_SPEED])
    return LinearDynamics.fit(
        episodes, [0, 1], (-1, 1), state_bounds=(-limits, limits), radius=RADIUS, dt=DT
    )


def make_walls(maze: Any) -> Walls:
    occupied = np.array([[cell == 1 for cell in row] for row in maze.maze_map])
    corner = (-maze.x_map_center, -maze.y_map_center)
    # The map lists its top row first, and a grid its bottom row.
    return Walls.from_grid(occupied[::-1], maze.maze_size_scaling, corner, radius=GAP)


class Verdicts(gym.Wrapper):
    """Reports wall contacts and arrivals to `evaluate`, and times the simulator."""

    def __init__(self, env: gym.Env, milliseconds: list[float]) -> None:
        super().__init__(env)
        self.milliseconds = milliseconds
        self.simulator: Any = env.unwrapped

    def step(self, action: np.ndarray) -> tuple[Any, Any, bool, bool, dict[str, Any]]:
        began = time.perf_counter()
        observation, reward, terminated, truncated, info = self.env.step(action)
        self.milliseconds.append(1e3 * (time.perf_counter() - began))
        model, contacts = self.simulator.model, self.simulator.data.contact.geom
        hit = any(model.geom(geom).name.startswith("block") for geom in contacts.flat)
        info = {**info, "collision": hit, "is_success": info["success"]}
        return observation, reward, terminated or hit, truncated, info


def sense(env: Any, horizon: int) -> tuple[np.ndarray, None]:
    return np.concatenate([env.data.qpos, env.data.qvel]), None


def make_env(preset: str, milliseconds: list[float]) -> gym.Env:
    env = Verdicts(gym.make("PointMaze_Medium-v3", continuing_task=False), milliseconds)
    if preset == "none":
        return env
    walls = make_walls(env.simulator.maze)
    return SafetyFilter(
        env, preset, "daqp", dynamics=make_robot(), sense=sense, constraints=[walls]
    )


def random(observation: dict[str, np.ndarray]) -> np.ndarray:
    return np.random.uniform(-1, 1, 2)


def toward(target: np.ndarray, state: np.ndarray) -> np.ndarray:
    return np.clip(10 * (target - state[:2]) - state[2:], -1, 1)


def straight(observation: dict[str, np.ndarray]) -> np.ndarray:
    return toward(observation["desired_goal"], observation["observation"])


class Waypoints:
    """Heads for the middle of the next cell on the shortest way to the goal."""

    def __init__(self) -> None:
        with make_env("none", []) as env:
            maze = env.unwrapped.maze  # type: ignore[attr-defined]
        cells = np.argwhere([[cell != 1 for cell in row] for row in maze.maze_map])
        self.middles = np.array([maze.cell_rowcol_to_xy(cell) for cell in cells])
        neighbours = np.abs(cells[:, None] - cells).sum(axis=2) == 1
        _, self.next_cells = shortest_path(neighbours, return_predecessors=True)

    def __call__(self, observation: dict[str, np.ndarray]) -> np.ndarray:
        state, goal = observation["observation"], observation["desired_goal"]
        here, there = (np.abs(self.middles - p).max(axis=1).argmin() for p in (state[:2], goal))
        return toward(goal if here == there else self.middles[self.next_cells[there, here]], state)


def main() -> None:
    parser = argparse.ArgumentParser(description="The safety filter in MuJoCo's PointMaze.")
    parser.add_argument("--episodes", type=int, default=10)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    print(make_robot().report)
    policies = {"random": random, "straight": straight, "waypoints": Waypoints()}
    evaluate(straight, partial(make_env, "robust", []), 3)  # loads compiled code, untimed
    for name, policy in policies.items():
        for preset in ("none", "robust"):
            simulator_ms: list[float] = []
            make = partial(make_env, preset, simulator_ms)
            report = evaluate(policy, make, options.episodes, options.seed)
            line = f"{name:9} {preset:6} {report.collisions}/{report.episodes} hit a wall"
            line += f", {report.success_rate or 0:.1%} arrive"
            line += f"; a step takes the simulator {1e3 * np.mean(simulator_ms):.0f} us"
            if report.filter_ms_mean is not None:
                line += f" and the filter {1e3 * report.filter_ms_mean:.0f} us"
                line += f"; {report.relaxed_rate:.2%} are relaxed"
            print(line)
            if report.interrupted:
                return


if __name__ == "__main__":
    main()
