"""What to do when the search from the last plan finds none that is safe."""

import numpy as np

from ccmpc_gym.batch import where
from ccmpc_gym.planning.braking import braking, braking_after
from ccmpc_gym.planning.least_bad import least_bad
from ccmpc_gym.planning.objective import Objective
from ccmpc_gym.planning.problem import Problem, Search, Solution, Trajectory, tried
from ccmpc_gym.planning.search import solve
from ccmpc_gym.planning.sides import from_other_sides
from ccmpc_gym.planning.stall import look_round
from ccmpc_gym.planning.warm_start import CORRECTED, FALLBACK, RELAXED, Outcome, WarmStart

_SIDES_WITHOUT_A_PLAN = 2  # the most promising are searched


def optimise(
    problem: Problem, objective: Objective, guess: Trajectory, warm: WarmStart
) -> tuple[Outcome, WarmStart]:
    """A plan for every robot: the best safe one that can be found, or else the least bad."""
    (plans, found), warm = look_round(problem, objective, solve(problem, objective, guess), warm)
    outcome = Outcome.of(plans, CORRECTED)
    if lost := where(~found):
        recovered, after = recover(*lost.take(problem, objective, guess, warm))
        outcome, warm = lost.put(outcome, recovered), lost.put(warm, after)
    return outcome, warm


def recover(
    problem: Problem, objective: Objective, guess: Trajectory, warm: WarmStart
) -> tuple[Outcome, WarmStart]:
    """For robots whose search from `guess` found nothing: other starts, and then giving way."""
    settings, solution = problem.model.settings, Solution.none(guess)
    # A robot that is giving way has chosen its side, and looks again only if that closes.
    if settings.other_sides and (fresh := where(warm.status != RELAXED)):
        found = from_other_sides(*fresh.take(problem, objective), _SIDES_WITHOUT_A_PLAN)
        solution = fresh.put(solution, found)
    # The search is local, and can lose a plan that it had. Braking often is one.
    if settings.give_way and (lost := where(~solution.found & (warm.status <= CORRECTED))):
        solution = lost.put(solution, tried(lost.of(problem), braking(lost.of(problem))))
    outcome = Outcome.of(solution.plans, CORRECTED)

    if lost := where(~solution.found):
        problem, objective, guess, own = lost.take(problem, objective, guess, warm)
        solution, own = give_way(problem, objective, guess, own)
        unpromised, own = fall_back(problem, solution, own)
        outcome, warm = lost.put(outcome, unpromised), lost.put(warm, own)
        # The guess may only have been a poor plan to linearise about.
        inside, safe = tried(problem, solution.plans.inputs)
        if promised := where(safe & solution.found):
            outcome = lost.then(promised).put(outcome, promised.of(Outcome.of(inside, CORRECTED)))
    return outcome, warm


def give_way(
    problem: Problem, objective: Objective, guess: Trajectory, warm: WarmStart
) -> tuple[Solution, WarmStart]:
    """Give up the input reserve, then caution about the far future, and then the margins."""
    settings, solution = problem.model.settings, Solution.none(guess)
    problem = problem._replace(limits=problem.model.full)
    if settings.give_way:
        # The reserve answers a surprise: with less caution at once, braking would be put off.
        # Spent step after step, it would only make the robot flee.
        if surprised := where(warm.status <= CORRECTED):
            solution = surprised.put(solution, solve(*surprised.take(problem, objective, guess)))
        eased = [constraint.eased() for constraint in problem.constraints]
        if eased != problem.constraints and (lost := where(~solution.found)):
            problem = problem._replace(constraints=eased)
            found, after = _on_any_side(*lost.take(problem, objective, guess, warm))
            solution, warm = lost.put(solution, found), lost.put(warm, after)
    if lost := where(~solution.found):
        solution = lost.put(solution, least_bad(*lost.take(problem, objective, guess)))
    return solution, warm


def _on_any_side(
    problem: Problem, objective: Objective, guess: Trajectory, warm: WarmStart
) -> tuple[Solution, WarmStart]:
    solution = solve(problem, objective, guess, Search(thorough=False))
    solution, warm = look_round(problem, objective, solution, warm)
    if problem.model.settings.other_sides and (lost := where(~solution.found)):
        found = from_other_sides(*lost.take(problem, objective), _SIDES_WITHOUT_A_PLAN)
        solution = lost.put(solution, found)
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
