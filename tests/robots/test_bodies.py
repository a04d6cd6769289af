import copy
import pickle

import casadi
import numpy as np
import pytest
import shapely
from scipy.optimize import approx_fprime
from shapes import CART, FORKLIFT, crane, two_links

import ccmpc_gym as cg
from ccmpc_gym.robots.motion import Motion

X, LIMITS = casadi.SX.sym("x", 3), ([-1, -1], [1, 1])
BODIES = {
    "cart": lambda: cg.unicycle(0.1, LIMITS, footprint=CART).body,
    "two links": two_links,
    "telescope": lambda: cg.Body(
        X, [(X[0] * casadi.cos(X[1]), X[0] * casadi.sin(X[1]), X[2] ** 3)], 0.1
    ),
    "crane": lambda: crane().body,
}


@pytest.mark.parametrize("name", BODIES)
@pytest.mark.parametrize("size", [0.03, 0.3, 3])
def test_a_sweep_holds_the_true_motion_at_every_instant_and_is_tight(name, size):
    body, generator = BODIES[name](), np.random.default_rng(0)
    shape = 20, 3, body.reads.shape[2]
    knots = generator.normal(size=shape[::2])[:, None] + size * generator.uniform(-0.5, 0.5, shape)
    s = np.linspace(0, 1, 203)[1:-1, None]
    weights = np.hstack([(1 - s) ** 2, 2 * s * (1 - s), s**2])

    def shortfall(padding, states):
        centres, play = (one.reshape(20, 3, -1) for one in body.sweep(Motion(knots, padding)))
        off = np.abs(body.centres_at(states).reshape(20, len(s), -1) - weights @ centres)
        return off - weights @ play, (weights @ play).max()

    missing, allowed = shortfall(0 * knots, weights @ knots)
    assert missing.max() <= 1e-12
    assert allowed < 2 * size**2
    padding = 0.1 * size * generator.random(shape)
    shaken = weights @ knots + generator.choice([-1, 1], (20, len(s), shape[2])) * (
        weights @ padding
    )
    assert shortfall(padding, shaken)[0].max() <= 1e-12


@pytest.mark.parametrize("name", BODIES)
def test_slopes_and_envelopes_agree_with_the_centres(name):
    body, generator = BODIES[name](), np.random.default_rng(1)
    states = generator.uniform(-1, 2, (200, body.reads.shape[2]))
    expected = approx_fprime(states[0], lambda state: body.centres_at(state).ravel(), 1e-7)
    np.testing.assert_allclose(
        body.slopes_at(states[0]).reshape(expected.shape), expected, atol=1e-5
    )
    assert not body.slopes_at(states)[:, ~body.reads].any()
    homes, travels = body.envelopes(states.min(axis=0), states.max(axis=0))
    assert (np.linalg.norm(body.centres_at(states) - homes, axis=2) <= travels + 1e-9).all()


def test_a_centre_that_is_undefined_is_never_promised():
    robot = cg.single_integrator(3, 0.1, (-1, 1), body=cg.Body(X, [(X[0], casadi.sqrt(X[1]))], 0.1))
    safety = cg.PredictiveFilter(robot, solver="daqp", constraints=cg.Walls([[(-9, 5), (9, 5)]]))
    assert safety.step([0, 4, 0], None, [0, 0, 0]).status == "passed"
    assert safety.step([0, -4, 0], None, [0, 0, 0]).status not in ("passed", "corrected")


def star(seed):
    generator = np.random.default_rng(seed)
    angles = np.sort(generator.uniform(0, 2 * np.pi, 14))
    points = generator.uniform(0.3, 1, 14) * np.exp(1j * angles)
    return np.column_stack([3 * points.real, points.imag])


SLIVER, ROUND = [(0, 0), (5, 0.2), (0, 0.4)], shapely.Point(0, 0).buffer(1, 200).exterior.coords


@pytest.mark.parametrize(
    "vertices",
    [CART, CART[::-1], 1e-2 * CART, FORKLIFT, FORKLIFT + 1e3, SLIVER, ROUND, *map(star, range(3))],
)
def test_a_footprints_circles_hold_all_of_it_and_stick_out_a_tenth_of_its_width(vertices):
    body, outline = cg.bicycle(0.1, LIMITS, footprint=vertices).body, shapely.Polygon(vertices)
    centres, angles = shapely.points(body.centres_at(np.zeros(4))), np.linspace(0, np.pi, 3601)
    width = np.ptp(np.array(vertices) @ [np.cos(angles), np.sin(angles)], axis=0).min()
    circles = shapely.union_all(shapely.buffer(centres, body.radii * (1 + 1e-5), quad_segs=256))
    assert circles.contains(outline)
    assert outline.buffer(0.1001 * width, 256).contains(circles)
    assert len(body.radii) < 60


def test_a_finer_tolerance_takes_more_circles():
    coarse, fine = (
        cg.unicycle(0.1, LIMITS, footprint=CART, footprint_tolerance=one).body
        for one in (None, 0.01)
    )
    assert len(coarse.radii) <= 10 < len(fine.radii)
    assert (np.abs(fine.centres_at([0, 0, 0])[:, 1]) + fine.radii).max() <= 0.2101


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"footprint": CART[[0, 2, 1, 3]]}, r"crosses itself at \(0.4, 0\)"),
        ({"footprint": [(0, 0), (1, 1), (2, 2)]}, "no area"),
        ({"footprint": [(1, 1)] * 4}, "no area"),
        ({"footprint": CART[:2]}, "3 to 10,000 vertices"),
        ({"footprint": CART.T}, "3 to 10,000 vertices"),
        ({"footprint": CART * [1, np.nan]}, "finite"),
        ({"footprint": "cart"}, "real numbers"),
        ({"footprint": CART * [1e4, 1]}, "larger footprint_tolerance"),
        ({"footprint": CART * [100, 1]}, "larger footprint_tolerance"),
        ({"footprint": CART, "footprint_tolerance": 0}, "footprint_tolerance"),
        ({"footprint_tolerance": 0.1}, "needs a footprint"),
        ({"footprint": CART, "radius": 0.3}, "not two of them"),
        ({"footprint": CART, "body": two_links()}, "not both"),
        ({"body": two_links()}, "whole state, of 3"),
        ({"body": CART}, "must be a Body"),
    ],
)
def test_a_bad_shape_is_refused_with_its_cause(keywords, message):
    with pytest.raises(ValueError, match=message):
        cg.unicycle(0.1, LIMITS, **keywords)


@pytest.mark.parametrize(
    ("centres", "radii", "message"),
    [
        ([X[:2], X], 0.1, "equally many"),
        ([casadi.SX.sym("y", 2)], 0.1, "in x alone"),
        (None, 0.1, "list of points"),
        ([], 0.1, "number of spheres"),
        ([(1, 2)], 0.1, "do not depend"),
        ([X[:2]], -1, "radii"),
        ([X[:2]] * 2, [1, 2, 3], "radii"),
        ([(X[0], casadi.fabs(X[1]))], 0.1, "smooth.*fabs"),
        (casadi.horzcat(X[:2], X[1:]), 0.1, "square"),
        ([casadi.vertcat(X, X)], 0.1, "coordinates"),
    ],
)
def test_a_bad_body_is_refused_with_its_cause(centres, radii, message):
    with pytest.raises(ValueError, match=message):
        cg.Body(X, centres, radii)


@pytest.mark.parametrize("kind", [casadi.SX, casadi.MX])
def test_centres_may_come_in_any_usual_form(kind):
    x = kind.sym("x", 3)
    points = [x[:2], x[:2] + 1, casadi.vertcat(x[2], 7)]
    matrix, lists = casadi.horzcat(*points), [[point[0], point[1]] for point in points]
    for centres in points, matrix, matrix.T, lists, [*lists[:2], (x[2], 7)]:
        for radii in 0.1, [0.1] * 3:
            assert cg.Body(x, centres, radii).centres_at([1, 2, 3]).tolist() == [
                [1, 2],
                [2, 3],
                [3, 7],
            ]
    assert cg.Body(x, x[:2], 0.1).centres_at([1, 2, 3]).tolist() == [[1, 2]]


@pytest.mark.parametrize("robot", [lambda: cg.unicycle(0.1, LIMITS, footprint=CART), crane])
def test_a_copy_is_the_same_robot(robot):
    robot = robot()
    assert robot.same_as(pickle.loads(pickle.dumps(robot))) and robot.same_as(copy.deepcopy(robot))
    assert not robot.same_as(cg.unicycle(0.1, LIMITS, footprint=2 * CART))
    with pytest.raises(AttributeError, match="cannot be changed"):
        robot.body = None


def test_a_fitted_robot_takes_a_body():
    inputs = np.random.default_rng(0).uniform(-1, 1, (60, 2))
    states = cg.single_integrator(2, 0.1, (-1, 1)).rollout([0, 0], inputs)
    body = two_links()
    assert (
        cg.LinearDynamics.fit([(states, inputs)], (0, 1), (-1, 1), body=body, dt=0.1).body is body
    )
