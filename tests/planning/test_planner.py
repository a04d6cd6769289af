import casadi
import numpy as np
import pytest
from helpers import PLANAR, break_solver, post, raises

from ccmpc_gym import (
    ControlAffineDynamics,
    Forecast,
    LinearDynamics,
    PredictiveFilter,
    Walls,
    double_integrator,
)
from ccmpc_gym.planning.solvers import SOLVERS, cvxpy_qp, daqp_qp, ipopt_programme


def answers(value):
    return lambda qp, _: np.full(len(qp.gradient), value)


FAULTS = {
    "raises": raises,
    "nan": answers(np.nan),
    "gives up": lambda *_: None,
}
CAUSES = {"raises": "ArithmeticError", "nan": "returned NaN", "gives up": "no finite plan"}


@pytest.mark.parametrize("fault", FAULTS)
def test_a_failing_solver_follows_the_last_plan_and_then_brakes(fault):
    safety = PredictiveFilter(PLANAR, solver="daqp")
    good = safety.step([0, 0, 2, 0], post(2, 0.1), [4, 0])
    break_solver(safety, FAULTS[fault])
    with pytest.warns(UserWarning, match=f"'fallback'.*{CAUSES[fault]}") as warned:
        for expected in [*good.plan[1:], [-4, 1], [-4, 1]]:
            result = safety.step([0.5, 0, 3, -0.1], post(2, 0.1), [4, 0])
            assert result.status == "fallback"
            np.testing.assert_allclose(result.input, expected)
    assert len(warned) == 1


@pytest.mark.parametrize(
    ("solver", "options", "limit"),
    [
        ("daqp", daqp_qp._SETTINGS, "iter_limit"),
        ("clarabel", cvxpy_qp._CLARABEL_OPTIONS, "max_iter"),
        ("ipopt", ipopt_programme._OPTIONS, "ipopt.max_iter"),
    ],
)
def test_a_stalled_solver_gives_fallback(solver, options, limit, monkeypatch):
    monkeypatch.setitem(options, limit, 1)
    result = PredictiveFilter(PLANAR, solver=solver).step([0, 0, 2, 0], post(2, 0), [4, 0])
    assert (result.status, result.input.tolist()) == ("fallback", [-4, 0])


def test_a_solver_that_lies_is_not_believed():
    safety = PredictiveFilter(PLANAR, solver="daqp")
    break_solver(safety, answers(2.0))
    assert safety.step([0, 0, 3, 3], post(1.4, 1.4), [4, 4]).status == "relaxed"


@pytest.mark.slow
@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("start", [0.0, 0.4])
def test_a_robot_inside_an_obstacle_is_led_out(solver, start):
    safety, state, statuses = (
        PredictiveFilter(PLANAR, solver=solver),
        np.array([start, 0, 0, 0]),
        [],
    )
    for _ in range(12):
        result = safety.step(state, post(0, 0), -state[:2])
        state = PLANAR.step(state, result.input)
        statuses.append(result.status)
    assert statuses[0] == "relaxed"
    assert np.hypot(*state[:2]) > 1


def test_a_boxed_in_robot_gets_a_finite_relaxed_action():
    ring = 1.01 * np.array([[1, 0], [-1, 0], [0, 1], [0, -1]])[:, None].repeat(16, axis=1)
    result = PredictiveFilter(PLANAR, solver="daqp").step(
        np.zeros(4), Forecast(ring, radii=1), [4, 0]
    )
    assert result.status == "relaxed"
    assert np.abs(result.states[:, :2]).max() < 0.1


def test_wide_margins_do_not_push_the_robot_out_of_bounds():
    robot = double_integrator(2, 0.1, (-4, 4), state_bounds=(-2, 2))
    spread = (0.3 * np.arange(16.0))[None, :, None, None] ** 2 * np.eye(2)
    vague = Forecast(np.zeros((1, 16, 2)), spread, radii=0.2)
    safety, state = PredictiveFilter(robot, solver="daqp"), np.array([1.0, 0.5, 0, 0])
    for _ in range(40):
        result = safety.step(state, vague, [0, 0])
        state = robot.step(state, result.input)
        assert result.status == "relaxed"
        assert np.abs(state).max() <= 2


@pytest.mark.slow
def test_the_bounds_are_given_up_to_avoid_a_touch():
    lane = LinearDynamics(np.eye(1), [[0.1]], [0], (-3, 3), state_bounds=(-1, 1))
    pusher = Forecast((-0.2 + 0.1 * np.arange(16)).reshape(1, 16, 1), radii=1)
    result = PredictiveFilter(lane, solver="daqp").step([0.9], pusher, [0])
    assert result.status == "relaxed"
    assert (result.states - pusher.means[0] > 1).all()


def test_when_this_side_is_blocked_the_other_side_is_tried():
    """The robot drifts to the ball's left, where a bound leaves no room."""
    robot = double_integrator(2, 0.1, (-4, 4), state_bounds=([-0.3, -9, -9, -9], [0.3, 0.4, 9, 9]))
    path = np.column_stack([5 - 0.4 * np.arange(16), np.full(16, -0.1)])
    result = PredictiveFilter(robot, solver="daqp").step(
        np.zeros(4), Forecast([path], radii=0.8), [0, 1]
    )
    assert result.status in ("passed", "corrected")
    assert result.states[13, 1] < -0.8


@pytest.mark.parametrize("constraints", [[], [Walls([[(9, 9), (9, 8)]])]])
def test_a_plan_with_any_state_that_is_not_finite_is_not_promised(constraints):
    x = casadi.SX.sym("x", 3)  # the last one drains, and its root is NaN once it is empty
    drift = casadi.vertcat(0, 0, -casadi.sqrt(x[2]))
    robot = ControlAffineDynamics(x, drift, np.eye(3, 2), 0.1, [0, 1], (-1, 1), integrator="euler")
    safety = PredictiveFilter(robot, solver="daqp", constraints=constraints)
    assert safety.step([0, 0, 9], None, [1, 0]).status == "passed"
    with pytest.warns(UserWarning, match="dynamics give NaN"):
        results = [safety.step([0, 0, 0.1], None, [1, 0]) for _ in range(20)]
    assert {result.status for result in results} == {"fallback"}
    assert np.isfinite([result.input for result in results]).all()


def test_a_linear_plan_that_overflows_is_not_promised():
    robot = LinearDynamics(np.diag([1, 1e30]), [[0.1], [0]], [0], (-1, 1))
    assert PredictiveFilter(robot, solver="daqp").step([0, 1], None, [1]).status == "fallback"


def test_one_fallback_gives_no_warning(recwarn):
    safety = PredictiveFilter(PLANAR, solver="daqp")
    break_solver(safety, raises)
    assert safety.step([0, 0, 2, 0], post(2, 0), [4, 0]).status == "fallback"
    assert not recwarn


def test_ctrl_c_that_compiled_code_has_wrapped_is_not_a_solver_failure():
    def interrupted(*_):
        raise SystemError from KeyboardInterrupt()

    safety = PredictiveFilter(PLANAR, solver="daqp")
    break_solver(safety, interrupted)
    with pytest.raises(KeyboardInterrupt):
        safety.step([0, 0, 2, 0], post(2, 0), [4, 0])
