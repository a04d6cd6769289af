"""Other plans to start a search from, since its iterations stay on the side that they start on."""

from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from ccmpc_gym.batch import cheapest, repeated, where
from ccmpc_gym.checks import Array, Mask
from ccmpc_gym.planning.braking import braking
from ccmpc_gym.planning.model import Model
from ccmpc_gym.planning.objective import Objective
from ccmpc_gym.planning.problem import Problem, Search, Solution, Trajectory, as_reached, rollout
from ccmpc_gym.planning.quadratic import cost_of
from ccmpc_gym.planning.search import solve
from ccmpc_gym.planning.violations import violations
from ccmpc_gym.robots.dynamics import Dynamics

_ANGLES = np.radians([45, -45, 90, -90, 135, -135])  # from the way that is wanted
_DAMPING = 1e-3  # of the least-squares fit
_TINY = 1e-12


class PathFit(NamedTuple):
    """Says how to change the inputs of B plans so that their paths change as wanted."""

    gains: Array  # (B or 1, N d, N m) from changes of the path to changes of the inputs
    reach: Array  # (B or 1,) the metres by which the inputs can move the path


_linear_fits = WeakKeyDictionary[Model, PathFit]()  # they are the same about every plan


def has_sides(dynamics: Dynamics) -> bool:
    """Return whether the robot has a right and a left. An arm, or a robot on a line, has none."""
    return dynamics.dim > 1 and not dynamics.is_jointed


def from_other_sides(problem: Problem, objective: Objective, most: int) -> Solution:
    """Return the best safe plan that a search from one of the `most` promising sides finds."""
    sides = other_sides(problem, objective)
    count, side_count = sides.shape[:2]
    problems, starts = candidates(problem, sides)
    objectives = repeated(count, side_count).of(objective)
    if most < side_count:
        violation = np.where(starts.finite, (violations(problems, starts) ** 2).sum(axis=1), np.inf)
        promising = cheapest(violation, count, most)
        problems, objectives, starts = promising.take(problems, objectives, starts)
    solutions = solve(problems, objectives, starts, Search(any_safe=True, thorough=False))
    costs = np.where(solutions.found, cost_of(problems, objectives, solutions.plans), np.inf)
    best = cheapest(costs, count).of(solutions)
    if found := where(best.found):  # any safe plan may be far from the best on its side
        improved = solve(*found.take(problem, objective, best.plans))
        best = Solution(found.put(best.plans, improved.plans), best.found)
    return best


def other_sides(problem: Problem, objective: Objective) -> Array:
    """Return C plans (B, C, N, m) that go off at angles from the wanted way, go back, or stop.

    They are found by least squares, so that this serves any dynamics.
    """
    model = problem.model
    count = len(problem.states)
    wanted = as_reached(problem, rollout(problem, model.full.clip(objective.input_targets)))
    fit = path_fit(problem, wanted)
    with np.errstate(all="ignore"):  # a plan may run away
        path = _finite((wanted.states[:, 1:] - wanted.states[:, :1]).take(model.position, axis=2))
    way = path[:, -1]
    least_share = problem.working_shares().min(axis=1)
    distance = np.maximum(np.sqrt(np.vecdot(way, way)), np.where(least_share == 1, fit.reach, 0))
    ends = distance[:, None, None] * _directions(way, least_share)
    lines = ends[:, :, None] * (model.layout.samples[1:, None] / model.steps)
    turns = (lines - path[:, None]).reshape(count, ends.shape[1], -1) @ fit.gains
    turned = wanted.inputs[:, None] + turns.reshape(count, -1, *wanted.inputs.shape[1:])
    return np.concatenate([turned, braking(problem)[:, None]], axis=1)


def candidates(problem: Problem, commands: Array) -> tuple[Problem, Trajectory]:
    """Roll out C `commands` (B, C, N, m) for each robot, as one batch of B C plans.

    Returns:
        The problem of that batch, and its plans, inside the limits. The motion of a plan that runs
        away is replaced by zeros, so that it can be linearised.
    """
    problems = repeated(*commands.shape[:2]).of(problem)
    inside = problems.input_limits().clip(commands.reshape(-1, *commands.shape[2:]))
    plans = rollout(problems, inside)
    if runaway := where(~plans.finite):
        plans.motion.knots[runaway.indices] = plans.motion.padding[runaway.indices] = 0.0
    return problems, plans


def along(
    problem: Problem, objective: Objective, offsets: Array, inputs: Array, held: Mask | bool = False
) -> Objective:
    """Return the objective, aimed at these `offsets` (B, N + 1, d) from the robots' positions.

    Args:
        inputs: (B, N, m) from these, the input targets are fitted to that path.
        held: (m,) the inputs of a non-linear robot that the fit leaves as they are.
    """
    model = problem.model
    targets = objective.state_targets.copy()
    targets[..., model.position] = problem.states[:, None, model.position] + offsets
    plans = rollout(problem, inputs)
    misses = (targets - plans.states)[:, 1:, model.position].reshape(len(offsets), 1, -1)
    changes = misses @ path_fit(problem, plans, held).gains
    fitted = model.full.clip(inputs + changes.reshape(inputs.shape))
    return Objective(objective.cost, targets, fitted)


def to_the_right(ways: Array) -> Array:
    """Turn `ways` (B, d) by a right angle about the z axis; or about y, if one mostly climbs."""
    if ways.shape[1] == 2:
        return ways[:, ::-1] * [1, -1]
    climbs = np.abs(ways).argmax(axis=1) == 2
    return np.cross(ways, np.eye(3)[np.where(climbs, 1, 2)])


def path_fit(problem: Problem, plans: Trajectory, held: Mask | bool = False) -> PathFit:
    """Return the damped least-squares fit to the path, about these plans, of inputs not `held`."""
    model = problem.model
    if model in _linear_fits:
        return _linear_fits[model]
    shares = problem.working_shares()[:1] if model.dynamics.linear else problem.working_shares()
    ranges = np.tile(shares * np.where(held, 0.0, model.half_range), model.horizon)[:, None]
    with np.errstate(all="ignore"):
        slopes = model.predictor.sensitivity(plans.motion, plans.inputs).slopes[:, 2::2]
        by_inputs = slopes[:, :, model.position].reshape(len(slopes), -1, model.size)
        effects = _finite(by_inputs * ranges)
    curvature = effects.swapaxes(1, 2) @ effects
    damping = _DAMPING * curvature.trace(axis1=1, axis2=2) + _TINY
    curvature += damping[:, None, None] * np.eye(model.size)
    gains = np.linalg.solve(curvature, effects.swapaxes(1, 2)).swapaxes(1, 2) * ranges
    fit = PathFit(gains, reach=np.abs(effects).sum(axis=2).max(axis=1) / 2)
    if model.dynamics.linear:
        _linear_fits[model] = fit
    return fit


def _finite(values: Array) -> Array:
    return np.where(np.abs(values) < 1e50, values, 0.0)


def _directions(ways: Array, shares: Array) -> Array:
    """Return unit vectors (B, C, d), turned from `ways` (B, d) toward one or two axes, and back.

    A robot so fast that it works on a share of its steering turns that much less, and not back.
    """
    axes = np.linalg.svd(ways[:, None]).Vh[:, :3]
    ahead = axes[:, :1] * np.copysign(1, np.vecdot(axes[:, 0], ways))[:, None, None]
    angles = (shares[:, None] * _ANGLES)[..., None, None]
    turned = np.cos(angles) * ahead[:, None] + np.sin(angles) * axes[:, None, 1:]
    back = np.where(shares < 1, 1, -1)[:, None, None] * ahead
    return np.concatenate([turned.reshape(len(ways), -1, ways.shape[1]), back], axis=1)
