"""Sequential convex programming: linearise about a plan, solve, check, and repeat.

All plans of a batch move in lockstep, and each leaves the loop when its own search ends.
"""

import numpy as np

from ccmpc_gym.batch import update, where
from ccmpc_gym.checks import Array
from ccmpc_gym.planning.objective import Objective
from ccmpc_gym.planning.problem import Problem, Search, Solution, Trajectory, as_reached, tried

_SAME_FIRST_INPUT, _SAME_PLAN = 2e-3, 1e-3  # of half an input's range
_SHORTER = 0.5, 0.25, 0.1  # of a step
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
        about = as_reached(problem, plans)
        inputs, solved, final = problem.solver.step(problem, objective, about, search, iteration)
        if not (going := where(solved)):
            break
        live = live.then(going)
        problem, objective, before, inputs = going.take(problem, objective, plans, inputs)
        if search.pinned:
            inputs[:, 0] = before.inputs[:, 0]  # bit for bit
        plans, safe = tried(problem, inputs)
        if search.backtracks:
            plans, safe = Solution(plans, safe).or_else(_shorter, problem, before.inputs, plans)
        usable = plans.finite if relaxed else safe
        if better := where(usable):
            best = live.then(better).put(best, better.of(Solution(plans, usable)))

        done = _ended(problem, search, iteration, before, Solution(plans, usable))
        if final is not None:
            done = done | (safe & going.of(final))
        if not (going := where(plans.finite & ~done)):
            break
        live = live.then(going)
        problem, objective, plans = going.take(problem, objective, plans)
    return best


def _shorter(problem: Problem, before: Array, unsafe: Trajectory) -> Solution:
    """The longest of some shorter steps from the inputs `before` that is safe."""
    solution = Solution.none(unsafe)
    for share in _SHORTER:
        solution = solution.or_else(tried, problem, before + share * (unsafe.inputs - before))
    return update(~solution.found, solution, Solution.none, unsafe)


def _ended(
    problem: Problem, search: Search, iteration: int, before: Trajectory, after: Solution
) -> np.ndarray:
    """Which searches (B,) end with this iteration. The next step goes on from a shortcut's plan."""
    model, (plans, usable), later = problem.model, after, iteration > 0
    if search.prices is not None:
        return usable if model.shortcuts and later else _settled(problem, before, plans, False)
    # A non-linear robot's first iteration is a rough one, as its slopes are those of the guess.
    any_safe = search.any_safe or model.shortcuts or (model.settings.shortcuts and later)
    done = usable if any_safe else usable & _settled(problem, before, plans, later)
    return update(~usable, done, _unmoved, problem, before, plans)


def _unmoved(problem: Problem, before: Trajectory, after: Trajectory) -> np.ndarray:
    """Rows cannot mend every unsafe plan: none helps if the robot starts inside something."""
    change = np.abs(after.inputs - before.inputs) / problem.model.half_range
    return change.max(axis=(1, 2)) <= _SAME_PLAN


def _settled(problem: Problem, before: Trajectory, after: Trajectory, by_input: bool) -> np.ndarray:
    """The tail can wander on long after the input that will be applied has stopped changing, so
    with `by_input` that is enough."""
    model, tolerance = problem.model, problem.model.settings.tolerance
    moves = np.abs((after.states - before.states).take(model.position, axis=2))
    settled = moves.max(axis=(1, 2)) <= tolerance * model.layout.length
    if by_input:
        change = np.abs(after.inputs[:, 0] - before.inputs[:, 0]) / model.half_range
        settled |= change.max(axis=1) <= min(_SAME_FIRST_INPUT, tolerance)
    return settled
