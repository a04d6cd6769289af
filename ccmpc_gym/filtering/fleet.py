"""The filter for a batch of robots. One robot is a batch of one.

A robot is *usual* while nothing sets its problem apart but its state and its obstacles' centres: it
has no delay or drift, the first look-ahead, the whole margin of its bounds and unscaled inputs. One
compiled call decides for all of those. Each other robot gets a problem of its own.
"""

from functools import cached_property

import numpy as np

from ccmpc_gym.checks import Array
from ccmpc_gym.compiled import compiled
from ccmpc_gym.filtering.corrector import Corrector
from ccmpc_gym.filtering.delay import UnderWay
from ccmpc_gym.filtering.desk import Decisions
from ccmpc_gym.filtering.diagnosis import Alarm
from ccmpc_gym.filtering.look_ahead import Design, LookAhead
from ccmpc_gym.filtering.model_error import Log, ModelWatch, alike, write_down
from ccmpc_gym.filtering.plan import Plan
from ccmpc_gym.filtering.surroundings import Drift, Reading
from ccmpc_gym.hooks import Hook, Rebound, bound
from ccmpc_gym.obstacles.forecast import Forecast
from ccmpc_gym.planning.planner import RELAXED


class Fleet(Rebound):
    """Its caller writes the checked `proposed` inputs in `decisions`, steps, and reads the rest."""

    def __init__(self, design: Design, robots: int) -> None:
        dynamics, settings, _, conditions, _ = design
        states, inputs = (robots, dynamics.state_dim), (robots, dynamics.input_dim)
        self.dynamics, self._delay, self._watches = dynamics, settings.delay, settings.watch_model
        self.decisions = Decisions(
            np.zeros(states), np.zeros(inputs), np.zeros(robots, dtype=bool), np.zeros(inputs),
            np.zeros(robots, np.int64), np.zeros(states), np.zeros(robots),
        )  # fmt: skip
        self.running = np.ones(robots, dtype=bool)  # the others are left out of a step
        self._look_ahead = LookAhead(design, self.decisions)
        self._under_way = UnderWay(dynamics, settings, conditions, robots) if self._delay else None
        self._watch, self._alarm = ModelWatch(dynamics, robots), Alarm(dynamics, self._delay)
        self.model_errors = self._watch.errors
        self._usual_speeds = np.full(robots, -1.0)  # negative for a robot that is not usual

    def reset(self, robot: int) -> None:
        for memory in (self._look_ahead, self._under_way, self._watch):
            if memory is not None:
                memory.reset(robot)
        self._usual_speeds[robot] = -1.0

    def corrector(self, robot: int) -> Corrector:
        return self._look_ahead.corrector(robot)

    def steps_ahead(self, robot: int | None = None) -> int:
        """Of that robot, or else of the usual ones."""
        corrector = self._look_ahead.first if robot is None else self._look_ahead.corrector(robot)
        return corrector.model.steps + self._delay

    def step_lone(self, reading: Reading, plan: Plan | None, in_episode: bool) -> None:
        """The whole step of a fleet of one."""
        state, forecast, added, _ = reading
        means = forecast.means[None] if isinstance(forecast, Forecast) else state
        if added or self.step_usual(state, forecast, means, plan):
            self.step_other(0, reading, plan, in_episode)

    def step_usual(
        self, states: Array, forecast: Forecast | None, means: Array, plan: Plan | None = None
    ) -> bool:
        """Whether any running robot is left. `means` (B, ...) replace those of `forecast`."""
        self.decisions.states[:] = states
        usual, others = self._sort_out()
        if usual:
            first = self._look_ahead.first
            first.step_usual(forecast, means, plan)
            self._write_down()
            for robot in tuple(first.planner.stuck):
                self._look_ahead.stretch_if_stuck(robot)
                self._usual_speeds[robot] = -1.0
        return others > 0

    def step_other(self, robot: int, reading: Reading, plan: Plan | None, in_episode: bool) -> None:
        """`in_episode` says that the state follows its last one."""
        watch, look_ahead = self._watch, self._look_ahead
        if not self._watches:
            self._on_arrival(robot, reading, plan, None)
        else:
            seen = watch.compare(robot, reading.state, in_episode)
            drift = watch.drift(seen, in_episode, self._delay)
            now = self._on_arrival(robot, reading, plan, drift)
            watch.keep(robot, seen, drift, (reading.state, *now))
            if drift is not None:
                self._alarm.consider(watch, robot)
        first = look_ahead.first
        plain = not (self._delay or first.scaling) and first.surroundings.has_usual_bounds(robot)
        usual = plain and watch.is_exact(robot)
        self._usual_speeds[robot] = look_ahead.usual_speed(robot) if usual else -1.0

    def _on_arrival(
        self, robot: int, reading: Reading, plan: Plan | None, drift: Drift | None
    ) -> tuple[Array, Array]:
        """Decide for when the input will arrive. Gives the one that acts now, and its result."""
        inputs, statuses = self.decisions.inputs, self.decisions.statuses
        if self._under_way is None:
            self._look_ahead.step(robot, reading._replace(drift=drift), plan)
            return inputs[robot], self.decisions.following[robot]
        reading, until_then = self._under_way.on_arrival(robot, reading)
        self._look_ahead.step(robot, reading._replace(drift=drift), plan)
        self._under_way.send(robot, inputs[robot])
        if not until_then.safe:
            statuses[robot] = max(statuses[robot], RELAXED)
        return until_then.inputs[0], until_then.states[1]

    @cached_property
    def _sort_out(self) -> Hook:
        expected = self._watch.log.expected if self._watches else self.decisions.states
        return bound(_sort_out, self.decisions, self.running, self._usual_speeds, expected)

    @cached_property
    def _write_down(self) -> Hook:
        return bound(_write_down, self.decisions, self._watch.log)


@compiled
def _sort_out(
    decisions: Decisions, running: np.ndarray, speeds: Array, expected: Array
) -> tuple[int, int]:
    """Mark the usual robots. Gives their count, and that of the other running ones."""
    usual, others = 0, 0
    for robot in range(len(running)):
        calm = running[robot] and decisions.moves[robot] <= speeds[robot]
        decisions.usual[robot] = calm and alike(decisions.states[robot], expected[robot])
        usual += decisions.usual[robot]
        others += running[robot] and not decisions.usual[robot]
    return usual, others


@compiled
def _write_down(decisions: Decisions, log: Log) -> None:
    states, inputs, following = decisions.states, decisions.inputs, decisions.following
    for robot in range(len(states)):
        if decisions.usual[robot]:
            steps = log.steps[robot] + 1
            write_down(log, robot, steps, states[robot], inputs[robot], following[robot])
