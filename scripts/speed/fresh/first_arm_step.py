"""Read an arm from its file, and filter one step. The argument is the arm's name."""

import sys
import warnings

import numpy as np

import ccmpc_gym as cg
from scripts.trials.arms import ARMS


def main(name: str) -> None:
    warnings.simplefilter("ignore")
    robot = cg.arm(ARMS[name].load(), dt=0.05, max_speed=1.5, joints=ARMS[name].joints)
    ball = cg.Forecast(np.full((1, 2, 3), 0.4), radii=0.1)
    state = np.full(robot.state_dim, -0.5)
    cg.PredictiveFilter(robot, solver="daqp").step(state, ball, robot.input_high)


if __name__ == "__main__":
    main(sys.argv[1])
