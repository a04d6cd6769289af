"""Whether `explain().risk` tells the steps that collide from the others, in the crowd.

python scripts/crowd_risk.py --episodes 500 --seed 1

The crowd's own robot collides too seldom to tell, so slower ones cross it too.
"""

import argparse

import gymnasium as gym
import numpy as np
from joblib import Parallel, delayed
from tables import markdown

from ccmpc_gym import SafetyFilter, single_integrator

SPEEDS = 1.0, 0.6, 0.4  # m/s
ALARM = 0.5


def crossings(speed: float, seeds: range) -> list[tuple[float, bool, bool]]:
    """For each step: its risk, whether it collided, and whether it was relaxed."""
    robot = single_integrator(2, 0.25, (-1, 1), radius=0.3, max_input_norm=speed)
    env = SafetyFilter(
        gym.make("CrowdCrossing-v0"), solver="daqp", dynamics=robot, margin=0.2, explain=True
    )
    steps = []
    for seed in seeds:
        (observation, _), ended = env.reset(seed=seed), False
        while not ended:
            observation, _, terminated, truncated, info = env.step(observation[4:6])
            steps.append((info["risk"], info["collision"], info["filter_status"] == "relaxed"))
            ended = terminated or truncated
    return steps


def main() -> None:
    parser = argparse.ArgumentParser(description="The risk of steps in the crowd.")
    parser.add_argument("--episodes", type=int, default=20)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--jobs", type=int, default=1)
    options = parser.parse_args()
    seeds, rows = range(10**6 * options.seed, 10**6 * options.seed + options.episodes), []
    for speed in SPEEDS:
        parts = (delayed(crossings)(speed, seeds[k :: options.jobs]) for k in range(options.jobs))
        risks, collided, relaxed = np.concatenate(Parallel(options.jobs)(parts)).T
        before, others = risks[collided == 1], risks[collided == 0]
        level = np.quantile(others, 0.95)
        rows.append(
            [
                speed, f"{relaxed.mean():.0%}", len(before), f"{level:.2g}", (before > level).sum(),
                (before > ALARM).sum(), f"{(others > ALARM).mean():.1%}",
            ]
        )  # fmt: skip
    header = (
        "Risk that 5% of other steps pass",
        "Collisions above that",
        f"Collisions above {ALARM}",
    )
    print(
        markdown(
            ["Speed, m/s", "Steps relaxed", "Collisions", *header, f"Other steps above {ALARM}"],
            rows,
        )
    )


if __name__ == "__main__":
    main()
