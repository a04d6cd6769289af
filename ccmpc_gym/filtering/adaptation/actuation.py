"""The state of each robot's actuator, and the limits on its rates if nobody gave them."""

import numpy as np

from ccmpc_gym.batch import Subset
from ccmpc_gym.checks import Array, Integers
from ccmpc_gym.filtering.adaptation.model_error import ModelErrorMonitor
from ccmpc_gym.robots.actuators.actuator import DIRECT, Actuator, ActuatorState
from ccmpc_gym.robots.actuators.rate_limited import RateLimited
from ccmpc_gym.robots.dynamics import Dynamics
from ccmpc_gym.robots.motion import REPLAY_SECONDS
from ccmpc_gym.robots.rate_fitting import RECORD_SECONDS, RateRecord

_SHORTEST_PAUSE = 0.3  # seconds between two fits
_LONGEST_PAUSE = 5.0
# Each is a share of the miss at the declared rates. Fitted rates are taken if they leave less than
# the first. They are dropped if they leave more than the second on trial, or the third after that.
_EXPLAINED = 0.2
_FAILS_TRIAL = 0.35
_FAILS_LATER = 1.5


class Actuation:
    """Follows the actuators of `count` robots. `advance` it with each step's arriving commands.

    Args:
        identifies: whether a robot may be found to limit its rates.

    Attributes:
        declared: the actuator that the dynamics name.
        possible: each actuator that a robot may come to have.
        identified: (B,) whether a robot's rates come from a fit.
    """

    def __init__(self, dynamics: Dynamics, count: int, identifies: bool) -> None:
        self._dynamics = dynamics
        self._one_step = dynamics.predictor((1,))
        self.declared = dynamics.actuator()
        self._limited = RateLimited() if self.declared is DIRECT else self.declared
        self.possible = {self.declared, self._limited} if identifies else {self.declared}
        self._declared_parameters = np.full(dynamics.input_dim, self.declared.parameters)
        self._present, self._parameters, self._before = np.empty((3, count, dynamics.input_dim))
        self.identified = np.zeros(count, bool)
        self._identified_at, self._fitted_at, self._pause = np.zeros((3, count), np.int64)
        self.reset(np.arange(count))

    @property
    def state(self) -> ActuatorState | None:
        """The state of all actuators, or None while they are all direct."""
        return None if self._common is DIRECT else ActuatorState(self._present, self._parameters)

    def actuator_of(self, robot: int) -> Actuator:
        """Return the actuator that this robot is now thought to have."""
        return self._limited if self.identified[robot] else self.declared

    def rates_of(self, robot: int) -> Array:
        """Return the rates (m,) that were identified for this robot, in units a second."""
        return self._parameters[robot] / self._dynamics.step_seconds()

    def reset(self, robots: Integers) -> None:
        """Start a new episode for these robots, at rest and with their declared actuator."""
        self._present[robots] = self._before[robots] = self._dynamics.rest_input
        self._parameters[robots] = self._declared_parameters
        self.identified[robots] = False
        self._fitted_at[robots] = self._pause[robots] = 0
        # A direct actuator is one with infinite rates, so a single kind serves the whole batch.
        self._common = self._limited if self.identified.any() else self.declared

    def inputs_from(self, commands: Array) -> Array:
        """Return the inputs (B, T, m) that the robots would get from their next T commands."""
        return _follow(self._common, self._present, self._parameters, commands)

    def advance(self, commands: Array) -> Array:
        """Pass a step's `commands` (B, m) through the actuators, and return the inputs."""
        if self._common is DIRECT:
            return commands
        inputs = self.inputs_from(commands[:, None])[:, 0]
        self._before = self._present
        self._present = inputs.copy()
        return inputs

    def amend(self, robots: Subset, commands: Array) -> Array:
        """Redo these robots' last `advance` with other `commands` (K, m), and return the inputs."""
        before, parameters = robots.take(self._before, self._parameters)
        inputs = _follow(self._common, before, parameters, commands[:, None])[:, 0]
        self._present[robots.indices] = inputs
        return inputs

    def as_declared(self, commands: Array) -> Array:
        """Return the inputs that one robot's declared actuator gives for `commands` (T, m)."""
        return _follow(
            self.declared, commands[:1], self._declared_parameters[None], commands[None]
        )[0]

    def identify_rates(self, monitor: ModelErrorMonitor, robot: int) -> bool:
        """Now and then, take on rates that explain the robot's misses. Return whether they changed.

        Rates that have stood the test of a whole record stay, since a cruise tells nothing of them.
        """
        steps = monitor.steps.item(robot) + 1
        if not (isinstance(self._limited, RateLimited) and self._is_due(robot, steps)):
            return False
        states, commands = monitor.history(robot)
        record = RateRecord(self._dynamics, self._one_step, states, commands, len(states) == steps)
        declared = self._declared_parameters
        current = self._parameters[robot].copy()
        fitted = np.minimum(record.best_changes(current), declared)
        declared_miss, current_miss, fitted_miss = map(record.miss, (declared, current, fitted))

        on_trial = 0 <= steps - self._identified_at[robot] < self._dynamics.steps_in(RECORD_SECONDS)
        is_better = fitted_miss < min(_EXPLAINED * declared_miss, current_miss)
        takes_the_fit = is_better and fitted_miss < record.least_miss_of_other_causes(declared)
        if takes_the_fit:
            changes = fitted
            if not self.identified[robot]:
                self._identified_at[robot] = steps
        elif current_miss > declared_miss * (_FAILS_TRIAL if on_trial else _FAILS_LATER):
            changes = declared
        else:
            return False
        if (changes == current).all():
            return False
        self._parameters[robot] = changes
        self.identified[robot] = takes_the_fit
        self._before[robot], self._present[robot] = record.reached(changes)[-2:]
        self._common = self._limited
        monitor.start_again(robot, self._present[robot])
        return True

    def _is_due(self, robot: int, steps: int) -> bool:
        """Return whether it is time for a fit. If so, the pause before the next one doubles."""
        steps_in = self._dynamics.steps_in
        waited = steps - self._fitted_at[robot]
        if steps <= max(steps_in(REPLAY_SECONDS), 3) or 0 <= waited < self._pause[robot]:
            return False
        self._fitted_at[robot] = steps
        pause = max(2 * self._pause[robot], steps_in(_SHORTEST_PAUSE))
        self._pause[robot] = min(pause, steps_in(_LONGEST_PAUSE))
        return True


def _follow(actuator: Actuator, present: Array, parameters: Array, commands: Array) -> Array:
    steps = np.ones(commands.shape[1])
    return actuator.inputs_from(ActuatorState(present, parameters), commands, steps)
