"""How each robot's commands become its inputs: through its actuator, and then after a delay."""

from typing import NamedTuple

import numpy as np

from ccmpc_gym.batch import Subset
from ccmpc_gym.checks import Array, Integers
from ccmpc_gym.robots.actuators.actuator import DIRECT, Actuator, ActuatorState
from ccmpc_gym.robots.actuators.rate_limited import RateLimited
from ccmpc_gym.robots.dynamics import Dynamics


class Response(NamedTuple):
    """Says how one robot responds to the commands of an episode."""

    delay: int  # steps
    parameters: Array  # (m,) of its actuator, such as the most that each input changes in a step
    first_input: Array  # (m,) that it had before the episode


class Actuation:
    """Follows the actuators of `count` robots. `advance` it with each step's commands.

    Args:
        delay: the steps that the user has declared.
        longest: the most steps that any robot's delay may come to be.

    Attributes:
        declared: the actuator that the dynamics name.
        limited: the actuator of a robot whose rates have been identified.
        delays: each robot's, in steps.
        delays_in_use: the distinct ones among those, without 0.
        has_fitted_rates: (B,) whether a robot's rates come from a fit.
        longest: as given.
    """

    def __init__(self, dynamics: Dynamics, count: int, delay: int, longest: int) -> None:
        width = dynamics.input_dim
        self.longest = longest
        self.declared = dynamics.actuator()
        self.limited = RateLimited() if self.declared is DIRECT else self.declared
        self._as_declared = Response(
            delay, np.full(width, self.declared.parameters), dynamics.rest_input
        )
        self._present = np.empty((count, width))  # the inputs after the last command
        self._before = np.empty((count, width))  # those before it, in case it is amended
        self._parameters = np.empty((count, width))
        self._first = np.empty((count, width))  # the inputs that the robots started with
        self._declared_first = np.empty((count, width))  # the same, as the user gave them
        self._in_flight = np.empty((count, longest, width))  # the oldest first
        self.delays = [delay] * count
        self.has_fitted_rates = np.zeros(count, bool)
        self.reset(np.arange(count))

    @property
    def state(self) -> ActuatorState | None:
        """The state of all actuators, or None while they are all direct."""
        return None if self._common is DIRECT else ActuatorState(self._present, self._parameters)

    @property
    def longest_delay(self) -> int:
        """The steps of the longest delay that any robot now has."""
        return max(self.delays_in_use, default=0)

    def actuator_of(self, robot: int) -> Actuator:
        """Return the actuator that this robot is now thought to have."""
        return self.limited if self.has_fitted_rates[robot] else self.declared

    def response_of(self, robot: int) -> Response:
        """Return how this robot is now thought to respond."""
        return Response(
            self.delays[robot], self._parameters[robot].copy(), self._first[robot].copy()
        )

    def declared_response(self, robot: int) -> Response:
        """Return how this robot responds by what the user has said."""
        return self._as_declared._replace(first_input=self._declared_first[robot].copy())

    def in_flight(self, delay: int) -> Array:
        """Return the inputs (B, delay, m) that are on their way to robots with this delay."""
        return self._in_flight[:, -delay:].copy()

    def reset(self, robots: Integers) -> None:
        """Start a new episode for these robots, at rest and as they were declared."""
        self.start(robots, self._as_declared.first_input[None])
        self._parameters[robots] = self._as_declared.parameters
        self.has_fitted_rates[robots] = False
        for robot in robots.tolist():
            self.delays[robot] = self._as_declared.delay
        self._summarise()

    def start(self, robots: Integers, inputs: Array) -> None:
        """Note that these robots have held the `inputs` (K or 1, m) until their episodes start."""
        for record in (self._present, self._before, self._declared_first, self._first):
            record[robots] = inputs
        self._in_flight[robots] = inputs[:, None]

    def advance(self, commands: Array) -> Array:
        """Pass a step's `commands` (B, m) through the actuators, and return what comes out."""
        inputs = commands
        if self._common is not DIRECT:
            inputs = _follow(self._common, self._present, self._parameters, commands[:, None])[:, 0]
            self._before = self._present
            self._present = inputs.copy()
        if self.delays_in_use:
            self._in_flight = np.concatenate([self._in_flight[:, 1:], inputs[:, None]], axis=1)
        return inputs

    def amend(self, robots: Subset, commands: Array) -> Array:
        """Redo these robots' last `advance` with other `commands` (K, m), and return its result."""
        before, parameters = robots.take(self._before, self._parameters)
        inputs = _follow(self._common, before, parameters, commands[:, None])[:, 0]
        self._present[robots.indices] = inputs
        self._in_flight[robots.indices, -1:] = inputs[:, None]
        return inputs

    def outputs(self, response: Response, commands: Array) -> Array:
        """Return what one robot's actuator makes (T, m) of its `commands` (T, m), with no delay."""
        first_input = response.first_input[None].copy()
        return _follow(self.limited, first_input, response.parameters[None], commands[None])[0]

    def adopt(self, robot: int, response: Response, commands: Array) -> None:
        """Take a robot to have responded in this way to its latest `commands` (T, m)."""
        longest = self.longest
        earlier = np.tile(response.first_input, (longest + 1, 1))
        outputs = np.vstack([earlier, self.outputs(response, commands)])
        self._before[robot], self._present[robot] = outputs[-2:]
        self._in_flight[robot] = outputs[-longest:]
        self._parameters[robot] = response.parameters
        self._first[robot] = response.first_input
        self.delays[robot] = response.delay
        self.has_fitted_rates[robot] = (response.parameters != self._as_declared.parameters).any()
        self._summarise()

    def _summarise(self) -> None:
        # A direct actuator is one with infinite rates, so a single kind serves the whole batch.
        self._common = self.limited if self.has_fitted_rates.any() else self.declared
        self.delays_in_use = sorted(set(self.delays) - {0})


def _follow(actuator: Actuator, present: Array, parameters: Array, commands: Array) -> Array:
    steps = np.ones(commands.shape[1])
    return actuator.inputs_from(ActuatorState(present, parameters), commands, steps)
