"""Filter actions on the orbits, and print the resident megabytes after each tenth of the steps.

The arguments are the solver and the number of steps.
"""

import sys

import gymnasium as gym
import psutil

import ccmpc_gym as cg

SHORT_RUN = 20  # steps; so few random actions might never need the solver


def main(solver: str, steps: int) -> None:
    env = cg.SafetyFilter(gym.make("MovingObstacles-v0"), solver=solver)
    env.reset(seed=0)
    env.action_space.seed(0)
    for step in range(1, steps + 1):
        action = env.action_space.sample() if steps > SHORT_RUN else [1, 1, 0]
        _, _, terminated, truncated, _ = env.step(action)
        if terminated or truncated:
            env.reset()
        if step % (steps // 10) == 0:
            print(psutil.Process().memory_info().rss / 1e6)


if __name__ == "__main__":
    main(solver=sys.argv[1], steps=int(sys.argv[2]))
