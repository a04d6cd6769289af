"""The rule of the road: a robot whose way leads into a teammate aims past it, to the right first.

Its planes leave it a convex space, in which no search finds a way round. All prefer the same side,
so robots that meet head on, or in a ring, get past each other. No promise rests on this.
"""

import math
from typing import NamedTuple

import numpy as np

from ccmpc_gym.batch import repeated, update, where
from ccmpc_gym.checks import Array
from ccmpc_gym.compiled import compiled
from ccmpc_gym.constraints.team.paths import Paths, TeamPaths
from ccmpc_gym.constraints.team.planes import Planes
from ccmpc_gym.filtering.room import can_stand
from ccmpc_gym.planning.objective import Objective
from ccmpc_gym.planning.problem import Problem, Trajectory, rollout
from ccmpc_gym.planning.sides import gains_about
from ccmpc_gym.robots.agility import reach_of
from ccmpc_gym.robots.vectors import dot, minus, row_of, scaled

_DEGREES = np.array(sorted(range(135, -136, -15), key=abs))  # turns to the right
# What each costs past a robot that stands, and past one that moves.
_SHORTER_WAY = np.abs(_DEGREES)
_RIGHT_HAND = np.where(_SHORTER_WAY <= 90, _SHORTER_WAY + 10 * (_DEGREES < 0), np.inf)
# Where no way is clear, so that a crowd circles. They differ by robot, or a ring would stay whole.
_IN_A_CROWD = np.flatnonzero(np.isin(_DEGREES, (45, 60, 75)))
_CHANGE_OF_SIDE = 90  # on top, past one that stands; or a robot right behind it would waver
_STANDING, _KEEPING_PACE = 0.05, 0.7  # of the speed that the robot wants
_SECONDS = 1.0  # for which a way must be clear
_WIDER = 1.1  # times the two radii
_FITS = 3


class Traffic(NamedTuple):
    """The teammates of a batch, at one step."""

    team: TeamPaths
    spheres: np.ndarray  # (B, S) its own robots', in the team
    planes: Planes  # they name the neighbours

    def blockers(self, robots: np.ndarray, velocities: Array, steps: int) -> Array:
        """For each of `velocities` (B, C, d), the speed of the fastest neighbour that it meets
        within `steps`, if all keep theirs; or -1. The first of the C is the wanted one."""
        (team, spheres, planes), speeds = self, np.full(velocities.shape[:2], -1.0)
        ways = np.zeros((*speeds.shape, 3))
        ways[..., : velocities.shape[2]] = velocities
        _meet(team.paths, team.starts, team.margin, spheres, planes, robots, ways, steps, speeds)
        return speeds


@compiled
def _meet(
    paths: Paths,
    starts: np.ndarray,
    margin: float,
    spheres: np.ndarray,
    planes: Planes,
    robots: np.ndarray,
    velocities: Array,
    steps: int,
    speeds: Array,
) -> None:
    for row, sphere in np.ndindex(len(robots), spheres.shape[1]):
        own, place = spheres[robots[row], sphere], robots[row] * spheres.shape[1] + sphere
        wanted = row_of(velocities[row], 0)
        for other in planes.others[planes.first_sides[place] : planes.first_sides[place + 1]]:
            if other < 0:
                continue
            offset = minus(row_of(paths.knots, starts[other]), row_of(paths.knots, starts[own]))
            theirs = row_of(paths.velocities, other)
            keep = _WIDER * (paths.radii[own] + paths.radii[other]) + margin
            # To turn from one that goes the same way would lead both astray: slowing is enough.
            keeps_pace = dot(theirs, wanted) > _KEEPING_PACE * dot(wanted, wanted)
            for way in range(int(keeps_pace), velocities.shape[1]):
                closing = minus(row_of(velocities[row], way), theirs)
                soonest = dot(closing, offset) / max(dot(closing, closing), 1e-300)
                nearest = minus(offset, scaled(closing, min(soonest, steps)))
                if soonest > 0 and dot(nearest, nearest) < keep**2:
                    speeds[row, way] = max(speeds[row, way], math.sqrt(dot(theirs, theirs)))


def keeping_right(
    problem: Problem, objective: Objective, last: Trajectory, traffic: Traffic
) -> Objective:
    """Turned by the cheapest of `_DEGREES` that is clear of teammates and walls. `last` is the last
    correction, if that was recent."""
    model, turns = problem.model, np.radians(_DEGREES)[:, None]
    wanted = (objective.state_targets[:, -1] - problem.states)[:, model.position]
    ends = np.cos(turns) * wanted[:, None] + np.sin(turns) * _to_the_right(wanted)[:, None]
    reach = reach_of(model.dynamics, model.steps, model.settings.keep_bounds)
    ways = ends * (reach / np.linalg.norm(wanted, axis=1).clip(min=reach))[:, None, None]
    met = traffic.blockers(problem.robots, ways / model.steps, model.dynamics.steps_in(_SECONDS))
    if not (blocked := where(met[:, 0] >= 0)):
        return objective
    clear = blocked.put(met < 0, _off_the_walls(*blocked.take(problem, ways, met < 0)))
    moving = met[:, 0] > _STANDING * np.linalg.norm(ways[:, 0], axis=1) / model.steps
    aim = (last.states[:, -1] - problem.states)[:, model.position]
    other_side = np.vecdot(aim, _to_the_right(wanted))[:, None] * _DEGREES < 0
    costs = np.where(moving[:, None], _RIGHT_HAND, _SHORTER_WAY + _CHANGE_OF_SIDE * other_side)
    costs[~clear] = np.inf
    numbers = traffic.team.paths.robots[traffic.spheres[problem.robots, 0]]
    otherwise = _IN_A_CROWD.take(numbers, mode="wrap")
    chosen = np.where(np.isfinite(costs).any(axis=1), costs.argmin(axis=1), otherwise)
    ends = ends[range(len(ends)), chosen]
    return update(chosen > 0, objective, _toward, problem, objective, ends)


def _off_the_walls(problem: Problem, ways: Array, clear: np.ndarray) -> np.ndarray:
    """Of the `clear` ways (B, C, d), those at whose end the robot could stand."""
    if not (walls := [one for one in problem.constraints if one.cause == "wall"]):
        return clear
    each, flat = repeated(*clear.shape).of(problem._replace(constraints=walls)), clear.ravel()
    given = each, np.zeros(len(flat)), ways.reshape(len(flat), -1)
    return update(flat, flat, can_stand, *given).reshape(clear.shape)


def _toward(problem: Problem, objective: Objective, ends: Array) -> Objective:
    """Along straight lines to those `ends` (B, d), with inputs that are fitted to them."""
    model, (cost, targets, inputs) = problem.model, objective
    line, targets = ends[:, None] * (model.layout.samples[:, None] / model.steps), targets.copy()
    targets[..., model.position] = problem.states[:, None, model.position] + line
    for _ in range(1 if model.dynamics.linear else _FITS):
        plans = rollout(problem, inputs)
        misses = (targets - plans.states)[:, 1:, model.position].reshape(len(ends), 1, -1)
        changes = misses @ gains_about(problem, plans)[0]
        inputs = model.full.clip(inputs + changes.reshape(inputs.shape))
    return Objective(cost, targets, inputs)


def _to_the_right(ways: Array) -> Array:
    """Turned by a right angle about the z axis; or about y, for a way that mostly climbs."""
    if ways.shape[1] == 2:
        return ways[:, ::-1] * [1, -1]
    return np.cross(ways, np.eye(3)[2 - (np.abs(ways).argmax(axis=1) == 2)])
