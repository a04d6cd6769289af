"""A dead time: the filter plans from where the inputs in flight will take the robot."""

from dataclasses import replace

import numpy as np

from ccmpc_gym.checks import Array, Mask
from ccmpc_gym.filtering.builder import ConstraintBuilder
from ccmpc_gym.filtering.conditions import ConditionSets
from ccmpc_gym.obstacles.batches import Obstacles
from ccmpc_gym.obstacles.staging import retimed
from ccmpc_gym.planning.model import Model
from ccmpc_gym.planning.problem import Problem, Trajectory, check
from ccmpc_gym.planning.settings import Settings
from ccmpc_gym.robots.dynamics import Dynamics


class DeadTime:
    """Predicts and checks the `steps` that pass before a command reaches a robot."""

    def __init__(self, dynamics: Dynamics, settings: Settings, steps: int) -> None:
        # With any look-ahead above 0, a forecast that is shorter than the delay is extended.
        settings = replace(
            settings, horizon=steps, look_ahead=1.0, room_to_stop=False, input_fraction=1.0
        )
        self._model = Model(dynamics, settings, steered=False)
        self.builder = ConstraintBuilder(self._model)

    def in_flight(self, states: Array, inputs: Array) -> Trajectory:
        """Return where the `inputs` (B, steps, m) that are on their way lead from `states`."""
        return Trajectory(inputs, *self._model.predictor.predict(states, inputs))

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
