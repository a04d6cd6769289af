"""The latest states and commands of each robot."""

from typing import NamedTuple

import numpy as np

from ccmpc_gym.checks import Array, Integers
from ccmpc_gym.compiled import compiled
from ccmpc_gym.robots.dynamics import Dynamics

_LENGTH = 600  # steps


class Recent(NamedTuple):
    """Holds one robot's latest steps, the oldest first. Its last command led to its last state."""

    states: Array  # (K + 1, n) since the robot last jumped
    commands: Array  # (T, m) with T >= K
    is_whole: bool  # whether the commands go back to the episode's start


class History:
    """Remembers the steps of `count` robots.

    Attributes:
        steps: (B,) how many steps each has made in its episode.
        first_steps: (B,) the step since which its states have followed each other with no jump.
    """

    def __init__(self, dynamics: Dynamics, count: int) -> None:
        self.steps = np.zeros(count, np.int64)
        self.first_steps = np.zeros(count, np.int64)
        self._states = np.zeros((count, _LENGTH, dynamics.state_dim))  # a ring, by step
        self._commands = np.zeros((count, _LENGTH, dynamics.input_dim))  # likewise

    def reset(self, robots: Integers) -> None:
        """Start a new episode for these robots."""
        self.steps[robots] = self.first_steps[robots] = 0

    def record(self, states: Array, plans: Array) -> None:
        """Note that the robots at `states` (B, n) get the first commands of `plans` (B, N, m)."""
        _record(states, plans, self.steps, self._states, self._commands)

    def amend(self, robots: Integers, commands: Array) -> None:
        """Put these `commands` (K, m) in the place of the last ones."""
        self._commands[robots, (self.steps[robots] - 1) % _LENGTH] = commands

    def drop_last_step(self, robot: int) -> None:
        """Forget a step that the robot did not make."""
        self.steps[robot] -= 1

    def cut(self, robot: int) -> None:
        """Note that the robot's next state does not follow from its earlier ones."""
        self.first_steps[robot] = self.steps[robot]

    def last_states(self, robots: Integers | int) -> Array:
        """Return the states (K, n) or (n,) from which these robots made their last step."""
        return self._states[robots, (self.steps[robots] - 1) % _LENGTH]

    def recent(self, robot: int, state: Array) -> Recent:
        """Return the robot's latest steps, which have led to this `state` (n,)."""
        end = self.steps.item(robot)
        steps = np.arange(max(end - _LENGTH, 0), end)
        unbroken = steps[steps >= self.first_steps[robot]]
        states = np.vstack([self._states[robot, unbroken % _LENGTH], state])
        return Recent(states, self._commands[robot, steps % _LENGTH], is_whole=end <= _LENGTH)


@compiled
def _record(states: Array, plans: Array, steps: Integers, visited: Array, commands: Array) -> None:
    for robot in range(len(states)):
        place = steps[robot] % _LENGTH
        steps[robot] += 1
        for index in range(states.shape[1]):
            visited[robot, place, index] = states[robot, index]
        for k in range(plans.shape[2]):
            commands[robot, place, k] = plans[robot, 0, k]
