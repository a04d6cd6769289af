"""The plan to follow when none is safe: constraints give way in the order of their ranks."""

from collections.abc import Callable
from functools import lru_cache, partial

import numpy as np

from ccmpc_gym.checks import Array
from ccmpc_gym.constraints.interface import Rank
from ccmpc_gym.planning.problem import Problem, Relaxation, Search, Trajectory

# Prices of a metre of slack, against a cost of order one.
_FIRST_MARGIN_PRICE = 1e3
_LAST_MARGIN_PRICE = 10.0
_KEPT_PRICE = 1e6
_DROPPED_PRICE = 0.1
_WORTH_THE_BOUNDS = 1e-3  # metres less depth
_FURTHER_HORIZONS = 10

Attempt = Callable[[Trajectory, Search], Trajectory | None]


def least_bad(
    problem: Problem, attempt: Attempt, start: Trajectory, last: Array
) -> Trajectory | None:
    """None only if the solver fails from two starts. `last` is the last plan, one step on."""
    kept, dropped = (_prices(problem, bounds) for bounds in (_KEPT_PRICE, _DROPPED_PRICE))
    within_bounds, past_bounds = (partial(_price, problem, one) for one in (kept, dropped))
    box = problem.model.full_box
    plan = attempt(start, Search(box, kept))
    depth, serious = (0.0, True) if plan is None else problem.harm(plan)
    if not serious or not (starts := _other_starts(problem, last)):
        return plan
    # Iterations stay on the side that they start on, and cannot see past a clamp.
    escape = min(starts, key=past_bounds if depth else within_bounds)
    if not (found := [one for one in (plan, attempt(escape, Search(box, kept))) if one]):
        return None
    plan = min(*found, escape, key=within_bounds)
    depth, _ = problem.harm(plan)
    if depth and any(constraint.rank is Rank.BOUND for constraint in problem.constraints):
        unbounded = attempt(min(plan, escape, key=past_bounds), Search(box, dropped))
        if unbounded and problem.harm(unbounded)[0] <= max(depth - _WORTH_THE_BOUNDS, 0):
            return unbounded
    if not plan.safe and within_bounds(plan) > 0.999 * within_bounds(escape) > 0:
        return _best_in_the_end(problem, [plan, *starts], within_bounds)
    return plan


def _other_starts(problem: Problem, last: Array) -> list[Trajectory]:
    """Plans that hold one input at one of its limits, then braking, and the last plan."""
    model, plans = problem.model, []
    resting = np.tile(model.dynamics.rest_input, (model.horizon, 1))
    for index in range(model.dynamics.input_dim):
        for limit in model.full_box:
            plans.append(resting.copy())
            plans[-1][:, index] = limit[:, index]
    # What would stop the robot in one step, spread over as many as the bounds make it take.
    needed = model.dynamics.stopping_input(problem.state[0]) - resting[0]
    given = needed.clip(*(model.full_box - resting).cumsum(axis=1))
    plans += [(resting + np.diff(given, axis=0, prepend=0)).clip(*model.full_box), last]
    return [plan for plan in map(problem.judge, plans) if plan.finite]


def _best_in_the_end(
    problem: Problem, plans: list[Trajectory], price: Callable[[Trajectory], float]
) -> Trajectory:
    """Of the plans as good as the first, the one that does best if its inputs are repeated.

    A robot that has wound up against a clamp does the same for a whole horizon whatever its
    input, and would otherwise be left to wind up further.
    """
    prices = [price(plan) for plan in plans]
    ends = tied = [
        plan for plan, own in zip(plans, prices, strict=True) if own <= 1.001 * prices[0]
    ]
    fixed = tuple(one for one in problem.constraints if one.rank is not Rank.MARGIN)
    for _ in range(_FURTHER_HORIZONS if fixed else 0):
        later = [Problem(problem.model, end.states[-1:].copy(), fixed) for end in ends]
        ends = [one.judge(plan.inputs) for one, plan in zip(later, tied, strict=True)]
        kept = _prices(later[0], _KEPT_PRICE)
        prices = [_price(one, kept, end) for one, end in zip(later, ends, strict=True)]
        if not all(end.finite for end in ends) or min(prices) < 0.999 * max(prices):
            return tied[int(np.argmin(prices))]
    return tied[0]


def _prices(problem: Problem, bound_price: float) -> Relaxation:
    return _relaxation(tuple((one.rank, one.slacks) for one in problem.constraints), bound_price)


@lru_cache(maxsize=64)
def _relaxation(ranks: tuple[tuple[Rank, int], ...], bound_price: float) -> Relaxation:
    """The same object for the same constraints, so that solvers reuse what they built."""
    parts = [
        np.geomspace(_FIRST_MARGIN_PRICE, _LAST_MARGIN_PRICE, slacks)
        if rank is Rank.MARGIN
        else np.full(slacks, bound_price if rank is Rank.BOUND else _KEPT_PRICE)
        for rank, slacks in ranks
    ]
    prices = np.concatenate([np.empty(0), *parts])
    return Relaxation(prices, 10 * prices)


def _price(problem: Problem, prices: Relaxation, plan: Trajectory) -> float:
    if plan.safe or not plan.finite:
        return -1.0 if plan.safe else np.inf
    slack = problem.shortfalls(plan)
    return float(slack @ (prices.linear + prices.quadratic * slack / 2))
