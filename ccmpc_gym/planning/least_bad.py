"""The plan to follow when none is safe: the constraints become soft, priced by their ranks."""

from functools import lru_cache

import numpy as np

from ccmpc_gym.batch import cheapest, repeated, where
from ccmpc_gym.checks import Array
from ccmpc_gym.constraints.interface import Constraint, Rank
from ccmpc_gym.planning.braking import braking
from ccmpc_gym.planning.objective import Objective
from ccmpc_gym.planning.problem import Prices, Problem, Search, Solution, Trajectory
from ccmpc_gym.planning.search import solve
from ccmpc_gym.planning.sides import candidates, other_sides
from ccmpc_gym.planning.subproblem import shortfalls

# Prices of a metre of slack, against a cost of order one.
_MARGIN_PRICES = (1e3, 10.0), (1e4, 100.0)  # linear and quadratic, at the first and last stage
# Mostly quadratic, and nearly level: to enter a margin now is better than a trap later.
_PRICES_GIVING_WAY = (10.0, 3.0), (1e4, 3e3)
_FIRST_BODY_PRICE, _BODY_DISCOUNT = 1e5, 0.5  # a touch now is certain, and a later one a guess
_KEPT_PRICE, _DROPPED_PRICE = 1e6, 0.1
_SOON = 1.0  # seconds; further ahead, a moving thing may well be elsewhere
_TOUCH = 2e-3  # metres; rows ask for a little more than the check does


def least_bad(problem: Problem, objective: Objective, guess: Trajectory) -> Solution:
    """Found unless the solver fails from every start."""
    settings = problem.model.settings
    cores = [core for one in problem.constraints if (core := one.core())]
    solid = problem._replace(
        constraints=_ranked(problem.constraints + cores, Rank.BODY, Rank.SOLID)
    )
    if not (settings.give_way or settings.margin):  # as in the paper, obstacles are only margins
        cores = [core for core in cores if core.rank is not Rank.BODY]
    soft = problem._replace(constraints=problem.constraints + cores)
    starts = np.concatenate([guess.inputs[:, None], _at_limits(problem)], axis=1)
    if settings.other_sides:
        starts = np.concatenate([starts, other_sides(problem, objective)], axis=1)

    best = _cheapest_from(soft, objective, starts, _KEPT_PRICE)
    if not (_ranked(soft.constraints, Rank.BOUND) and solid.constraints):
        return best
    # The bounds give way only to avoid a touch. If they did for each margin that is entered, a
    # hostile policy could leave the arena.
    if found := where(best.found):
        depths = found.put(np.zeros(len(starts)), _depth(*found.take(solid, best.plans)))
        if touching := where(depths > _TOUCH):
            starts[:, 0] = best.plans.inputs
            past = _cheapest_from(*touching.take(soft, objective, starts), _DROPPED_PRICE)
            gain = touching.of(depths) - _depth(touching.of(solid), past.plans)
            if better := where(past.found & (gain > _TOUCH)):
                best = touching.then(better).put(best, better.of(past))
    return best


def _cheapest_from(
    problem: Problem, objective: Objective, starts: Array, bound_price: float
) -> Solution:
    """Search from the first of `starts` (B, C, N, m) and from the cheapest of them. Iterations stay
    on the side that they start on, and cannot see past a clamp, so that start may itself be best."""
    count, search = len(starts), Search(prices=_prices(problem, bound_price))
    many, plans = candidates(problem, starts)
    escape = cheapest(_price(many, search, plans), count).of(plans.inputs)
    pairs, plans = candidates(problem, np.stack([starts[:, 0], escape], axis=1))
    plans, found = solve(pairs, repeated(count, 2).of(objective), plans, search)
    answers = np.concatenate(
        [plans.inputs.reshape(count, 2, *escape.shape[1:]), escape[:, None]], 1
    )
    many, plans = candidates(problem, answers)
    best = cheapest(_price(many, search, plans), count).of(plans)
    return Solution(
        best, best.finite & (found.reshape(count, 2).any(axis=1) | (problem.seconds_left() <= 0))
    )


def _at_limits(problem: Problem) -> Array:
    """Plans (B, 2 m + 1, N, m) that hold one input at one of its limits, and one that brakes."""
    model, count = problem.model, len(problem.states)
    pushes = np.vstack(
        [np.diag(one[0, 0] - model.rest) for one in (model.full.low, model.full.high)]
    )
    shares = np.ones((count, 1)) if problem.shares is None else problem.shares.working
    held = (model.rest + shares[:, None] * pushes)[:, :, None].repeat(model.horizon, axis=2)
    return np.concatenate([held, braking(problem)[:, None]], axis=1)


def _depth(solid: Problem, plans: Trajectory) -> Array:
    """The metres (B,) by which plans go into fixed things, and soon into moving ones."""
    model = solid.model
    soon = model.frame.samples[:-1] < model.dynamics.steps_in(_SOON)
    soon |= model.steps <= model.wary_steps
    counted = [soon if one.rank is Rank.BODY else np.ones(one.slacks) for one in solid.constraints]
    return (shortfalls(solid, plans) * np.concatenate(counted)).sum(axis=1)


def _ranked(constraints: list[Constraint], *ranks: Rank) -> list[Constraint]:
    return [one for one in constraints if one.rank in ranks]


def _price(problem: Problem, search: Search, plans: Trajectory) -> Array:
    assert search.prices is not None
    slack, (linear, quadratic) = shortfalls(problem, plans), search.prices
    return np.where(plans.finite, (slack * (linear + quadratic * slack / 2)).sum(axis=1), np.inf)


def _prices(problem: Problem, bound_price: float) -> Prices:
    ranks = tuple((one.rank, one.slacks) for one in problem.constraints)
    return _prices_of(ranks, bound_price, problem.model.settings.give_way)


@lru_cache(maxsize=64)
def _prices_of(ranks: tuple[tuple[Rank, int], ...], bound_price: float, give_way: bool) -> Prices:
    parts = [np.empty((0, 2))]
    for rank, slacks in ranks:
        if rank is Rank.MARGIN:
            first, last = np.transpose(_PRICES_GIVING_WAY if give_way else _MARGIN_PRICES)
            parts.append(np.geomspace(first, last, slacks))
            continue
        linear = np.full(slacks, bound_price if rank is Rank.BOUND else _KEPT_PRICE)
        if rank is Rank.BODY:
            linear = (_FIRST_BODY_PRICE * _BODY_DISCOUNT ** np.arange(slacks)).clip(min=1)
        parts.append(np.outer(linear, [1, 10]))
    return Prices(*np.vstack(parts).T.copy())
