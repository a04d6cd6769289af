"""What every kind of constraint owes to planning."""

import casadi as ca
import numpy as np
import pytest

from ccmpc_gym import Barrier, Forecast, Walls, double_integrator
from ccmpc_gym.constraints.bounds import StateBounds
from ccmpc_gym.constraints.chance.bodies import Bodies, Caution
from ccmpc_gym.constraints.chance.constraint import ChanceConstraint
from ccmpc_gym.filtering.presets import PRESETS
from ccmpc_gym.filtering.surroundings import Surroundings
from ccmpc_gym.planning.model import Model
from ccmpc_gym.planning.settings import Settings
from ccmpc_gym.robots.motion import Motion

ROBOTS, X = 40, ca.SX.sym("x", 4)
MODEL = Model(double_integrator(2, 0.2, (-3, 3), state_bounds=(-4, 4), radius=0.1), Settings(4))


def chance():
    post = Forecast(np.zeros((1, 5, 2)), radii=[(2, 0.3)])
    bodies = Bodies(MODEL.frame, Caution(0.9, 2, 0, 0, True, 4), post)
    return ChanceConstraint(bodies, np.zeros((1, 1, 5, 2)))


KINDS = {
    "chance": chance,
    "bounds": lambda: StateBounds(MODEL.frame, 0.02),
    "few walls": lambda: Walls.from_polygon([(-2, -2), (2, -1), (0, 2)]).bind(MODEL.frame),
    "many walls": lambda: Walls.from_points(np.linspace((-30, -9), (30, 9), 900)).bind(MODEL.frame),
    "barrier": lambda: Barrier(X, [9 - ca.sumsqr(X[:2]), 2 - X[3]]).bind(MODEL.frame),
}


@pytest.fixture
def motions():
    generator = np.random.default_rng(0)
    states, inputs = generator.normal(0, 1.5, (ROBOTS, 4)), generator.uniform(-3, 3, (ROBOTS, 4, 2))
    return list(map(Motion, *MODEL.predictor.predict(states, inputs)[0]))


@pytest.mark.parametrize("kind", KINDS)
def test_its_hooks_give_each_motion_in_turn_its_own_verdict_and_rows(kind, motions):
    shared, trial, failed = KINDS[kind](), Motion(*map(np.copy, motions[0])), 0
    holds, (rows, write) = shared.tester(trial, np.zeros(1)), shared.row_writer(trial)
    for motion in motions:
        trial.knots[:], fresh = motion.knots, KINDS[kind]()
        assert holds() == fresh.test(motion, np.zeros(1))
        failed += not holds()
        write()
        _, _, slopes, bounds = fresh.rows(motion)
        assert bounds.tolist() == rows.bounds.tolist()
        assert slopes[bounds > -np.inf].tolist() == rows.slopes[bounds > -np.inf].tolist()
    assert 3 < failed < ROBOTS - 3


@pytest.mark.parametrize("kind", KINDS)
def test_a_plan_that_fails_the_test_breaks_a_row_and_a_statement(kind, motions):
    constraint, depth, checked = KINDS[kind](), np.zeros(1), 0
    for motion in motions:
        standing = Motion(motion.knots[:1].repeat(9, axis=0) * [1, 1, 0, 0], motion.slop)
        if not constraint.test(standing, depth) or constraint.test(motion, depth):
            continue  # it starts in the wrong place, or does nothing wrong
        checked += 1
        knots, rows = motion.knots.ravel(), constraint.rows(motion)
        broken = (rows.slopes * knots[rows.at]).sum(axis=1) < rows.bounds
        assert broken.any()
        if MODEL.frame.steerable.flat[rows.at[broken]].any():
            rooms = [
                ca.evalf(one.build(ca.SX(knots), ca.SX(one.parameters), False)).full()[:, 0]
                - one.lower
                for one in constraint.statements(motion)
            ]
            assert np.concatenate(rooms).min() < 0
    assert checked > 2


@pytest.mark.parametrize("gamma", [0.3, 0.5, 0.9])
def test_giving_way_to_an_ill_located_post_still_rests_outside_its_error(gamma):
    sd, quantile = 0.02, 2.33
    stages, dim = MODEL.horizon + 1, MODEL.dynamics.dim
    post = Forecast(
        np.zeros((1, stages, dim)), np.tile(sd**2 * np.eye(dim), (1, stages, 1, 1)), radii=1
    )
    bodies = Bodies(MODEL.frame, Caution(gamma, quantile, 0, 0, True, stages), post)
    reach = 1 + MODEL.dynamics.radius
    assert bodies.margins - reach == pytest.approx(quantile * sd / gamma, rel=0.1)
    assert bodies.eased().margins - reach == pytest.approx(quantile * sd, rel=0.1)


@pytest.mark.parametrize(("dt", "seconds"), [(0.1, 1.5), (0.25, 3.75)])
def test_inflation_stops_growing_after_a_while_until_the_last_step_of_giving_way(dt, seconds):
    model = Model(double_integrator(2, dt, (-3, 3)), PRESETS["robust"])
    sd = 0.2 * dt * np.arange(16)
    walker = Forecast(np.zeros((1, 16, 2)), [sd[:, None, None] ** 2 * np.eye(2)], radii=1)
    bodies = Surroundings(model).bodies(walker)
    first, last = (one.shapes[0, -1, 0, 0] ** -0.5 - 1 for one in (bodies, bodies.eased().eased()))
    assert first == pytest.approx(1.88 * 0.2 * (1.5 - dt))
    assert last == pytest.approx(0.2 * 1.88 * 0.2 * (seconds - dt))
