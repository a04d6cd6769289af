"""Doing in advance all that a filter does only once: compiling, and building models and solvers."""

import itertools

import casadi
import numpy as np

from ccmpc_gym import checks
from ccmpc_gym.batch import ALONE
from ccmpc_gym.checks import Array
from ccmpc_gym.constraints.barrier.constraint import Barrier
from ccmpc_gym.constraints.chance.ellipsoids import Drift
from ccmpc_gym.constraints.contacts.constraint import own_shapes
from ccmpc_gym.constraints.interface import Condition
from ccmpc_gym.constraints.scans.scan_map import ScanMap
from ccmpc_gym.constraints.tightened import Tightened
from ccmpc_gym.constraints.walls.condition import Walls
from ccmpc_gym.filtering.core import FilterCore
from ccmpc_gym.filtering.decision import Actions
from ccmpc_gym.filtering.explanation import Inquiry
from ccmpc_gym.filtering.groups import Group
from ccmpc_gym.filtering.look_ahead import Level
from ccmpc_gym.filtering.model_error import ModelWatch
from ccmpc_gym.filtering.surroundings import Added, joined
from ccmpc_gym.obstacles.batches import Obstacles, obstacles_of
from ccmpc_gym.obstacles.forecast import MAX_OBSTACLES, Forecast
from ccmpc_gym.planning.least_bad import least_bad
from ccmpc_gym.planning.objective import Objective
from ccmpc_gym.planning.problem import Problem, Search, Trajectory, tried
from ccmpc_gym.planning.subproblem import subproblem
from ccmpc_gym.planning.warm_start import RELAXED, Outcome
from ccmpc_gym.robots.dynamics import Dynamics
from ccmpc_gym.robots.rate_limiter import RateLimiter


def warm_up(core: FilterCore, obstacles: int, expected: Added = ()) -> None:
    """It works on a made-up problem, and leaves the robots' memory alone.

    `expected` are conditions that steps will add.
    """
    dynamics, levels = core.dynamics, core.look_ahead.all_levels()
    count = checks.integer("obstacles", obstacles, 0, MAX_OBSTACLES)
    states = np.clip(0.0, dynamics.state_low, dynamics.state_high)[None]
    forecast = Forecast(np.ones((count, levels[0].model.steps + 1, dynamics.dim)), radii=0.1)
    levels[0].surroundings.require_fit(forecast)
    moving = obstacles_of(forecast, ALONE)
    every = joined(core.for_each, expected)
    sets = dict.fromkeys(every if isinstance(every, list) else [every])

    # Every length of plan has solvers of its own.
    for level in levels:
        _ = level.model.layout.stop
        for present, added in itertools.product((None, moving) if moving else (None,), sets):
            problem = _problem(core, level, states, present, added)
            plans, _ = tried(problem, level.model.resting(1))
            for objective in _objectives(level, plans.states, plans.inputs) if plans.finite else ():
                core.solver.warm_up(problem, objective, plans)

    # They share the kernels. A step may add any kind of constraint, and the robot may drift.
    model = levels[0].model
    drift = Drift(np.zeros((1, model.horizon + 1)), np.ones((1, len(model.layout.body.radii))))
    problem = _problem(core, levels[0], states, moving, _each_kind(dynamics), drift)
    plans, _ = tried(problem, model.resting(1))
    if plans.finite:
        objective, *_ = _objectives(levels[0], plans.states, plans.inputs)
        subproblem(problem, objective, plans, Search(), 0, model.stages)
        least_bad(problem, objective, plans)
        _explain(problem, levels[0], moving, plans)
    model.shifted(plans.inputs)
    watch = ModelWatch(dynamics, 1)
    for nudge in (0.0, 1e-3):
        watch.compare(states + nudge, in_episode=True)
        watch.record(states, plans, plans.inputs[:, 0])


def _problem(
    core: FilterCore,
    level: Level,
    states: Array,
    obstacles: Obstacles | None,
    added: tuple[Condition, ...] = (),
    drift: Drift | None = None,
) -> Problem:
    model, fixed = level.model, level.surroundings.fixed(added)
    if drift is not None:
        fixed = [Tightened(one, model.layout, drift.metres) for one in fixed]
    level.surroundings.avoidable(obstacles, drift)
    constraints = level.surroundings.moving(obstacles, drift) + fixed + own_shapes(model.layout)
    smoother = RateLimiter(model.rest[None], model.half_range[None]) if model.ramps else None
    return Problem.of(model, core.solver, constraints, states, smoother=smoother)


def _explain(problem: Problem, level: Level, moving: Obstacles | None, plans: Trajectory) -> None:
    model = problem.model
    fixed = level.surroundings.fixed(_each_kind(model.dynamics)) + own_shapes(model.layout)
    group = Group(ALONE, problem, level.steering, fixed, moving, None, None, None)
    actions = Actions(plans.inputs[:, 0], level.steering)
    Inquiry(group, actions, 0, Outcome.of(plans, RELAXED)).explanation()


def _objectives(level: Level, states: Array, inputs: Array) -> list[Objective]:
    nearest, guesser = level.steering.nearest, level.steering.guesser
    costs = [nearest, guesser.cost] if guesser else [nearest]
    return [Objective(cost, states.copy(), inputs) for cost in costs]


def _each_kind(dynamics: Dynamics) -> tuple[Condition, ...]:
    state = casadi.SX.sym("x", dynamics.state_dim)
    barrier = Barrier(state, -1 - state[dynamics.position_indices[0]] ** 2)  # to be led out of
    if dynamics.dim not in (2, 3):
        return (barrier,)
    many = Walls.from_points(np.arange(2000.0).reshape(-1, 2), radius=0.1)
    scans = ScanMap(1.0)
    scans.update((0, 0, 0), np.full(9, 0.5), np.linspace(-1, 1, 9))
    return barrier, many, scans.walls(), Walls.from_grid([[1]], 1.0, (9, 9), radius=0.1)
