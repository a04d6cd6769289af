"""The default solver, and the others that go through CVXPY."""

import copy
import pickle

import clarabel
import cvxpy as cp
import numpy as np
import pytest
from cvxpy.reductions.solvers.conic_solvers.clarabel_conif import CLARABEL
from helpers import PLANAR, cruise, drive, filtered_steps, post, raises

from ccmpc_gym import Forecast, PredictiveFilter, bicycle
from ccmpc_gym.planning.problem import Prices
from ccmpc_gym.planning.solvers import cvxpy_qp, daqp_qp, make_solver
from ccmpc_gym.planning.solvers.base import QP
from ccmpc_gym.robots.actuators.polytope import NO_SLACK

HEAD_ON = [0, 0, 2, 0], post(2, 0.1), [4, 0]


def solved_plainly(qp):
    """The QP as its docstring has it, with no scaling, padding or parameters."""
    x = cp.Variable(len(qp.gradient))
    cost = cp.quad_form(x, cp.psd_wrap(qp.hessian)) / 2 + qp.gradient @ x
    left = [row @ x for row in qp.matrix]
    if qp.prices:
        slack = cp.Variable(len(qp.prices.linear), nonneg=True)
        cost += qp.prices.linear @ slack + qp.prices.quadratic @ slack**2 / 2
        for row, index in enumerate(qp.slack_indices):
            if index != NO_SLACK:
                left[row] += slack[index]
    rows = [cp.hstack(left) >= qp.bounds] if left else []
    cp.Problem(cp.Minimize(cost), [x >= qp.lower, x <= qp.upper, *rows]).solve(cp.CLARABEL)
    return x.value


def random_qp(seed, rows, slacks):
    generator = np.random.default_rng(seed)
    scales = 10.0 ** generator.uniform(-1, 1, 6)
    root = generator.normal(size=(6, 6)) + 2 * np.eye(6)
    slack_indices = generator.integers(NO_SLACK, slacks, rows)
    is_soft = slack_indices != NO_SLACK
    return QP(
        hessian=root @ root.T * np.outer(scales, scales) + np.diag(scales**2),
        gradient=5 * generator.normal(size=6) * scales,
        lower=-generator.uniform(0.5, 2, 6) / scales,
        upper=generator.uniform(0.5, 2, 6) / scales,
        matrix=generator.normal(size=(rows, 6)) * scales,
        bounds=generator.uniform(-2, -0.5, rows) + 1.5 * is_soft,
        slack_indices=slack_indices,
        prices=Prices(*generator.uniform(0.1, 5, (2, slacks))) if slacks else None,
    )


@pytest.mark.slow
@pytest.mark.parametrize(("rows", "slacks"), [(0, 0), (8, 0), (9, 0), (5, 3), (70, 60), (300, 400)])
def test_each_size_gives_the_answer_of_a_plain_solve(rows, slacks):
    """The last is past the sizes that are compiled."""
    qp = random_qp(rows, rows, slacks)
    expected = solved_plainly(qp)
    for name in ("clarabel", "cvxpy:CLARABEL", "daqp"):
        np.testing.assert_allclose(make_solver(name).minimise(qp, np.inf), expected, atol=2e-4)


@pytest.mark.slow
def test_refilling_gives_what_setting_the_parameters_does_on_the_filters_own_problems(monkeypatch):
    met = []
    minimise = daqp_qp.DAQP.minimise

    def noted(solver, qp, seconds):
        met.append(qp)
        return minimise(solver, qp, seconds)

    monkeypatch.setattr(daqp_qp.DAQP, "minimise", noted)
    list(filtered_steps("chase", max_steps=60))
    drive(PredictiveFilter(PLANAR, solver="daqp"), [0.9, 0, -1, 0], cruise(-2, 0), 3, post(0, 0))
    refilled, plain = make_solver("clarabel"), make_solver("cvxpy:CLARABEL")
    answers = [(refilled.minimise(qp, np.inf), plain.minimise(qp, np.inf)) for qp in met]
    assert any(qp.prices for qp in met) and len(met) > 50
    for ours, theirs in answers:
        assert (ours is None) == (theirs is None)
        if ours is not None:
            np.testing.assert_allclose(ours, theirs, atol=1e-4)


def test_an_infeasible_problem_has_no_answer():
    qp = random_qp(0, 4, 0)._replace(bounds=np.full(4, 1e3))
    assert [make_solver(name).minimise(qp, np.inf) for name in ("clarabel", "cvxpy:OSQP")] == [
        None,
        None,
    ]


def test_a_solve_that_runs_out_of_time_has_no_answer_and_is_no_failure():
    assert make_solver("clarabel").minimise(random_qp(0, 70, 60), 1e-9) is None


def test_the_default_reaches_clarabel_through_cvxpy_alone(monkeypatch):
    calls = []

    def noting(owner, name):
        original = getattr(owner, name)

        def noted(*arguments, **keywords):
            calls.append(name)
            return original(*arguments, **keywords)

        monkeypatch.setattr(owner, name, noted)

    noting(CLARABEL, "solve_via_data")
    noting(clarabel, "DefaultSolver")
    assert PredictiveFilter(PLANAR).step(*HEAD_ON).status == "corrected"
    assert calls and calls == ["solve_via_data", "DefaultSolver"] * (len(calls) // 2)

    monkeypatch.setattr(CLARABEL, "solve_via_data", raises)
    assert PredictiveFilter(PLANAR).step(*HEAD_ON).status == "fallback"


@pytest.mark.slow
def test_the_default_solves_the_problem_as_it_is_stated(monkeypatch):
    """If the statement loses its rows, the filter no longer finds the way round."""
    state_problem = cvxpy_qp.state_problem
    expected = PredictiveFilter(PLANAR).step(*HEAD_ON).input
    monkeypatch.setattr(cvxpy_qp, "_template", cvxpy_qp._template.__wrapped__)
    assert PredictiveFilter(PLANAR).step(*HEAD_ON).input.tolist() == expected.tolist()
    monkeypatch.setattr(
        cvxpy_qp,
        "state_problem",
        lambda data: state_problem(data._replace(bounds=data.bounds - 1e3)),
    )
    assert np.abs(PredictiveFilter(PLANAR).step(*HEAD_ON).input - expected).max() > 0.5


# CVXOPT and ECOS take only linear costs, so CVXPY hands them the problem in another form.
OTHERS = [name for name in ("SCS", "HIGHS", "CVXOPT", "ECOS") if name in cp.installed_solvers()]


@pytest.mark.parametrize(
    "name", ["clarabel", "cvxpy:CLARABEL", "cvxpy:osqp", *(f"cvxpy:{name}" for name in OTHERS)]
)
def test_each_solver_steers_as_daqp_does_and_prints_nothing(name, capfd):
    def run(solver):
        safety = PredictiveFilter(PLANAR, solver=solver)
        return drive(safety, [0, 0, 2, 0], cruise(2, 0), 20, post(2.5, 0.1))

    (states, statuses), (expected, expected_statuses) = run(name), run("daqp")
    assert statuses == expected_statuses and "corrected" in statuses
    np.testing.assert_allclose(states, expected, atol=1e-3 if "clarabel" in name.lower() else 0.05)
    assert capfd.readouterr() == ("", "")


def test_a_fast_car_that_cannot_avoid_a_dent_never_makes_clarabel_give_up():
    car = bicycle(0.1, ([-5, -0.6], [5, 0.6]), radius=1.0)
    safety = PredictiveFilter(car)
    _, statuses = drive(safety, [0, 0, 0, 30], lambda _: [5, 0], 6, post(7, 0.2, radius=2))
    assert "relaxed" in statuses and not safety.core.solver.trouble


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("cvxpy:NONESUCH", "'cvxpy:NONESUCH' is unknown; CVXPY has these installed: .*CLARABEL"),
        ("cvxpy:", "is unknown"),
        ("cvxpy:SCIPY", "cannot solve quadratic programmes"),
        ("osqp", "or 'cvxpy:NAME'"),
        (None, "solver must be one of"),
    ],
)
def test_a_bad_name_is_refused_with_the_choices(name, cause):
    with pytest.raises(ValueError, match=cause):
        PredictiveFilter(PLANAR, solver=name)


def test_the_command_line_takes_any_installed_solver(cli, refused):
    line = "evaluate --episodes 1 --filter robust --env max_steps=30 --policy chase --solver"
    code, table, _ = cli(line, "cvxpy:OSQP")
    assert code == 0 and "0/1" in table
    assert "CLARABEL" in refused(line, "cvxpy:NONESUCH")


@pytest.mark.parametrize("name", ["clarabel", "cvxpy:OSQP"])
def test_a_filter_that_has_solved_can_be_copied_and_pickled(name):
    safety = PredictiveFilter(PLANAR, solver=name)
    safety.step(*HEAD_ON)
    twins = copy.deepcopy(safety), pickle.loads(pickle.dumps(safety)), safety
    results = [twin.step([0.2, 0, 2, 0], *HEAD_ON[1:]) for twin in twins]
    assert results[0].status == "corrected"
    assert results[0].plan.tolist() == results[1].plan.tolist() == results[2].plan.tolist()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:a wall, an obstacle")
def test_after_warming_up_no_number_of_obstacles_compiles_a_problem():
    safety = PredictiveFilter(PLANAR)
    safety.warm_up(obstacles=60)
    compiled = cvxpy_qp._template.cache_info().misses
    generator = np.random.default_rng(0)
    statuses = set()
    for count in generator.integers(0, 60, 12):
        centres = generator.uniform(-4, 4, (count, 1, 2)).repeat(16, axis=1)
        statuses.add(safety.step([0, 0, 2, 0], Forecast(centres, radii=0.3), [4, 0]).status)
    assert {"corrected", "relaxed"} <= statuses
    assert cvxpy_qp._template.cache_info().misses == compiled


@pytest.mark.slow
def test_daqp_does_not_import_cvxpy(python):
    script = """
import sys, numpy as np, ccmpc_gym as cg
safety = cg.PredictiveFilter(cg.double_integrator(2, 0.1, (-4, 4)), solver="daqp")
post = cg.Forecast(np.tile([2, 0.1], (1, 16, 1)), radii=1)
print(safety.step([0, 0, 2, 0], post, [4, 0]).status, "cvxpy" in sys.modules)
"""
    assert python("-c", script).split() == ["corrected", "False"]
