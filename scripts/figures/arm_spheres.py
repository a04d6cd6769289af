"""Draw the spheres that cover the arm of ArmReach-v0.

python -m scripts.figures.arm_spheres spheres.png
"""

import argparse

from ccmpc_gym import arm
from ccmpc_gym.envs.arm_reach.env import DEFAULT_MODEL

POSE = [0, 0.4, 1.3, 0, 0.7, 1.2]  # radians


def main() -> None:
    parser = argparse.ArgumentParser(description="Draw the spheres of ArmReach-v0's arm.")
    parser.add_argument("output", help="the picture's file")
    options = parser.parse_args()
    arm(DEFAULT_MODEL, dt=0.05, max_speed=1.5).draw(POSE, options.output)


if __name__ == "__main__":
    main()
