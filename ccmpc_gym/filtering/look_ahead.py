"""How far the filter plans: far enough to get round something, and to stop from its speed."""

import math
import warnings

import numpy as np

from ccmpc_gym.checks import Array
from ccmpc_gym.constraints.interface import Condition
from ccmpc_gym.filtering.corrector import Corrector, Reading
from ccmpc_gym.filtering.intent import Intent
from ccmpc_gym.filtering.plan import Plan
from ccmpc_gym.planning.planner import Outcome
from ccmpc_gym.planning.problem import Model
from ccmpc_gym.planning.settings import Settings
from ccmpc_gym.robots.agility import agility, stopping_share
from ccmpc_gym.robots.dynamics import Dynamics
from ccmpc_gym.robots.motion import first_move

MAX_STEPS = 20_000
_WAY_ROUND = 2.0, 4.0  # in metres, and in the robot's radii: the longer counts
_LONGEST_STOP = 30.0  # seconds
_GROWTH = 1.5
_RECHECK = 1.05, 4.0  # the least and most that the speed may be multiplied by between two checks


class LookAhead:
    """Hands each step to a `Corrector` whose plans are long enough. They grow until `reset`.

    If the settings fix the plans' length, it `warns` instead, once.
    """

    corrector: Corrector

    def __init__(
        self,
        dynamics: Dynamics,
        settings: Settings,
        solver: str,
        conditions: tuple[Condition, ...],
        warns: bool,
    ) -> None:
        self._dynamics, self._settings, self._parts = dynamics, settings, (solver, conditions)
        self._warns, self._correctors = warns, list[Corrector]()
        seconds = settings.look_ahead
        if seconds or settings.guess_plan != "never":
            self._agility = agility(dynamics, settings.input_fraction)
        if seconds:
            way_round = max(_WAY_ROUND[0], _WAY_ROUND[1] * dynamics.radius)
            seconds = max(seconds, self._agility.seconds_to_get_round(way_round))
        self._longest = min(dynamics.steps_in(_LONGEST_STOP), MAX_STEPS) if seconds else 0
        self._add(min(dynamics.steps_in(seconds), MAX_STEPS))
        self.reset()
        for state in _at_top_speed(dynamics) if warns else ():
            self._suit(state)

    def _add(self, steps: int) -> None:
        model = Model(self._dynamics, self._settings, steps)
        intent = None if self._settings.guess_plan == "never" else Intent(model, self._agility)
        self._correctors.append(Corrector(model, *self._parts, intent))

    def reset(self) -> None:
        self._use(0)
        self._speed, self._covered = 0.0, -1.0  # in metres a step

    def _use(self, level: int) -> None:
        if level == len(self._correctors):
            self._add(math.ceil(min(_GROWTH * self.corrector.model.steps, self._longest)))
        self._level, self.corrector = level, self._correctors[level]
        self.corrector.reset()

    def step(self, reading: Reading, proposed: Array, plan: Plan | None) -> Outcome:
        if not (self._warns or self._longest):
            return self.corrector.step(reading, proposed, plan)
        if self._speed > self._covered:
            share = self._suit(reading[0])
            self._covered = self._speed * float(np.clip(1 / max(share, 1e-9), *_RECHECK))
        outcome = self.corrector.step(reading, proposed, plan)
        self._speed = first_move(outcome[0].motion.knots, self._dynamics.position_indices)
        return outcome

    def _suit(self, state: Array) -> float:
        """Make the plans long enough to stop in, and give the share of them that it takes."""
        while True:
            model = self.corrector.model
            share = stopping_share(self._dynamics, model.predictor, model.full, state)
            if share <= 1 or model.steps >= self._longest:
                break
            self._use(self._level + 1)
        if share > 1 and self._warns:
            self._warns = False
            warnings.warn(
                f"horizon={model.horizon} is too short for this robot, which needs about "
                f"{math.ceil(share * model.steps)} steps to stop, so it can see an obstacle too "
                f"late. Leave horizon and look_ahead out, and the filter looks far enough ahead",
                stacklevel=4,
            )
        return share


def _at_top_speed(dynamics: Dynamics) -> list[Array]:
    """A state for each bound on a velocity."""
    states = []
    for index in dynamics.velocity_indices:
        for bound in (dynamics.state_low[index], dynamics.state_high[index]):
            if math.isfinite(bound):
                states.append(np.clip(0.0, dynamics.state_low, dynamics.state_high))
                states[-1][index] = bound
    return states
