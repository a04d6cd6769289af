"""A known delay: the filter plans from where the inputs that are under way will take the robot."""

from dataclasses import replace

import numpy as np

from ccmpc_gym.checks import Array
from ccmpc_gym.constraints.interface import Condition
from ccmpc_gym.filtering.surroundings import Reading, Surroundings
from ccmpc_gym.obstacles.staging import Retiming
from ccmpc_gym.planning.problem import Model, Trajectory
from ccmpc_gym.planning.settings import Settings
from ccmpc_gym.robots.dynamics import Dynamics


class UnderWay:
    """The last `settings.delay` inputs (delay, m), the oldest first. They start at rest."""

    def __init__(
        self, dynamics: Dynamics, settings: Settings, conditions: tuple[Condition, ...]
    ) -> None:
        # Any look-ahead lets a forecast be shorter than the delay.
        own = replace(settings, horizon=settings.delay, look_ahead=1.0, room_to_stop=False)
        self._model = Model(dynamics, own, steered=False)
        self._surroundings = Surroundings(self._model, conditions)
        self._retiming = Retiming()
        self.reset()

    def reset(self) -> None:
        self.inputs = self._model.resting

    def send(self, control: Array) -> None:
        self.inputs = np.concatenate((self.inputs[1:], control[None]))

    def on_arrival(self, reading: Reading) -> tuple[Reading, Trajectory]:
        """What is expected when the next input arrives, and the tested motion until then."""
        until_then = self._surroundings.problem(reading).judge(self.inputs)
        state = until_then.states[-1].copy() if until_then.finite else reading.state
        if (forecast := reading.forecast) is not None:  # its spread stays as it is seen from now
            steps = len(self.inputs) + np.arange(forecast.means.shape[1])
            forecast = self._retiming.at(forecast, steps)
        return reading._replace(state=state, forecast=forecast), until_then
