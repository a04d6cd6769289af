"""The task of ArmReach-v0: the arm, and the observation's layout."""

import numpy as np

from ccmpc_gym.checks import Array
from ccmpc_gym.envs.task import as_observation
from ccmpc_gym.robots.arms.arm import Arm

DT, MAX_STEPS = 0.05, 200
ARRIVED = 0.05  # radians or metres from the goal, for every joint
_INSIDE = 0.9  # of each joint's range, for starts and goals


class ArmTask:
    dt = DT

    def __init__(self, robot: Arm, balls: int) -> None:
        self.dynamics, self.action_scale = robot, robot.input_high
        self.observation_size = 3 * robot.state_dim + 6 * balls
        limits = np.array([robot.state_low, robot.state_high])
        limits = np.where(np.isfinite(limits), limits, [[-np.pi], [np.pi]])
        half = _INSIDE * np.minimum(np.ptp(limits, axis=0) / 2, np.pi)
        self.span = limits.mean(axis=0) + np.array([-half, half])

    def observe(self, state: Array, speeds: Array, goal: Array, balls: Array) -> np.ndarray:
        """`balls` (M, 6) hold positions and velocities."""
        return as_observation(state, speeds, goal - state, balls.ravel())

    def read_state(self, observation: Array) -> Array:
        return observation[: self.dynamics.state_dim].astype(np.float64)

    def read_reference(self, observation: Array, horizon: int) -> tuple[Array, Array]:
        """A straight line of the joints, with the slowest at its top speed."""
        way = observation[2 * self.dynamics.state_dim : 3 * self.dynamics.state_dim]
        seconds = max(np.abs(way / self.action_scale).max(), DT)
        shares = np.minimum(DT * np.arange(horizon + 1) / seconds, 1)
        states = self.read_state(observation) + np.outer(shares, way)
        return states, np.diff(states, axis=0) / DT

    def read_obstacles(self, observation: Array) -> tuple[Array, Array]:
        """In the joints' terms: the move that takes the arm's last sphere toward each."""
        body, state = self.dynamics.body, self.read_state(observation)
        balls, tip = observation[3 * len(state) :].reshape(-1, 6), body.carriers.argmax()
        offsets = (balls[:, :3] - body.centres_at(state)[tip]) @ body.slopes_at(state)[tip]
        return offsets, 0 * offsets
