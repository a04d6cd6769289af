"""The search for a correction, and what to do when it finds no plan that is safe."""

from collections.abc import Callable

import numpy as np

from ccmpc_gym.batch import update, where
from ccmpc_gym.planning.braking import braking, braking_after
from ccmpc_gym.planning.detour import keep_to_detour
from ccmpc_gym.planning.least_bad import least_bad
from ccmpc_gym.planning.local_minima import escape_local_minimum
from ccmpc_gym.planning.model import Model
from ccmpc_gym.planning.objective import Objective
from ccmpc_gym.planning.problem import Problem, Search, Solution, Trajectory, tried
from ccmpc_gym.planning.search import solve
from ccmpc_gym.planning.sides import from_other_sides
from ccmpc_gym.planning.warm_start import Decision, WarmStart
from ccmpc_gym.robots.limits import Limits

_SIDES = 2  # the most promising are searched
_LAST_FRACTION = 0.9  # of the limits
_HASTY = Search(thorough=False)


def recover(problem: Problem, objective: Objective, guess: Trajectory, warm: WarmStart) -> Solution:
    """Search from other starts, for robots whose search from `guess` found nothing."""
    settings = problem.model.settings
    solution = Solution.none(guess)
    if problem.tries_other_sides():  # a robot that is giving way has chosen its side
        solution = solution.or_else(
            from_other_sides, problem, objective, _SIDES, only=~warm.gave_way
        )
    if settings.give_way:  # the search is local, and can lose a plan that it had
        solution = solution.or_else(_by_braking, problem, objective, only=warm.safe)
    return solution


def optimise(
    problem: Problem,
    objective: Objective,
    guess: Trajectory,
    warm: WarmStart,
    recover: Callable[..., Solution] = recover,
) -> Decision:
    """Return a plan for every robot: the best safe one that is found, or else the least bad.

    Args:
        guess: the plans that the search starts from.
        recover: tries again where that search finds nothing. It takes the first four arguments.
    """
    objective, warm = keep_to_detour(problem, objective, warm)
    # A robot that is giving way likely has no safe plan, so it spends less on looking for one.
    gave_way = warm.gave_way
    solution = update(~gave_way, Solution.none(guess), solve, problem, objective, guess)
    solution = update(gave_way, solution, solve, problem, objective, guess, _HASTY)
    solution, warm = escape_local_minimum(problem, objective, solution, warm)
    solution = solution.or_else(recover, problem, objective, guess, warm)
    return Decision.of(solution, warm).or_else(give_way, problem, objective, guess, warm)


def give_way(
    problem: Problem, objective: Objective, guess: Trajectory, warm: WarmStart
) -> Decision:
    """Spend the input reserve, and give up as little else as can be."""
    looser = problem._replace(limits=_without_reserve(problem.model))
    if problem.model.settings.give_way:
        looser = looser.with_constraints([one.when_hemmed_in() for one in problem.constraints])
    solution = least_bad(looser, objective, guess)
    decision = fall_back(problem, solution, warm)

    # The plan may be safe after all, if the guess was only a poor one to linearise about.
    retried = tried(problem, solution.plans.inputs)
    return update(retried.found & solution.found, decision, Decision.of, retried, decision.warm)


def _without_reserve(model: Model) -> Limits:
    """Return the limits for a robot that gives way.

    A non-linear robot's plan carries over to the next step only roughly. With no reserve at all,
    a plan that only just gets clear could then not be mended.
    """
    if model.dynamics.linear or not model.settings.give_way:
        return model.full
    return model.limits(max(model.settings.input_fraction, _LAST_FRACTION))


def fall_back(problem: Problem, solution: Solution, warm: WarmStart) -> Decision:
    """Take the least bad plans. Where there is none, follow the last good plan, then brake."""
    plans = solution.plans
    if failed := where(~solution.found):
        brake_at = np.where(warm.solved, warm.step + problem.model.steps - 1, warm.brake_at)
        warm = warm._replace(brake_at=brake_at)
        brakes = braking_after(*failed.take(problem, warm.inputs, brake_at - warm.step))
        plans = failed.put(plans, brakes)
    return Decision(plans, np.zeros_like(solution.found), solution.found, warm)


def _by_braking(problem: Problem, objective: Objective) -> Solution:
    """Try braking, and for a body, search on from there in short steps.

    Once a body's plan has swung through something, the rows about it seldom lead back.
    """
    stopped = tried(problem, braking(problem))
    if problem.model.dynamics.body is None:
        return stopped
    solution = solve(problem, objective, stopped.plans, Search(backtracks=True))
    return solution.or_else(Solution, stopped.plans, stopped.found)
