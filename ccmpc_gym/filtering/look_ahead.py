"""How far the filter plans: far enough to get round something, and to stop or turn away."""

import math
from collections.abc import Callable, Iterable
from dataclasses import replace

import numpy as np

from ccmpc_gym import checks
from ccmpc_gym.batch import Subset, where
from ccmpc_gym.checks import Array, Integers
from ccmpc_gym.compiled import compiling
from ccmpc_gym.filtering.adaptation.adaptation import Estimate
from ccmpc_gym.filtering.builder import ConstraintBuilder
from ccmpc_gym.filtering.strategies.strategy import Strategy
from ccmpc_gym.planning.model import Model
from ccmpc_gym.planning.settings import Settings
from ccmpc_gym.planning.stages import averaging
from ccmpc_gym.planning.warm_start import WarmStart
from ccmpc_gym.robots.actuators.actuator import Actuator
from ccmpc_gym.robots.agility import agility, stopping_share, typical_length
from ccmpc_gym.robots.dynamics import Dynamics
from ccmpc_gym.robots.response import INPUT_FRACTION
from ccmpc_gym.robots.turning import seconds_to_turn_round

MAX_STEPS = 20_000
_WAY_ROUND_IN_LENGTHS = 2.0  # of the robot; the longer of the two counts
_WAY_ROUND_IN_RADII = 4.0
_LONGEST_STOP = 30.0  # seconds
_GROWTH = 1.5  # from one level's steps to the next one's
_AMPLE = 2.0  # times the way round; longer plans are only coarser, so being stuck adds no more
_FREE_SECONDS = 4.0  # with no correction, after which a robot is no longer stuck
_RECHECK = 1.05, 4.0  # the least and most that the speed may be multiplied by between two checks
_UNCHECKED = -1.0  # below any squared speed


class Level:
    """Holds all that goes with one length of plan and one actuator.

    Args:
        growth: how many times its plans have been lengthened, from the shortest.
    """

    def __init__(self, strategy: Strategy, growth: int) -> None:
        self.strategy = strategy
        self.growth = growth
        self.model = strategy.model
        self.builder = ConstraintBuilder(strategy.model)


class LookAhead:
    """Gives each of `count` robots a `Level`. Plans grow with its speed, or while it is stuck.

    A method that takes a `WarmStart` edits that, to match the robots' new levels.

    Args:
        actuator: that of a robot which starts an episode.
        make_strategy: takes the arguments of a `Strategy`, and returns one.
        warns: whether to say once if plans whose length the user has fixed are too short.

    Attributes:
        first: the level of a robot that starts an episode.
        levels: each robot's present level.
        most_stages: of any level's plans.
    """

    def __init__(
        self,
        dynamics: Dynamics,
        settings: Settings,
        count: int,
        actuator: Actuator,
        make_strategy: Callable[..., Strategy],
        warns: bool,
    ) -> None:
        self._dynamics = dynamics
        self._settings = settings
        self._make_strategy = make_strategy
        self._warns = warns
        self._declared = actuator
        self.most_stages = settings.horizon
        self._set_lengths(*_seconds_needed(dynamics, settings))
        self._free_steps = dynamics.steps_in(_FREE_SECONDS)
        self._built: dict[tuple[Actuator, int], Level] = {}
        self.first = self._level(actuator, 0)
        self.levels = [self.first] * count
        # For each robot, the squared metres a step up to which its plans are long enough to stop.
        self._checked_speeds = np.full(count, _UNCHECKED)
        self._stuck_until: dict[int, int] = {}  # the step, for robots that were stuck
        self._is_position = np.isin(range(dynamics.state_dim), dynamics.position_indices) * 1.0
        if warns and len(states := _at_top_speed(dynamics)):
            self._stopping_shares(self.first.model, states)

    @property
    def steps_ahead(self) -> int:
        """The steps of the longest plan that any robot now makes."""
        return max([level.model.steps for level in set(self.levels)])

    def all_levels(self, actuators: Iterable[Actuator]) -> list[Level]:
        """Build and return each level that a robot with one of these actuators may come to have."""
        for actuator in actuators:
            level = self._level(actuator, 0)
            while level.model.steps < self._longest:
                level = self._longer(level)
        return list(self._built.values())

    def reset(self, robots: Integers) -> None:
        """Start a new episode for these robots."""
        self._checked_speeds[robots] = _UNCHECKED
        for robot in robots.tolist():
            self.levels[robot] = self.first
            self._stuck_until.pop(robot, None)

    def make_room_to_stop(self, estimate: Estimate, moves: Array, warm: WarmStart) -> None:
        """Before a step, lengthen the plans of robots that could not stop within them.

        Args:
            moves: (B, n) the change of state in a step, by which the robots' speeds are judged.
        """
        if self._warns or self._longest:
            speeds = (moves * moves).dot(self._is_position)
            while faster := where(speeds > self._checked_speeds):
                level = self.levels[faster.indices[0]]
                alike = [robot for robot in faster.indices.tolist() if self.levels[robot] is level]
                self._check_speeds(level, Subset(np.array(alike)), estimate, speeds, warm)

    def stretch_if_stuck(self, warm: WarmStart) -> None:
        """After a step, lengthen a stuck robot's plans for a while.

        Within a short plan, to wait can cost less than to go round.
        """
        if stuck := where(warm.stuck):
            for robot in stuck.indices.tolist():
                level = self.levels[robot]
                self._stuck_until[robot] = warm.step[robot] + math.ceil(_GROWTH * level.model.steps)
                if level.model.steps < self._ample:
                    self._change(robot, self._longer(level), warm)
            warm.stuck[:] = False
        for robot, end in tuple(self._stuck_until.items()):
            if warm.step[robot] >= min(end, warm.corrected_at[robot] + self._free_steps):
                del self._stuck_until[robot]
                self._change(robot, self._level(self.levels[robot].model.actuator, 0), warm)

    def change_actuator(self, robot: int, actuator: Actuator, warm: WarmStart) -> None:
        """Give a robot whose actuator has been identified anew the shortest plans for that."""
        self._change(robot, self._level(actuator, 0), warm)
        self._checked_speeds[robot] = _UNCHECKED

    def _set_lengths(self, seconds: float, seconds_to_get_round: float) -> None:
        """Set the steps of the shortest plan, the longest for being stuck, and the longest."""
        steps_in = self._dynamics.steps_in
        grows = seconds and self._settings.horizon > 1  # the first stage is always a single step
        self._shortest = min(steps_in(max(seconds, seconds_to_get_round)), MAX_STEPS)
        self._longest = min(steps_in(_LONGEST_STOP), MAX_STEPS) if grows else 0
        self._ample = min(steps_in(_AMPLE * seconds_to_get_round), self._longest)

    def _level(self, actuator: Actuator, growth: int) -> Level:
        if (actuator, growth) not in self._built:
            steps = self._shortest
            if growth:
                shorter = self._level(actuator, growth - 1)
                steps = math.ceil(min(_GROWTH * shorter.model.steps, self._longest))
            settings = self._settings
            if actuator is not self._declared:  # a robot that turned out slow needs a reserve
                fraction = min(settings.input_fraction, INPUT_FRACTION)
                settings = replace(settings, input_fraction=fraction)
            with compiling():
                strategy = self._make_strategy(self._dynamics, settings, actuator, steps)
                self._built[actuator, growth] = Level(strategy, growth)
        return self._built[actuator, growth]

    def _longer(self, level: Level) -> Level:
        return self._level(level.model.actuator, level.growth + 1)

    def _check_speeds(
        self, level: Level, robots: Subset, estimate: Estimate, speeds: Array, warm: WarmStart
    ) -> None:
        """Give robots of one level longer plans, or else a higher speed at which to check again."""
        model = level.model
        states, actuator_state = robots.take(estimate.states, estimate.actuator_state)
        lag = model.actuator.steps_to_rest(actuator_state, model.rest) if actuator_state else 0.0
        shares = self._stopping_shares(model, states, lag / model.settings.input_fraction)
        factors = np.clip(1 / shares.clip(min=1e-9), *_RECHECK)
        self._checked_speeds[robots.indices] = robots.of(speeds) * factors**2
        if model.steps < self._longest:
            for robot in robots.indices[shares > 1].tolist():
                self._change(robot, self._longer(level), warm)

    def _stopping_shares(self, model: Model, states: Array, lag: Array | float = 0) -> Array:
        """Return the share (B,) of a plan that a stop from `states` takes, after `lag` steps."""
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

    def _change(self, robot: int, level: Level, warm: WarmStart) -> None:
        before = self.levels[robot]
        if level is not before:
            self.levels[robot] = level
            self._checked_speeds[robot] = _UNCHECKED
            self._restage(robot, before.model, level.model, warm)

    def _restage(self, robot: int, before: Model, model: Model, warm: WarmStart) -> None:
        """Start the robot afresh from its last plan, in the stages of its new level."""
        inputs = np.tile(model.rest, (model.steps, 1))
        known = warm.inputs[robot].repeat(before.lengths, axis=0)[: model.steps]
        inputs[: len(known)] = known
        warm.inputs[robot] = warm.correction[robot] = averaging(model.layout.lengths) @ inputs
        warm.escape_at[robot] = warm.escape_pause[robot] = 0


def _seconds_needed(dynamics: Dynamics, settings: Settings) -> tuple[float, float]:
    """Return the seconds to look ahead or turn round, and to get round something; 0 if fixed."""
    turn = seconds_to_turn_round(dynamics, settings.input_fraction)
    if not settings.look_ahead:
        if dynamics.steps_in(turn) > 3 * settings.horizon:
            checks.warn(
                f"horizon={settings.horizon} is too short for this robot, which cannot stop and "
                f"needs about {dynamics.steps_in(turn)} steps to turn round. With the preset "
                f"'robust' and no horizon, the filter looks far enough ahead"
            )
        return 0.0, 0.0
    if dynamics.is_jointed:
        return settings.look_ahead, 0.0
    radius = dynamics.spheres.radii.max()
    way_round = max(_WAY_ROUND_IN_LENGTHS * typical_length(dynamics), _WAY_ROUND_IN_RADII * radius)
    # With no reserve it gets round sooner, but a plan that only just does seldom beats waiting.
    trial = agility(dynamics, min(settings.input_fraction, INPUT_FRACTION))
    return max(settings.look_ahead, turn), trial.seconds_to_get_round(way_round)


def _at_top_speed(dynamics: Dynamics) -> Array:
    """Return a state for each bound on a velocity."""
    states = []
    for index in dynamics.velocity_indices:
        for bound in (dynamics.state_low[index], dynamics.state_high[index]):
            if math.isfinite(bound):
                states.append(np.clip(0.0, dynamics.state_low, dynamics.state_high))
                states[-1][index] = bound
    return np.array(states)
