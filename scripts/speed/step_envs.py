"""Small environments for the kinds of robot that no built-in environment has."""

from collections import deque
from typing import Any

import casadi
import gymnasium as gym
import numpy as np

import ccmpc_gym as cg
from ccmpc_gym.checks import Array
from scripts.trials import posts, scans
from scripts.trials.common import off_course

Transition = tuple[Array, float, bool, bool, dict]


class LaggingPosts(posts.Posts):
    """The unicycle among posts, whose commands arrive late and take effect at a limited rate."""

    DELAY = 2  # steps
    RATES = np.array([1.0, 3.2])  # m/s^2 and rad/s^2

    def __init__(self, count: int, gap: float) -> None:
        robot = cg.unicycle(
            posts.DT, (posts.LOW, posts.HIGH), radius=posts.RADIUS, max_input_rate=self.RATES
        )
        super().__init__(count, gap, robot)

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[Array, dict]:
        self._commands = deque(np.zeros((self.DELAY, 2)))
        self._input = np.zeros(2)
        return super().reset(seed=seed)

    def step(self, action: Array) -> Transition:
        self._commands.append(np.array(action))
        change = self._commands.popleft() - self._input
        most = posts.DT * self.RATES
        self._input = self._input + change.clip(-most, most)
        return super().step(self._input)


class HovercraftPosts(posts.Posts):
    """A hovercraft crosses the posts at 50 Hz. Its six states are its pose and that pose's rate."""

    DT = 0.02  # seconds
    STEPS = 750
    LIMITS = np.array([3.0, 12.0])  # m/s^2 along its heading, and rad/s^2
    DRAG = np.array([2.0, 2.0, 4.0])  # 1/s

    action_space = gym.spaces.Box(-LIMITS, LIMITS, dtype=np.float64)
    observation_space = gym.spaces.Box(-100, 100, (6,), np.float64)

    def __init__(self, count: int, gap: float) -> None:
        x = casadi.SX.sym("x", 6)
        u = casadi.SX.sym("u", 2)
        push = casadi.vertcat(u[0] * casadi.cos(x[2]), u[0] * casadi.sin(x[2]), u[1])
        rate = [x[3:], push - self.DRAG * x[3:]]
        bounds = -self.LIMITS, self.LIMITS
        robot = cg.NonlinearDynamics(x, u, rate, self.DT, [0, 1], bounds, radius=posts.RADIUS)
        super().__init__(count, gap, robot)

    @classmethod
    def to_goal(cls, state: Array) -> Array:
        """Return the thrust and the torque that head for the goal, blind to the posts."""
        angle = off_course(complex(*posts.GOAL - state[:2]), state[2])
        shares = [max(np.cos(angle), 0), 2 * angle - 0.2 * state[5]]
        return cls.LIMITS * np.clip(shares, -1, 1)


class Motorway(gym.Env):
    """A bicycle at 30 m/s catches up with slower cars, on a road of three lanes between walls."""

    DT = 0.1  # seconds
    STEPS = 150
    SPEED = 30.0  # m/s
    LANES = np.array([0.0, 4.0, 8.0])  # the y of their middles, in metres
    LIMITS = np.array([5.0, 0.5])  # m/s^2 and rad
    CARS = 6

    action_space = gym.spaces.Box(-LIMITS, LIMITS, dtype=np.float64)
    observation_space = gym.spaces.Box(-np.inf, np.inf, (4,), np.float64)

    def __init__(self) -> None:
        self.dynamics = cg.bicycle(self.DT, (-self.LIMITS, self.LIMITS), wheelbase=2.7, radius=1.0)
        self.constraints = cg.Walls([[(-100, y), (10_000, y)] for y in (-2, 10)])

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[Array, dict]:
        super().reset(seed=seed)
        self.state = np.array([0.0, self.LANES[1], 0.0, self.SPEED])
        ahead = 20 + self.np_random.uniform(20, 30, self.CARS).cumsum()
        self._positions = np.column_stack([ahead, self.np_random.choice(self.LANES, self.CARS)])
        self._velocities = np.outer(self.np_random.uniform(15, 20, self.CARS), [1, 0])
        return self.state, {}

    def sense(self, horizon: int) -> tuple[Array, cg.Forecast]:
        times = self.DT * np.arange(horizon + 1)[:, None]
        paths = self._positions[:, None] + times * self._velocities[:, None]
        return self.state, cg.Forecast(paths, radii=1.5)

    def step(self, action: Array) -> Transition:
        self.state = self.dynamics.step(self.state, action)
        self._positions = self._positions + self.DT * self._velocities
        return self.state, 0.0, False, False, {}

    @classmethod
    def cruise(cls, state: Array) -> Array:
        """Return the action that holds the speed and the nearest lane, blind to the cars."""
        _, y, heading, speed = state
        lane = cls.LANES[np.abs(cls.LANES - y).argmin()]
        action = [cls.SPEED - speed, 0.01 * (lane - y) - 0.3 * heading]
        return np.clip(action, -cls.LIMITS, cls.LIMITS)


class ScannedRoom(gym.Env):
    """A unicycle knows a random room only from its lidar. It observes its state and its goal."""

    dynamics = scans.ROBOTS["unicycle"]
    action_space = gym.spaces.Box(dynamics.input_low, dynamics.input_high, dtype=np.float64)
    observation_space = gym.spaces.Box(-np.inf, np.inf, (5,), np.float64)

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[Array, dict]:
        super().reset(seed=seed)
        self._walls, goals = scans.random_room(self.np_random)
        self._goals = deque(goals)
        self._map = cg.ScanMap(scans.MAX_RANGE)
        self.state = np.zeros(3)
        return self._observe(), {}

    def sense(self, horizon: int) -> tuple[Array, None, list[Any]]:
        """The map is updated here, so that its time counts as the filter's."""
        self._map.update(self.state, self._ranges, scans.DENSE_LIDAR)
        return self.state, None, [self._map.walls()]

    def step(self, action: Array) -> Transition:
        self.state = self.dynamics.step(self.state, action)
        observation = self._observe()
        return observation, 0.0, False, not self._goals, {}

    def _observe(self) -> Array:
        ranges = scans.cast(self._walls, self.state[:2], self.state[2] + scans.DENSE_LIDAR)
        self._ranges = ranges + self.np_random.normal(0, scans.RANGE_NOISE, len(ranges))
        return np.append(self.state, self._goals.popleft())

    @staticmethod
    def ram(observation: Array) -> Array:
        """Return the action that drives at the goal, which lies on a wall."""
        return scans.toward(state=observation[:3], goal=observation[3:])
