"""How the robots of MovingObstacles-v0 depart from their model: late, sluggish, a little lost."""

import math

import numpy as np

from ccmpc_gym.checks import Array
from ccmpc_gym.envs.moving_obstacles.scenario import Scenario


class Flaws:
    """For `size` robots. With none switched on, inputs and states go through untouched."""

    def __init__(self, scenario: Scenario, size: int) -> None:
        self._noise, lag = scenario.state_noise, scenario.motor_lag
        self._under_way = np.zeros((scenario.delay, size, 3))  # the oldest first
        self._thrust, self._errors = np.zeros((size, 3)), np.zeros((size, 6))
        self._generators: dict[int, np.random.Generator] = {}
        # What is left of the motor's distance from its command: after a step, and on average in it.
        self._left = math.exp(-scenario.dt / lag) if lag else 0.0
        self._left_within = lag / scenario.dt * (1 - self._left)

    def reset(self, row: int, seed: int) -> None:
        self._under_way[:, row] = self._thrust[row] = 0.0
        self.reseed(row, seed)
        if self._noise:
            self._errors[row] = self._generators[row].normal(0, self._noise, 6)

    def reseed(self, row: int, seed: int) -> None:
        if self._noise:  # a stream of its own, so that the obstacles move as they would without
            self._generators[row] = np.random.default_rng([seed, 1])

    def advance(self, inputs: Array) -> Array:
        """What acts on the robots during a step in which `inputs` (size, 3) are sent."""
        for row, generator in self._generators.items():
            self._errors[row] = generator.normal(0, self._noise, 6)
        if len(self._under_way):
            queue = np.concatenate([self._under_way, inputs[None]])
            inputs, self._under_way = queue[0], queue[1:]
        if self._left_within:
            behind = self._thrust - inputs
            self._thrust = inputs + self._left * behind
            inputs = inputs + self._left_within * behind
        return inputs

    def sensed(self, states: Array) -> Array:
        return states + self._errors if self._noise else states
