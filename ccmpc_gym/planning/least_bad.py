"""The plan to follow when none is safe: the constraints become soft, priced by their ranks."""

from functools import lru_cache

import numpy as np

from ccmpc_gym.batch import cheapest, repeated, update, where
from ccmpc_gym.checks import Array
from ccmpc_gym.constraints.interface import Constraint, Priority
from ccmpc_gym.planning.braking import braking, braking_after
from ccmpc_gym.planning.objective import Objective
from ccmpc_gym.planning.problem import (
    Prices,
    Problem,
    Search,
    Solution,
    Trajectory,
    check,
    entered,
    motions_of,
    tried,
)
from ccmpc_gym.planning.search import solve
from ccmpc_gym.planning.sides import candidates, other_sides
from ccmpc_gym.planning.subproblem import BEYOND_CHECK, shortfalls

# Prices of the robot's length of slack, against a cost of order one.
_MARGIN_PRICES = (1e3, 10.0), (1e4, 100.0)  # linear and quadratic, at the first and last stage
# Mostly quadratic, and nearly level: to enter a margin now is better than a trap later.
_PRICES_GIVING_WAY = (10.0, 3.0), (1e4, 3e3)
_FIRST_BODY_PRICE, _BODY_DISCOUNT = 1e5, 0.5  # a touch now is certain, and a later one a guess
_KEPT_PRICE, _FIRM_PRICE, _DROPPED_PRICE = 1e6, 3e4, 0.1
_LEAVING_SHARE = 0.5  # of the later inputs' range; the rest is there to stop with
_SOON = 1.0  # seconds; further ahead, a moving thing may well be elsewhere


def least_bad(problem: Problem, objective: Objective, guess: Trajectory) -> Solution:
    """Found unless the solver fails from every start. Out of time, it is the best start."""
    cores = [core for one in problem.constraints if (core := one.without_margin())]
    inside = entered(problem, guess).max(axis=0, initial=False)
    given = problem._replace(constraints=problem.constraints + cores), objective, guess
    return update(inside, update(~inside, Solution.none(guess), _priced, *given), _leaving, *given)


def _leaving(problem: Problem, objective: Objective, guess: Trajectory) -> Solution:
    """What the robot is inside may be a false reading, so nothing clear is entered to leave it."""
    motions = motions_of(problem, guess)
    each = (
        one.split_for_escape(problem.robots, motions[one.on_spheres]) for one in problem.constraints
    )
    problem = problem._replace(constraints=[part for parts in each for part in parts])
    gentle = problem.model.dynamics.limits(problem.model.horizon, _LEAVING_SHARE)
    plans, found = _priced(problem._replace(limits=gentle), objective, guess)
    clear = problem._replace(constraints=_ranked(problem.constraints, Priority.SOLID))
    kept = Solution(plans, check(clear, plans))  # rows only come near that
    kept = kept.or_else(_stopping, clear).or_else(tried, clear, guess.inputs)
    if better := where(kept.found):
        plans = better.put(plans, better.of(kept.plans))
    return Solution(plans, found)


def _stopping(problem: Problem) -> Solution:
    count = len(problem.states)
    return tried(
        problem, braking_after(problem, problem.model.resting(count), np.zeros(count)).inputs
    )


def _priced(problem: Problem, objective: Objective, guess: Trajectory) -> Solution:
    settings, everything = problem.model.settings, problem.constraints
    solid = problem._replace(constraints=_ranked(everything, Priority.BODY, Priority.SOLID))
    if not (settings.give_way or settings.margin):  # as in the paper, obstacles are only margins
        everything = _ranked(
            everything, Priority.MARGIN, Priority.FIRM, Priority.BOUND, Priority.SOLID
        )
    soft = problem._replace(constraints=everything)
    starts = np.concatenate([guess.inputs[:, None], _at_limits(problem)], axis=1)
    if settings.other_sides:
        starts = np.concatenate([starts, other_sides(problem, objective)], axis=1)

    best = _cheapest_from(soft, objective, starts, _KEPT_PRICE)
    if not (_ranked(soft.constraints, Priority.BOUND) and solid.constraints):
        return best
    # The bounds give way only to avoid a touch. If they did for each margin that is entered, a
    # hostile policy could leave the arena.
    depths = update(best.found, np.zeros(len(starts)), _depth, solid, best.plans)
    if touching := where(depths > BEYOND_CHECK):
        starts[:, 0] = best.plans.inputs
        past = _cheapest_from(*touching.take(soft, objective, starts), _DROPPED_PRICE)
        gain = touching.of(depths) - _depth(touching.of(solid), past.plans)
        if better := where(past.found & (gain > BEYOND_CHECK)):
            best = touching.then(better).put(best, better.of(past))
    return best


def _cheapest_from(
    problem: Problem, objective: Objective, starts: Array, bound_price: float
) -> Solution:
    """Search from the first of `starts` (B, C, N, m), and from the cheapest of them as an escape.

    Iterations cannot see past a clamp, so that start may itself be the best.
    """
    ranks = tuple((one.priority, one.slack_count) for one in problem.constraints)
    count, model = len(starts), problem.model
    prices = _prices(ranks, bound_price, model.settings.give_way, model.layout.length)
    escape = _cheapest_of(problem, starts, prices).inputs[:, None]
    pairs, guesses = candidates(problem, np.hstack([starts[:, :1], escape]))
    plans, found = solve(pairs, repeated(count, 2).of(objective), guesses, Search(prices=prices))
    answers = plans.inputs.reshape(count, 2, *starts.shape[2:])
    best = _cheapest_of(problem, np.hstack([answers, escape]), prices)
    answered = found.reshape(count, 2).any(axis=1) | (problem.seconds_left() <= 0)
    return Solution(best, best.finite & answered)


def _cheapest_of(problem: Problem, inputs: Array, prices: Prices) -> Trajectory:
    """For each robot, the one of `inputs` (B, C, N, m) whose violations cost least."""
    many, plans = candidates(problem, inputs)
    slack = shortfalls(many, plans)
    costs = (slack * (prices.linear + prices.quadratic * slack / 2)).sum(axis=1)
    return cheapest(np.where(plans.finite, costs, np.inf), len(inputs)).of(plans)


def _at_limits(problem: Problem) -> Array:
    """Plans (B, 2 m + 1, N, m) that hold one input at one of its limits, and one that brakes."""
    model = problem.model
    limits = model.full.low[0, 0], model.full.high[0, 0]
    pushes = np.vstack([np.diag(limit - model.rest) for limit in limits])
    shares = problem.working_shares()
    held = (model.rest + shares[:, None] * pushes)[:, :, None].repeat(model.horizon, axis=2)
    return np.concatenate([held, braking(problem)[:, None]], axis=1)


def _depth(solid: Problem, plans: Trajectory) -> Array:
    """How far (B,) plans go into fixed things, and soon into moving ones, in the robot's length."""
    model = solid.model
    soon = model.layout.samples[:-1] < model.dynamics.steps_in(_SOON)
    soon |= model.steps <= model.wary_steps
    counted = [
        soon if one.priority is Priority.BODY else np.ones(one.slack_count)
        for one in solid.constraints
    ]
    return (shortfalls(solid, plans) * np.concatenate(counted)).sum(axis=1) / model.layout.length


def _ranked(constraints: list[Constraint], *ranks: Priority) -> list[Constraint]:
    return [one for one in constraints if one.priority in ranks]


@lru_cache(maxsize=64)
def _prices(
    ranks: tuple[tuple[Priority, int], ...], bound_price: float, give_way: bool, length: float
) -> Prices:
    parts = [np.empty((0, 2))]
    for priority, slacks in ranks:
        if priority is Priority.MARGIN:
            first, last = np.transpose(_PRICES_GIVING_WAY if give_way else _MARGIN_PRICES)
            parts.append(np.geomspace(first, last, slacks))
            continue
        linear = np.full(
            slacks,
            {Priority.BOUND: bound_price, Priority.FIRM: _FIRM_PRICE}.get(priority, _KEPT_PRICE),
        )
        if priority is Priority.BODY:
            linear = (_FIRST_BODY_PRICE * _BODY_DISCOUNT ** np.arange(slacks)).clip(min=1)
        parts.append(np.outer(linear, [1, 10]))
    return Prices(*(np.vstack(parts) / [length, length**2]).T.copy())
