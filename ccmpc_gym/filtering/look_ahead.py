"""How far the filter plans: far enough to get round something, and to stop or turn away."""

import math
from typing import NamedTuple

import numpy as np

from ccmpc_gym import checks
from ccmpc_gym.batch import where
from ccmpc_gym.checks import Array
from ccmpc_gym.compiled import compiling
from ccmpc_gym.constraints.interface import Condition
from ccmpc_gym.filtering.intent import Steering
from ccmpc_gym.filtering.surroundings import Surroundings
from ccmpc_gym.planning.model import Model
from ccmpc_gym.planning.settings import Settings
from ccmpc_gym.planning.stages import averaging
from ccmpc_gym.planning.warm_start import WarmStart
from ccmpc_gym.robots.agility import agility, length_of, stopping_share
from ccmpc_gym.robots.dynamics import Dynamics
from ccmpc_gym.robots.rate_limiter import RateLimiter
from ccmpc_gym.robots.turning import seconds_to_turn_round

MAX_STEPS = 20_000
_WAY_ROUND = 2.0, 4.0  # in the robot's length, and in its radii: the longer counts
_LONGEST_STOP = 30.0  # seconds
_GROWTH = 1.5
_AMPLE = 2.0  # times the way round; longer plans are only coarser, so being stuck adds no more
_FREE_SECONDS = 4.0  # with no correction, after which a robot is no longer stuck
_RECHECK = 1.05, 4.0  # the least and most that the speed may be multiplied by between two checks


class Level(NamedTuple):
    """All that goes with one length of plan."""

    model: Model
    surroundings: Surroundings
    steering: Steering


class LookAhead:
    """Gives each robot a `Level`. Plans grow with its speed, and for a while if it is stuck.

    Odd levels are for robots that were found to limit their rate, though their dynamics name none.
    If it `warns`, the settings fix the plans' length, and it says once if that is too short.
    """

    in_team = False

    def __init__(
        self,
        dynamics: Dynamics,
        settings: Settings,
        conditions: tuple[Condition, ...],
        count: int,
        warns: bool,
    ) -> None:
        self._dynamics, self._settings, self._conditions = dynamics, settings, conditions
        seconds, round_seconds, self._warns = settings.look_ahead, 0.0, warns
        tries = seconds or settings.guess_plan != "never"
        self._agility = agility(dynamics, settings.input_fraction) if tries else None
        turn = seconds_to_turn_round(dynamics, settings.input_fraction)
        if not seconds and dynamics.steps_in(turn) > 3 * settings.horizon:
            checks.warn(
                f"horizon={settings.horizon} is too short for this robot, which cannot stop and "
                f"needs about {dynamics.steps_in(turn)} steps to turn round. With the preset "
                f"'robust' and no horizon, the filter looks far enough ahead"
            )
        if seconds and self._agility and not dynamics.is_jointed:
            way_round = max(
                _WAY_ROUND[0] * length_of(dynamics), _WAY_ROUND[1] * dynamics.spheres.radii.max()
            )
            round_seconds = self._agility.seconds_to_get_round(way_round)
            seconds = max(seconds, turn)
        self._shortest, self._ample, self._longest = self._lengths(seconds, round_seconds)
        self._free_steps = dynamics.steps_in(_FREE_SECONDS)
        self._levels = {0: self._build(self._shortest, 0)}

        self.numbers = [0] * count  # of each robot's level
        self._covered = np.full(count, -1.0)  # the squared metres a step that it is known to suit
        self._stretched: dict[int, int] = {}  # for robots that were stuck, the step when that ends
        self._on_position = np.isin(range(dynamics.state_dim), dynamics.position_indices) * 1.0
        if warns and len(states := _at_top_speed(dynamics)):
            self._stopping_shares(self._levels[0].model, states)

    @property
    def most_stages(self) -> int:
        return self._settings.horizon

    def _lengths(self, seconds: float, round_seconds: float) -> tuple[int, int, int]:
        """The steps of the shortest plan, of the longest for being stuck, and of the longest."""
        steps_in = self._dynamics.steps_in
        grows = seconds and self._settings.horizon > 1  # the first stage is always a single step
        longest = min(steps_in(_LONGEST_STOP), MAX_STEPS) if grows else 0
        shortest = min(steps_in(max(seconds, round_seconds)), MAX_STEPS)
        return shortest, min(steps_in(_AMPLE * round_seconds), longest), longest

    def _build(self, steps: int, number: int) -> Level:
        ramps = bool(number % 2) or self._dynamics.max_input_rate is not None
        model = Model(self._dynamics, self._settings, steps, ramps=ramps, in_team=self.in_team)
        return Level(model, Surroundings(model, self._conditions), Steering(model, self._agility))

    def level(self, number: int) -> Level:
        if number not in self._levels:
            steps = self._shortest
            if number > 1:
                steps = math.ceil(min(_GROWTH * self.level(number - 2).model.steps, self._longest))
            with compiling():
                self._levels[number] = self._build(steps, number)
        return self._levels[number]

    def all_levels(self) -> list[Level]:
        """The first is the first of a new episode."""
        finds_rates = self._settings.watch_model and self._dynamics.max_input_rate is None
        for number in range(1 + finds_rates):
            while self.level(number).model.steps < self._longest:
                number += 2
        return list(self._levels.values())

    def reset(self, robots: np.ndarray) -> None:
        self._covered[robots] = -1.0
        for robot in robots.tolist():
            self.numbers[robot] = 0
            self._stretched.pop(robot, None)

    def stretch_if_stuck(self, warm: WarmStart) -> None:
        """After a step. It edits `warm` to match the levels, as `make_room_to_stop` does."""
        if stuck := where(warm.stuck):
            for robot in stuck.indices.tolist():
                # Within a short plan, to wait can cost less than to go round.
                steps = self._levels[self.numbers[robot]].model.steps
                self._stretched[robot] = warm.step[robot] + math.ceil(_GROWTH * steps)
                self._change(robot, self.numbers[robot] + 2 * (steps < self._ample), warm)
            warm.stuck[:] = False
        for robot, end in tuple(self._stretched.items()):
            if warm.step[robot] >= min(end, warm.corrected_at[robot] + self._free_steps):
                del self._stretched[robot]
                self._change(robot, self.numbers[robot] % 2, warm)

    def note_rates(self, robot: int, found: bool, warm: WarmStart) -> None:
        """They are not what they were thought to be."""
        self._change(robot, int(found and self._dynamics.max_input_rate is None), warm)
        self._covered[robot] = -1.0

    def make_room_to_stop(
        self, states: Array, smoother: RateLimiter, moves: Array, warm: WarmStart
    ) -> None:
        """Before a step. `moves` (B, n) are the changes of state that the last one planned."""
        if self._warns or self._longest:
            speeds = (moves * moves).dot(self._on_position)
            while faster := where(speeds > self._covered):
                self._check_speeds(faster.indices, states, smoother, speeds, warm)

    def _check_speeds(
        self,
        robots: np.ndarray,
        states: Array,
        smoother: RateLimiter,
        speeds: Array,
        warm: WarmStart,
    ) -> None:
        """For those of `robots` that have the first one's level: a longer plan, or a higher speed
        at which to ask again."""
        number = self.numbers[robots[0]]
        model, alike = self._levels[number].model, robots[np.take(self.numbers, robots) == number]
        ramps = np.abs(smoother.present - model.rest)[alike] / smoother.changes[alike]
        steps = ramps.max(axis=1) / self._settings.input_fraction  # to bring the inputs to rest
        shares = self._stopping_shares(model, states[alike], steps)
        self._covered[alike] = speeds[alike] * np.clip(1 / shares.clip(min=1e-9), *_RECHECK) ** 2
        for robot in alike[shares > 1].tolist() if model.steps < self._longest else ():
            self._change(robot, number + 2, warm)

    def _stopping_shares(self, model: Model, states: Array, lag: Array | float = 0) -> Array:
        shares = stopping_share(self._dynamics, model.predictor, model.full, states)
        shares += lag / model.steps
        if self._warns and shares.max() > 1:
            self._warns = False
            checks.warn(
                f"horizon={model.horizon} is too short for this robot, which needs about "
                f"{math.ceil(shares.max() * model.steps)} steps to stop, so it can see an obstacle "
                f"too late. Leave horizon and look_ahead out, and the filter looks far enough ahead"
            )
        return shares

    def _change(self, robot: int, number: int, warm: WarmStart) -> None:
        if number == self.numbers[robot]:
            return
        before, model = self._levels[self.numbers[robot]].model, self.level(number).model
        self.numbers[robot], self._covered[robot] = number, -1.0
        self._carry_over(robot, before, model, warm)

    def _carry_over(self, robot: int, before: Model, model: Model, warm: WarmStart) -> None:
        """The robot starts afresh from its last plan, in the stages of the new level."""
        inputs = np.tile(model.rest, (model.steps, 1))
        known = warm.inputs[robot].repeat(before.lengths, axis=0)[: len(inputs)]
        inputs[: len(known)] = known
        warm.inputs[robot] = warm.correction[robot] = averaging(model.layout.lengths) @ inputs
        warm.next_look[robot] = warm.pause[robot] = 0


def _at_top_speed(dynamics: Dynamics) -> Array:
    """A state for each bound on a velocity."""
    states = []
    for index in dynamics.velocity_indices:
        for bound in (dynamics.state_low[index], dynamics.state_high[index]):
            if math.isfinite(bound):
                states.append(np.clip(0.0, dynamics.state_low, dynamics.state_high))
                states[-1][index] = bound
    return np.array(states)
