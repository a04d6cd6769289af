"""What several test files share."""

import copy

import gymnasium as gym
import numpy as np
from gymnasium.utils.env_checker import data_equivalence

from ccmpc_gym import Forecast, PredictiveFilter, double_integrator
from ccmpc_gym.batch import Subset
from ccmpc_gym.evaluation.cases import Case
from ccmpc_gym.filtering.builder import ConstraintBuilder
from ccmpc_gym.filtering.conditions import checked_for_all
from ccmpc_gym.filtering.plan import offered_plan
from ccmpc_gym.obstacles.batches import obstacles_of
from ccmpc_gym.planning import recovery
from ccmpc_gym.planning.problem import Problem
from ccmpc_gym.planning.solvers import make_solver

PLANAR = double_integrator(2, 0.1, (-4, 4))
NOTHING = Forecast(np.empty((0, 16, 2)), radii=1)


def post(*centre, radius=1.0):
    return Forecast(np.tile(centre, (1, 16, 1)), radii=radius)


def filtered_steps(policy, preset="robust", solver="daqp", seed=0, settings=None, **keywords):
    """For each step: the filter, its memory before the step, the arguments, the result."""
    case = Case(policy, "none", env_keywords={"noise_var": 0.6, **keywords})
    actor, env = case.make_actor(), case.make_env().unwrapped
    safety = PredictiveFilter(env.task.dynamics, preset, solver, **settings or {})
    actor.start(seed)
    observation, _ = env.reset(seed=seed)
    done = False
    while not done:
        action = actor(observation)
        before = memory_of(safety)
        arguments = (*env.sense(safety.horizon), 4.0 * np.asarray(action), offered_plan(action))
        result = safety.step(*arguments)
        yield safety, before, arguments, result
        observation, _, terminated, truncated, _ = env.step(result.input / 4)
        done = terminated or truncated


def local_cluster():
    from distributed import LocalCluster

    quiet = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    return LocalCluster(
        n_workers=2, threads_per_worker=2, host="127.0.0.1", dashboard_address=None,
        scheduler_kwargs=quiet,
    )  # fmt: skip


def raises(*_):
    raise ArithmeticError


def break_solver(safety, minimise):
    safety.core.solver.minimise = minimise


def problem_of(model, states, forecast=None, conditions=()):
    """For one robot at each of `states`, all among the same things."""
    robots = Subset(np.arange(len(states)), whole=True)
    obstacles = obstacles_of(forecast, robots)
    constraints = ConstraintBuilder(model).constraints(obstacles, checked_for_all(conditions))
    return Problem.of(model, constraints, np.array(states, dtype=float), None, make_solver("daqp"))


def after_each_correction(monkeypatch, note):
    """Calls `note(problem, objective, solution)` for each search from the last plan."""
    solve = recovery.solve

    def noted(problem, objective, guess, *search):
        note(problem, objective, solution := solve(problem, objective, guess, *search))
        return solution

    monkeypatch.setattr(recovery, "solve", noted)


def memory_of(safety):
    """What a filter with an exact model carries from one step to the next."""
    core = safety.core
    ahead = core.look_ahead
    memory = core.warm_start, core.adaptation.moves, ahead._checked_speeds, ahead._stuck_until
    return copy.deepcopy(memory), ahead.levels[0].growth


def twin(safety, memory):
    """`safety`, set to step from that memory."""
    core = safety.core
    ahead = core.look_ahead
    safety.reset()
    arrays, growth = copy.deepcopy(memory)
    core.warm_start, core.adaptation.moves, ahead._checked_speeds, ahead._stuck_until = arrays
    ahead.levels = [ahead._level(ahead.first.model.actuator, growth)]
    return safety


def drive(safety, state, policy, steps, forecast=None):
    """The states (steps + 1, n) and statuses of a robot that is exactly the filter's model."""
    states, statuses = [np.array(state, dtype=float)], []
    for step in range(steps):
        obstacles = forecast(step) if callable(forecast) else forecast
        result = safety.step(states[-1], obstacles, policy(states[-1]))
        states.append(safety.dynamics.step(states[-1], result.input))
        statuses.append(result.status)
    return np.array(states), statuses


def cruise(*velocity):
    """A double integrator's policy that holds a velocity."""
    return lambda state: np.clip(3 * (velocity - state[len(velocity) :]), -4, 4)


def promised(statuses):
    return set(statuses) <= {"passed", "corrected"}


def assert_a_copy_and_a_rebuilt_spec_step_alike(env, action, steps):
    rebuilt = gym.make(gym.envs.registration.EnvSpec.from_json(env.spec.to_json()))
    for one in (env, rebuilt):
        one.reset(seed=4)
    runs = [[one.step(action) for _ in range(steps)] for one in (copy.deepcopy(env), env, rebuilt)]
    assert data_equivalence(runs[0], runs[1], exact=True)
    assert data_equivalence(runs[1], runs[2], exact=True)
