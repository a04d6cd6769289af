"""How often a unicycle that heads straight for its goal gets past random posts.

python scripts/unicycle_posts.py --episodes 200 --seed 1
"""

import argparse
from functools import partial
from typing import Any

import gymnasium as gym
import numpy as np
from scipy.spatial.distance import pdist

from ccmpc_gym import Forecast, SafetyFilter, evaluate, unicycle

LOW, HIGH, GOAL = np.array([-0.5, -2.0]), np.array([1.0, 2.0]), np.array([10.0, 0.0])
ROBOT = unicycle(0.1, (LOW, HIGH), radius=0.2)
SCENES = {  # the number of posts, and the least gap between two in metres
    "6 posts, 0.5 m apart or more": (6, 0.5),
    "3 posts, anywhere": (3, -np.inf),
    "6 posts, anywhere": (6, -np.inf),
}


class Posts(gym.Env):
    """Posts of radius 0.2 to 0.6 m stand in a field of 6 by 3 m, between the robot and its goal."""

    action_space = gym.spaces.Box(LOW, HIGH, dtype=np.float64)
    observation_space = gym.spaces.Box(-100, 100, (3,), np.float64)

    def __init__(self, count: int, gap: float) -> None:
        self.count, self.gap = count, gap

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[np.ndarray, dict]:
        super().reset(seed=seed)
        self.state, pairs = np.zeros(3), np.array(np.triu_indices(self.count, 1))
        while True:
            self.centres = self.np_random.uniform([2, -1.5], [8, 1.5], (self.count, 2))
            self.radii = self.np_random.uniform(0.2, 0.6, self.count)
            if (pdist(self.centres) - self.radii[pairs].sum(axis=0)).min() > self.gap:
                return self.state, {}

    def step(self, action: np.ndarray) -> tuple[np.ndarray, float, bool, bool, dict]:
        self.state = ROBOT.step(self.state, action)
        gaps = np.linalg.norm(self.centres - self.state[:2], axis=1) - self.radii - ROBOT.radius
        collision, arrived = bool(gaps.min() < 0), bool(np.linalg.norm(GOAL - self.state[:2]) < 0.3)
        info = {"collision": collision, "is_success": arrived}
        return self.state, float(arrived), collision or arrived, False, info


def sense(env: Posts, horizon: int) -> tuple[np.ndarray, Forecast]:
    return env.state, Forecast(env.centres[:, None].repeat(horizon + 1, axis=1), radii=env.radii)


def make_env(scene: str, preset: str) -> gym.Env:
    env = gym.wrappers.TimeLimit(Posts(*SCENES[scene]), 300)
    return SafetyFilter(env, preset, "daqp", dynamics=ROBOT, sense=sense)


def drive_to_goal(state: np.ndarray) -> np.ndarray:
    off_course = np.angle(complex(*GOAL - state[:2]) * np.exp(-1j * state[2]))
    return np.array([max(np.cos(off_course), 0), 2 * off_course])


def main() -> None:
    parser = argparse.ArgumentParser(description="A unicycle among random posts.")
    parser.add_argument("--episodes", type=int, default=20)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--jobs", type=int, default=1)
    options = parser.parse_args()
    for scene in SCENES:
        for preset in ("robust", "smooth"):
            make = partial(make_env, scene, preset)
            report = evaluate(drive_to_goal, make, options.episodes, options.seed, options.jobs)
            print(f"{scene:29} {preset} {report.success_rate or 0:.1%} arrive, {report}")
            if report.interrupted:
                return


if __name__ == "__main__":
    main()
