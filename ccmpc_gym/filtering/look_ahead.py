"""How far the filter plans: far enough to get round something, and to stop from its speed."""

import math

import numpy as np

from ccmpc_gym import checks
from ccmpc_gym.checks import Array
from ccmpc_gym.constraints.interface import Condition
from ccmpc_gym.filtering.corrector import Corrector
from ccmpc_gym.filtering.intent import Intent
from ccmpc_gym.filtering.plan import Plan
from ccmpc_gym.filtering.surroundings import Reading
from ccmpc_gym.planning.planner import Outcome
from ccmpc_gym.planning.problem import Model
from ccmpc_gym.planning.settings import Settings
from ccmpc_gym.robots.agility import agility, stopping_share
from ccmpc_gym.robots.dynamics import Dynamics

MAX_STEPS = 20_000
_WAY_ROUND = 2.0, 4.0  # in metres, and in the robot's radii: the longer counts
_LONGEST_STOP = 30.0  # seconds
_GROWTH = 1.5
_AMPLE = 2.0  # times the way round; longer plans are only coarser, so being stuck adds no more
_RECHECK = 1.05, 4.0  # the least and most that the speed may be multiplied by between two checks


class LookAhead:
    """Hands each step to a `Corrector` whose plans are long enough. They grow with the speed, and
    for a while if the robot is stuck.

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
        seconds, round_seconds = settings.look_ahead, 0.0
        if seconds or settings.guess_plan != "never":
            self._agility = agility(dynamics, settings.input_fraction)
        if seconds:
            way_round = max(_WAY_ROUND[0], _WAY_ROUND[1] * dynamics.radius)
            round_seconds = self._agility.seconds_to_get_round(way_round)
            seconds = max(seconds, round_seconds)
        grows = seconds and settings.horizon > 1  # the first stage is always a single step
        self._longest = min(dynamics.steps_in(_LONGEST_STOP), MAX_STEPS) if grows else 0
        self._ample = min(dynamics.steps_in(_AMPLE * round_seconds), self._longest)
        self._add(min(dynamics.steps_in(seconds), MAX_STEPS))
        self.reset()
        for state in _at_top_speed(dynamics) if warns else ():
            self._suit(state)

    def _add(self, steps: int) -> None:
        model = Model(self._dynamics, self._settings, steps)
        intent = None if self._settings.guess_plan == "never" else Intent(model, self._agility)
        self._correctors.append(Corrector(model, *self._parts, intent))

    def reset(self) -> None:
        self._level = self._next_level = 0
        self.corrector = self._correctors[0]
        self.corrector.reset()
        self._covered = -1.0  # the speed that the plans are known to suit, in metres a step
        self._steps_stretched = 0  # how much longer the plans stay long for a robot that was stuck

    def _use(self, level: int) -> None:
        if level == len(self._correctors):
            self._add(math.ceil(min(_GROWTH * self.corrector.model.steps, self._longest)))
        before, self.corrector = self.corrector, self._correctors[level]
        self._level = self._next_level = level
        self._covered = -1.0
        self.corrector.take_over(before)

    def step(self, reading: Reading, proposed: Array, plan: Plan | None) -> Outcome:
        """Afterwards, `corrector` is the one that decided."""
        if not (self._warns or self._longest):
            return self.corrector.step(reading, proposed, plan)
        if self._next_level != self._level:
            self._use(self._next_level)
        if (speed := self.corrector.last_move) > self._covered:
            share = self._suit(reading.state)
            self._covered = speed * float(np.clip(1 / max(share, 1e-9), *_RECHECK))
        outcome = self.corrector.step(reading, proposed, plan)
        patience, steps = self.corrector.planner.patience, self.corrector.model.steps
        if patience.stuck:  # within a short plan, to wait can cost less than to go round
            patience.stuck, self._steps_stretched = False, math.ceil(_GROWTH * steps)
            self._next_level += steps < self._ample
        elif self._steps_stretched:
            self._steps_stretched -= 1
            self._next_level = self._level if self._steps_stretched else 0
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
            checks.warn(
                f"horizon={model.horizon} is too short for this robot, which needs about "
                f"{math.ceil(share * model.steps)} steps to stop, so it can see an obstacle too "
                f"late. Leave horizon and look_ahead out, and the filter looks far enough ahead"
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
