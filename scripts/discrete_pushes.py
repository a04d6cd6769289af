"""A chaser and a random policy on MovingObstacles-v0, with only 27 pushes to choose from.

python scripts/discrete_pushes.py --episodes 1000 --jobs 2
"""

import argparse
import itertools

import gymnasium as gym
import numpy as np
from tables import markdown

from ccmpc_gym import SafetyFilter, evaluate
from ccmpc_gym.policies.named import ChasePolicy

PUSHES = np.array(list(itertools.product((-1.0, 0.0, 1.0), repeat=3)))
_CHASER = ChasePolicy(gym.make("MovingObstacles-v0"))
POLICIES = {
    "chase": lambda observation: ((PUSHES - _CHASER(observation)) ** 2).sum(axis=1).argmin(),
    "random": lambda _: np.random.randint(len(PUSHES)),
}


def make_env() -> gym.Env:
    return SafetyFilter(gym.make("ccmpc_gym:MovingObstacles-v0"), solver="daqp", actions=4 * PUSHES)


def main() -> None:
    parser = argparse.ArgumentParser(description="Collisions with discrete actions.")
    parser.add_argument("--episodes", type=int, default=1000)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--jobs", type=int, default=1)
    options, rows = parser.parse_args(), []
    for name, policy in POLICIES.items():
        report = evaluate(policy, make_env, options.episodes, options.seed, options.jobs)
        shares = f"{report.intervention_rate:.0%}", f"{report.relaxed_rate:.2%}"
        rows.append([f"`{name}`", report.collisions, report.out_of_bounds, *shares])
    print(markdown(["Policy", "Collisions", "Exits", "Steps changed", "Steps relaxed"], rows))


if __name__ == "__main__":
    main()
