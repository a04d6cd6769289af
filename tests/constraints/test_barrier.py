import itertools
import pickle

import casadi as ca
import numpy as np
import pytest
from helpers import PLANAR, cruise, drive, promised

from ccmpc_gym import Barrier, LinearDynamics, PredictiveFilter, double_integrator, unicycle
from ccmpc_gym.planning.solvers import SOLVERS
from ccmpc_gym.robots import intervals

X = ca.SX.sym("x", 4)
UNARY = (
    "exp tanh atan sinh asinh erf expm1 floor ceil sign sqrt log log1p acosh asin atanh fabs sin "
    "cos tan acos cosh logic_not"
)
BINARY = "plus minus times rdivide fmin fmax power hypot atan2 copysign fmod remainder lt le eq ne"
FORMULAS = {
    **{name: getattr(ca, name)(X[0]) for name in UNARY.split()},
    **{name: getattr(ca, name)(X[0], X[1]) for name in BINARY.split()},
    "and, or": ca.logic_and(X[0] > 0, X[1] > 0) + 2 * ca.logic_or(X[0] > 1, X[1] > 1),
    "powers": X[0] ** 2 - 2 * X[1] ** 3 + 1 / X[2] + (-X[3]) ** 101 * 1e-40,
    "root": X[0] ** 0.3,
    "branch": ca.if_else(X[0] > 0, ca.sqrt(X[0]), X[1]),
}
OTHERS = {
    "if_else": lambda a, b, c: ca.if_else(a < b, c, a),
    "guard": lambda a, b, _: ca.if_else(a >= 0, ca.sqrt(a), b),
    "any condition": ca.if_else,
    "and": lambda a, b, _: ca.logic_and(a, b),
    "or": lambda a, b, _: ca.logic_or(a, b),
    "negative, inverse and square": lambda a, b, c: ca.fmax(-a, 1 / b) + c**2,
    "constant power": lambda a, b, c: a**1.5 + b**-3 + ca.constpow(c, ca.SX(101)) * 1e-30,
}


def guarded(h, robot=PLANAR, solver="daqp", x=X, **settings):
    return PredictiveFilter(robot, solver=solver, constraints=[Barrier(x, h)], **settings)


def holds(bounds, values):
    """Undefined bounds claim nothing. Any others claim that each value is defined, too."""
    slack = 1e-9 * (1 + np.abs(values.clip(-1e300, 1e300)))
    return (
        np.isnan(bounds).all()
        or ((bounds[0] <= values + slack) & (values - slack <= bounds[1])).all()
    )


def at_an_edge(function, box):
    corners = np.array(list(itertools.product(*box.T)))
    return np.isnan(function(corners.T).full()).any() or (box.prod(axis=0) <= 0).any()


def random_formula(generator, depth):
    if depth == 0:
        constant = float(generator.choice([0, 1, 2, -1, 0.5, generator.normal()]))
        return X[generator.integers(2)] * generator.choice([1, 1, 3]) + constant
    a, b, c = (random_formula(generator, generator.integers(depth)) for _ in range(3))
    name = generator.choice([*UNARY.split(), *BINARY.split(), *OTHERS, *OTHERS])
    if name in OTHERS:
        return OTHERS[name](a, b, c)
    return getattr(ca, name)(*(a, b)[: 1 + (name in BINARY.split())])


@pytest.mark.slow
def test_random_formulas_are_bounded_and_never_seem_defined_where_they_are_not():
    generator, used, undefined = np.random.default_rng(0), set(), []
    for _ in range(1500):
        function = ca.Function("f", [X], [ca.densify(random_formula(generator, 4))], {"cse": True})
        tape, bounds = intervals.record(function), np.zeros((2, 1))
        used |= set(tape[0][:, 0].tolist())
        for width in (0.01, 0.3, 3):
            box = np.sort(generator.normal(0, 1, 4) + generator.normal(0, width, (2, 4)), 0)
            intervals.enclose(tape, box, np.zeros((len(tape[0]), 2)), bounds)
            points = np.vstack([box, np.clip(0, *box), generator.uniform(*box, (200, 4))])
            assert holds(bounds, function(points.T).full()[0]), (function(X), box)
            undefined.append(np.isnan(bounds).any())
    # CasADi simplifies the two that are missing into others.
    assert {intervals._NAMES[code] for code in used} >= set(intervals._NAMES) - {"ASSIGN", "TWICE"}
    assert 0.1 < np.mean(undefined) < 0.5


@pytest.mark.slow
def test_no_promised_step_crosses_where_a_random_formula_fails():
    generator, robot, verdicts = (
        np.random.default_rng(1),
        LinearDynamics(np.eye(4), np.eye(4) / 2, [0, 1], (-2, 2)),
        [],
    )
    safety = PredictiveFilter(robot, "one-step", "daqp")
    while len(verdicts) < 300:
        h, (start, wish) = random_formula(generator, 3) + 0.5, generator.normal(0, 1, (2, 4))
        if ca.depends_on(h, X) and (barrier := Barrier(X, h)).function(start) > 0:
            result = safety.step(start, None, wish, constraints=[barrier])
            values = barrier.function(np.linspace(start, result.states[1], 1000).T).full()
            assert not promised([result.status]) or (values >= -1e-9).all(), h
            verdicts.append(result.status)
    assert min(verdicts.count("passed"), verdicts.count("corrected")) > 30


GAP = (X[0] - 2) ** 2 - 0.03**2


@pytest.mark.slow
@pytest.mark.parametrize(
    "h",
    [
        ca.sqrt(GAP), 1 + GAP**1.5, 9 - ca.sqrt(GAP), ca.acos(1 / (1 + GAP)) + 1, ca.log(GAP) ** 2,
        ca.fmax(ca.sqrt(GAP), 1), ca.if_else(ca.sqrt(GAP) > 1, 1, 2), 1 + ca.floor(ca.sqrt(GAP)),
    ],
    ids=str,
)  # fmt: skip
def test_a_robot_stops_where_h_ends(h):
    states, statuses = drive(guarded(h), np.zeros(4), cruise(3, 0), 30)
    assert promised(statuses)
    assert 1.9 < states[:, 0].max() < 1.97


@pytest.mark.parametrize(
    "h",
    [
        ca.if_else(GAP > 0, 1 + ca.sqrt(GAP), 2) - 0.5,
        ca.if_else(X[0] < 2, 1, 1 + (X[0] - 2) ** 0.3) - 0.5,
        ca.if_else(ca.logic_and(X[0] > 1, ca.sqrt(X[0] - 1) > 1), 2, 1),
        ca.sqrt(ca.fmax(GAP, 0)),
    ],
    ids=str,
)
def test_a_guarded_root_forbids_nothing(h):
    assert set(drive(guarded(h), np.zeros(4), cruise(3, 0), 20)[1]) == {"passed"}


@pytest.mark.parametrize("name", FORMULAS)
def test_bounds_hold_every_sampled_value_and_are_exact_at_a_point(name):
    function, generator = ca.Function("f", [X], [FORMULAS[name]]), np.random.default_rng(0)
    tape, registers, bounds = intervals.record(function), np.zeros((50, 2)), np.zeros((2, 1))
    for _ in range(150):
        box = np.sort(
            generator.normal(0, 2, 4)
            + generator.normal(0, 10 ** generator.uniform(-2, 0.5), (2, 4)),
            0,
        )
        points = generator.uniform(*box, (40, 4))
        values = function(points.T).full()[0]
        intervals.enclose(tape, box, registers, bounds)
        assert holds(bounds, values)
        assert np.isnan(values).any() or not np.isnan(bounds).any() or at_an_edge(function, box)
        intervals.enclose(tape, points[[0, 0]], registers, bounds)
        np.testing.assert_allclose(bounds, values[0], rtol=1e-9, atol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("solver", SOLVERS)
def test_a_robot_that_circles_on_a_tether_keeps_within_it(solver):
    def outward_and_round(state):
        return np.clip(3 * np.array([state[0] - state[1] + 0.2, state[0] + state[1]]), -4, 4)

    safety = guarded(1.5 - ca.norm_2(X[:2]), solver=solver)
    states, statuses = drive(safety, np.zeros(4), outward_and_round, 40)
    assert promised(statuses)
    assert 1.45 < np.hypot(*states[:, :2].T).max() <= 1.5
    assert np.hypot(*states[-1, 2:]) > 1


@pytest.mark.slow
@pytest.mark.parametrize("preset", ["robust", "smooth"])
@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("seed", range(2))
def test_a_policy_that_pulls_far_beyond_a_curved_barrier_loses_no_plan(preset, dim, seed):
    x, generator = ca.SX.sym("x", 2 * dim), np.random.default_rng(seed)
    robot, radius = double_integrator(dim, 0.1, (-4, 4)), generator.uniform(1, 3)
    safety = guarded(radius**2 - ca.sumsqr(x[:dim]), robot, x=x, preset=preset)
    pulls = iter(generator.uniform(-4, 4, (7, dim)).repeat(12, axis=0))
    states, statuses = drive(safety, np.zeros(2 * dim), lambda _: next(pulls), 84)
    assert promised(statuses)
    assert 0.9 * radius < np.linalg.norm(states[:, :dim], axis=1).max() <= radius


@pytest.mark.slow
@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("h", [(X[0] - 3) ** 2 - 1e-6, 0.5 - ca.exp(-(((X[0] - 3) / 0.002) ** 2))])
def test_a_thin_forbidden_set_is_not_jumped(solver, h):
    states, statuses = drive(guarded(h, solver=solver), np.zeros(4), cruise(3, 0), 25)
    assert promised(statuses)
    assert 2.9 < states[:, 0].max() < 3


@pytest.mark.slow
@pytest.mark.parametrize("solver", SOLVERS)
def test_several_rows_hold_together_on_any_state(solver):
    safety = guarded([0.8**2 - ca.sumsqr(X[2:]), 0.5 - X[1]], solver=solver)
    states, statuses = drive(safety, np.zeros(4), lambda _: [4, 4], 35)
    assert promised(statuses)
    assert 0.79 < np.hypot(*states[:, 2:].T).max() <= 0.8
    assert 0.49 < states[:, 1].max() <= 0.5


def test_a_plan_ends_with_room_to_stop_but_a_least_speed_is_not_asked_to():
    robot = double_integrator(2, 0.02, (-4, 4))
    safety = guarded([3 - X[0], X[3] - 1], robot, horizon=4)
    states, statuses = drive(safety, [0, 0, 0, 1.5], lambda _: [4, -4], 120)
    assert promised(statuses)
    assert (states[:, 2].max() > 2, states[:, 0].max() <= 3, states[:, 3].min() >= 1) == (True,) * 3


def test_a_broken_row_is_mended_and_frees_no_other():
    safety = guarded([X[0] - 4, 0.2 - X[1]])
    states, statuses = drive(safety, np.zeros(4), lambda _: [-1, 4], 30)
    assert (statuses[0], promised(statuses[-5:])) == ("relaxed", True)
    assert states[:, 1].max() <= 0.2


def test_mx_symbols_and_a_pickled_filter_work_on_a_unicycle():
    x, robot = ca.MX.sym("x", 3), unicycle(0.1, ([0, -2], [1, 2]))
    safety = pickle.loads(pickle.dumps(guarded(ca.cos(x[2]) - 0.5, robot, x=x)))
    states, statuses = drive(safety, np.zeros(3), lambda _: [1, 2], 15)
    assert promised(statuses)
    assert np.pi / 3 - 0.01 < states[:, 2].max() <= np.pi / 3


def test_where_h_is_undefined_nothing_is_promised():
    assert guarded(ca.log(X[0])).step([-1, 0, 0, 0], None, [0, 0]).status == "relaxed"


def table():
    x = ca.MX.sym("x", 4)
    return Barrier(x, ca.interpolant("map", "linear", [[0, 1]], [0, 1])(x[0]))


@pytest.mark.parametrize(
    ("build", "named"),
    [
        (lambda: Barrier(np.zeros(4), 1), "CasADi symbols"),
        (lambda: Barrier(X, lambda x: x[0]), "CasADi expression"),
        (lambda: Barrier(X, X[0] - ca.SX.sym("limit")), "x alone"),
        (lambda: Barrier(X, X[0] >= 1), "give a - b"),
        (lambda: Barrier(X, 1.0), "does not depend"),
        (lambda: Barrier(X, []), "1 to 200 rows"),
        (lambda: Barrier(X, ca.erfinv(X[0])), "OP_ERFINV"),
        (table, "lookup table"),
        (lambda: guarded(X[0], x=X[:2]), "whole state, of 4"),
    ],
)
def test_a_bad_barrier_is_refused_with_the_cause(build, named):
    with pytest.raises(ValueError, match=named):
        build()
