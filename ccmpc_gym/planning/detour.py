"""A detour: a robot that has stalled aims along a clear route round what is in its way.

A search finds only what is near its start, and within one plan, to wait often costs less than to go
round. A route has two straight legs: one aside, and one in the direction that is wanted. It is
tested as if the robot could slide along it, and only says what to aim at. No promise rests on it.
"""

import itertools

import numpy as np

from ccmpc_gym.batch import cheapest, repeated, update, where
from ccmpc_gym.checks import Array, Mask
from ccmpc_gym.planning.objective import Objective
from ccmpc_gym.planning.problem import Motions, Problem, Solution, Trajectory, rollout
from ccmpc_gym.planning.search import solve
from ccmpc_gym.planning.sides import along, to_the_right
from ccmpc_gym.planning.warm_start import Detour, WarmStart
from ccmpc_gym.robots.agility import agility
from ccmpc_gym.robots.motion import Motion

_TURNS = np.radians([*range(15, 151, 15), *range(-15, -151, -15)])  # to the right
_FIRST_LEGS = 0.1, 0.2, 0.4, 0.6  # as shares of the way
# A route may give up two fifths of the way's progress. With more, it could just end before a long
# wall. The extra hundredth admits the route that goes 0.4 of the way straight aside.
_MOST_LOST = 0.41
# For each route, its turn and its first leg. The first route is the straight way.
_ANGLES, _SHARES = np.transpose(
    [(0, 0)]
    + [
        (turn, leg)
        for leg, turn in itertools.product(_FIRST_LEGS, _TURNS)
        if leg * (1 - np.cos(turn)) < _MOST_LOST
    ]
)
_SHORTFALLS = 2 * _SHARES * np.abs(np.sin(_ANGLES / 2))  # from the way's end, as a share of the way
_CHANGE_OF_SIDE = 0.3  # is added to the shortfall, or the robot would waver
_ROOM = 0.005  # of the robot's length, that a route keeps beyond the margin
_FORGOTTEN_AFTER = 1.5  # seconds with no correction


def set_off(
    problem: Problem, objective: Objective, plans: Trajectory, warm: WarmStart
) -> tuple[Solution, WarmStart]:
    """Start a detour for robots whose `plans` stall, where there is a route and a safe plan."""
    solution = Solution.none(plans)
    detour = Detour(
        _way(problem, objective), objective.input_targets[:, -1].copy(), warm.detour.side
    )
    objective, detour = _aimed_round(problem, objective, detour)
    if turning := where(detour.side != 0):
        problem, objective = turning.take(problem, objective)
        turned = solve(problem, objective, rollout(problem, objective.input_targets))
        if found := where(turned.found):
            robots = turning.then(found)
            solution = robots.put(solution, found.of(turned))
            warm = warm._replace(detour=robots.put(warm.detour, robots.of(detour)))
    return solution, warm


def keep_to_detour(
    problem: Problem, objective: Objective, warm: WarmStart
) -> tuple[Objective, WarmStart]:
    """Aim each robot that is on a detour along its route, until its straight way is clear."""
    if on_detour := where(warm.detour.side != 0):
        aimed, detour = _carried_on(*on_detour.take(problem, objective, warm))
        objective = on_detour.put(objective, aimed)
        warm = warm._replace(detour=on_detour.put(warm.detour, detour))
    return objective, warm


def _carried_on(
    problem: Problem, objective: Objective, warm: WarmStart
) -> tuple[Objective, Detour]:
    """Aim along the detour, or end it if the policy has long been left alone, or turns back."""
    detour = warm.detour
    is_recent = warm.step - warm.corrected_at <= problem.model.dynamics.steps_in(_FORGOTTEN_AFTER)
    is_wanted = np.vecdot(_way(problem, objective), detour.way) > 0
    ended = objective, detour._replace(side=0 * detour.side)
    return update(is_recent & is_wanted, ended, _aimed_round, problem, objective, detour)


def _way(problem: Problem, objective: Objective) -> Array:
    """Return the metres (B, d) from the robots to the ends of their targets."""
    return (objective.state_targets[:, -1] - problem.states).take(problem.model.position, axis=1)


def _aimed_round(
    problem: Problem, objective: Objective, detour: Detour
) -> tuple[Objective, Detour]:
    """Aim along the best clear route. A detour ends if that is straight, or there is none."""
    model = problem.model
    count = len(problem.states)
    routes = _routes(detour.way, model.layout.samples / model.steps)
    clear = _is_clear(problem, routes).reshape(count, -1)
    changes_side = detour.side[:, None] * _ANGLES < 0
    costs = np.where(clear, _SHORTFALLS + _CHANGE_OF_SIDE * changes_side, np.inf)
    sides = np.sign(_ANGLES[costs.argmin(axis=1)])
    best = cheapest(costs, count).of(routes)
    objective = update(sides != 0, objective, _along, problem, objective, best, detour.cruise)
    return objective, detour._replace(side=sides)


def _routes(ways: Array, times: Array) -> Array:
    """Return all routes (B R, T, d) as offsets, at these shares `times` (T,) of the `ways`."""
    ahead = ways[:, None, None]
    right = to_the_right(ways)[:, None, None]
    aside = np.minimum(times, _SHARES[:, None])[..., None]
    angles = _ANGLES[:, None, None]
    onward = times[:, None] + aside * (np.cos(angles) - 1)
    routes = onward * ahead + aside * np.sin(angles) * right
    routes[:, 0] *= 1 - _MOST_LOST  # if that much is clear, no other route shows a way round
    return routes.reshape(-1, *routes.shape[2:])


def _along(problem: Problem, objective: Objective, routes: Array, cruise: Array) -> Objective:
    """Return the objective to follow the `routes`, with inputs that are fitted to them.

    A vehicle that steers keeps its `cruise` speed. It would else plan to back and turn.
    """
    model = problem.model
    speeds = agility(model.dynamics, model.settings.input_fraction).commands_speed
    inputs = cruise[:, None].repeat(model.horizon, axis=1)
    steers = not (model.dynamics.linear or speeds.all())
    return along(problem, objective, routes, inputs, held=speeds & steers)


def _is_clear(problem: Problem, routes: Array) -> Mask:
    """Return which of their `routes` (B R, N + 1, d) the robots could slide along."""
    model = problem.model
    each_route = repeated(len(problem.states), len(_ANGLES))
    knot_numbers = np.arange(len(model.layout.steerable))  # with those of the stop
    before = routes.take(knot_numbers // 2, axis=1, mode="clip")
    after = routes.take((knot_numbers + 1) // 2, axis=1, mode="clip")
    offsets = (before + after) / 2
    knots = each_route.of(problem.states)[:, None].repeat(len(knot_numbers), axis=1)
    knots[..., model.position] += offsets
    centres = each_route.of(model.layout.body.centres_at(problem.states))
    centres = centres[:, None] + offsets[:, :, None]
    room = np.zeros(centres.shape)
    room[:, 2:] = _ROOM * model.layout.length
    motions = Motions(Motion(knots, np.zeros(knots.shape)), Motion(centres, room))
    robots = each_route.of(problem.robots)
    clear = np.ones(len(knots), bool)
    for constraint in problem.constraints:
        if not constraint.is_convex:
            outline = constraint.at_any_speed()
            clear = outline.check(robots, motions.read_by(outline), clear)
    return clear
