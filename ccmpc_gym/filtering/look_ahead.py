"""How far the filter plans: far enough to get round something, and to stop from its speed."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ccmpc_gym import checks
from ccmpc_gym.checks import Array
from ccmpc_gym.constraints.interface import Condition
from ccmpc_gym.filtering.corrector import Corrector
from ccmpc_gym.filtering.desk import Decisions
from ccmpc_gym.filtering.intent import Intent
from ccmpc_gym.filtering.plan import Plan
from ccmpc_gym.filtering.surroundings import Reading
from ccmpc_gym.planning.model import Model
from ccmpc_gym.planning.settings import Settings
from ccmpc_gym.robots.agility import agility, stopping_share
from ccmpc_gym.robots.dynamics import Dynamics

MAX_STEPS = 20_000
_WAY_ROUND = 2.0, 4.0  # in metres, and in the robot's radii: the longer counts
_LONGEST_STOP = 30.0  # seconds
_GROWTH = 1.5
_AMPLE = 2.0  # times the way round; longer plans are only coarser, so being stuck adds no more
_RECHECK = 1.05, 4.0  # the least and most that the speed may be multiplied by between two checks


class Design(NamedTuple):
    """A filter's checked arguments."""

    dynamics: Dynamics
    settings: Settings
    solver: str
    conditions: tuple[Condition, ...]
    warns: bool  # once, if the settings fix the plans' length and that is too short


@dataclass
class _Reach:
    """How long one robot's plans are."""

    level: int = 0
    next_level: int = 0
    covered: float = -1.0  # the speed that they are known to suit, in metres a step
    steps_stretched: int = 0  # how much longer they stay long for a robot that was stuck


class LookAhead:
    """Hands each robot's step to a `Corrector` whose plans are long enough. They grow with the
    speed, and for a while if the robot is stuck. Most steps go to the `first`.
    """

    def __init__(self, design: Design, decisions: Decisions) -> None:
        dynamics, settings, solver, conditions, warns = design
        self._dynamics, self._settings, self._parts = dynamics, settings, (solver, conditions)
        self._warns, self._correctors, self._decisions = warns, list[Corrector](), decisions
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
        self.first, self._reaches = self._correctors[0], [_Reach() for _ in decisions.states]
        for state in _at_top_speed(dynamics) if warns else ():
            self._suit(0, state)

    def _add(self, steps: int) -> None:
        model = Model(self._dynamics, self._settings, steps)
        intent = None if self._settings.guess_plan == "never" else Intent(model, self._agility)
        self._correctors.append(Corrector(model, *self._parts, intent, self._decisions))

    def reset(self, robot: int) -> None:
        self._reaches[robot] = _Reach()
        self.first.reset(robot)

    def corrector(self, robot: int) -> Corrector:
        """The one that decided its last step."""
        return self._correctors[self._reaches[robot].level]

    def usual_speed(self, robot: int) -> float:
        """The metres a step up to which the `first` may take it unasked; negative if it may not."""
        reach = self._reaches[robot]
        if reach.level or reach.next_level or reach.steps_stretched:
            return -1.0
        return reach.covered if self._warns or self._longest else math.inf

    def _use(self, robot: int, level: int) -> None:
        before, reach = self.corrector(robot), self._reaches[robot]
        if level == len(self._correctors):
            self._add(math.ceil(min(_GROWTH * before.model.steps, self._longest)))
        reach.level, reach.next_level, reach.covered = level, level, -1.0
        self.corrector(robot).take_over(before, robot)

    def step(self, robot: int, reading: Reading, plan: Plan | None) -> None:
        reach = self._reaches[robot]
        if reach.next_level != reach.level:
            self._use(robot, reach.next_level)
        speed = self._decisions.moves.item(robot)
        if (self._warns or self._longest) and speed > reach.covered:
            room = 1 / max(self._suit(robot, reading.state), 1e-9)
            reach.covered = speed * min(max(room, _RECHECK[0]), _RECHECK[1])
        self.corrector(robot).step(robot, reading, plan)
        self.stretch_if_stuck(robot)

    def stretch_if_stuck(self, robot: int) -> None:
        """After a step. Within a short plan, to wait can cost less than to go round."""
        reach, corrector = self._reaches[robot], self.corrector(robot)
        if robot in corrector.planner.stuck:
            corrector.planner.stuck.remove(robot)
            reach.steps_stretched = math.ceil(_GROWTH * corrector.model.steps)
            reach.next_level += corrector.model.steps < self._ample
        elif reach.steps_stretched:
            reach.steps_stretched -= 1
            reach.next_level = reach.level if reach.steps_stretched else 0

    def _suit(self, robot: int, state: Array) -> float:
        """Make its plans long enough to stop in, and give the share of them that it takes."""
        while True:
            model = self.corrector(robot).model
            share = stopping_share(self._dynamics, model.predictor, model.full, state)
            if share <= 1 or model.steps >= self._longest:
                break
            self._use(robot, self._reaches[robot].level + 1)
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
