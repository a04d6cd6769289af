"""What the filter believes about its robots, from what they were sent and where they then were."""

import math
from typing import NamedTuple

import numpy as np

from ccmpc_gym.batch import Subset
from ccmpc_gym.checks import Array, Integers, Mask
from ccmpc_gym.compiled import compiling
from ccmpc_gym.constraints.chance.ellipsoids import Drift
from ccmpc_gym.filtering.adaptation.actuation import Actuation, Response
from ccmpc_gym.filtering.adaptation.advice import ModelWarning
from ccmpc_gym.filtering.adaptation.delay import DeadTime
from ccmpc_gym.filtering.adaptation.history import History
from ccmpc_gym.filtering.adaptation.identification import Identification, longest_delay
from ccmpc_gym.filtering.adaptation.model_error import ModelErrorMonitor
from ccmpc_gym.filtering.adaptation.replays import RECORD_SECONDS, Simulator
from ccmpc_gym.filtering.conditions import ConditionSets
from ccmpc_gym.obstacles.batches import Obstacles
from ccmpc_gym.planning.model import Model
from ccmpc_gym.planning.problem import Trajectory
from ccmpc_gym.planning.settings import Settings
from ccmpc_gym.robots.actuators.actuator import Actuator, ActuatorState
from ccmpc_gym.robots.dynamics import Dynamics, rest_state

_PAUSE_GROWTH = 1.5  # after each identification that changes nothing
_LONGEST_PAUSE = 2.0  # seconds
_ERROR_GROWTH = 1.5  # that ends a pause


class Estimate(NamedTuple):
    """Says where B robots will be when the command that is now decided reaches them."""

    states: Array  # (B, n)
    actuator_state: ActuatorState | None  # None while all actuators are direct
    in_flight: dict[int, Trajectory]  # by each delay in use, what the whole batch would do in it
    changed: list[int]  # the robots whose delay or rates have just been identified anew


class Adaptation:
    """Follows `count` robots. At each step, `update` it with their states, then `record` the plans.

    Attributes:
        moves: (B, n) the change of state that each robot's last command was expected to make.
        possible_actuators: each that a robot may come to have.
        possible_delays: likewise, in steps and without 0.
    """

    def __init__(self, dynamics: Dynamics, settings: Settings, count: int) -> None:
        watches = settings.watch_model
        self._dynamics = dynamics
        self._settings = settings
        self._longest = longest_delay(dynamics, settings.delay) if watches else settings.delay
        self._simulator = Simulator(dynamics)
        self._history = History(dynamics, count)
        self._warning = ModelWarning(self._simulator, count)
        self._dead_times: dict[int, DeadTime] = {}
        self._due_at = np.zeros(count, np.int64)  # the step of the next identification
        self._pause = np.zeros(count, np.int64)  # the steps between two identifications
        self._last_errors = np.zeros(count)  # the model's error after the last identification
        self._trial_ends = np.zeros(count, np.int64)  # the step until which new rates are on trial
        self.actuation = Actuation(dynamics, count, settings.delay, self._longest)
        self.monitor = ModelErrorMonitor(self._simulator, self._history, count, self._longest)
        self.moves = np.zeros((count, dynamics.state_dim))
        self.possible_actuators: set[Actuator] = {self.actuation.declared}
        self.possible_delays = set(self.actuation.delays_in_use)
        if watches:
            self.possible_actuators.add(self.actuation.limited)
            self.possible_delays.update(range(1, self._longest + 1))

    def reset(self, robots: Integers) -> None:
        """Start a new episode for these robots."""
        for part in (self._history, self.actuation, self.monitor, self._warning):
            part.reset(robots)
        self.moves[robots] = self._due_at[robots] = self._pause[robots] = 0

    def start_moving(self, robots: Subset, inputs: Array) -> None:
        """Note that these robots, which have made no step yet, already have the `inputs` (K, m)."""
        self.actuation.start(robots.indices, inputs)

    def update(self, states: Array, in_episode: bool) -> Estimate:
        """Take in the robots' `states` (B, n). A second call at the same step changes nothing.

        Args:
            in_episode: whether each state is known to follow the last one, unless `reset` came.
        """
        changed = []
        if self._settings.watch_model:
            missed = self.monitor.compare(states, in_episode)
            changed = [robot for robot in missed if self._identify(robot, states[robot])]

        arrivals = states
        in_flight = {}
        for delay in self.actuation.delays_in_use:
            flight = self.dead_time(delay).in_flight(states, self.actuation.in_flight(delay))
            is_delayed = np.equal(self.actuation.delays, delay) & flight.finite
            arrivals = np.where(is_delayed[:, None], flight.states[:, -1], arrivals)
            in_flight[delay] = flight
        return Estimate(arrivals, self.actuation.state, in_flight, changed)

    def dead_time(self, delay: int) -> DeadTime:
        """Return what predicts and checks a delay of so many steps. Each is built only once."""
        if delay not in self._dead_times:
            with compiling():
                self._dead_times[delay] = DeadTime(self._dynamics, self._settings, delay)
        return self._dead_times[delay]

    def across_the_delay(
        self, in_flight: Trajectory | None, obstacles: Obstacles | None, conditions: ConditionSets
    ) -> tuple[Mask | None, Obstacles | None]:
        """Return who is safe (B,) until a new command arrives, and the obstacles from then on.

        With nothing `in_flight`, that is None, and the obstacles as they are.
        """
        if in_flight is None:
            return None, obstacles
        dead_time = self.dead_time(in_flight.inputs.shape[1])
        safe = dead_time.is_safe(in_flight, obstacles, conditions)
        return safe, obstacles and dead_time.on_arrival(obstacles)

    def drift(self, robots: Subset, model: Model, delay: int) -> Drift:
        """Return how far these robots, whose model is in error, may come to be off their plans."""
        return self.monitor.drift(robots.indices, model.layout.samples, delay)

    def record(self, states: Array, estimate: Estimate, plans: Trajectory) -> None:
        """Note that the robots at `states` (B, n) are sent the first commands of `plans`."""
        expected = plans.motion.knots[:, 2]
        self.moves = expected - plans.motion.knots[:, 0]
        arriving = self.actuation.advance(plans.inputs[:, 0])
        if not self._settings.watch_model:
            return
        for delay, flight in estimate.in_flight.items():
            is_delayed = np.equal(self.actuation.delays, delay)[:, None]
            arriving = np.where(is_delayed, flight.inputs[:, 0], arriving)
            expected = np.where(is_delayed, flight.states[:, 1], expected)
        for robot in self.monitor.ever_missed():
            self._warning.consider(self._history, self.actuation, self.monitor, robot)
        self._history.record(states, plans.inputs)
        self.monitor.expect(arriving, expected)

    def amend(self, robots: Subset, commands: Array, states: Array) -> None:
        """Note that these robots were sent `commands` (K, m) in place of those last recorded.

        Args:
            states: (K, n) where the robots are when those commands reach them.
        """
        inputs = self.actuation.amend(robots, commands)
        following = self._simulator.stepped(states.copy(), inputs.copy())
        self.moves[robots.indices] = np.nan_to_num(following - states)
        if self._settings.watch_model:
            self._history.amend(robots.indices, commands)
            is_prompt = np.take(self.actuation.delays, robots.indices) == 0
            self.monitor.amend(robots.indices[is_prompt], inputs[is_prompt], following[is_prompt])

    def warm_up(self) -> None:
        """Run all that a wrong model calls for, on a made-up robot that is slow to follow."""
        if not self._settings.watch_model:
            return
        made_up = Adaptation(self._dynamics, self._settings, 1)
        made_up._dead_times = self._dead_times
        states = rest_state(self._dynamics)[None]
        commands = np.tile(self._dynamics.input_high, (1, 1, 1))
        for _ in range(3):
            estimate = made_up.update(states, in_episode=True)
            plans = self.dead_time(1).in_flight(states, commands)
            made_up.record(states, estimate, plans)
            states = np.nan_to_num(states + 0.6 * (plans.states[:, 1] - states) + 1e-3)

    def _identify(self, robot: int, state: Array) -> bool:
        """Now and then, take on the response that explains a robot's misses. Say if it changed."""
        step = self._history.steps.item(robot)
        error = self.monitor.errors.item(robot)
        if step < self._due_at[robot] and error <= _ERROR_GROWTH * self._last_errors[robot]:
            return False
        is_first = self._due_at[robot] == 0
        if is_first:
            self._warning.postpone(robot, step)
        actuation = self.actuation
        recent = self._history.recent(robot, state)
        delay = actuation.delays[robot]
        had_rates = actuation.has_fitted_rates.item(robot)
        is_adapted = had_rates or delay != self._settings.delay
        is_far_off = error > self._warning.large_error
        identification = Identification(self._simulator, actuation, robot, recent, self._longest)
        response = identification.best_response(
            fits_rates=(is_far_off or is_adapted) and len(recent.states) > self._simulator.steps,
            rates_on_trial=had_rates and step < self._trial_ends[robot],
        )
        is_doubtful = error == 0  # the monitor counts no error yet, as the states may be unrelated
        if response and is_doubtful and response.delay not in (delay, self._settings.delay):
            is_real = identification.explains(response) and self.monitor.is_one_motion(robot, state)
            if not is_real:
                return False
        if response:
            self._adopt(robot, response, identification, recent.commands)
        # Rates change a little at every fit, so that is no reason to look again soon.
        self._schedule(robot, soon=response is not None and not had_rates)
        return response is not None

    def _adopt(
        self, robot: int, response: Response, identification: Identification, commands: Array
    ) -> None:
        """Take the robot to have responded in this way to its latest `commands` (T, m)."""
        actuation = self.actuation
        step = self._history.steps.item(robot)
        had_rates = actuation.has_fitted_rates.item(robot)
        changes_delay = response.delay != actuation.delays[robot]
        actuation.adopt(robot, response, commands)
        has_rates = actuation.has_fitted_rates.item(robot)
        if changes_delay or has_rates != had_rates:
            self._warning.postpone(robot, step)
        if not had_rates:
            self._trial_ends[robot] = step + self._dynamics.steps_in(RECORD_SECONDS)
        # Rates that were fitted while it sped up may not hold as it brakes, so they cut no error.
        unexplained = 1.0
        if identification.miss and not has_rates:
            unexplained = min(identification.miss_of(response) / identification.miss, 1.0)
        self.monitor.start_again(robot, unexplained)
        self.moves[robot] = 0.0  # the last plan was wrong about its speed

    def _schedule(self, robot: int, soon: bool) -> None:
        """Set when the robot is next identified: at the next step, or after a longer pause."""
        pause = 1 if soon else max(math.ceil(_PAUSE_GROWTH * self._pause[robot]), 1)
        self._pause[robot] = min(pause, self._dynamics.steps_in(_LONGEST_PAUSE))
        self._due_at[robot] = self._history.steps[robot] + self._pause[robot]
        self._last_errors[robot] = self.monitor.errors[robot]
