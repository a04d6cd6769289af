"""What every kind of constraint owes to planning."""

import casadi as ca
import numpy as np
import pytest
from helpers import problem_of
from scipy.optimize import approx_fprime

from ccmpc_gym import (
    Barrier,
    Body,
    Forecast,
    LinearDynamics,
    Walls,
    double_integrator,
    single_integrator,
    unicycle,
)
from ccmpc_gym.batch import Subset
from ccmpc_gym.filtering.builder import ConstraintBuilder
from ccmpc_gym.filtering.presets import PRESETS
from ccmpc_gym.planning.model import Model
from ccmpc_gym.planning.objective import Cost, Objective
from ccmpc_gym.planning.problem import rollout, tried
from ccmpc_gym.planning.search import solve
from ccmpc_gym.planning.settings import Settings
from ccmpc_gym.planning.solvers import SOLVERS, make_solver
from ccmpc_gym.planning.violations import violations

ROBOTS, X = 40, ca.SX.sym("x", 4)
ROBOT = double_integrator(2, 0.2, (-3, 3), state_bounds=(-4, 4), radius=0.1)
MODEL = Model(ROBOT, Settings(4, gamma=0.9, zeta=0))
KINDS = {
    "chance": (MODEL, Forecast(np.zeros((1, 5, 2)), radii=[(2, 0.3)]), ()),
    "bounds": (Model(ROBOT, Settings(4, keep_bounds=True, bounds_margin=0.02)), None, ()),
    "few walls": (MODEL, None, [Walls.from_polygon([(-2, -2), (2, -1), (0, 2)])]),
    "many walls": (MODEL, None, [Walls.from_points(np.linspace((-30, -9), (30, 9), 900))]),
    "barrier": (MODEL, None, [Barrier(X, [9 - ca.sumsqr(X[:2]), 2 - X[3]])]),
}


def random_plans(kind):
    (model, *things), generator = KINDS[kind], np.random.default_rng(0)
    problem = problem_of(model, generator.normal(0, 1.5, (ROBOTS, 4)), *things)
    return problem, *tried(problem, generator.uniform(-3, 3, (ROBOTS, 4, 2)))


@pytest.mark.parametrize("kind", KINDS)
def test_each_plan_of_a_batch_gets_the_verdict_and_rows_that_it_would_alone(kind):
    (problem, plans, safe), (model, *things) = random_plans(kind), KINDS[kind]
    missing = violations(problem, plans)
    for row in range(ROBOTS):
        alone = problem_of(model, problem.states[[row]], *things)
        own, verdict = tried(alone, plans.inputs[[row]])
        assert (verdict[0], violations(alone, own)[0].tolist()) == (
            safe[row],
            missing[row].tolist(),
        )
    assert 3 < safe.sum() < ROBOTS - 3


@pytest.mark.parametrize("kind", KINDS)
def test_a_plan_that_fails_the_check_breaks_a_row(kind):
    problem, plans, safe = random_plans(kind)
    standing = problem._replace(states=problem.states * [1, 1, 0, 0])
    avoidable = Subset(np.flatnonzero(tried(standing, 0 * plans.inputs).found & ~safe))
    assert len(avoidable.indices) > 2
    assert violations(*avoidable.take(problem, plans)).any(axis=1).all()


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("as_wall", [False, True])
def test_obstacles_and_walls_see_every_sphere_of_a_body(solver, as_wall):
    model, centre = Model(ROBOT, Settings(8, gamma=1, zeta=0)), np.array([1.5, 1.1])
    post = Forecast(np.tile(centre, (1, 9, 1)), radii=0.2)
    things = (None, [Walls.from_points([centre], 0.2)]) if as_wall else (post, ())
    assert tried(problem_of(model, [[0, 0, 1.5, 0]], *things), model.resting(1)).found

    x = ca.SX.sym("x", 4)
    towing = Body(x, [x[:2], x[:2] + ca.DM([0, 1])], [0.1, 0.3])
    model = Model(double_integrator(2, 0.2, (-3, 3), body=towing), model.settings)
    problem = problem_of(model, [[0, 0, 1.5, 0]], *things)._replace(solver=make_solver(solver))
    coasting, safe = tried(problem, model.resting(1))
    objective = Objective(Cost.uniform(model, 1, 1), coasting.states.copy(), coasting.inputs)
    plans, found = solve(problem, objective, coasting)
    assert found and not safe
    assert 0.5 < np.linalg.norm(plans.states[0, :, :2] + [0, 1] - centre, axis=1).min() < 0.6


@pytest.mark.parametrize("names_velocity", [True, False])
def test_the_stop_after_a_plan_and_its_slopes(names_velocity):
    robot = ROBOT if names_velocity else LinearDynamics(ROBOT.A, ROBOT.B, [0, 1], (-3, 3))
    model, state = Model(robot, Settings(4)), np.array([[0, 0, 2.0, -1]])
    inputs = np.random.default_rng(0).uniform(-3, 3, (1, 4, 2))

    def linearised(flat):
        plans = rollout(problem_of(model, state), flat.reshape(1, 4, 2))
        return model.layout.stop.linearise(
            plans.motion, model.slopes(plans.motion, inputs, model.unblocked).sensitivity
        )

    expected = approx_fprime(inputs.ravel(), lambda flat: linearised(flat)[0].knots.ravel(), 1e-7)
    np.testing.assert_allclose(linearised(inputs)[1].slopes.reshape(-1, 8), expected, atol=1e-5)
    *_, end, _, rest = model.layout.stop.extend(
        rollout(problem_of(model, state), inputs).motion
    ).knots[0]
    assert rest[:2] - end[:2] == pytest.approx(end[2:] * np.linalg.norm(end[2:]) / 6, rel=0.05)


@pytest.mark.parametrize("gamma", [0.3, 0.5, 0.9])
def test_a_robot_rests_outside_the_error_of_an_ill_located_post(gamma):
    sd = 0.02
    post = Forecast(np.zeros((1, 5, 2)), np.tile(sd**2 * np.eye(2), (1, 5, 1, 1)), radii=1)
    model = Model(ROBOT, Settings(4, gamma=gamma, zeta=0, confidence=0.99))
    standoff = ConstraintBuilder(model).ellipsoids(post).margins() - 1 - ROBOT.radius
    assert standoff == pytest.approx(2.33 * sd / gamma, rel=0.1)


@pytest.mark.parametrize(
    ("robot", "response_steps"),
    [
        (single_integrator(2, 0.1, (-1, 1)), 1),
        (unicycle(0.1, ([-1, -2], [1, 2])), 1),  # it answers by driving forward or back
        (double_integrator(2, 0.1, (-4, 4)), 4),  # 10 cm take 0.35 s at 1.6 m/s^2
        (double_integrator(2, 0.1, (-0.6, 0.6)), 10),  # and 0.91 s at 0.24 m/s^2
    ],
)
def test_an_obstacle_grows_for_the_response_time_and_a_little_more_once_hemmed_in(
    robot, response_steps
):
    model = Model(robot, PRESETS["robust"].settings_for(robot))
    sd = 0.02 * np.arange(16)
    walker = Forecast(np.zeros((1, 16, 2)), [sd[:, None, None] ** 2 * np.eye(2)], radii=0.99)
    free = ConstraintBuilder(model).ellipsoids(walker)
    usual, hemmed_in = (one.shapes[0, 0, 0, -1, 0, 0] ** -0.5 - 1 for one in (free, free.hemmed_in))
    assert usual == pytest.approx(1.88 * (sd[response_steps] - sd[1]))
    assert hemmed_in - usual == pytest.approx(0.2 * 1.88 * (sd[15] - sd[response_steps]))
