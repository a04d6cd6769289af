"""The plan to follow when none is safe: the constraints become soft, priced by their priorities."""

from functools import lru_cache, partial

import numpy as np

from ccmpc_gym.batch import cheapest, repeated, update, where
from ccmpc_gym.checks import Array
from ccmpc_gym.constraints.interface import Priority
from ccmpc_gym.planning.braking import braking, braking_after
from ccmpc_gym.planning.objective import Objective
from ccmpc_gym.planning.problem import (
    Prices,
    Problem,
    Search,
    Solution,
    Trajectory,
    check,
    motions_of,
    starts_inside,
    tried,
)
from ccmpc_gym.planning.search import solve
from ccmpc_gym.planning.sides import candidates, other_sides
from ccmpc_gym.planning.subproblem import BEYOND_CHECK
from ccmpc_gym.planning.violations import violations

# A price is the cost of a slack as long as the robot's length. The objective is of order one.
# A margin has two: they fall from the first, at a plan's start, to the second, at its end.
_MARGIN_PRICES = Prices(linear=1e3, quadratic=1e4), Prices(linear=10.0, quadratic=100.0)
# Mostly quadratic, and the same at each stage: to enter a margin now beats a trap later.
_MARGIN_PRICES_GIVING_WAY = (Prices(linear=3.0, quadratic=3e3),) * 2
_FIRST_BODY_PRICE = 1e5
_BODY_DISCOUNT = 0.5  # for each stage: a touch now is certain, and a later one a guess
_FIRM_PRICE = 3e4  # of `Priority.FIRM`, between that of a margin and that of a solid thing
_KEPT_PRICE = 1e6  # of a solid thing, and of a state bound at first
_DROPPED_PRICE = 0.1  # of a state bound that gives way to avoid a touch
_ESCAPE_SHARE = 0.5  # of the later inputs' range; the rest is there to stop with
_SOON = 1.0  # seconds; further ahead, a moving thing may well be elsewhere


def least_bad(problem: Problem, objective: Objective, guess: Trajectory) -> Solution:
    """Return the plans whose violations cost least; or, out of time, the best of some starts.

    A plan is found unless the solver fails from every start.
    """
    inside = starts_inside(problem, guess)
    solids = [solid for one in problem.constraints if (solid := one.without_margin())]
    problem = problem.with_constraints(problem.constraints + solids)
    solution = update(~inside, Solution.none(guess), _softened, problem, objective, guess)
    return update(inside, solution, _escaping, problem, objective, guess)


def _escaping(problem: Problem, objective: Objective, guess: Trajectory) -> Solution:
    """Lead robots out of what they are in. That may be a false reading, so enter nothing new."""
    motions = motions_of(problem, guess)
    parts = []
    for constraint in problem.constraints:
        parts += constraint.split_for_escape(problem.robots, motions.read_by(constraint))
    problem = problem.with_constraints(parts)
    plans, found = _softened(
        problem._replace(limits=problem.model.limits(_ESCAPE_SHARE)), objective, guess
    )
    # The rows are only a linearisation, so the plan is checked against what is solid.
    solid = _only(problem, Priority.SOLID)
    clear = Solution(plans, check(solid, plans))
    clear = clear.or_else(_stopping, solid).or_else(tried, solid, guess.inputs)
    if better := where(clear.found):
        plans = better.put(plans, better.of(clear.plans))
    return Solution(plans, found)


def _stopping(problem: Problem) -> Solution:
    return tried(problem, braking_after(problem, problem.model.resting(len(problem.states))).inputs)


def _softened(problem: Problem, objective: Objective, guess: Trajectory) -> Solution:
    """Search with soft constraints: first with the state bounds kept, then with them dropped."""
    settings = problem.model.settings
    solid = _only(problem, Priority.BODY, Priority.SOLID)
    # In the paper, an obstacle is only its margin, and has no body.
    if not (settings.give_way or any(settings.margins)):
        problem = _only(problem, *set(Priority) - {Priority.BODY})
    starts = np.hstack([guess.inputs[:, None], _at_limits(problem)])
    if problem.tries_other_sides():
        starts = np.hstack([starts, other_sides(problem, objective)])

    best = _cheapest_from(problem, objective, starts, _KEPT_PRICE)
    if not (_only(problem, Priority.BOUND).constraints and solid.constraints):
        return best
    # The bounds give way only to avoid a touch. If they did for each margin that is entered, a
    # hostile policy could leave the arena.
    depths = update(best.found, np.zeros(len(starts)), _depth, solid, best.plans)
    if touching := where(depths > BEYOND_CHECK):
        starts[:, 0] = best.plans.inputs
        unbounded = _cheapest_from(*touching.take(problem, objective, starts), _DROPPED_PRICE)
        gain = touching.of(depths) - _depth(touching.of(solid), unbounded.plans)
        if better := where(unbounded.found & (gain > BEYOND_CHECK)):
            best = touching.then(better).put(best, better.of(unbounded))
    return best


def _cheapest_from(
    problem: Problem, objective: Objective, starts: Array, bound_price: float
) -> Solution:
    """Search from the first of `starts` (B, C, N, m) and from the cheapest.

    A shortcut makes only a short search from the cheapest. That is not enough if the plan then
    touches something, as a start that goes through a wall, or waits to be hit, can be cheap.
    """
    model = problem.model
    slacks = tuple((one.priority, one.slack_count) for one in problem.constraints)
    prices = _prices(slacks, bound_price, model.settings.give_way, model.layout.length)
    best_start = _cheapest_of(problem, starts, prices).inputs[:, None]
    both = np.hstack([starts[:, :1], best_start])
    thorough = partial(_searched, search=Search(prices=prices))
    if not model.settings.shortcuts:
        return thorough(problem, objective, both)
    solution = _searched(problem, objective, best_start, Search(prices=prices, thorough=False))
    touches = ~check(_only(problem, Priority.SOLID, Priority.BODY), solution.plans)
    both[:, 1] = solution.plans.inputs
    return update(touches, solution, thorough, problem, objective, both)


def _searched(problem: Problem, objective: Objective, starts: Array, search: Search) -> Solution:
    """Return the cheapest plan that a search from any of `starts` (B, C, N, m) finds.

    The last start competes as it is. A search can make it worse where the dynamics clamp an
    input, since that input's slope is zero.
    """
    count, each = starts.shape[:2]
    problems, guesses = candidates(problem, starts)
    objectives = repeated(count, each).of(objective)
    plans, found = solve(problems, objectives, guesses, search)
    answers = plans.inputs.reshape(starts.shape)
    assert search.prices is not None
    best = _cheapest_of(problem, np.hstack([answers, starts[:, -1:]]), search.prices)
    answered = found.reshape(count, each).any(axis=1) | (problem.seconds_left() <= 0)
    return Solution(best, best.finite & answered)


def _cheapest_of(problem: Problem, commands: Array, prices: Prices) -> Trajectory:
    """Return, for each robot, the one of `commands` (B, C, N, m) whose violations cost least."""
    problems, plans = candidates(problem, commands)
    slack = violations(problems, plans)
    costs = (slack * (prices.linear + prices.quadratic * slack / 2)).sum(axis=1)
    return cheapest(np.where(plans.finite, costs, np.inf), len(commands)).of(plans)


def _at_limits(problem: Problem) -> Array:
    """Return plans (B, 2 m + 1, N, m) that hold one input at a limit, and one that brakes."""
    model = problem.model
    pushes = np.vstack(
        [np.diag(limit[0, 0] - model.rest) for limit in (model.full.low, model.full.high)]
    )
    held = model.rest + problem.working_shares()[:, None] * pushes
    return np.hstack([held[:, :, None].repeat(model.horizon, axis=2), braking(problem)[:, None]])


def _depth(solid: Problem, plans: Trajectory) -> Array:
    """Return how far (B,) plans go into fixed things, and soon into moving ones, in lengths."""
    model = solid.model
    soon = model.layout.samples[:-1] < model.dynamics.steps_in(_SOON)
    soon |= model.steps <= model.wary_steps  # a plan of the usual length counts whole
    counted = [
        soon if one.priority is Priority.BODY else np.ones(one.slack_count)
        for one in solid.constraints
    ]
    return (violations(solid, plans) * np.concatenate(counted)).sum(axis=1) / model.layout.length


def _only(problem: Problem, *priorities: Priority) -> Problem:
    return problem.with_constraints(
        [one for one in problem.constraints if one.priority in priorities]
    )


@lru_cache(maxsize=64)
def _prices(
    slacks: tuple[tuple[Priority, int], ...], bound_price: float, give_way: bool, length: float
) -> Prices:
    """Return the prices for constraints with these priorities and numbers of slacks."""
    flat = {Priority.BOUND: bound_price, Priority.FIRM: _FIRM_PRICE, Priority.SOLID: _KEPT_PRICE}
    parts = [np.empty((0, 2))]
    for priority, count in slacks:
        if priority is Priority.MARGIN:
            first, last = _MARGIN_PRICES_GIVING_WAY if give_way else _MARGIN_PRICES
            parts.append(np.geomspace(first, last, count))
        elif priority is Priority.BODY:
            linear = (_FIRST_BODY_PRICE * _BODY_DISCOUNT ** np.arange(count)).clip(min=1)
            parts.append(np.outer(linear, [1, 10]))
        else:
            parts.append(np.outer([flat[priority]] * count, [1, 10]))
    linear, quadratic = np.vstack(parts).T
    return Prices(linear / length, quadratic / length**2)
