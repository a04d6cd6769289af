"""Draw the spheres of ArmReach-v0's own arm.

python scripts/draw_spheres.py spheres.png
"""

import sys

from ccmpc_gym import arm
from ccmpc_gym.envs.arm_reach.env import DEFAULT_MODEL

if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    arm(DEFAULT_MODEL, dt=0.05, max_speed=1.5).draw([0, 0.4, 1.3, 0, 0.7, 1.2], sys.argv[1])
