"""A constraint, an actuator and a strategy, written from docs/architecture.md, in closed loop."""

from typing import NamedTuple

import numpy as np
import pytest

from ccmpc_gym import BatchFilter, PredictiveFilter, double_integrator
from ccmpc_gym.constraints.interface import Condition, Constraint, Priority, empty_rows
from ccmpc_gym.filtering.presets import PRESETS, Preset
from ccmpc_gym.filtering.strategies.strategy import Strategy
from ccmpc_gym.planning.braking import braking, braking_after
from ccmpc_gym.planning.problem import starting_with, tried
from ccmpc_gym.planning.warm_start import Decision
from ccmpc_gym.robots.actuators.actuator import Actuator

DT = 0.1
TIMES = np.linspace(0, DT, 11)
RADIUS = 0.3
NORMAL = np.array([0.8, 0.6])
OFFSET = 3.0
LAG = 0.6
STEPS = 40
SHARES = (1.0, 0.75, 0.5, 0.25, 0.0)
RECOVERY = 0.25


class Fence(Condition):
    """Keeps the whole of a round robot where `normal @ position <= offset`."""

    def __init__(self, normal, offset):
        self.normal = normal
        self.offset = offset

    def bind(self, layout):
        return BehindTheFence(self.normal, self.offset - layout.dynamics.radius)


class BehindTheFence(Constraint):
    cause = "barrier"
    priority = Priority.SOLID
    slack_count = 1
    on_spheres = True
    is_convex = True
    needs_stop = True

    def __init__(self, normal, limit):
        self.normal = normal
        self.limit = limit

    def check(self, robots, motion, candidates):
        reach = motion.knots @ self.normal + motion.padding @ np.abs(self.normal)
        return candidates & (reach.max(axis=(1, 2)) <= self.limit)

    def linearise(self, robots, motion):
        plans, knots, spheres, dim = motion.knots.shape
        rows = empty_rows(plans, capacity=knots * spheres, terms=dim)
        rows.counts[:] = knots * spheres
        rows.entries[:] = np.arange(knots * spheres * dim).reshape(-1, dim)
        rows.slopes[:] = -self.normal
        rows.bounds[:] = -(self.limit - 0.001)
        rows.slack_indices[:] = 0
        return rows


class Lag(Actuator):
    """At each step, keeps a share of its last input, and takes the rest from the command."""

    gradual = True

    def inputs_from(self, state, commands, steps):
        inputs = np.empty_like(commands)
        last = state.present
        for stage in range(commands.shape[1]):
            kept = state.parameters ** steps[stage]
            last = inputs[:, stage] = kept * last + (1 - kept) * commands[:, stage]
        return inputs

    def commands_for(self, state, inputs, steps):
        kept = state.parameters[:, None] ** steps[: inputs.shape[1], None]
        before = np.concatenate([state.present[:, None], inputs[:, :-1]], axis=1)
        return (inputs - kept * before) / (1 - kept)


class EaseOff(Strategy):
    """Scales the action down until the robot can brake after it, and scales it up only slowly."""

    def fresh(self, count):
        return super().fresh(count)._replace(memory=np.ones(count))

    def decide(self, problem, proposal, warm):
        most = np.minimum(warm.memory + RECOVERY, 1.0)
        brake = braking(problem)
        backup = tried(problem, brake).or_else(tried, problem, warm.inputs)
        backup = backup.or_else(tried, problem, brake)  # where none is safe, the last is kept
        commands = backup.plans.inputs
        used = np.zeros_like(most)
        for share in reversed(SHARES):
            first = share * proposal.inputs
            go = braking_after(problem, starting_with(first, warm.inputs), steps=1)
            better = tried(problem, go.inputs).found & (share <= most)
            commands = np.where(better[:, None, None], go.inputs, commands)
            used = np.where(better, share, used)
        plans, safe = tried(problem, commands)
        decision = Decision(plans, safe, solved=np.ones_like(safe), warm=warm._replace(memory=used))
        return self.carried_over(problem, proposal.inputs, decision)


ROBOT = double_integrator(2, dt=DT, input_bounds=(-4, 4), radius=RADIUS)
LAGGING = ROBOT.with_actuator(Lag(LAG))
FENCE = Fence(NORMAL, OFFSET)
AT_REST = np.zeros(4)
RUNNING = np.array([1.4, 0.0, 2.4, 0.0])


class Setup(NamedTuple):
    robot: object
    preset: str
    lag: float


SETUPS = {
    "constraint": Setup(ROBOT, "robust", lag=0.0),
    "actuator": Setup(LAGGING, "robust", lag=LAG),
    "strategy": Setup(ROBOT, "ease-off", lag=0.0),
    "together": Setup(LAGGING, "ease-off", lag=LAG),
}
each_setup = pytest.mark.parametrize("setup", SETUPS.values(), ids=SETUPS)


class Run(NamedTuple):
    """What happened at each step. `room` is the least within the step."""

    proposed: np.ndarray
    commands: np.ndarray
    statuses: np.ndarray
    predicted: np.ndarray
    states: np.ndarray
    room: np.ndarray


class TrueRobot:
    """A point mass, or a batch of them, behind a lag. It uses nothing of the package."""

    def __init__(self, state, lag):
        self.state = np.array(state)
        self.lag = lag
        self.push = 0.0

    def step(self, command):
        """Move on by one step, and return the least room to the fence on the way."""
        self.push = self.lag * self.push + (1 - self.lag) * command
        position, velocity = np.split(self.state, 2, axis=-1)
        path = np.array([position + velocity * t + self.push * t**2 / 2 for t in TIMES])
        self.state = np.concatenate([path[-1], velocity + self.push * DT], axis=-1)
        return (OFFSET - RADIUS - path @ NORMAL).min(axis=0)


def drive(safety, start, actions, lag):
    truth = TrueRobot(start, lag)
    steps = []
    for action in actions:
        result = safety.step(truth.state, None, action)
        room = truth.step(result.input)
        predicted = result.states[..., 1, :]
        steps.append((action, result.input, result.status, predicted, truth.state, room))
    return Run(*map(np.array, zip(*steps, strict=True)))


def fenced(setup, solver="daqp"):
    return PredictiveFilter(setup.robot, setup.preset, solver, constraints=[FENCE])


def charging(seed=0):
    return np.array([3.0, 1.0]) + np.random.default_rng(seed).uniform(-0.5, 0.5, (STEPS, 2))


def unfiltered_room(start, actions, lag):
    truth = TrueRobot(start, lag)
    return min(truth.step(action) for action in actions)


def assert_safe_and_truthful(run):
    unchanged = (run.commands == run.proposed).all(axis=1)
    assert run.room.min() >= 0
    assert set(run.statuses) == {"passed", "corrected"}
    np.testing.assert_array_equal(run.statuses == "passed", unchanged)
    np.testing.assert_allclose(run.predicted, run.states, atol=1e-9)


@pytest.fixture(autouse=True)
def ease_off_preset(monkeypatch):
    monkeypatch.setitem(PRESETS, "ease-off", Preset(PRESETS["robust"].settings, EaseOff))


@pytest.mark.parametrize("part", ["constraint", "actuator", "strategy"])
def test_each_part_keeps_a_charging_robot_behind_the_fence(part):
    setup = SETUPS[part]
    run = drive(fenced(setup), AT_REST, charging(), setup.lag)
    assert unfiltered_room(AT_REST, charging(), setup.lag) < -1
    assert_safe_and_truthful(run)
    assert run.room.min() < 0.2  # it is not safe by merely keeping far away


@pytest.mark.parametrize("solver", [{}, {"solver": "daqp"}], ids=["default", "daqp"])
def test_all_three_parts_work_together(solver):
    safety = PredictiveFilter(LAGGING, "ease-off", constraints=[FENCE], **solver)
    run = drive(safety, AT_REST, charging(), LAG)
    assert unfiltered_room(AT_REST, charging(), LAG) < -1
    assert_safe_and_truthful(run)
    assert run.room.min() < 0.2


@each_setup
def test_safe_actions_pass_unchanged(setup):
    leaving = -charging()[:10]
    run = drive(fenced(setup), AT_REST, leaving, setup.lag)
    assert set(run.statuses) == {"passed"}
    np.testing.assert_array_equal(run.commands, leaving)


@each_setup
def test_a_crash_that_cannot_be_avoided_is_not_called_safe(setup):
    too_fast = [2.9, 0.0, 4.0, 0.0]
    run = drive(fenced(setup), too_fast, charging()[:3], setup.lag)
    assert run.room.min() < 0
    assert set(run.statuses) == {"relaxed"}
    assert (run.commands @ NORMAL < 0).all()


@each_setup
def test_a_batch_gives_each_robot_what_it_gets_alone(setup):
    starts = np.array([AT_REST, RUNNING, [-1.0, 0.0, 0.0, 0.0]])
    actions = np.stack([charging(1), charging(2), -charging(3)], axis=1)[:20]
    safety = BatchFilter(setup.robot, 3, setup.preset, "daqp", constraints=[FENCE])
    batch = drive(safety, starts, actions, setup.lag)
    assert {"passed", "corrected"} <= set(batch.statuses.flat)
    for robot, start in enumerate(starts):
        alone = drive(fenced(setup), start, actions[:, robot], setup.lag)
        np.testing.assert_array_equal(batch.statuses[:, robot], alone.statuses)
        np.testing.assert_allclose(batch.commands[:, robot], alone.commands, atol=1e-9)


def test_a_filter_without_the_fence_crosses_it():
    run = drive(PredictiveFilter(ROBOT, solver="daqp"), AT_REST, charging(), lag=0.0)
    assert run.room.min() < -1


def test_the_default_solver_steers_a_lagging_robot_along_the_fence():
    run = drive(fenced(SETUPS["actuator"], "clarabel"), AT_REST, charging(), LAG)
    assert_safe_and_truthful(run)


@pytest.mark.filterwarnings("ignore:the model misses")
def test_a_filter_that_does_not_know_the_lag_brakes_too_late():
    nearing = [1.83, 1.37, 0.8, 0.6]
    actions = charging()[:15]
    unaware = drive(fenced(SETUPS["constraint"]), nearing, actions, LAG)
    aware = drive(fenced(SETUPS["actuator"]), nearing, actions, LAG)
    assert unaware.room.min() < 0
    assert aware.room.min() >= 0
    assert set(aware.statuses) <= {"passed", "corrected"}


def test_the_strategy_scales_an_action_down_without_steering():
    run = drive(fenced(SETUPS["strategy"]), AT_REST, charging(), lag=0.0)
    shares = run.commands / run.proposed
    scaled = np.isin(shares.round(9), SHARES[1:-1]).all(axis=1)
    assert scaled.any()
    np.testing.assert_allclose(shares[scaled, 0], shares[scaled, 1])


def test_the_strategy_remembers_that_it_braked_until_it_is_reset():
    safety = fenced(SETUPS["strategy"])
    close = [3.37, 0.0, 0.0, 0.0]
    actions = np.array([[4.0, 0.0]] + [[-2.0, 0.0]] * 4)
    run = drive(safety, close, actions, lag=0.0)
    assert run.commands[:, 0].tolist() == [0.0, -0.5, -1.0, -1.5, -2.0]
    assert run.statuses.tolist() == ["corrected"] * 4 + ["passed"]

    safety.reset()
    assert safety.step(close, None, actions[0]).status == "corrected"
    safety.reset()
    assert safety.step(close, None, actions[1]).status == "passed"
