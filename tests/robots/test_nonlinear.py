import casadi as ca
import numpy as np
import pytest
from helpers import drive, post, promised
from scipy.integrate import solve_ivp

from ccmpc_gym import (
    Barrier,
    Forecast,
    LinearDynamics,
    NonlinearDynamics,
    PredictiveFilter,
    Walls,
    bicycle,
    double_integrator,
    single_integrator,
    unicycle,
)
from ccmpc_gym.planning.solvers import SOLVERS
from ccmpc_gym.robots.scaling import Scaling
from ccmpc_gym.robots.stopping import stopping_law

X, U = ca.SX.sym("x", 4), ca.SX.sym("u", 2)
LIMITS = [-5, -0.7], [5, 0.7]
ROAD = [-np.inf, -1, -np.inf, 0], [np.inf, 9, np.inf, 40]


def test_a_step_matches_scipys_integration():
    def rate(x, u):
        return [x[2], x[3], ca.sin(u[0]) * u[1] - x[2] ** 3, ca.cos(u[0]) * u[1] - 1]

    robot = NonlinearDynamics(X, U, rate(X, U), 0.05, [0, 1], (-2, 2))
    for point in np.random.default_rng(0).uniform(-1, 1, (5, 6)):
        exact = solve_ivp(lambda _, x, u: rate(x, u), (0, 0.05), point[:4], args=[point[4:]])
        np.testing.assert_allclose(robot.step(point[:4], point[4:]), exact.y[:, -1], atol=1e-5)


@pytest.mark.parametrize("rear", [0, 1, 3])
def test_a_bicycle_circles_the_point_where_its_axles_meet(rear):
    car, state = bicycle(0.05, LIMITS, wheelbase=3, rear_length=rear), [rear, 0, 0, 4]
    centre = np.array([0, 3 / np.tan(0.4)])
    for _ in range(60):
        before, state = state, car.step(state, [0, 0.4])
        assert np.linalg.norm(state[:2] - centre) == pytest.approx(np.hypot(rear, centre[1]))
        assert np.linalg.norm(state[:2] - before[:2]) == pytest.approx(0.2, rel=1e-3)


@pytest.mark.parametrize(
    ("make", "reason"),
    [
        (lambda: bicycle(0.1, (-5, 5)), "pi / 2"),
        (lambda: bicycle(0.1, LIMITS, rear_length=3), "rear_length"),
        (lambda: NonlinearDynamics(X, U, X[:3], 0.1, [0, 1], (-1, 1)), "shape of x"),
        (lambda: NonlinearDynamics(X, X[:2], X, 0.1, [0, 1], (-1, 1)), "different symbols"),
        (lambda: NonlinearDynamics(X, ca.MX.sym("u"), X, 0.1, [0, 1], (-1, 1)), "one kind"),
        (lambda: NonlinearDynamics(X, U, X * ca.SX.sym("k"), 0.1, [0, 1], (-1, 1)), "alone"),
    ],
)
def test_a_bad_robot_is_refused(make, reason):
    with pytest.raises(ValueError, match=reason):
        make()


def test_only_a_fast_car_works_on_a_share_of_its_steering():
    scaling = Scaling(bicycle(0.2, LIMITS, wheelbase=5), np.zeros(2, dtype=bool))
    slow, quick, fast = scaling.shares(
        np.outer([1, 10, 30.0], [0, 0, 0, 1]), np.zeros((3, 2))
    ).working
    assert slow.tolist() == [1, 1] and scaling.shares(np.eye(4)[3:], np.zeros((1, 2))) is None
    assert fast[0] == quick[0] == 1 > quick[1] > fast[1]


def lorry_at(step):
    return np.c_[60 + 4.0 * (step + np.arange(16)), np.full(16, 4.0)]


@pytest.mark.slow
@pytest.mark.parametrize("solver", SOLVERS)
def test_a_car_at_30_m_s_misses_a_lorry_and_stays_on_the_road(solver):
    def keep_lane(state):
        return np.clip([30 - state[3], 0.02 * (4 - state[1]) - 0.4 * state[2]], *LIMITS)

    safety = PredictiveFilter(bicycle(0.2, LIMITS, wheelbase=5, state_bounds=ROAD), solver=solver)
    states, statuses = drive(
        safety, [0, 4, 0, 30], keep_lane, 35, lambda k: Forecast([lorry_at(k)], radii=[(7.1, 2.85)])
    )
    offsets = states[:, :2] - [lorry_at(step)[0] for step in range(36)]
    assert np.linalg.norm(offsets / [7.1, 2.85], axis=1).min() >= 1
    assert -1 <= states[:, 1].min() <= states[:, 1].max() <= 9
    assert "corrected" in statuses
    assert "fallback" not in statuses


def test_a_unicycle_at_30_m_s_gets_round_a_post():
    safety = PredictiveFilter(unicycle(0.1, ([20, -1], [30, 1]), radius=1), solver="daqp")
    states, statuses = drive(
        safety, [0, 0, 0], lambda x: [30, np.clip(-2 * x[2], -1, 1)], 60, post(100, 0.1, radius=5)
    )
    assert promised(statuses)
    assert np.linalg.norm(states[:, :2] - [100, 0.1], axis=1).min() >= 6
    assert states[-1, 0] > 150


def test_the_stopping_law_is_the_textbooks():
    puck = double_integrator(2, 0.1, ([-2, -4], [2, 4]))
    law = stopping_law(LinearDynamics(puck.A, puck.B, [0, 1], ([-2, -4], [2, 4])), 0.5, (0, 1))
    assert law.deceleration == pytest.approx([1, 2], rel=0.05)
    assert law.lag == pytest.approx(0, abs=0.05)
    car = bicycle(0.1, ([-6, -0.6], [2, 0.6]), state_bounds=ROAD)
    assert stopping_law(car, 1.0, (0, 1)).deceleration == pytest.approx([6, 6], rel=0.1)
    assert stopping_law(single_integrator(2, 0.1, (-1, 1)), 0.6, (0, 1)) is None


def barge(**keywords):
    """Takes far longer to stop than a plan of five steps lasts."""
    A, B = np.kron([[1, 0.1], [0, 0.995]], np.eye(2)), np.kron([[0.005], [0.1]], np.eye(2))
    return LinearDynamics(A, B, [0, 1], (-1, 1), **keywords)


def tram(**keywords):
    return bicycle(0.1, ([-1, -0.001], [1, 0.001]), **keywords)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:horizon=5 is too short")
@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("kind", ["bound", "wall", "barrier"])
@pytest.mark.parametrize("make", [barge, tram])
def test_any_robot_leaves_room_to_stop(make, kind, solver):
    robot = make(state_bounds=(-np.inf, [8, *[np.inf] * 3])) if kind == "bound" else make()
    fixed = {"wall": Walls([[(8, -50), (8, 50)]]), "barrier": Barrier(X, 8 - X[0])}.get(kind)

    def run(**settings):
        safety = PredictiveFilter(robot, solver=solver, horizon=5, constraints=fixed, **settings)
        return drive(safety, np.zeros(4), lambda _: [1, 0], 75)[0][:, 0].max()

    assert 7.5 < run() < 8
    if solver == "daqp":
        assert run(room_to_stop=False) > 9
