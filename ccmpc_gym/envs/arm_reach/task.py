"""The task of ArmReach-v0: the arm, and the observation's layout."""

import numpy as np

from ccmpc_gym.checks import Array
from ccmpc_gym.envs.task import Observation, as_observation
from ccmpc_gym.robots.arms.robot import Arm

DT = 0.05  # seconds
MAX_STEPS = 200
GOAL_TOLERANCE = 0.05  # radians or metres, for every joint
_RANGE_SHARE = 0.9  # the middle part of each joint's range, in which starts and goals lie


class ArmTask:
    """Holds an arm of n joints, and writes and reads its observations as a `Task`.

    `span` (2, n) has the lowest and the highest joint positions of a start or a goal.

    Args:
        robot: the arm.
        balls: the number of balls, M.
    """

    dt = DT

    def __init__(self, robot: Arm, balls: int) -> None:
        self.dynamics = robot
        self.action_scale = robot.input_high
        self.observation_size = 3 * robot.state_dim + 6 * balls
        # A joint's range counts as one turn at most.
        limits = np.array([robot.state_low, robot.state_high])
        limits = np.where(np.isfinite(limits), limits, [[-np.pi], [np.pi]])
        half_span = _RANGE_SHARE * np.minimum(np.ptp(limits, axis=0) / 2, np.pi)
        self.span = limits.mean(axis=0) + np.array([-half_span, half_span])

    def observe(self, state: Array, speeds: Array, goal: Array, balls: Array) -> Observation:
        """Return the observation of the arm, its goal and the balls.

        Args:
            state: (n,) the joints' positions.
            speeds: (n,) the joints' speeds.
            goal: (n,) the positions to reach.
            balls: (M, 6) the balls' positions and expected velocities.
        """
        return as_observation(state, speeds, goal - state, balls.ravel())

    def read_state(self, observation: Array) -> Array:
        """Return the joints' positions (n,)."""
        return observation[: self.dynamics.state_dim].astype(np.float64)

    def read_reference(self, observation: Array, horizon: int) -> tuple[Array, Array]:
        """Return the states and inputs of a straight line in joint space that stops at the goal.

        The joint that needs the longest moves at its top speed.
        """
        joint_count = self.dynamics.state_dim
        to_goal = observation[2 * joint_count : 3 * joint_count]
        seconds = max(np.abs(to_goal / self.action_scale).max(), DT)
        shares = np.minimum(DT * np.arange(horizon + 1) / seconds, 1)
        states = self.read_state(observation) + np.outer(shares, to_goal)
        return states, np.diff(states, axis=0) / DT

    def read_obstacles(self, observation: Array) -> tuple[Array, Array]:
        """Return the balls' offsets and velocities, each (M, n), in joint space.

        An offset is a move of the joints that takes the arm's tip toward the ball. The velocities
        are zero.
        """
        body = self.dynamics.body
        state = self.read_state(observation)
        ball_positions = observation[3 * len(state) :].reshape(-1, 6)[:, :3]
        tip = body.carriers.argmax()  # a sphere that the last joint moves
        jacobian = body.slopes_at(state)[tip]
        offsets = (ball_positions - body.centres_at(state)[tip]) @ jacobian
        return offsets, 0 * offsets
