import casadi as ca
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import approx_fprime
from scipy.signal import cont2discrete

from ccmpc_gym import ControlAffineDynamics, LinearDynamics, double_integrator, unicycle
from ccmpc_gym.robots.motion import steerable_knots

X, PUSHED, DT = ca.SX.sym("x", 4), np.eye(4)[:, 2:], 0.3
SPRING = np.kron([[0, 1], [-9, -4]], np.eye(2))
DRIFTS = {
    "spring": SPRING @ X,
    "clamp": ca.vertcat(ca.fmin(ca.fmax(X[2:], -0.5), 0.5), 0, 0),
    "drag": ca.vertcat(X[2:], -X[2:] * ca.norm_2(X[2:])),
    "car": ca.vertcat(X[3] * ca.cos(X[2]), X[3] * ca.sin(X[2]), 0, 0),
}


def robot_of(name):
    if name == "spring":
        A, B, *_ = cont2discrete((SPRING, PUSHED, np.eye(4), 0), DT)
        return LinearDynamics(A, B, [0, 1], (-4, 4))
    return ControlAffineDynamics(X, DRIFTS[name], PUSHED, DT, [0, 1], (-4, 4))


@pytest.mark.parametrize("name", DRIFTS)
def test_the_true_motion_lies_within_the_knots_padding(name):
    generator, s = np.random.default_rng(0), np.linspace(0, 1, 60)[:, None]
    weights, predictor = (
        np.hstack([(1 - s) ** 2, 2 * s * (1 - s), s**2]),
        robot_of(name).predictor((1,)),
    )
    drift = ca.Function("drift", [X], [DRIFTS[name]])
    for _ in range(25):
        state, control = generator.normal(size=4), generator.uniform(-4, 4, 2)
        (knots, padding), _ = predictor.predict(state[None], control[None, None])
        flow = solve_ivp(
            lambda _, x, u=control: drift(x).full().ravel() + PUSHED @ u, (0, DT), state,
            t_eval=DT * s[:, 0], rtol=1e-10, atol=1e-10,
        ).y.T  # fmt: skip
        assert (
            np.abs(flow - weights @ knots[0])
            <= weights @ padding[0] + 1e-4 * (name == "clamp") + 1e-8
        ).all()
        assert padding[0, :, :2].max() < 0.25  # of steps up to a metre long


def test_a_double_integrator_is_its_curve_and_euler_steps_are_straight():
    motion, _ = (
        double_integrator(1, 0.5, (-4, 4))
        .predictor((1,))
        .predict(np.array([[1.0, 2]]), np.full((1, 1, 1), 4.0))
    )
    np.testing.assert_allclose(motion.knots[0], [[1, 2], [1.5, 3], [2.5, 4]])
    assert not motion.padding.any()
    assert not LinearDynamics([[1, 0.1], [0, 1]], [[0], [0.1]], [0], (-1, 1)).stage(1).curved.any()
    assert not unicycle(0.1, (-1, 1), integrator="euler").stage(1).curved.any()


def slopes_and_differences(robot, lengths):
    generator, predictor = np.random.default_rng(1), robot.predictor(lengths)
    states, inputs = generator.normal(size=(2, 4)), generator.normal(size=(2, 3, 2))
    motion, _ = predictor.predict(states, inputs)

    def knots(flat):
        return predictor.predict(states[1:], flat.reshape(1, 3, 2))[0].knots.ravel()

    assert motion.knots[1].ravel().tolist() == knots(inputs[1]).tolist()
    slopes = predictor.sensitivity(motion, inputs).slopes[-1].reshape(-1, 6)
    return slopes, approx_fprime(inputs[1].ravel(), knots, 1e-7)


@pytest.mark.parametrize(
    ("robot", "lengths"),
    [
        (robot_of("spring"), (1, 4, 4)),
        (robot_of("drag"), (1, 1, 1)),
        (robot_of("car"), (1, 1, 1)),
        (ControlAffineDynamics(X, ca.DM(SPRING) @ X, PUSHED, DT, [0, 1], (-4, 4)), (1, 4, 5)),
    ],
)
def test_a_batch_and_its_slopes_match_single_plans_and_finite_differences(robot, lengths):
    np.testing.assert_allclose(*slopes_and_differences(robot, lengths), atol=1e-5)


@pytest.mark.parametrize("name", ["drag", "car"])
def test_the_slopes_of_a_long_stage_come_nearer_as_the_stage_shortens(name):
    errors = []
    for dt in (0.05, 0.01):
        robot = ControlAffineDynamics(X, DRIFTS[name], PUSHED, dt, [0, 1], (-4, 4))
        slopes, exact = slopes_and_differences(robot, (1, 4, 5))
        errors.append(np.abs(slopes - exact).max() / np.abs(exact).max())
    assert 4 * errors[1] < errors[0] < 0.05


def test_a_norm_at_zero_has_the_slope_from_just_beside():
    at_rest = np.zeros(4), np.zeros((5, 2))
    frictionless = double_integrator(2, DT, (-4, 4)).sensitivity(*at_rest)
    np.testing.assert_allclose(robot_of("drag").sensitivity(*at_rest), frictionless, atol=1e-5)


def test_only_structure_makes_a_knot_unsteerable():
    stuck = ControlAffineDynamics(
        X, ca.vertcat(ca.floor(X[2]), X[3], 0, 0), PUSHED, 0.1, [0, 1], (-1, 1), integrator="euler"
    )
    steerable = steerable_knots([stuck.stage(1)] * 2)
    assert steerable[::2].tolist() == [[False] * 4, [False, False, True, True], [True] * 4]


@pytest.mark.parametrize("name", ["spring", "car"])
@pytest.mark.parametrize("shapes", [(3, (5, 2)), (4, (5, 1)), (4, (2,)), ((1, 4), (5, 2))])
def test_compiled_code_never_sees_a_wrong_shape(name, shapes):
    robot, arguments = robot_of(name), [np.zeros(shape) for shape in shapes]
    for method in (robot.rollout, robot.sensitivity):
        with pytest.raises(ValueError, match=r"state of shape \(4,\)"):
            method(*arguments)
    with pytest.raises(ValueError, match="state"):
        robot.brake(np.zeros(9))


@pytest.mark.parametrize("name", ["spring", "drag", "car"])
def test_a_long_stage_ends_where_its_steps_do_and_holds_them_within_its_padding(name):
    generator, robot, s = np.random.default_rng(2), robot_of(name), np.linspace(0, 1, 4)[:, None]
    weights = np.hstack([(1 - s) ** 2, 2 * s * (1 - s), s**2])
    for _ in range(25):
        state, control = generator.normal(size=4), generator.uniform(-1, 1, 2)
        (knots, padding), _ = robot.predictor((3,)).predict(state[None], control[None, None])
        steps = robot.rollout(state, [control] * 3)
        np.testing.assert_allclose(knots[0, 2], steps[-1], atol=1e-12)
        assert (np.abs(steps - weights @ knots[0]) <= weights @ padding[0] + 1e-9).all()
