"""Searches that cannot succeed end early."""

import numpy as np
import pytest
from helpers import PLANAR, post, problem_of

from ccmpc_gym import PredictiveFilter, double_integrator
from ccmpc_gym.planning.condensing import NO_STAGE
from ccmpc_gym.planning.objective import Objective
from ccmpc_gym.planning.problem import Iterate, Search, rollout
from ccmpc_gym.planning.search import solve
from ccmpc_gym.planning.subproblem import subproblem


def coasting(robot, states, forecast=None):
    """The problem, an objective, and the plans with no input."""
    strategy = PredictiveFilter(robot, solver="daqp").core.level_of(0).strategy
    model = strategy.model
    problem = problem_of(model, states, forecast)
    plans = rollout(problem, model.resting(len(states)))
    return problem, Objective(strategy.action_cost, plans.states, plans.inputs), plans


@pytest.mark.parametrize("speed", [1, 2, 4.5, 8, 12])
def test_the_stage_out_of_reach_is_where_full_braking_leaves_the_bounds(speed):
    cart = double_integrator(1, 0.1, (-4, 4), state_bounds=([-1, -20], [1, 20]))
    problem, objective, plans = coasting(cart, [[0, speed]])
    rows = subproblem(problem, objective, plans, Search(), 0, problem.model.blocks)
    times = 0.1 * np.arange(1, 16)
    outside = np.flatnonzero(speed * times - 4 * times**2 / 2 > 1)
    assert rows.out_of_reach.tolist() == [outside[0] if len(outside) else NO_STAGE]


def test_an_unsafe_plan_that_does_not_move_ends_its_search():
    problem, objective, plans = coasting(PLANAR, [[0, 0, 2, 0]], post(2, 0))
    iterations = []

    def stay(problem, objective, about, search, iteration):
        iterations.append(iteration)
        return Iterate(about.inputs.copy(), np.array([True]), None)

    problem.solver.step = stay
    assert not solve(problem, objective, plans).found.any()
    assert iterations == [0]
