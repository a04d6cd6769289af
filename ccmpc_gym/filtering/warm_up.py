"""Doing in advance all that a filter does only once: compiling, and building models and solvers.

It works on made-up problems, and leaves the robots' memory alone.
"""

import gc
import itertools

import numpy as np

from ccmpc_gym import checks
from ccmpc_gym.batch import ALONE
from ccmpc_gym.constraints.chance.ellipsoids import Drift
from ccmpc_gym.constraints.contacts.constraint import contact_rooms
from ccmpc_gym.constraints.interface import Condition, Constraint
from ccmpc_gym.constraints.tightened import Tightened
from ccmpc_gym.filtering.allowance import Allowances, Kind
from ccmpc_gym.filtering.conditions import NO_CONDITIONS, ConditionSets, checked_for_all
from ccmpc_gym.filtering.core import FilterCore
from ccmpc_gym.filtering.explanation import Explainer
from ccmpc_gym.filtering.groups import Task
from ccmpc_gym.filtering.look_ahead import Level
from ccmpc_gym.filtering.outcome import Record
from ccmpc_gym.filtering.strategies.strategy import Proposal
from ccmpc_gym.obstacles.batches import Obstacles, obstacles_of
from ccmpc_gym.obstacles.forecast import MAX_OBSTACLES, Forecast
from ccmpc_gym.planning.objective import Objective
from ccmpc_gym.planning.problem import Problem, Search, tried
from ccmpc_gym.planning.recovery import give_way
from ccmpc_gym.planning.status import RELAXED
from ccmpc_gym.planning.subproblem import subproblem
from ccmpc_gym.planning.warm_start import Decision
from ccmpc_gym.robots.actuators.actuator import ActuatorState
from ccmpc_gym.robots.dynamics import Dynamics, rest_state


def warm_up(core: FilterCore, obstacles: int, expected: ConditionSets = NO_CONDITIONS) -> None:
    """Prepare for steps with up to so many `obstacles`, that add the `expected` conditions."""
    count = checks.integer("obstacles", obstacles, 0, MAX_OBSTACLES)
    first = core.look_ahead.first
    forecast = Forecast(np.ones((count, first.model.steps + 1, core.dynamics.dim)), radii=0.1)
    first.builder.require_fit(forecast)
    moving = obstacles_of(forecast, ALONE)
    sets = dict.fromkeys((core.conditions + expected).sets)

    # Every length of plan has solvers of its own.
    for level in core.look_ahead.all_levels(core.adaptation.possible_actuators):
        _ = level.model.layout.stop
        for seen, conditions in itertools.product((None, moving) if moving else (None,), sets):
            constraints = level.builder.constraints(seen, checked_for_all(conditions))
            problem = _problem(core, level, constraints)
            plans = tried(problem, level.model.resting(1)).plans
            if plans.finite:
                for cost in level.strategy.costs:
                    objective = Objective(cost, plans.states.copy(), plans.inputs)
                    core.solver.warm_up(problem, objective, plans)
    for delay in core.adaptation.possible_delays:
        for conditions in sets:
            core.adaptation.dead_time(delay).builder.bind(conditions)
    core.adaptation.warm_up()
    _compile_kernels(core, first, moving)


def set_aside_old_objects() -> None:
    """Keep all objects that exist now out of later garbage collections. Call it last.

    A full collection can come at any step. It would take a tenth of a second to go through what
    Numba and the other libraries have loaded.
    """
    gc.unfreeze()  # what an earlier call set aside may be garbage by now
    gc.collect()
    gc.freeze()


def _compile_kernels(core: FilterCore, level: Level, moving: Obstacles | None) -> None:
    """All levels share the kernels. A step may add any kind of constraint, or the robot drift."""
    model = level.model
    builder = level.builder
    drift = Drift(np.zeros((1, model.horizon + 1)), np.ones((1, len(model.layout.body.radii))))
    Allowances(1, model.layout.length).fit(Kind.FIXED, ALONE, drift.metres, np.ones(1))
    builder.avoidable(moving, drift)
    builder.rooms_from(moving, rest_state(model.dynamics)[None])
    contact_rooms(model.layout, rest_state(model.dynamics)[None])
    fixed = builder.constraints(None, checked_for_all(_each_kind(model.dynamics)))
    tightened = [Tightened(constraint, model.layout, drift.metres) for constraint in fixed]
    problem = _problem(core, level, [*builder.moving(moving, drift), *tightened])
    solution = tried(problem, model.resting(1))
    plans = solution.plans
    decision = Decision.of(solution, level.strategy.fresh(1))
    if plans.finite:
        objective = Objective(level.strategy.costs[0], plans.states.copy(), plans.inputs)
        subproblem(problem, objective, plans, Search(), 0, model.unblocked)
        give_way(problem, objective, plans, decision.warm)
        task = Task(ALONE, level, problem, fixed, moving)
        record = Record(task, Proposal(plans.inputs[:, 0]), decision, np.array([RELAXED]))
        Explainer(record, 0).explanation()
    level.strategy.carried_over(problem, model.rest[None], decision)


def _problem(core: FilterCore, level: Level, constraints: list[Constraint]) -> Problem:
    model = level.model
    state = ActuatorState(
        model.rest[None], np.minimum(model.actuator.parameters, model.half_range[None])
    )
    return Problem.of(model, constraints, rest_state(model.dynamics)[None], state, core.solver)


def _each_kind(dynamics: Dynamics) -> list[Condition]:
    # These take long to import, and a filter that is never warmed up may not need them.
    import casadi

    from ccmpc_gym.constraints.barrier.constraint import Barrier
    from ccmpc_gym.constraints.scans.scan_map import ScanMap
    from ccmpc_gym.constraints.walls.condition import Walls

    state = casadi.SX.sym("x", dynamics.state_dim)
    barrier = Barrier(state, -1 - state[dynamics.position_indices[0]] ** 2)  # to be led out of
    if dynamics.dim not in (2, 3):
        return [barrier]
    many = Walls.from_points(np.arange(2000.0).reshape(-1, 2), radius=0.1)
    scans = ScanMap(1.0)
    scans.update((0, 0, 0), np.full(9, 0.5), np.linspace(-1, 1, 9))
    return [barrier, many, scans.walls(), Walls.from_grid([[1]], 1.0, (9, 9), radius=0.1)]
