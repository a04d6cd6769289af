"""Sequential convex programming: linearise about a plan, solve, check, and repeat.

All plans of a batch move in lockstep, and each leaves the loop when its own search ends.
"""

import numpy as np

from ccmpc_gym.batch import update, where
from ccmpc_gym.checks import Array, Mask
from ccmpc_gym.planning.objective import Objective
from ccmpc_gym.planning.problem import Problem, Search, Solution, Trajectory, as_reached, tried

_SAME_FIRST_INPUT = 2e-3  # of half an input's range
_SAME_PLAN = 1e-3  # likewise
_BACKTRACKS = 0.5, 0.25, 0.1  # of a step
_BEST = Search()


def solve(
    problem: Problem, objective: Objective, guess: Trajectory, search: Search = _BEST
) -> Solution:
    """Search for the best safe plan near each `guess`; with `search.prices`, for the cheapest."""
    best = Solution.none(guess)
    if not (active := where(guess.finite)):
        return best
    problem, objective, plans = active.take(problem, objective, guess)
    for iteration in range(problem.model.settings.max_iterations):
        if problem.seconds_left() <= 0:
            break
        about = as_reached(problem, plans)
        answer = problem.solver.step(problem, objective, about, search, iteration)
        if not (solved := where(answer.solved)):
            break
        active = active.then(solved)
        problem, objective, before, answer = solved.take(problem, objective, plans, answer)

        plans, safe = _stepped(problem, search, before.inputs, answer.inputs)
        result = Solution(plans, plans.finite if search.prices else safe)
        if better := where(result.found):
            best = active.then(better).put(best, better.of(result))

        done = _has_ended(problem, search, iteration, before, result)
        if answer.final is not None:
            done = done | (safe & answer.final)
        if not (going := where(plans.finite & ~done)):
            break
        active = active.then(going)
        problem, objective, plans = going.take(problem, objective, plans)
    return best


def _stepped(problem: Problem, search: Search, before: Array, inputs: Array) -> Solution:
    """Roll out and check the solver's `inputs`, which take the place of the commands `before`."""
    commands = problem.commands_for(inputs)
    if search.pinned:
        commands[:, 0] = before[:, 0]  # bit for bit
    result = tried(problem, commands)
    if search.backtracks:
        return result.or_else(_backtracked, problem, before, result.plans)
    return result


def _backtracked(problem: Problem, before: Array, unsafe: Trajectory) -> Solution:
    """Return the longest of some shorter steps from the commands `before` that is safe."""
    solution = Solution.none(unsafe)
    for share in _BACKTRACKS:
        solution = solution.or_else(tried, problem, before + share * (unsafe.inputs - before))
    return solution.or_else(Solution.none, unsafe)


def _has_ended(
    problem: Problem, search: Search, iteration: int, before: Trajectory, after: Solution
) -> Mask:
    """Return which searches (B,) end here. A shortcut's plan is improved at the next step."""
    model = problem.model
    is_later = iteration > 0
    if search.prices is not None:
        if is_later and (model.linear_shortcuts or not search.thorough):
            return after.found
        return _has_settled(problem, before, after.plans, by_input=False)
    done = after.found
    # A non-linear robot's first iteration is a rough one, as its slopes are those of the guess.
    if not (search.any_safe or model.linear_shortcuts or (model.settings.shortcuts and is_later)):
        done = done & _has_settled(problem, before, after.plans, by_input=is_later)
    return update(~after.found, done, _is_unmoved, problem, before, after.plans)


def _is_unmoved(problem: Problem, before: Trajectory, after: Trajectory) -> Mask:
    """Rows cannot mend every unsafe plan: none helps if the robot starts inside something."""
    change = np.abs(after.inputs - before.inputs) / problem.model.half_range
    return change.max(axis=(1, 2)) <= _SAME_PLAN


def _has_settled(problem: Problem, before: Trajectory, after: Trajectory, by_input: bool) -> Mask:
    """Return whether the paths have stopped moving; or with `by_input`, the first inputs.

    The tail can wander on long after the input that will be applied has stopped changing.
    """
    model = problem.model
    tolerance = model.settings.tolerance
    moves = np.abs((after.states - before.states).take(model.position, axis=2))
    settled = moves.max(axis=(1, 2)) <= tolerance * model.layout.length
    if by_input:
        change = np.abs(after.inputs[:, 0] - before.inputs[:, 0]) / model.half_range
        settled |= change.max(axis=1) <= min(_SAME_FIRST_INPUT, tolerance)
    return settled
