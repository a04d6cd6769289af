"""How the robots of MovingObstacles-v0 depart from their model: delay, motor lag and noise."""

import math

import numpy as np

from ccmpc_gym.checks import Array
from ccmpc_gym.envs.moving_obstacles.scenario import Scenario


class Flaws:
    """Applies a scenario's `delay`, `motor_lag` and `state_noise` to a batch of robots.

    If all three are zero, inputs and states go through untouched.

    Args:
        scenario: gives those three settings.
        size: the number of robots, B.
    """

    def __init__(self, scenario: Scenario, size: int) -> None:
        self._delayed_inputs = np.zeros((scenario.delay, size, 3))  # the oldest first

        # The motor is a first-order lag. These are the shares of its distance from the command
        # that remain at the end of a step, and on average during the step.
        lag = scenario.motor_lag
        self._lag_at_end = math.exp(-scenario.dt / lag) if lag else 0.0
        self._mean_lag = lag / scenario.dt * (1 - self._lag_at_end)
        self._thrust = np.zeros((size, 3))

        self._state_noise = scenario.state_noise
        self._state_errors = np.zeros((size, 6))
        self._generators: dict[int, np.random.Generator] = {}  # empty if there is no noise

    def reset(self, robot: int, seed: int) -> None:
        """Begin an episode for the robot of this index, whose noise is to come from `seed`."""
        self._delayed_inputs[:, robot] = 0.0
        self._thrust[robot] = 0.0
        self.reseed(robot, seed)
        if self._state_noise:
            self._state_errors[robot] = self._generators[robot].normal(0, self._state_noise, 6)

    def reseed(self, robot: int, seed: int) -> None:
        """Take the further noise of the robot of this index from `seed`."""
        if self._state_noise:
            # The noise has a stream of its own, so that the obstacles move as they would without.
            self._generators[robot] = np.random.default_rng([seed, 1])

    def advance(self, inputs: Array) -> Array:
        """Return the mean inputs (B, 3) that act during a step in which `inputs` (B, 3) are sent.

        This also draws the errors with which the states after that step are sensed.
        """
        for robot, generator in self._generators.items():
            self._state_errors[robot] = generator.normal(0, self._state_noise, 6)
        if len(self._delayed_inputs):
            queue = np.concatenate([self._delayed_inputs, inputs[None]])
            inputs = queue[0]
            self._delayed_inputs = queue[1:]
        if self._mean_lag:
            distance = self._thrust - inputs
            self._thrust = inputs + self._lag_at_end * distance
            inputs = inputs + self._mean_lag * distance
        return inputs

    def sensed(self, states: Array) -> Array:
        """Return the true `states` (B, 6) as the robots measure them."""
        return states + self._state_errors if self._state_noise else states
