"""A known delay: the filter plans from where the commands in flight will take the robot."""

from dataclasses import replace

import numpy as np

from ccmpc_gym.checks import Array, Integers, Mask
from ccmpc_gym.filtering.adaptation.actuation import Actuation
from ccmpc_gym.filtering.builder import ConstraintBuilder
from ccmpc_gym.filtering.conditions import ConditionSets
from ccmpc_gym.obstacles.batches import Obstacles
from ccmpc_gym.obstacles.staging import retimed
from ccmpc_gym.planning.model import Model
from ccmpc_gym.planning.problem import Problem, Trajectory, check
from ccmpc_gym.planning.settings import Settings
from ccmpc_gym.robots.dynamics import Dynamics


class DelayBuffer:
    """Holds each of `count` robots' last `settings.delay` commands, which start at rest."""

    def __init__(self, dynamics: Dynamics, settings: Settings, count: int) -> None:
        # Any look-ahead lets a forecast be shorter than the delay.
        settings = replace(
            settings, horizon=settings.delay, look_ahead=1.0, room_to_stop=False, input_fraction=1.0
        )
        self._model = Model(dynamics, settings, steered=False)
        self._commands = self._model.resting(count)  # the oldest first
        self.builder = ConstraintBuilder(self._model)

    def reset(self, robots: Integers) -> None:
        """Start a new episode for these robots."""
        self._commands[robots] = self._model.rest

    def send(self, commands: Array) -> None:
        """Add a step's `commands` (B, m), and drop the oldest, which have arrived."""
        self._commands = np.concatenate([self._commands[:, 1:], commands[:, None]], axis=1)

    def resend(self, robots: Integers, commands: Array) -> None:
        """Put `commands` (K, m) in the place of those that these robots were last sent."""
        self._commands[robots, -1] = commands

    def in_flight(self, states: Array, actuation: Actuation) -> tuple[Trajectory, Array]:
        """Return where the commands in flight lead from `states`, and the last input (B, m)."""
        inputs = actuation.inputs_from(self._commands)
        motion, finite = self._model.predictor.predict(states, inputs)
        return Trajectory(self._commands, motion, finite), inputs[:, -1].copy()

    def is_safe(
        self, in_flight: Trajectory, obstacles: Obstacles | None, conditions: ConditionSets
    ) -> Mask:
        """Return which robots (B,) keep every constraint until their next command arrives."""
        constraints = self.builder.constraints(obstacles, conditions)
        return check(Problem.of(self._model, constraints, in_flight.states[:, 0]), in_flight)

    def on_arrival(self, obstacles: Obstacles) -> Obstacles:
        """Return the obstacles from the end of the delay on. Their spread is as seen from now."""
        steps = self._model.horizon + np.arange(obstacles.forecast.means.shape[2])
        return Obstacles(retimed(obstacles.forecast, steps), obstacles.counts)
