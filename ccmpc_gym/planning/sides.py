"""Other plans to start a search from, since its iterations stay on the side that they start on."""

from weakref import WeakKeyDictionary

import numpy as np

from ccmpc_gym.batch import cheapest, repeated, where
from ccmpc_gym.checks import Array
from ccmpc_gym.planning.braking import braking
from ccmpc_gym.planning.model import Model
from ccmpc_gym.planning.objective import Objective, cost_of
from ccmpc_gym.planning.problem import Problem, Search, Solution, Trajectory, as_reached, rollout
from ccmpc_gym.planning.search import solve
from ccmpc_gym.planning.subproblem import shortfalls

_ANGLES = np.radians([45, -45, 90, -90, 135, -135])
_DAMPING = 1e-3
_TINY = 1e-12

_linear_gains = WeakKeyDictionary[Model, tuple[Array, Array]]()  # the same about every plan


def other_sides(problem: Problem, objective: Objective) -> Array:
    """Inputs (B, C, N, m) that go off at each of `_ANGLES` from the wanted way, back, or stop.

    They are found by least squares, so that this serves any dynamics.
    """
    model, count = problem.model, len(problem.states)
    wanted = as_reached(problem, rollout(problem, model.full.clip(objective.input_targets)))
    shares = problem.working_shares()
    gains, reach = gains_about(problem, wanted)
    with np.errstate(all="ignore"):  # a plan may run away
        path = _finite((wanted.states[:, 1:] - wanted.states[:, :1]).take(model.position, axis=2))
    least_share = shares.min(axis=1)
    distance = np.maximum(np.sqrt(np.vecdot(path[:, -1], path[:, -1])), reach * (least_share == 1))
    ends = distance[:, None, None] * _directions(path[:, -1], least_share)
    changes = ends[:, :, None] * (model.layout.samples[1:, None] / model.steps) - path[:, None]
    turns = changes.reshape(count, ends.shape[1], -1) @ gains
    turned = wanted.inputs[:, None] + turns.reshape(count, -1, *wanted.inputs.shape[1:])
    return np.concatenate([turned, braking(problem)[:, None]], axis=1)


def gains_about(problem: Problem, plans: Trajectory) -> tuple[Array, Array]:
    """The matrices from changes of the path to those of the inputs, and the metres within reach."""
    model, shares = problem.model, problem.working_shares()
    if model.dynamics.linear and model not in _linear_gains:
        _linear_gains[model] = _gains(model, plans, shares[:1])
    return _linear_gains.get(model) or _gains(model, plans, shares)


def _gains(model: Model, plans: Trajectory, shares: Array) -> tuple[Array, Array]:
    ranges = np.tile(shares * model.half_range, model.horizon)[:, None]
    with np.errstate(all="ignore"):
        slopes = model.predictor.sensitivity(plans.motion, plans.inputs).slopes[:, 2::2]
        effects = _finite(
            slopes[:, :, model.position].reshape(len(slopes), -1, model.size) * ranges
        )
    curvature = effects.swapaxes(1, 2) @ effects
    damping = _DAMPING * curvature.trace(axis1=1, axis2=2) + _TINY
    curvature += damping[:, None, None] * np.eye(model.size)
    gains = np.linalg.solve(curvature, effects.swapaxes(1, 2)).swapaxes(1, 2) * ranges
    return gains, np.abs(effects).sum(axis=2).max(axis=1) / 2


def _finite(values: Array) -> Array:
    return np.where(np.abs(values) < 1e50, values, 0.0)


def _directions(ways: Array, shares: Array) -> Array:
    """Unit vectors (B, C, d), turned from `ways` (B, d) toward one or two axes across it, and back.

    A robot so fast that it works on a share of its steering turns that much less, and not back.
    """
    axes = np.linalg.svd(ways[:, None])[2][:, :3]
    ahead = axes[:, :1] * np.copysign(1, np.vecdot(axes[:, 0], ways))[:, None, None]
    angles = (shares[:, None] * _ANGLES)[..., None, None]
    turned = np.cos(angles) * ahead[:, None] + np.sin(angles) * axes[:, None, 1:]
    back = np.where(shares < 1, 1, -1)[:, None, None] * ahead
    return np.concatenate([turned.reshape(len(ways), -1, ways.shape[1]), back], axis=1)


def candidates(problem: Problem, inputs: Array) -> tuple[Problem, Trajectory]:
    """`inputs` (B, C, N, m) as a batch of B C plans inside the limits, and its problem.

    One that runs away is replaced by zeros, so that it can be linearised.
    """
    many = repeated(*inputs.shape[:2]).of(problem)
    inside = many.input_limits().clip(inputs.reshape(-1, *inputs.shape[2:]))
    plans = rollout(many, inside)
    if runaway := where(~plans.finite):
        plans.motion.knots[runaway.indices] = plans.motion.padding[runaway.indices] = 0.0
    return many, plans


def from_other_sides(problem: Problem, objective: Objective, most: int) -> Solution:
    """The best safe plan that a search from one of the `most` promising sides finds."""
    sides = other_sides(problem, objective)
    count, (many, starts) = len(sides), candidates(problem, sides)
    objectives = repeated(*sides.shape[:2]).of(objective)
    if most < sides.shape[1]:
        violation = np.where(starts.finite, (shortfalls(many, starts) ** 2).sum(axis=1), np.inf)
        many, objectives, starts = cheapest(violation, count, most).take(many, objectives, starts)
    solutions = solve(many, objectives, starts, Search(any_safe=True, thorough=False))
    costs = np.where(solutions.found, cost_of(many, objectives, solutions.plans), np.inf)
    best = cheapest(costs, count).of(solutions)
    if found := where(best.found):  # any safe plan may be far from the best on its side
        plans, _ = solve(*found.take(problem, objective, best.plans))
        best = best._replace(plans=found.put(best.plans, plans))
    return best
