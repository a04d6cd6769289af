import pickle

import casadi
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import approx_fprime
from scipy.signal import cont2discrete

from ccmpc_gym import ControlAffineDynamics, LinearDynamics, double_integrator, unicycle


def test_the_double_integrator_is_the_exact_zero_order_hold():
    continuous = np.kron([[0, 1], [0, 0]], np.eye(3)), np.kron([[0], [1]], np.eye(3))
    A, B, *_ = cont2discrete((*continuous, np.eye(6), 0), 0.1)
    robot = double_integrator(3, 0.1, (-4, 4))
    np.testing.assert_allclose(np.hstack([robot.A, robot.B]), np.hstack([A, B]), atol=1e-14)


@pytest.mark.parametrize("robot", [double_integrator(2, 0.1, (-1, 2)), unicycle(0.1, (-1, 2))])
def test_sensitivities_match_finite_differences_also_after_pickling(robot):
    generator = np.random.default_rng(0)
    state, inputs = generator.normal(size=robot.state_dim), generator.normal(size=(6, 2))
    numeric = approx_fprime(
        inputs.ravel(), lambda flat: robot.rollout(state, flat.reshape(6, 2)).ravel(), 1e-7
    )
    exact = pickle.loads(pickle.dumps(robot)).sensitivity(state, inputs)
    np.testing.assert_allclose(exact.reshape(numeric.shape), numeric, atol=1e-6)


def test_the_unicycle_matches_an_ode_solver():
    solution = solve_ivp(
        lambda _, x: [1.5 * np.cos(x[2]), 1.5 * np.sin(x[2]), -2], (0, 0.1), [1, 2, 0.3], rtol=1e-10
    )
    following = unicycle(0.1, (-2, 2)).step([1, 2, 0.3], [1.5, -2])
    np.testing.assert_allclose(following, solution.y[:, -1], atol=1e-6)


@pytest.mark.parametrize("symbol", [casadi.SX, casadi.MX])
def test_casadi_expressions_give_the_same_robot_as_matrices(symbol):
    x = symbol.sym("x", 4)
    gain = np.vstack([np.zeros((2, 2)), np.eye(2)])
    robot = ControlAffineDynamics(x, casadi.vertcat(x[2:], 0, 0), gain, 0.1, [0, 1], (-1, 1))
    state, inputs = np.arange(4.0), np.ones((3, 2))
    expected = double_integrator(2, 0.1, (-1, 1)).rollout(state, inputs)
    np.testing.assert_allclose(robot.rollout(state, inputs), expected)


def test_braking_opposes_the_velocity_within_the_limits():
    brake = double_integrator(2, 0.1, (-4, 4)).brake(np.array([0, 0, 3, -0.1]))
    np.testing.assert_allclose(brake, [-4, 1])
    np.testing.assert_allclose(unicycle(0.1, (-1, 1)).brake(np.ones(3)), 0, atol=1e-12)


@pytest.mark.parametrize(
    ("change", "named"),
    [
        ({"A": np.eye(3)}, "A must have shape"),
        ({"B": [np.nan, 1]}, "B must be finite"),
        ({"position_indices": [0, 2]}, "position_indices"),
        ({"position_indices": [0, 0]}, "position_indices"),
        ({"input_bounds": (1, -1)}, "input_bounds"),
        ({"input_bounds": (-np.inf, np.inf)}, "input_bounds"),
        ({"input_bounds": 4}, "input_bounds"),
        ({"radius": -1}, "radius"),
        ({"velocity_indices": [0, 1]}, "deceleration"),
    ],
)
def test_bad_dynamics_are_refused_by_name(change, named):
    good = {"A": np.eye(2), "B": np.eye(2), "position_indices": [0, 1], "input_bounds": (-1, 1)}
    with pytest.raises(ValueError, match=named):
        LinearDynamics(**good | change)


def test_a_free_symbol_in_the_dynamics_is_refused():
    x = casadi.SX.sym("x", 2)
    with pytest.raises(ValueError, match="x alone"):
        ControlAffineDynamics(x, x * casadi.SX.sym("mass"), np.eye(2), 0.1, [0, 1], (-1, 1))


def test_one_number_stands_for_a_whole_state_or_input():
    robot = unicycle(0.1, (-2, 2))
    assert robot.step(0, 1).tolist() == robot.step([0, 0, 0], [1, 1]).tolist()
