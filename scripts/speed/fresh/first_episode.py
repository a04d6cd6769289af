"""Play one filtered episode on the orbits. The argument is the solver."""

import sys

import gymnasium as gym

import ccmpc_gym as cg

if __name__ == "__main__":
    env = cg.SafetyFilter(gym.make("MovingObstacles-v0"), solver=sys.argv[1])
    cg.evaluate(lambda seen: 4 * seen[6:9] + 2 * seen[9:12], lambda: env, episodes=1)
