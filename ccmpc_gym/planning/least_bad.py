"""The plan to follow when none is safe: constraints give way in the order of their ranks."""

from collections.abc import Callable
from functools import lru_cache, partial

import numpy as np

from ccmpc_gym.checks import Array
from ccmpc_gym.constraints.interface import Rank
from ccmpc_gym.planning.bench import Trajectory
from ccmpc_gym.planning.braking import braking
from ccmpc_gym.planning.problem import Problem, Relaxation, Search
from ccmpc_gym.robots.limits import Limits

# Prices of a metre of slack, against a cost of order one.
_MARGIN_PRICES = (1e3, 10.0), (1e4, 100.0)  # linear and quadratic, at the first and last stage
# Mostly quadratic, and nearly level: a dent in a margin now is better than a trap later.
_PRICES_GIVING_WAY = (10.0, 3.0), (1e4, 3e3)
_FIRST_BODY_PRICE, _BODY_DISCOUNT = 1e5, 0.5  # a touch now is certain, and a later one a guess
_KEPT_PRICE = 1e6
_DROPPED_PRICE = 0.1
_SOON = 1.0  # seconds
_WORTH_THE_BOUNDS = 1e-3  # metres less depth
_TIE, _TIE_PAST_BOUNDS = 1.001, 1.3  # prices within this factor count as equal
_FURTHER_HORIZONS = 10

Attempt = Callable[[Trajectory, Search], Trajectory | None]


def least_bad(
    problem: Problem, attempt: Attempt, start: Trajectory, others: list[Array]
) -> Trajectory | None:
    """None only if the solver fails from every start. `others` are more inputs to start from."""
    full = problem.model.full
    if problem.shares is None:
        return _least_bad_within(full, problem, attempt, start, others)
    # A plan that swerves to mend a dent in a margin leaves a fast robot worse off than the dent.
    working = problem.working(full)
    gentle_start = problem.judge(working.clip(start.inputs))
    gentle_others = [working.clip(inputs) for inputs in others]
    gentle = _least_bad_within(working, problem, attempt, gentle_start, gentle_others)
    if gentle and not (problem.harm(gentle)[0] and _touches_soon(problem, gentle)):
        return gentle
    swerving = _least_bad_within(full, problem, attempt, gentle or start, others)
    return swerving if not gentle or (swerving and not problem.harm(swerving)[0]) else gentle


def _least_bad_within(
    limits: Limits, problem: Problem, attempt: Attempt, start: Trajectory, others: list[Array]
) -> Trajectory | None:
    kept, dropped = (_prices(problem, bounds) for bounds in (_KEPT_PRICE, _DROPPED_PRICE))
    within_bounds, past_bounds = (partial(_price, problem, one) for one in (kept, dropped))
    plan = attempt(start, Search(limits, kept))
    depth, serious = (0.0, True) if plan is None else problem.harm(plan)
    thorough = serious or problem.model.settings.other_sides
    if not thorough or not (starts := _other_starts(problem, others)):
        return plan
    # Iterations stay on the side that they start on, and cannot see past a clamp.
    urgent = plan is not None and depth and _touches_soon(problem, plan)
    escape = min(starts, key=past_bounds if urgent else within_bounds)
    if not (found := [one for one in (plan, attempt(escape, Search(limits, kept))) if one]):
        return None
    plan = min(*found, escape, key=within_bounds)
    depth, _ = problem.harm(plan)
    has_bounds = any(constraint.rank is Rank.BOUND for constraint in problem.constraints)
    if depth and has_bounds and _touches_soon(problem, plan):
        unbounded = attempt(min(plan, escape, key=past_bounds), Search(limits, dropped))
        if unbounded and problem.harm(unbounded)[0] <= max(depth - _WORTH_THE_BOUNDS, 0):
            return unbounded
    tie = _TIE_PAST_BOUNDS if _breaks_bounds_alone(problem, plan) else _TIE
    if not plan.safe and tie * within_bounds(plan) > within_bounds(escape) > 0:
        return _best_in_the_end(problem, [plan, *starts], within_bounds, tie)
    return plan


def _touches_soon(problem: Problem, plan: Trajectory) -> bool:
    """For a plan that touches something. Far ahead, a moving thing may well be elsewhere."""
    model = problem.model
    bodies = tuple(one for one in problem.constraints if one.rank is Rank.BODY)
    others = tuple(one for one in problem.constraints if one.rank is Rank.SOLID)
    if not bodies or model.steps <= model.wary_steps or problem.keeping(others).harm(plan)[0]:
        return True
    slack = problem.keeping(bodies).shortfalls(plan).reshape(len(bodies), -1)
    return bool(slack[:, model.frame.samples[:-1] < model.dynamics.steps_in(_SOON)].any())


def _breaks_bounds_alone(problem: Problem, plan: Trajectory) -> bool:
    """In long stages. How far past a bound their knots lie depends on where the stages fall."""
    others = tuple(one for one in problem.constraints if one.rank is not Rank.BOUND)
    long_stages = problem.model.steps > problem.model.horizon
    return long_stages and problem.keeping(others).judge(plan.inputs).safe


def _other_starts(problem: Problem, others: list[Array]) -> list[Trajectory]:
    """Plans that hold one input at one of its limits, then braking, and the `others`."""
    model, plans = problem.model, []
    for index in range(model.dynamics.input_dim):
        for limit in model.full.box:
            plans.append(model.resting.copy())
            plans[-1][:, index] = limit[:, index]
            if problem.shares is not None:
                plans[-1] = model.resting + problem.shares * (plans[-1] - model.resting)
    plans = [*map(model.full.clip, plans), braking(model, model.full, problem.state[0]), *others]
    return [plan for plan in map(problem.judge, plans) if plan.finite]


def _best_in_the_end(
    problem: Problem, plans: list[Trajectory], price: Callable[[Trajectory], float], tie: float
) -> Trajectory:
    """Of the plans as good as the first, the one that does best if its inputs are repeated.

    A robot that has wound up against a clamp does the same for a whole horizon whatever its
    input, and would otherwise be left to wind up further.
    """
    prices = [price(plan) for plan in plans]
    ends = tied = [plan for plan, own in zip(plans, prices, strict=True) if own <= tie * prices[0]]
    fixed = tuple(one for one in problem.constraints if one.rank in (Rank.BOUND, Rank.SOLID))
    for _ in range(_FURTHER_HORIZONS if fixed else 0):
        later = [Problem(problem.model, end.states[-1:].copy(), fixed) for end in ends]
        ends = [one.judge(plan.inputs) for one, plan in zip(later, tied, strict=True)]
        kept = _prices(later[0], _KEPT_PRICE)
        prices = [_price(one, kept, end) for one, end in zip(later, ends, strict=True)]
        if not all(end.finite for end in ends) or min(prices) < 0.999 * max(prices):
            return tied[int(np.argmin(prices))]
    return tied[0]


def _prices(problem: Problem, bound_price: float) -> Relaxation:
    ranks = tuple((one.rank, one.slacks) for one in problem.constraints)
    return _relaxation(ranks, bound_price, problem.model.settings.give_way)


@lru_cache(maxsize=64)
def _relaxation(
    ranks: tuple[tuple[Rank, int], ...], bound_price: float, give_way: bool
) -> Relaxation:
    """The same object for the same constraints, so that solvers reuse what they built."""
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
    return Relaxation(*np.vstack(parts).T.copy())


def _price(problem: Problem, prices: Relaxation, plan: Trajectory) -> float:
    if plan.safe or not plan.finite:
        return -1.0 if plan.safe else np.inf
    slack = problem.shortfalls(plan)
    return float(slack @ (prices.linear + prices.quadratic * slack / 2))
