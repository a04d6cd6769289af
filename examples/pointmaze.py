"""The filter keeps a ball off the walls of a MuJoCo maze (`pip install '.[examples]'`).

    python examples/pointmaze.py --episodes 200

The maze is gymnasium-robotics' PointMaze. The filter's model is fitted to recorded steps, and its
walls come from the maze's map. Wall hits are MuJoCo's own contacts.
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

MAZE = "PointMaze_Medium-v3"
DT = 0.01  # seconds
RADIUS = 0.1  # metres
TOP_SPEED = 5.0  # m/s on each axis, where the simulator clips the velocity
WALL_PADDING = 0.01  # metres; MuJoCo reports a contact from 2 mm away


@cache
def make_robot() -> Any:
    """Return a linear model of the ball, fitted to random pushes in the maze itself.

    Its state is (x, y, vx, vy). The fit leaves out the bumps into walls.
    """
    env: Any = gym.make(MAZE)
    # Each of 5 episodes has 20 pushes, and each push is held for 5 steps.
    pushes = np.random.default_rng(0).uniform(-1, 1, (5, 20, 2)).repeat(5, axis=1)
    episodes = []
    for seed, actions in enumerate(pushes):
        observation, _ = env.reset(seed=seed)
        states = [observation["observation"]]
        for action in actions:
            observation, *_ = env.step(action)
            states.append(observation["observation"])
        episodes.append((states, actions))

    limits = np.array([np.inf, np.inf, TOP_SPEED, TOP_SPEED])
    return LinearDynamics.fit(
        episodes,
        position_indices=[0, 1],
        input_bounds=(-1, 1),
        state_bounds=(-limits, limits),
        radius=RADIUS,
        dt=DT,
    )


def occupancy(maze: Any) -> np.ndarray:
    """Return which cells (rows, columns) of the maze's map are walls."""
    return np.array([[cell == 1 for cell in row] for row in maze.maze_map])


def make_walls(maze: Any) -> Walls:
    """Return the maze's walls, as a constraint for the filter."""
    return Walls.from_grid(
        occupancy(maze)[::-1],  # the map lists its top row first, and a grid its bottom row
        cell=maze.maze_size_scaling,
        origin=(-maze.x_map_center, -maze.y_map_center),
        radius=WALL_PADDING,
    )


class Verdicts(gym.Wrapper):
    """Reports wall contacts and arrivals to `evaluate`, and times the simulator.

    Args:
        env: the maze.
        milliseconds: a list to which the time of each of the simulator's steps is appended.
    """

    def __init__(self, env: gym.Env, milliseconds: list[float]) -> None:
        super().__init__(env)
        self.milliseconds = milliseconds
        self.simulator: Any = env.unwrapped

    def step(self, action: np.ndarray) -> tuple[Any, Any, bool, bool, dict[str, Any]]:
        began = time.perf_counter()
        observation, reward, terminated, truncated, info = self.env.step(action)
        self.milliseconds.append(1e3 * (time.perf_counter() - began))

        model = self.simulator.model
        touching = self.simulator.data.contact.geom.flat
        hit_wall = any(model.geom(geom).name.startswith("block") for geom in touching)
        info = {**info, "collision": hit_wall, "is_success": info["success"]}
        return observation, reward, terminated or hit_wall, truncated, info


def sense(env: Any, horizon: int) -> tuple[np.ndarray, None]:
    """Return the ball's state, and None because no obstacle moves."""
    return np.concatenate([env.data.qpos, env.data.qvel]), None


def make_env(preset: str, milliseconds: list[float]) -> gym.Env:
    """Return the maze behind a filter, or bare if the `preset` is "none". See also `Verdicts`."""
    env = Verdicts(gym.make(MAZE, continuing_task=False), milliseconds)
    if preset == "none":
        return env
    walls = make_walls(env.simulator.maze)
    return SafetyFilter(
        env, preset, solver="daqp", dynamics=make_robot(), sense=sense, constraints=[walls]
    )


def toward(target: np.ndarray, state: np.ndarray) -> np.ndarray:
    """Return the action of a PD controller that takes the ball from `state` to `target` (2,)."""
    position, velocity = state[:2], state[2:]
    return np.clip(10 * (target - position) - velocity, -1, 1)


def random(observation: dict[str, np.ndarray]) -> np.ndarray:
    """Push at random."""
    return np.random.uniform(-1, 1, 2)


def straight(observation: dict[str, np.ndarray]) -> np.ndarray:
    """Head straight for the goal, blind to the walls."""
    return toward(observation["desired_goal"], observation["observation"])


class Waypoints:
    """Heads for the middle of the next cell on the shortest way to the goal."""

    def __init__(self) -> None:
        with make_env("none", []) as env:
            maze = env.unwrapped.maze  # type: ignore[attr-defined]
        free_cells = np.argwhere(~occupancy(maze))
        self.middles = np.array([maze.cell_rowcol_to_xy(cell) for cell in free_cells])
        are_neighbours = np.abs(free_cells[:, None] - free_cells).sum(axis=2) == 1
        # `next_cells[goal, cell]` follows `cell` on the shortest way to `goal`.
        _, self.next_cells = shortest_path(are_neighbours, return_predecessors=True)

    def __call__(self, observation: dict[str, np.ndarray]) -> np.ndarray:
        state = observation["observation"]
        goal = observation["desired_goal"]
        cell = self._cell_at(state[:2])
        goal_cell = self._cell_at(goal)
        if cell == goal_cell:
            return toward(goal, state)
        return toward(self.middles[self.next_cells[goal_cell, cell]], state)

    def _cell_at(self, position: np.ndarray) -> int:
        return np.abs(self.middles - position).max(axis=1).argmin()


def summary(report: Any, simulator_ms: list[float]) -> str:
    """Return the figures of one of `evaluate`'s reports, as a line of text."""
    line = (
        f"{report.collisions}/{report.episodes} hit a wall, {report.success_rate or 0:.1%} arrive; "
        f"a step takes the simulator {1e3 * np.mean(simulator_ms):.0f} us"
    )
    if report.filter_ms_mean is not None:
        line += f" and the filter {1e3 * report.filter_ms_mean:.0f} us"
        line += f"; {report.relaxed_rate:.2%} are relaxed"
    return line


def main() -> None:
    parser = argparse.ArgumentParser(description="The safety filter in MuJoCo's PointMaze.")
    parser.add_argument("--episodes", type=int, default=10)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()

    print(make_robot().report)  # how well the model fits
    policies = {"random": random, "straight": straight, "waypoints": Waypoints()}
    evaluate(straight, partial(make_env, "robust", []), episodes=3)  # loads compiled code, untimed
    for name, policy in policies.items():
        for preset in ("none", "robust"):
            simulator_ms: list[float] = []
            make = partial(make_env, preset, simulator_ms)
            report = evaluate(policy, make, options.episodes, options.seed)
            print(f"{name:9} {preset:6} {summary(report, simulator_ms)}")
            if report.interrupted:
                return


if __name__ == "__main__":
    main()
