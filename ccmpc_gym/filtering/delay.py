"""A known delay: the filter plans from where the inputs that are under way will take the robot."""

from dataclasses import replace

import numpy as np

from ccmpc_gym.checks import Array
from ccmpc_gym.constraints.interface import Condition
from ccmpc_gym.filtering.surroundings import Added, Surroundings
from ccmpc_gym.obstacles.batches import Obstacles
from ccmpc_gym.obstacles.staging import retimed
from ccmpc_gym.planning.model import Model
from ccmpc_gym.planning.problem import Problem, Trajectory, check, rollout
from ccmpc_gym.planning.settings import Settings
from ccmpc_gym.robots.dynamics import Dynamics
from ccmpc_gym.robots.rate_limiter import RateLimiter


class UnderWay:
    """Each robot's last `settings.delay` inputs, the oldest first. They start at rest."""

    def __init__(
        self, dynamics: Dynamics, settings: Settings, conditions: tuple[Condition, ...], count: int
    ) -> None:
        # Any look-ahead lets a forecast be shorter than the delay.
        own = replace(
            settings, horizon=settings.delay, look_ahead=1.0, room_to_stop=False, input_fraction=1.0
        )
        self._model = Model(dynamics, own, steered=False)
        self._surroundings = Surroundings(self._model, conditions)
        self._inputs = self._model.resting(count)

    def reset(self, robots: np.ndarray) -> None:
        self._inputs[robots] = self._model.rest

    def send(self, inputs: Array) -> None:
        self._inputs = np.concatenate([self._inputs[:, 1:], inputs[:, None]], axis=1)

    def resend(self, robots: np.ndarray, inputs: Array) -> None:
        """These took the place of the last ones."""
        self._inputs[robots, -1] = inputs

    def until_arrival(
        self, states: Array, smoother: RateLimiter
    ) -> tuple[Trajectory, Array, RateLimiter]:
        """What the robots will do before the next input reaches them, and how that ends."""
        problem = Problem.of(self._model, None, [], states, smoother=smoother)
        plans, reached = rollout(problem, self._inputs), problem.reached(self._inputs)[:, -1].copy()
        ends = np.where(plans.finite[:, None], plans.states[:, -1], states)
        return plans, ends, smoother._replace(present=reached)

    def wait(
        self, plans: Trajectory, obstacles: Obstacles | None, added: Added
    ) -> tuple[np.ndarray, Obstacles | None]:
        """Which of those `plans` are safe, and the obstacles after them.

        Their spread stays as it is seen from now.
        """
        constraints = self._surroundings.constraints(obstacles, added)
        safe = check(Problem.of(self._model, None, constraints, plans.states[:, 0]), plans)
        if obstacles is None:
            return safe, None
        steps = self._model.horizon + np.arange(obstacles.forecast.means.shape[2])
        return safe, Obstacles(retimed(obstacles.forecast, steps), obstacles.counts)
