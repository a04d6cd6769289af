"""The rule of the road: a robot whose way leads into a teammate aims past it, to the right first.

Its planes leave it a convex space, in which no search finds a way round. All prefer the same side,
so robots that meet head on, or in a ring, get past each other. No promise rests on this.
"""

import math
from typing import cast

import numpy as np

from ccmpc_gym.batch import repeated, update, where
from ccmpc_gym.checks import Array, Integers, Mask
from ccmpc_gym.compiled import compiled
from ccmpc_gym.filtering.room import can_stand
from ccmpc_gym.filtering.team.paths import Paths
from ccmpc_gym.filtering.team.planes import FACE, Planes
from ccmpc_gym.filtering.team.separation import Separation
from ccmpc_gym.planning.objective import Objective
from ccmpc_gym.planning.problem import Problem, Trajectory
from ccmpc_gym.planning.sides import along, to_the_right
from ccmpc_gym.robots.agility import reach_of
from ccmpc_gym.robots.vectors import dot, minus, point_at, scaled

_DEGREES = np.array(sorted(range(135, -136, -15), key=abs))  # turns to the right; the first is 0
_TURNS = np.radians(_DEGREES)[:, None]
# What each turn costs past a robot that stands, and past one that moves.
_SHORTER_WAY = np.abs(_DEGREES)
_RIGHT_HAND = np.where(_SHORTER_WAY <= 90, _SHORTER_WAY + 10 * (_DEGREES < 0), np.inf)
_CHANGE_OF_SIDE = 90  # on top, past one that stands; or a robot right behind it would waver
# Where no way is clear, so that a crowd circles. They differ by robot, or a ring would stay whole.
_IN_A_CROWD = np.flatnonzero(np.isin(_DEGREES, (45, 60, 75)))
_STANDING = 0.05  # of the speed that the robot wants
_KEEPING_PACE = 0.7  # likewise
_SECONDS = 1.0  # for which a way must be clear
_WIDER = 1.1  # times the two radii


def keeping_right(problem: Problem, objective: Objective, last: Trajectory) -> Objective:
    """Return the objective, turned by the cheapest angle that is clear of teammates and walls.

    Args:
        last: the last correction, if that was recent.
    """
    model = problem.model
    (kept,) = [one for one in problem.constraints if one.cause == Separation.cause]
    apart = cast(Separation, kept.without_margin() or kept)  # the same planes, if it is tightened
    wanted = (objective.state_targets[:, -1] - problem.states)[:, model.position]
    right = to_the_right(wanted)
    ends = np.cos(_TURNS) * wanted[:, None] + np.sin(_TURNS) * right[:, None]  # (B, C, d)
    reach = reach_of(model.dynamics, model.steps, model.settings.keep_bounds)
    ways = ends * (reach / np.linalg.norm(wanted, axis=1).clip(min=reach))[:, None, None]

    velocities = np.zeros((*ways.shape[:2], 3))
    velocities[..., : ways.shape[2]] = ways / model.steps
    fastest = np.full(ways.shape[:2], -np.inf)  # of the neighbours that each way meets
    team = apart.team
    steps = model.dynamics.steps_in(_SECONDS)
    _meet(
        team.paths,
        team.starts,
        team.margin,
        apart.spheres,
        apart.planes,
        problem.robots,
        velocities,
        steps,
        fastest,
    )
    clear = fastest == -np.inf
    if not (blocked := where(~clear[:, 0])):
        return objective
    clear = blocked.put(clear, _off_the_walls(*blocked.take(problem, ways, clear)))

    is_moving = fastest[:, 0] > _STANDING * np.linalg.norm(ways[:, 0], axis=1) / model.steps
    last_way = (last.states[:, -1] - problem.states)[:, model.position]
    changes_side = np.vecdot(last_way, right)[:, None] * _DEGREES < 0
    costs = np.where(is_moving[:, None], _RIGHT_HAND, _SHORTER_WAY + _CHANGE_OF_SIDE * changes_side)
    costs[~clear] = np.inf
    numbers = team.paths.robots[apart.spheres[problem.robots, 0]]
    in_a_crowd = _IN_A_CROWD.take(numbers, mode="wrap")
    chosen = np.where(np.isfinite(costs).any(axis=1), costs.argmin(axis=1), in_a_crowd)
    return update(
        chosen > 0, objective, _toward, problem, objective, ends[range(len(ends)), chosen]
    )


@compiled
def _meet(
    paths: Paths,
    starts: Integers,
    margin: float,
    spheres: Integers,
    planes: Planes,
    robots: Integers,
    velocities: Array,
    steps: int,
    fastest: Array,
) -> None:
    """Raise `fastest` (B, C) to the speed of each neighbour that a robot meets within `steps`.

    That is at each of its `velocities` (B, C, 3), the wanted one first, if the others keep theirs.
    """
    for plan, sphere in np.ndindex(len(robots), spheres.shape[1]):
        own = spheres[robots[plan], sphere]
        place = robots[plan] * spheres.shape[1] + sphere
        wanted = point_at(velocities[plan], 0)
        for other in planes.others[planes.first_sides[place] : planes.first_sides[place + 1]]:
            if other == FACE:
                continue
            offset = minus(point_at(paths.knots, starts[other]), point_at(paths.knots, starts[own]))
            theirs = point_at(paths.velocities, other)
            keep = _WIDER * (paths.radii[own] + paths.radii[other]) + margin
            # To turn from one that goes the same way would lead both astray: slowing is enough.
            keeps_pace = dot(theirs, wanted) > _KEEPING_PACE * dot(wanted, wanted)
            for way in range(1 if keeps_pace else 0, velocities.shape[1]):
                closing = minus(point_at(velocities[plan], way), theirs)
                soonest = dot(closing, offset) / max(dot(closing, closing), 1e-300)
                nearest = minus(offset, scaled(closing, min(soonest, steps)))
                if soonest > 0 and dot(nearest, nearest) < keep**2:
                    fastest[plan, way] = max(fastest[plan, way], math.sqrt(dot(theirs, theirs)))


def _off_the_walls(problem: Problem, ways: Array, clear: Mask) -> Mask:
    """Return those of the `clear` ways (B, C, d) at whose end the robot could stand."""
    walls = [one for one in problem.constraints if one.cause == "wall"]
    if not walls:
        return clear
    problems = repeated(*clear.shape).of(problem.with_constraints(walls))
    flat = clear.ravel()
    flat = update(flat, flat, can_stand, problems, np.zeros(len(flat)), ways.reshape(len(flat), -1))
    return flat.reshape(clear.shape)


def _toward(problem: Problem, objective: Objective, ends: Array) -> Objective:
    """Aim along straight lines to the offsets `ends` (B, d)."""
    model = problem.model
    lines = ends[:, None] * (model.layout.samples[:, None] / model.steps)
    return along(problem, objective, lines, objective.input_targets)
