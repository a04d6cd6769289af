"""What the filter believes about its robots, from what they were sent and where they then were."""

from typing import NamedTuple

import numpy as np

from ccmpc_gym.batch import Subset
from ccmpc_gym.checks import Array, Integers, Mask
from ccmpc_gym.constraints.chance.ellipsoids import Drift
from ccmpc_gym.filtering.adaptation.actuation import Actuation
from ccmpc_gym.filtering.adaptation.advice import ModelWarning
from ccmpc_gym.filtering.adaptation.delay import DelayBuffer
from ccmpc_gym.filtering.adaptation.model_error import ModelErrorMonitor
from ccmpc_gym.filtering.conditions import ConditionSets
from ccmpc_gym.obstacles.batches import Obstacles
from ccmpc_gym.planning.model import Model
from ccmpc_gym.planning.problem import Trajectory
from ccmpc_gym.planning.settings import Settings
from ccmpc_gym.robots.actuators.actuator import ActuatorState
from ccmpc_gym.robots.dynamics import Dynamics


class Estimate(NamedTuple):
    """Says where B robots will be when the command that is now decided reaches them."""

    states: Array  # (B, n)
    actuator_state: ActuatorState | None  # None while all actuators are direct
    in_flight: Trajectory | None  # with a delay, what the robots do until then


class Adaptation:
    """Follows `count` robots. At each step, `update` it with their states, then `record` the plans.

    Attributes:
        moves: (B, n) the change of state that each robot's last command was expected to make.
    """

    def __init__(self, dynamics: Dynamics, settings: Settings, count: int) -> None:
        self._settings = settings
        self._one_step = dynamics.predictor((1,))
        self._warning = ModelWarning(dynamics, settings.delay)
        self.delay = DelayBuffer(dynamics, settings, count) if settings.delay else None
        self.actuation = Actuation(dynamics, count, settings.watch_model)
        self.monitor = ModelErrorMonitor(dynamics, count)
        self.moves = np.zeros((count, dynamics.state_dim))

    def reset(self, robots: Integers) -> None:
        """Start a new episode for these robots."""
        if self.delay:
            self.delay.reset(robots)
        self.actuation.reset(robots)
        self.monitor.reset(robots)
        self.moves[robots] = 0.0

    def update(self, states: Array, in_episode: bool) -> Estimate:
        """Take in the robots' `states` (B, n). A second call at the same step changes nothing.

        Args:
            in_episode: whether each state is known to follow the last one, unless `reset` came.
        """
        if self._settings.watch_model:
            self.monitor.compare(states, in_episode)
        actuator_state = self.actuation.state
        if not self.delay:
            return Estimate(states, actuator_state, None)
        in_flight, reached = self.delay.in_flight(states, self.actuation)
        arrivals = np.where(in_flight.finite[:, None], in_flight.states[:, -1], states)
        actuator_state = actuator_state and actuator_state._replace(present=reached)
        return Estimate(arrivals, actuator_state, in_flight)

    def across_the_delay(
        self, estimate: Estimate, obstacles: Obstacles | None, conditions: ConditionSets
    ) -> tuple[Mask | None, Obstacles | None]:
        """Return who is safe (B,) until a new command arrives, and the obstacles from then on.

        With no delay, that is None, and the obstacles as they are.
        """
        if not (self.delay and estimate.in_flight):
            return None, obstacles
        safe = self.delay.is_safe(estimate.in_flight, obstacles, conditions)
        return safe, obstacles and self.delay.on_arrival(obstacles)

    def drift(self, robots: Subset, model: Model) -> Drift:
        """Return how far these robots, whose model is in error, may come to be off their plans."""
        return self.monitor.drift(robots.indices, model.layout.samples, self._settings.delay)

    def record(self, states: Array, estimate: Estimate, plans: Trajectory) -> list[int]:
        """Note that the robots at `states` (B, n) are sent the first commands of `plans`.

        Returns:
            The robots whose actuators have just been identified anew.
        """
        self.moves = plans.motion.knots[:, 2] - plans.motion.knots[:, 0]
        if self.delay:
            self.delay.send(plans.inputs[:, 0])
        arriving = estimate.in_flight or plans
        reached = self.actuation.advance(arriving.inputs[:, 0])
        identified = []
        if self._settings.watch_model:
            self.monitor.record(states, arriving, reached)
            for robot in self.monitor.drifting():
                is_large = self.monitor.errors[robot] > self._warning.large_error
                if is_large and self.actuation.identify_rates(self.monitor, robot):
                    identified.append(robot)
                    self.moves[robot] = 0.0  # the last plan was wrong about its speed
                self._warning.consider(self.monitor, self.actuation, robot)
        return identified

    def amend(self, robots: Subset, commands: Array, states: Array) -> None:
        """Note that these robots were sent `commands` (K, m) in place of those last recorded.

        Args:
            states: (K, n) where the robots are when those commands reach them.
        """
        inputs = commands
        if self.delay:
            self.delay.resend(robots.indices, commands)
        else:
            inputs = self.actuation.amend(robots, commands)
            if self._settings.watch_model:
                self.monitor.amend(robots.indices, commands, inputs)
        motion, _ = self._one_step.predict(states.copy(), inputs[:, None].copy())
        self.moves[robots.indices] = np.nan_to_num(motion.knots[:, 2] - states)
