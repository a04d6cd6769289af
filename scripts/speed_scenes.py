"""The scenes of compare_speed.py. They use public names only, so they run on any release.

Each line in is a scene and a seed. Each line out is that episode's steps, its seconds, and the
seconds of those that the filter took.
"""

import sys
import time
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np
import unicycle_posts

import ccmpc_gym as cg

sys.path.append(str(Path(__file__).parents[1] / "examples"))

Scene = tuple[Any, Callable[[Any], Any]]  # a filtered environment and a policy

SIGHT = 2.5  # metres, within which the unicycle sees a post


def follow(observation: np.ndarray) -> np.ndarray:
    return np.clip(4 * observation[..., 6:9] + 2 * observation[..., 9:12], -1, 1)


def chase(observation: np.ndarray) -> np.ndarray:
    blocks = observation[12:].reshape(-1, 6)
    nearest = blocks[(blocks[:, :3] ** 2).sum(axis=1).argmin()]
    return 4 * nearest[:3] + 2 * nearest[3:]


def built_in(policy: Callable[[Any], Any], solver: str) -> Scene:
    return cg.SafetyFilter(gym.make("MovingObstacles-v0"), solver=solver), policy


def mpc(solver: str) -> Scene:
    controller = cg.NominalMPC()
    return built_in(lambda observation: controller.predict(observation)[0], solver)


def fleet(solver: str) -> Scene:
    return cg.VectorSafetyFilter(gym.make_vec("MovingObstacles-v0", 256), solver=solver), follow


def posts(solver: str) -> Scene:
    def sense(env: Any, horizon: int) -> tuple[np.ndarray, cg.Forecast]:
        seen = np.linalg.norm(env.centres - env.state[:2], axis=1) < SIGHT
        paths = env.centres[seen, None].repeat(horizon + 1, axis=1)
        return env.state, cg.Forecast(paths, radii=env.radii[seen])

    env = gym.wrappers.TimeLimit(unicycle_posts.Posts(6, 0.5), 300)
    filtered = cg.SafetyFilter(env, solver=solver, dynamics=unicycle_posts.ROBOT, sense=sense)
    return filtered, unicycle_posts.drive_to_goal


def crowd(solver: str) -> Scene:
    env = cg.SafetyFilter(gym.make("CrowdCrossing-v0"), solver=solver, margin=0.2)
    return env, lambda observation: observation[4:6]


def maze(policy: str, solver: str) -> Scene:
    import pointmaze

    env = pointmaze.make_env("none", [])
    keywords = {"dynamics": pointmaze.make_robot(), "sense": pointmaze.sense}
    walls = pointmaze.make_walls(env.unwrapped.maze)  # type: ignore[attr-defined]
    policies = {"random": pointmaze.random, "straight": pointmaze.straight}
    chosen = policies.get(policy) or pointmaze.Waypoints()
    return cg.SafetyFilter(env, solver=solver, constraints=[walls], **keywords), chosen


SCENES: dict[str, Callable[[str], Scene]] = {
    "posts": posts,
    "crowd": crowd,
    **{f"maze/{name}": partial(maze, name) for name in ("straight", "random", "waypoints")},
    "256 robots": fleet,
    "one robot/follow": partial(built_in, follow),
    "one robot/mpc": mpc,
    "one robot/random": partial(built_in, lambda _: np.random.uniform(-1, 1, 3)),
    "one robot/chase": partial(built_in, chase),
}


def episode(scene: Scene, seed: int) -> tuple[int, float, float]:
    (env, policy), steps, seconds, in_filter = scene, 0, 0.0, 0.0
    np.random.seed(seed)
    observation, _ = env.reset(seed=seed * getattr(env, "num_envs", 1))
    while True:
        action = policy(observation)
        began = time.perf_counter()
        observation, _, terminated, truncated, _ = env.step(action)
        steps, seconds = steps + 1, seconds + time.perf_counter() - began
        in_filter += getattr(env, "filter_seconds", np.nan)
        if np.any(terminated | truncated):
            return steps, seconds, in_filter


if __name__ == "__main__":
    made = cache(lambda name: SCENES[name](sys.argv[1]))
    for line in sys.stdin:
        name, seed = line.rsplit(maxsplit=1)
        print(*episode(made(name), int(seed)), flush=True)
