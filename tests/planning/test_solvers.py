import copy
import functools
from contextlib import suppress

import numpy as np
import pytest
from helpers import PLANAR, after_each_search, filtered_steps, raises, twin

from ccmpc_gym import Forecast, PredictiveFilter
from ccmpc_gym.envs.moving_obstacles.scenario import Scenario
from ccmpc_gym.planning import convex
from ccmpc_gym.planning.cost import Objective
from ccmpc_gym.planning.planner import Planner
from ccmpc_gym.planning.problem import Search
from ccmpc_gym.planning.settings import SOLVERS
from ccmpc_gym.planning.solvers import clarabel_qp, daqp_qp, ipopt_nlp
from ccmpc_gym.planning.subproblem import Subproblem


@pytest.mark.parametrize("policy", ["mpc", "random", "chase"])
def test_the_solvers_agree_where_the_filter_acts(policy, monkeypatch):
    acted, gains, asked = 0, [], []

    def note(problem, cost, *_):
        if cost.has_states:
            asked.append((problem, Objective(cost, *map(np.copy, problem.model.bench[1:3]))))

    after_each_search(monkeypatch, note)
    cvxpy = PredictiveFilter(Scenario().dynamics)
    ipopt = functools.cache(lambda model: Planner(model, "ipopt"))
    for seed in range(10):
        for _, before, arguments, result in filtered_steps(policy, seed=seed, max_steps=120):
            if result.status == "passed" or acted >= 120:
                continue
            acted += 1
            other = twin(cvxpy, before).step(*arguments)
            assert other.status == result.status
            np.testing.assert_allclose(other.input / 4, result.input / 4, atol=1e-3)
            if result.status == "corrected" and acted % 3 == 0:
                problem, objective = asked[-1]
                ours = problem.judge(cvxpy.fleet.corrector(0).planner.memory.inputs[0])
                anew = Search(problem.model.reserved)
                polished = ipopt(problem.model).attempt(0, problem, objective, ours, anew)
                gains.append((cost(objective, ours), cost(objective, polished)))
    assert acted == 120
    ours, polished = np.array(gains).T
    assert polished.sum() > 0.97 * ours.sum()


def cost(objective, plan):
    weights, state_targets, input_targets = objective
    states = weights.state_weights * (plan.states - state_targets)[1:] ** 2
    return states.sum() + (weights.input_weights * (plan.inputs - input_targets) ** 2).sum()


def test_leaving_out_far_rows_does_not_change_the_answer(monkeypatch):
    """Beyond where the iterations happen to stop: the inputs span 8."""
    changes = []
    for safety, before, arguments, result in filtered_steps("chase", settings={"shortcuts": False}):
        with monkeypatch.context() as patch:
            patch.setattr(convex, "_NEARBY_ROWS", 1.0)
            other = twin(copy.deepcopy(safety), before).step(*arguments)
        changes.append(np.abs(other.input - result.input).max())
    assert max(changes) < 0.08
    assert np.mean(changes) < 0.005


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_changing_obstacle_count_builds_nothing_new(solver, monkeypatch):
    safety = PredictiveFilter(PLANAR, solver=solver)

    def sweep():
        for count in (4, 0, 1, 3, 2):
            centres = np.array([[2, 0.1], [-5, 5], [-5, -5], [5, 5]])[:count, None].repeat(16, 1)
            safety.reset()
            status = safety.step([0, 0, 2, 0], Forecast(centres, radii=1), [4, 0]).status
            assert status == ("corrected" if count else "passed")

    sweep()
    for module, builder in (
        (daqp_qp, "_workspace"),
        (clarabel_qp, "_Parametrised"),
        (ipopt_nlp, "_build"),
    ):
        monkeypatch.setattr(module, builder, raises)
    sweep()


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


def random_subproblem(seed, constant):
    rng = np.random.default_rng(seed)
    root = np.random.default_rng(0 if constant else seed).normal(size=(7, 7))
    subproblem = Subproblem(root @ root.T + np.eye(7), 6, constant, relaxed=False)
    subproblem.gradient[:], subproblem.rows[:6] = 9 * rng.normal(size=7), rng.normal(size=(6, 7))
    subproblem.lower[:7], subproblem.upper[:7] = -1, 1
    return subproblem


@pytest.mark.parametrize("constant", [True, False])
@pytest.mark.parametrize("value", [np.nan, np.inf, 0.0, 1.0, -1e20, 1e20])
@pytest.mark.parametrize("part", ["gradient", "rows", "lower", "hessian"])
def test_no_problem_leaves_a_trace_in_the_daqp_memory_that_filters_share(part, value, constant):
    mine, theirs = random_subproblem(1, constant), random_subproblem(2, constant)
    assert daqp_qp.solve(mine, 6)
    expected = mine.answer.minimiser.tolist()
    daqp_qp.solve(theirs, 6)
    assert mine.workspaces[6][0] is theirs.workspaces[6][0]
    getattr(theirs, part).fill(value)
    with suppress(RuntimeError):
        daqp_qp.solve(theirs, 6)
    mine.answer.minimiser.fill(0)
    assert daqp_qp.solve(mine, 6)
    assert mine.answer.minimiser.tolist() == expected


@pytest.mark.parametrize("constant", [True, False])
def test_a_problem_that_cvxpy_compiled_once_gives_each_answer_and_its_prices(constant):
    compiled, active = [], 0
    for seed in range(8):
        ours, theirs = random_subproblem(seed, constant), random_subproblem(seed, constant)
        for one in (ours, theirs):
            one.rows[:6, 4:] *= seed % 2  # zeros that come and go
        assert clarabel_qp.solve(ours, 6) and daqp_qp.solve(theirs, 6)
        for own, other in zip(ours.answer[:2], theirs.answer[:2], strict=True):
            np.testing.assert_allclose(own, other, atol=1e-5)
        compiled += ours.workspaces.values()
        active += np.count_nonzero(ours.answer.multipliers)
    assert len(set(compiled)) == 1 and active > 16
