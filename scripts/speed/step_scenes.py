"""The scenes of the benchmark `steps`. They use public names only, so they run on older commits."""

import itertools
from collections.abc import Callable
from functools import partial
from importlib import import_module
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

import ccmpc_gym as cg
from ccmpc_gym.checks import Array
from scripts.speed.step_envs import HovercraftPosts, LaggingPosts, Motorway, ScannedRoom
from scripts.trials import cart, posts

Policy = Callable[[Any], Any]

_SIGHT = 2.5  # metres, within which a robot sees a post
_POST_STEPS = 300  # the most in an episode among posts


class Loop(NamedTuple):
    """A filtered environment, and the policy that drives it."""

    env: Any
    policy: Policy
    is_team: bool = False  # whether it has PettingZoo's interface in place of Gymnasium's


class Scene(NamedTuple):
    """How to build a scene for a solver, and how many times fewer episodes it runs."""

    build: Callable[[str], Loop]
    episode_divisor: int = 1


def _follow(observation: Array) -> Array:
    return np.clip(4 * observation[..., 6:9] + 2 * observation[..., 9:12], -1, 1)


def _chase(observation: Array) -> Array:
    obstacles = observation[12:].reshape(-1, 6)  # each one's offset and relative velocity
    nearest = obstacles[(obstacles[:, :3] ** 2).sum(axis=1).argmin()]
    return 4 * nearest[:3] + 2 * nearest[3:]


def _random(observation: Array) -> Array:
    return np.random.uniform(-1, 1, 3)


def _orbits(policy: Policy, solver: str) -> Loop:
    return Loop(cg.SafetyFilter(gym.make("MovingObstacles-v0"), solver=solver), policy)


def _mpc(solver: str) -> Loop:
    controller = cg.NominalMPC()
    return _orbits(lambda observation: controller.predict(observation)[0], solver)


def _batch(solver: str) -> Loop:
    envs = gym.make_vec("MovingObstacles-v0", 256)
    return Loop(cg.VectorSafetyFilter(envs, solver=solver), _follow)


def _discrete(solver: str) -> Loop:
    pushes = np.array(list(itertools.product((-1.0, 0.0, 1.0), repeat=3)))
    env = cg.SafetyFilter(gym.make("MovingObstacles-v0"), solver=solver, actions=4 * pushes)
    return Loop(env, lambda observation: ((pushes - _chase(observation)) ** 2).sum(axis=1).argmin())


def _sense_near_posts(env: posts.Posts, horizon: int) -> tuple[Array, cg.Forecast]:
    seen = np.linalg.norm(env.centres - env.state[:2], axis=1) < _SIGHT
    paths = env.centres[seen, None].repeat(horizon + 1, axis=1)
    return env.state, cg.Forecast(paths, radii=env.radii[seen])


def _among_posts(env: posts.Posts, solver: str, **settings: Any) -> Loop:
    filtered = cg.SafetyFilter(
        gym.wrappers.TimeLimit(env, _POST_STEPS),
        solver=solver,
        dynamics=env.robot,
        sense=_sense_near_posts,
        **settings,
    )
    return Loop(filtered, posts.drive_to_goal)


def _posts(solver: str) -> Loop:
    return _among_posts(posts.Posts(count=6, gap=0.5), solver)


def _cart(solver: str) -> Loop:
    robot = cg.unicycle(posts.DT, (posts.LOW, posts.HIGH), footprint=cart.OUTLINE)
    return _among_posts(posts.Posts(count=4, gap=1.0, robot=robot), solver)


def _delay(solver: str) -> Loop:
    return _among_posts(LaggingPosts(count=6, gap=0.5), solver, delay=LaggingPosts.DELAY)


def _hovercraft(solver: str) -> Loop:
    env = HovercraftPosts(count=6, gap=0.5)
    limited = gym.wrappers.TimeLimit(env, env.STEPS)
    filtered = cg.SafetyFilter(limited, solver=solver, dynamics=env.robot, sense=_sense_near_posts)
    return Loop(filtered, env.to_goal)


def _highway(solver: str) -> Loop:
    highway = import_module("examples.highway")  # it needs the examples extra
    return Loop(highway.filtered(highway.Road(), solver, margin=0.5), highway.cruise)


def _bicycle(solver: str) -> Loop:
    env = gym.wrappers.TimeLimit(Motorway(), Motorway.STEPS)
    return Loop(cg.SafetyFilter(env, solver=solver), Motorway.cruise)


def _lidar(solver: str) -> Loop:
    return Loop(cg.SafetyFilter(ScannedRoom(), solver=solver, margin=0.05), ScannedRoom.ram)


def _crowd(solver: str) -> Loop:
    env = cg.SafetyFilter(gym.make("CrowdCrossing-v0"), solver=solver, margin=0.2)
    return Loop(env, lambda observation: observation[4:6])  # straight at the goal


def _arm(solver: str) -> Loop:
    env = cg.SafetyFilter(gym.make("ArmReach-v0"), solver=solver)
    return Loop(env, lambda observation: (5 * observation[12:18]).clip(-1, 1))  # at the goal


def _maze(policy_name: str, solver: str) -> Loop:
    pointmaze = import_module("examples.pointmaze")  # it needs the examples extra
    env = pointmaze.make_env("none", [])
    filtered = cg.SafetyFilter(
        env,
        solver=solver,
        dynamics=pointmaze.make_robot(),
        sense=pointmaze.sense,
        constraints=[pointmaze.make_walls(env.unwrapped.maze)],
    )
    policies = {
        "straight": pointmaze.straight,
        "random": pointmaze.random,
        "waypoints": pointmaze.Waypoints(),
    }
    return Loop(filtered, policies[policy_name])


def _team(robot_model: str, solver: str) -> Loop:
    from ccmpc_gym import teams  # it needs the teams extra

    def policy(observations: dict[str, Array]) -> dict[str, Array]:
        return {agent: teams.to_goal(seen, robot_model) for agent, seen in observations.items()}

    env = teams.parallel_env(robots=16, layout="ring", robot_model=robot_model)
    return Loop(teams.ParallelSafetyFilter(env, solver=solver), policy, is_team=True)


SCENES = {
    "follow": Scene(partial(_orbits, _follow)),
    "mpc": Scene(_mpc),
    "random": Scene(partial(_orbits, _random)),
    "chase": Scene(partial(_orbits, _chase)),
    "discrete": Scene(_discrete, episode_divisor=4),
    "batch": Scene(_batch, episode_divisor=10),
    "crowd": Scene(_crowd),
    "maze-straight": Scene(partial(_maze, "straight")),
    "maze-random": Scene(partial(_maze, "random")),
    "maze-waypoints": Scene(partial(_maze, "waypoints")),
    "posts": Scene(_posts),
    "cart": Scene(_cart, episode_divisor=4),
    "delay": Scene(_delay, episode_divisor=4),
    "hovercraft": Scene(_hovercraft, episode_divisor=4),
    "highway": Scene(_highway, episode_divisor=4),
    "bicycle": Scene(_bicycle, episode_divisor=4),
    "lidar": Scene(_lidar, episode_divisor=4),
    "arm": Scene(_arm, episode_divisor=4),
    "team": Scene(partial(_team, "double_integrator"), episode_divisor=10),
    "team-unicycles": Scene(partial(_team, "unicycle"), episode_divisor=10),
}
