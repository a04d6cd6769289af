"""Sequential convex programming: linearise about a plan, solve, check, and repeat.

All plans of a batch move in lockstep, and each leaves the loop when its own search ends.
"""

import numpy as np

from ccmpc_gym.batch import where
from ccmpc_gym.planning.objective import Objective
from ccmpc_gym.planning.problem import Problem, Search, Solution, Trajectory, tried

_SAME_FIRST_INPUT = 2e-3  # of half its range
_RELAXED_SHORTCUT = 2  # the iterations with soft constraints; the next step goes on from there
_BEST = Search()


def solve(
    problem: Problem, objective: Objective, guess: Trajectory, search: Search = _BEST
) -> Solution:
    """The best safe plan near each `guess`; with `search.prices`, the cheapest one."""
    model, best, relaxed = problem.model, Solution.none(guess), search.prices is not None
    if not (live := where(guess.finite)):
        return best
    problem, objective, plans = live.take(problem, objective, guess)
    for iteration in range(model.settings.max_iterations):
        if problem.seconds_left() <= 0:
            break
        inputs, solved, final = problem.solver.step(problem, objective, plans, search, iteration)
        if not (going := where(solved)):
            break
        live = live.then(going)
        problem, objective, before, inputs = going.take(problem, objective, plans, inputs)
        if search.pinned:
            inputs[:, 0] = before.inputs[:, 0]  # bit for bit
        plans, safe = tried(problem, inputs)
        usable = plans.finite if relaxed else safe
        if better := where(usable):
            best = live.then(better).put(best, better.of(Solution(plans, usable)))

        if search.any_safe or (model.shortcuts and not relaxed):
            done = safe
        elif model.shortcuts and iteration + 1 >= _RELAXED_SHORTCUT:
            break
        else:
            done = usable & _settled(problem, before, plans, iteration > 0 and not relaxed)
            done |= safe & (final is not None and going.of(final))
        if not (going := where(plans.finite & ~done)):
            break
        live = live.then(going)
        problem, objective, plans = going.take(problem, objective, plans)
    return best


def _settled(problem: Problem, before: Trajectory, after: Trajectory, by_input: bool) -> np.ndarray:
    """The tail can wander on long after the input that will be applied has stopped changing, so
    with `by_input` that is enough."""
    model, tolerance = problem.model, problem.model.settings.tolerance
    moves = np.abs((after.states - before.states).take(model.position, axis=2))
    settled = moves.max(axis=(1, 2)) <= tolerance
    if by_input:
        change = np.abs(after.inputs[:, 0] - before.inputs[:, 0]) / model.half_range
        settled |= change.max(axis=1) <= min(_SAME_FIRST_INPUT, tolerance)
    return settled
