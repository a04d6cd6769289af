"""Count how often a unicycle that heads straight for its goal gets past random posts.

python -m scripts.trials.posts --episodes 200 --seed 1
"""

import itertools
from functools import partial
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
from scipy.spatial.distance import pdist

from ccmpc_gym import Forecast, SafetyFilter, evaluate, unicycle
from ccmpc_gym.checks import Array
from scripts.tables import markdown
from scripts.trials.common import make_parser, off_course

DT = 0.1  # seconds
LOW = np.array([-0.5, -2.0])  # m/s and rad/s
HIGH = np.array([1.0, 2.0])
RADIUS = 0.2  # metres
ROBOT = unicycle(DT, (LOW, HIGH), radius=RADIUS)
GOAL = np.array([10.0, 0.0])
_ARRIVED = 0.3  # metres from the goal
_MOST_STEPS = 300


class Scene(NamedTuple):
    posts: int
    gap: float  # the least between two posts, in metres


SCENES = {
    "6 posts, 0.5 m apart or more": Scene(posts=6, gap=0.5),
    "3 posts, anywhere": Scene(posts=3, gap=-np.inf),
    "6 posts, anywhere": Scene(posts=6, gap=-np.inf),
}


class Posts(gym.Env):
    """Posts of radius 0.2 to 0.6 m stand in a field of 6 by 3 m, between the robot and its goal.

    Args:
        count: the number of posts.
        gap: the least distance between two posts, in metres.
        robot: by default a unicycle. A collision is that of a disc of `RADIUS` about its position.
    """

    action_space = gym.spaces.Box(LOW, HIGH, dtype=np.float64)
    observation_space = gym.spaces.Box(-100, 100, (3,), np.float64)

    def __init__(self, count: int, gap: float, robot: Any = ROBOT) -> None:
        self.count = count
        self.gap = gap
        self.robot = robot

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[Array, dict]:
        super().reset(seed=seed)
        self.state = np.zeros(self.robot.state_dim)
        pairs = np.array(np.triu_indices(self.count, 1))
        while True:
            self.centres = self.np_random.uniform([2, -1.5], [8, 1.5], (self.count, 2))
            self.radii = self.np_random.uniform(0.2, 0.6, self.count)
            gaps = pdist(self.centres) - self.radii[pairs].sum(axis=0)
            if gaps.min() > self.gap:
                return self.state, {}

    def step(self, action: Array) -> tuple[Array, float, bool, bool, dict]:
        self.state = self.robot.step(self.state, action)
        position = self.state[:2]
        gaps = np.linalg.norm(self.centres - position, axis=1) - self.radii - RADIUS
        collision = bool(gaps.min() < 0)
        arrived = bool(np.linalg.norm(GOAL - position) < _ARRIVED)
        info = {"collision": collision, "is_success": arrived}
        return self.state, float(arrived), collision or arrived, False, info


def _sense(env: Posts, horizon: int) -> tuple[Array, Forecast]:
    return env.state, Forecast(env.centres[:, None].repeat(horizon + 1, axis=1), radii=env.radii)


def make_env(scene: Scene, preset: str) -> gym.Env:
    """Return the scene's environment, in a filter that sees every post."""
    env = gym.wrappers.TimeLimit(Posts(scene.posts, scene.gap), _MOST_STEPS)
    return SafetyFilter(env, preset, "daqp", dynamics=ROBOT, sense=_sense)


def drive_to_goal(state: Array) -> Array:
    """Return the speed and the turn rate that head for the goal, blind to the posts."""
    angle = off_course(complex(*GOAL - state[:2]), state[2])
    return np.array([max(np.cos(angle), 0), 2 * angle])


def main() -> None:
    parser = make_parser(__doc__)
    parser.add_argument("--episodes", type=int, default=20, help="for each scene and preset")
    options = parser.parse_args()
    rows = []
    for (name, scene), preset in itertools.product(SCENES.items(), ("robust", "smooth")):
        make = partial(make_env, scene, preset)
        report = evaluate(drive_to_goal, make, options.episodes, options.seed, options.jobs)
        if report.interrupted:
            break
        arrive = f"{report.success_rate or 0:.1%}"
        rows.append([name, f"`{preset}`", arrive, report.collisions, f"{report.relaxed_rate:.2%}"])
    print(markdown(["Field", "Filter", "Arrive", "Collisions", "Steps relaxed"], rows))


if __name__ == "__main__":
    main()
