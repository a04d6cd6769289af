import casadi as ca
import numpy as np
import pytest
from helpers import drive, promised
from scipy.signal import cont2discrete

from ccmpc_gym import ControlAffineDynamics, LinearDynamics, PredictiveFilter, double_integrator
from ccmpc_gym.planning.solvers import SOLVERS

X = ca.SX.sym("x", 2)


def lift(top_speed, ceiling):
    drift = ca.vertcat(ca.fmin(ca.fmax(X[1], -top_speed), top_speed), 0)
    bounds = [0, -np.inf], [ceiling, np.inf]
    return ControlAffineDynamics(X, drift, [0, 1], 0.1, [0], (-2, 2), state_bounds=bounds)


@pytest.mark.parametrize("top_speed", [0.02, 0.4])
def test_a_clamp_does_not_hide_a_bound(top_speed):
    safety = PredictiveFilter(lift(top_speed, 3), solver="daqp")
    states, statuses = drive(safety, [2.94 - top_speed / 4, 0], lambda _: [2], 60)
    assert "corrected" in statuses
    assert states[:, 0].max() < 3


def test_a_robot_that_has_wound_up_against_a_clamp_is_unwound():
    states, statuses = drive(
        PredictiveFilter(lift(0.2, 3), solver="daqp"), [2.8, 6], lambda _: [2], 90
    )
    assert statuses[0] == "relaxed"
    assert states[1:25, 1].tolist() == pytest.approx(6 - 0.2 * np.arange(1, 25))
    assert states[-1, 0] < 3


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_bound_holds_between_two_samples(solver):
    robot = double_integrator(1, 1.0, (-4, 4), state_bounds=([-9, -9], [1, 9]))
    safety = PredictiveFilter(robot, solver=solver, bounds_margin=0)
    assert safety.step([0.6, 2], None, [-4]).status == "relaxed"  # back at 0.6, by way of 1.1
    assert safety.step([-0.6, 2], None, [-4]).status == "passed"
    states, statuses = drive(safety, [-3, 0], lambda _: [4], 10)
    assert promised(statuses)
    assert (states[:, 0] + states[:, 1] / 2).max() <= 1 + 1e-9  # the control points


def test_a_bound_that_no_input_can_keep_gives_no_promise():
    late = LinearDynamics(
        [[1, 0.1], [0, 0]], [[0], [1]], [0], (-9, 9), state_bounds=([-1, -20], [1, 20])
    )
    assert PredictiveFilter(late, solver="daqp").step([0.9, 1.5], None, [-9]).status == "relaxed"


def test_a_speed_with_a_bound_at_zero_may_stay_there_and_return_there():
    trolley = double_integrator(1, 0.1, (-3, 3), state_bounds=([-np.inf, 0], [np.inf, 30]))
    safety = PredictiveFilter(trolley, solver="daqp")
    assert [safety.step([0, 0], None, [push]).status for push in (0, 1)] == ["passed"] * 2
    states, statuses = drive(safety, [0, 2], lambda _: [-3], 12)
    assert promised(statuses)
    assert 0 <= states[-1, 1] < 1e-4


def test_a_robot_on_the_ground_may_stay_or_take_off_and_then_the_margin_holds():
    robot = double_integrator(1, 0.1, (-3, 3), state_bounds=([0, -9], [10, 9]))
    safety = PredictiveFilter(robot, solver="daqp")
    assert set(
        drive(safety, [0, 0], lambda _: [0], 3)[1] + drive(safety, [0, 0], lambda _: [3], 5)[1]
    ) == {"passed"}
    states, _ = drive(safety, [1, 0], lambda _: [-3], 40)
    assert states[:, 0].min() == pytest.approx(0.1, abs=1e-3)


# Watched, the robot also keeps the miss of 0.3 s: three steps of 0.01 m.
@pytest.mark.parametrize(("watch_model", "least", "most"), [(False, 0, 0), (True, 0.03, 0.06)])
def test_a_steady_error_does_not_wear_the_margin_away(watch_model, least, most):
    robot = LinearDynamics([[1]], [[0.1]], [0], (-1, 1), state_bounds=(-5, 5))
    safety, state = PredictiveFilter(robot, solver="daqp", watch_model=watch_model), np.array([4.0])
    for _ in range(100):
        state = robot.step(state, safety.step(state, None, [1]).input) + 0.01
    assert least - 1e-3 < 4.91 - state[0] < most + 1e-3  # the misses after 0.3 s and 0.6 s


def test_a_speed_that_follows_its_command_within_a_step_may_be_commanded_at_once():
    quick = cont2discrete((np.array([[0, 1], [0, -60]]), np.array([[0], [60]]), np.eye(2), 0), 0.1)
    robot = LinearDynamics(*quick[:2], [0], (-1, 1), state_bounds=([-9, -1.1], [9, 1.1]))
    assert PredictiveFilter(robot, solver="daqp").step([0, -1], None, [1]).status == "passed"
