"""Test whether `explain().risk` tells the steps that collide from the others, in the crowd.

    python -m scripts.trials.crowd_risk --episodes 500 --seed 1

The crowd's own robot collides too seldom to tell, so slower ones cross it too.
"""

from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
from joblib import Parallel, delayed

from ccmpc_gym import SafetyFilter, single_integrator
from scripts.tables import markdown
from scripts.trials.common import make_parser

SPEEDS = 1.0, 0.6, 0.4  # m/s
ALARM = 0.5  # the risk at which a user might stop the robot


class Step(NamedTuple):
    risk: float
    collided: bool
    relaxed: bool


def crossings(speed: float, seeds: range) -> list[Step]:
    """Return every step of one crossing for each seed, by a robot of that top speed in m/s."""
    robot = single_integrator(2, 0.25, (-1, 1), radius=0.3, max_input_norm=speed)
    env = SafetyFilter(
        gym.make("CrowdCrossing-v0"), solver="daqp", dynamics=robot, margin=0.2, explain=True
    )
    steps = []
    for seed in seeds:
        observation, _ = env.reset(seed=seed)
        ended = False
        while not ended:
            to_goal = observation[4:6]
            observation, _, terminated, truncated, info = env.step(to_goal)
            steps.append(Step(info["risk"], info["collision"], info["filter_status"] == "relaxed"))
            ended = terminated or truncated
    return steps


def _row(speed: float, seeds: range, jobs: int) -> list[Any]:
    parts = Parallel(jobs)(delayed(crossings)(speed, seeds[job::jobs]) for job in range(jobs))
    steps = [step for part in parts for step in part]
    collision_risks = np.array([step.risk for step in steps if step.collided])
    other_risks = np.array([step.risk for step in steps if not step.collided])
    threshold = np.quantile(other_risks, 0.95)
    return [
        speed,
        f"{np.mean([step.relaxed for step in steps]):.0%}",
        len(collision_risks),
        f"{threshold:.2g}",
        (collision_risks > threshold).sum(),
        (collision_risks > ALARM).sum(),
        f"{(other_risks > ALARM).mean():.1%}",
    ]


def main() -> None:
    parser = make_parser(__doc__)
    parser.add_argument("--episodes", type=int, default=20, help="for each speed")
    options = parser.parse_args()
    first_seed = 10**6 * options.seed
    seeds = range(first_seed, first_seed + options.episodes)
    header = [
        "Speed, m/s",
        "Steps relaxed",
        "Collisions",
        "Risk that 5% of other steps pass",
        "Collisions above that",
        f"Collisions above {ALARM}",
        f"Other steps above {ALARM}",
    ]
    print(markdown(header, [_row(speed, seeds, options.jobs) for speed in SPEEDS]))


if __name__ == "__main__":
    main()
