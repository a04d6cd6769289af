"""What to do when the search from the last plan finds none that is safe."""

import numpy as np

from ccmpc_gym.batch import update, where
from ccmpc_gym.planning.braking import braking, braking_after
from ccmpc_gym.planning.least_bad import least_bad
from ccmpc_gym.planning.objective import Objective
from ccmpc_gym.planning.problem import Problem, Search, Solution, Trajectory, check, rollout, tried
from ccmpc_gym.planning.search import solve
from ccmpc_gym.planning.sides import from_other_sides
from ccmpc_gym.planning.stall import look_round
from ccmpc_gym.planning.warm_start import CORRECTED, FALLBACK, RELAXED, Outcome, WarmStart

_SIDES = 2  # the most promising are searched
_HASTY = Search(thorough=False)


def optimise(
    problem: Problem, objective: Objective, guess: Trajectory, warm: WarmStart
) -> tuple[Outcome, WarmStart]:
    """A plan for every robot: the best safe one that can be found, or else the least bad."""
    # A robot that is giving way likely has no safe plan, so it spends less on looking for one.
    given, giving_way = (problem, objective, guess), warm.status == RELAXED
    solution = Solution.none(guess).or_else(solve, *given, only=~giving_way)
    solution = solution.or_else(solve, *given, _HASTY, only=giving_way)
    (plans, found), warm = look_round(problem, objective, solution, warm)
    outcome = Outcome.of(plans, CORRECTED)
    return update(~found, (outcome, warm), recover, *given, warm)


def recover(
    problem: Problem, objective: Objective, guess: Trajectory, warm: WarmStart
) -> tuple[Outcome, WarmStart]:
    """For robots whose search from `guess` found nothing: other starts, and then giving way."""
    settings, solution = problem.model.settings, Solution.none(guess)
    if problem.model.in_team:
        solution = _from_the_last_plan(problem, objective, warm)
    if settings.other_sides:  # a robot that is giving way has chosen its side
        fresh = warm.status != RELAXED
        solution = solution.or_else(from_other_sides, problem, objective, _SIDES, only=fresh)
    if settings.give_way:  # the search is local, and can lose a plan that it had
        solution = solution.or_else(_by_braking, problem, objective, only=warm.status <= CORRECTED)
    outcome = Outcome.of(solution.plans, CORRECTED)
    return update(~solution.found, (outcome, warm), give_way, problem, objective, guess, warm)


def give_way(
    problem: Problem, objective: Objective, guess: Trajectory, warm: WarmStart
) -> tuple[Outcome, WarmStart]:
    """Give up the input reserve, then caution about the far future, and then the margins."""
    solution, looser = Solution.none(guess), problem._replace(limits=problem.model.full)
    if problem.model.settings.give_way:
        # The reserve answers a surprise: with less caution at once, braking would be put off.
        # Spent step after step, it would only make the robot flee.
        solution = solution.or_else(solve, looser, objective, guess, only=warm.status <= CORRECTED)
        eased = [constraint.less_cautious() for constraint in problem.constraints]
        if eased != problem.constraints:
            looser = looser._replace(constraints=eased)
            given = looser, objective, guess, warm
            solution, warm = update(~solution.found, (solution, warm), _on_any_side, *given)
    solution = solution.or_else(least_bad, looser, objective, guess)
    outcome, warm = fall_back(problem, solution, warm)

    # The plan may be safe after all, if the guess was only a poor one to linearise about.
    inside, safe = tried(problem, solution.plans.inputs)
    return update(safe & solution.found, outcome, Outcome.of, inside, CORRECTED), warm


def _from_the_last_plan(problem: Problem, objective: Objective, warm: WarmStart) -> Solution:
    """In a team that plan is still safe, unless a model is wrong or something else moves."""
    plans = rollout(problem, warm.inputs)
    solution = solve(problem, objective, plans, Search(backtracks=True))
    return solution.or_else(Solution, plans, check(problem, plans))


def _by_braking(problem: Problem, objective: Objective) -> Solution:
    """A body's search goes on from there in short steps: once a plan has swung through something,
    the rows about it seldom lead back."""
    stopped = tried(problem, braking(problem))
    if problem.model.dynamics.body is None:
        return stopped
    solution = solve(problem, objective, stopped.plans, Search(backtracks=True))
    return solution.or_else(Solution, *stopped)


def _on_any_side(
    problem: Problem, objective: Objective, guess: Trajectory, warm: WarmStart
) -> tuple[Solution, WarmStart]:
    solution = solve(problem, objective, guess, _HASTY)
    solution, warm = look_round(problem, objective, solution, warm)
    if problem.model.settings.other_sides:
        solution = solution.or_else(from_other_sides, problem, objective, _SIDES)
    return solution, warm


def fall_back(problem: Problem, solution: Solution, warm: WarmStart) -> tuple[Outcome, WarmStart]:
    """Where even giving way found nothing, the solver has failed: follow the last good plan to its
    end, and then brake."""
    outcome = Outcome.of(solution.plans, RELAXED)
    if failed := where(~solution.found):
        end = np.where(warm.status <= RELAXED, warm.step + problem.model.steps - 1, warm.brake_at)
        warm = warm._replace(brake_at=end)
        plans = braking_after(*failed.take(problem, warm.inputs, end - warm.step))
        outcome = failed.put(outcome, Outcome.of(plans, FALLBACK))
    return outcome, warm
