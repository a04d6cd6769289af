"""A known delay: the filter plans from where the inputs that are under way will take the robot."""

from dataclasses import replace

import numpy as np

from ccmpc_gym.checks import Array
from ccmpc_gym.constraints.interface import Condition
from ccmpc_gym.filtering.surroundings import Reading, Surroundings
from ccmpc_gym.obstacles.staging import Retiming
from ccmpc_gym.planning.bench import Trajectory
from ccmpc_gym.planning.model import Model
from ccmpc_gym.planning.settings import Settings
from ccmpc_gym.robots.dynamics import Dynamics


class UnderWay:
    """Each robot's last `settings.delay` inputs, the oldest first. They start at rest."""

    def __init__(
        self, dynamics: Dynamics, settings: Settings, conditions: tuple[Condition, ...], robots: int
    ) -> None:
        # Any look-ahead lets a forecast be shorter than the delay.
        own = replace(settings, horizon=settings.delay, look_ahead=1.0, room_to_stop=False)
        self._model = Model(dynamics, own, steered=False)
        self._surroundings = Surroundings(self._model, conditions, robots)
        self._retiming, self._inputs = Retiming(), np.tile(self._model.resting, (robots, 1, 1))

    def reset(self, robot: int) -> None:
        self._inputs[robot] = self._model.resting

    def send(self, robot: int, control: Array) -> None:
        self._inputs[robot, :-1], self._inputs[robot, -1] = self._inputs[robot, 1:], control

    def on_arrival(self, robot: int, reading: Reading) -> tuple[Reading, Trajectory]:
        """What is expected when its next input arrives, and the tested motion until then."""
        until_then = self._surroundings.problem(robot, reading).judge(self._inputs[robot])
        state = until_then.states[-1].copy() if until_then.finite else reading.state
        if (forecast := reading.forecast) is not None:  # its spread stays as it is seen from now
            steps = self._model.horizon + np.arange(forecast.means.shape[1])
            forecast = self._retiming.at(forecast, steps)
        return reading._replace(state=state, forecast=forecast), until_then
