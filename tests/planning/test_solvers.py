import copy
from contextlib import suppress

import numpy as np
import pytest
from helpers import PLANAR, after_each_correction, filtered_steps, raises, twin
from scipy.optimize import LinearConstraint, minimize

from ccmpc_gym import Forecast, PredictiveFilter
from ccmpc_gym.envs.moving_obstacles.scenario import Scenario
from ccmpc_gym.planning import subproblem
from ccmpc_gym.planning.quadratic import cost_of
from ccmpc_gym.planning.search import solve
from ccmpc_gym.planning.solvers import SOLVERS, cvxpy_qp, daqp_qp, ipopt_nlp, make_solver
from ccmpc_gym.planning.solvers.base import QP


@pytest.mark.slow
@pytest.mark.parametrize("policy", ["mpc", "random", "chase"])
def test_the_solvers_agree_where_the_filter_acts(policy, monkeypatch):
    acted, costs, asked = 0, [], []
    after_each_correction(monkeypatch, lambda *search: asked.append(search))
    thorough = {"shortcuts": False}  # with them, a search ends before it has converged
    clarabel, ipopt = PredictiveFilter(Scenario().dynamics, **thorough), make_solver("ipopt")
    for seed in range(10):
        steps = filtered_steps(policy, seed=seed, settings=thorough, max_steps=120)
        for _, before, arguments, result in steps:
            if result.status == "passed" or acted >= 120:
                continue
            acted += 1
            other = twin(clarabel, before).step(*arguments)
            assert other.status == result.status
            np.testing.assert_allclose(other.input / 4, result.input / 4, atol=1e-3)
            if result.status == "corrected" and acted % 3 == 0:
                (problem, objective, _), ours = asked[-1], clarabel.core.outcome.plans
                polished, _ = solve(problem._replace(solver=ipopt), objective, ours)
                costs.append([cost_of(problem, objective, one).item() for one in (ours, polished)])
    assert acted == 120
    ours, polished = np.array(costs).T
    assert polished.sum() > 0.97 * ours.sum()


def test_leaving_out_far_rows_does_not_change_the_answer(monkeypatch):
    """Beyond where the iterations happen to stop: the inputs span 8."""
    changes = []
    for safety, before, arguments, result in filtered_steps("chase", settings={"shortcuts": False}):
        with monkeypatch.context() as patch:
            patch.setattr(subproblem, "_NEAR", 1.0)
            other = twin(copy.deepcopy(safety), before).step(*arguments)
        changes.append(np.abs(other.input - result.input).max())
    assert max(changes) < 0.08
    assert np.mean(changes) < 0.005


@pytest.mark.slow
@pytest.mark.parametrize("solver", SOLVERS)
def test_a_changing_obstacle_count_builds_nothing(solver, monkeypatch):
    safety = PredictiveFilter(PLANAR, solver=solver, horizon=15)
    safety.warm_up(obstacles=40)
    monkeypatch.setattr(daqp_qp, "_Workspace", raises)
    monkeypatch.setattr(ipopt_nlp, "build_programme", raises)
    monkeypatch.setattr(cvxpy_qp, "_Template", raises)
    centres = np.vstack([[2, 0.1], np.random.default_rng(0).uniform(-12, -3, (39, 2))])
    for count in (4, 0, 1, 40, 3, 17, 2):
        safety.reset()
        forecast = Forecast(centres[:count, None].repeat(16, 1), radii=1)
        assert safety.step([0, 0, 2, 0], forecast, [4, 0]).status == (
            "corrected" if count else "passed"
        )


@pytest.mark.slow
def test_ctrl_c_during_ipopt_stops_the_program_and_leaves_the_filter_usable(python):
    script = """
import os, signal, threading, numpy as np, ccmpc_gym as cg
signal.signal(signal.SIGINT, signal.default_int_handler)
safety = cg.PredictiveFilter(cg.double_integrator(2, 0.1, (-4, 4)), solver="ipopt")
arguments = [0, 0, 2, 0], cg.Forecast(np.tile([2, 0.1], (1, 16, 1)), radii=1), [4, 0]
statuses = {safety.step(*arguments).status for _ in range(3)}
for press in range(12):
    try:
        threading.Timer(0.01 + 0.003 * press, os.kill, (os.getpid(), signal.SIGINT)).start()
        for _ in range(200):
            statuses.add(safety.step(*arguments).status)
        print("ignored")
    except KeyboardInterrupt:
        pass
print(*statuses, signal.getsignal(signal.SIGINT) is signal.default_int_handler)
"""
    assert python("-c", script).split() == ["corrected", "True"]


def random_qp(seed, constant):
    rng = np.random.default_rng(seed)
    root = np.random.default_rng(0 if constant else seed).normal(size=(7, 7))
    gradient = 9 * rng.normal(size=7)
    matrix = rng.normal(size=(5 + seed % 3, 7))
    return QP(
        hessian=root @ root.T + np.eye(7),
        gradient=gradient,
        lower=-np.ones(7),
        upper=np.ones(7),
        matrix=matrix,
        bounds=-np.ones(len(matrix)),
        slack_indices=np.zeros(len(matrix), int),
        cost="a cost" if constant else None,
    )


@pytest.mark.parametrize("value", [np.nan, np.inf, 0.0, 1.0, -1e20, 1e20])
@pytest.mark.parametrize("part", ["gradient", "matrix", "lower", "bounds"])
def test_no_problem_leaves_a_trace_in_the_memory_of_daqp(part, value):
    solver, mine, theirs = make_solver("daqp"), random_qp(1, True), random_qp(2, True)
    expected = solver.minimise(mine, np.inf).tolist()
    getattr(theirs, part).fill(value)
    with suppress(RuntimeError):
        solver.minimise(theirs, np.inf)
    assert solver.minimise(mine, np.inf).tolist() == expected


@pytest.mark.parametrize("constant", [True, False])
@pytest.mark.parametrize("name", ["daqp", "clarabel"])
def test_a_qp_solver_gives_the_answer_of_scipy(name, constant):
    solver = make_solver(name)
    for qp in (random_qp(seed, constant) for seed in range(8)):
        expected = minimize(
            lambda x, qp=qp: x @ (qp.hessian @ x / 2 + qp.gradient), np.zeros(7), tol=1e-12,
            bounds=[(-1, 1)] * 7, constraints=LinearConstraint(qp.matrix, -1), method="SLSQP",
        )  # fmt: skip
        np.testing.assert_allclose(solver.minimise(qp, np.inf), expected.x, atol=1e-4)
