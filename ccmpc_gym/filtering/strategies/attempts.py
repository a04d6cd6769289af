"""Attempts to find a safe plan that starts with the policy's own action."""

import numpy as np

from ccmpc_gym.batch import update, where
from ccmpc_gym.checks import Array, Mask
from ccmpc_gym.filtering.strategies.intent import Intent, near_the_action
from ccmpc_gym.planning.braking import then_braking
from ccmpc_gym.planning.problem import (
    Problem,
    Search,
    Solution,
    Trajectory,
    as_reached,
    starting_with,
    tried,
)
from ccmpc_gym.planning.search import solve
from ccmpc_gym.planning.subproblem import subproblem

SAME_INPUT = 2e-5  # of half an input's range; a smaller correction is the solver's noise
NEAR_INPUT = 0.15  # likewise; a smaller correction may not be needed
_HARDER = 3.0  # times the last plan's inputs
_ANY_CONTINUATION = Search(any_safe=True, pinned=True)


def dodging_harder(problem: Problem, unsafe: Trajectory) -> Solution:
    """Try the plans with larger later inputs, which often makes up for a dodge that was put off."""
    harder = problem.model.rest + _HARDER * (unsafe.inputs - problem.model.rest)
    return tried(problem, starting_with(unsafe.inputs[:, 0], harder))


def keeping_the_action(problem: Problem, intent: Intent, guess: Trajectory) -> Solution:
    """Search from `guess`, which starts with the action, for any safe plan that still does."""
    return solve(problem, near_the_action(problem, intent), guess, _ANY_CONTINUATION)


def braking_after_the_action(problem: Problem, unsafe: Trajectory) -> Solution:
    """Try to brake after the first input of the `unsafe` plans, which a local search can miss."""
    return tried(problem, then_braking(problem, unsafe.inputs, 1))


def by_the_nearest(problem: Problem, intent: Intent, unsafe: Trajectory) -> Solution:
    """Search by way of the nearest safe action, whose plan may be a better start for this one."""
    hopeful = _may_be_saved(problem, intent, unsafe)
    return update(hopeful, Solution.none(unsafe), _from_the_nearest, problem, intent, unsafe)


def with_the_action(
    problem: Problem, intent: Intent, plans: Trajectory, safe: Mask, within: Array | float
) -> Solution:
    """Where a `safe` plan starts near the action, look for one that starts with the action itself.

    Args:
        within: (B,) or one number: how near it must be, as a share of half an input's range.

    Returns:
        The plans that were found. The others stay as they are.
    """
    solution = Solution.none(plans)
    change = problem.reached(plans.inputs[:, :1]) - problem.reached(intent.action[:, None])
    if near := where(
        safe & ((np.abs(change[:, 0]) / problem.model.half_range).max(axis=1) < within)
    ):
        problem, intent, inputs = near.take(problem, intent, plans.inputs)
        kept = tried(problem, starting_with(intent.action, inputs))
        kept = kept.or_else(keeping_the_action, problem, intent, kept.plans)
        if found := where(kept.found):
            solution = near.then(found).put(solution, found.of(kept))
    return solution


def _may_be_saved(problem: Problem, intent: Intent, unsafe: Trajectory) -> Mask:
    """There is no hope if the action's own stage is unsafe, or a linear robot's next has to be."""
    model = problem.model
    objective = near_the_action(problem, intent)
    about = as_reached(problem, unsafe)
    linearised = subproblem(problem, objective, about, _ANY_CONTINUATION, 0, model.blocks)
    last_hopeless_stage = 1 if model.linear_shortcuts else 0
    return linearised.out_of_reach > last_hopeless_stage


def _from_the_nearest(problem: Problem, intent: Intent, unsafe: Trajectory) -> Solution:
    plans, safe = solve(problem, near_the_action(problem, intent), unsafe)
    return with_the_action(problem, intent, plans, safe, NEAR_INPUT)
