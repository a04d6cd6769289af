"""The filter's decision: pass a proposed input, or find the best one that has a safe plan.

docs/method.md goes through these functions in order, and on into planning/recovery.py.
"""

from typing import NamedTuple

import numpy as np

from ccmpc_gym.batch import update, where
from ccmpc_gym.checks import Array
from ccmpc_gym.filtering.intent import Steering
from ccmpc_gym.filtering.keep_right import keeping_right
from ccmpc_gym.planning.braking import braking, then_braking
from ccmpc_gym.planning.objective import Cost, Objective
from ccmpc_gym.planning.problem import (
    Problem,
    Search,
    Solution,
    Trajectory,
    as_reached,
    rollout,
    tried,
)
from ccmpc_gym.planning.recovery import optimise
from ccmpc_gym.planning.search import solve
from ccmpc_gym.planning.subproblem import subproblem
from ccmpc_gym.planning.turning import keep_turning
from ccmpc_gym.planning.warm_start import CORRECTED, PASSED, RELAXED, Outcome, WarmStart

# As shares of half an input's range: a smaller correction is solver noise, or may not be needed.
_SAME_INPUT, _NEAR_INPUT = 2e-5, 0.15
_CHOICE_SECONDS = 0.45  # of passes, after which the side that was chosen is forgotten
_HARDER = 3.0  # times the last plan's inputs
_ANY_CONTINUATION = Search(any_safe=True, pinned=True)


class Actions(NamedTuple):
    """What the policy proposes."""

    first: Array  # (B, m)
    steering: Steering
    plans: Array | None = None  # (B, N, m) if it must be safe as a whole: offered, or guessed
    cost: Cost | None = None  # of departing from that


def decide(problem: Problem, actions: Actions, warm: WarmStart) -> tuple[Outcome, WarmStart]:
    if actions.plans is None:
        plans, safe = with_no_solve(problem, actions.first, warm.inputs)
    else:
        plans, safe = tried(problem, starting_with(actions.first, actions.plans))
    outcome = Outcome.of(plans, CORRECTED)
    if unsafe := where(~safe):
        corrected, after = _correct(*unsafe.take(problem, actions, plans, warm))
        outcome, warm = unsafe.fill(outcome, corrected), unsafe.put(warm, after)

    unchanged = (outcome.plans.inputs[:, 0] == actions.first).all(axis=1)
    outcome.status[unchanged & (outcome.status == CORRECTED)] = PASSED
    return outcome, warm.after(problem, outcome)


def with_no_solve(problem: Problem, first: Array, later: Array) -> Solution:
    """The action, and then the last plan. In a team braking is tried before that: it ends at rest,
    and leaves the others most room."""
    inputs = starting_with(first, later)
    if not problem.model.in_team:
        return tried(problem, inputs)
    return tried(problem, then_braking(problem, inputs, 1)).or_else(tried, problem, inputs)


def _correct(
    problem: Problem, actions: Actions, unsafe: Trajectory, warm: WarmStart
) -> tuple[Outcome, WarmStart]:
    problem = scaled(problem, actions)
    if actions.plans is not None:
        return steer(problem, actions, unsafe, warm)
    # A robot that is giving way likely has no safe plan at all, which `steer` finds out.
    given, hopeful = (problem, actions, unsafe, warm), warm.status != RELAXED
    plans, found = update(hopeful, Solution.none(unsafe), continuation, *given)
    return update(~found, (Outcome.of(plans, CORRECTED), warm), steer, *given)


def scaled(problem: Problem, actions: Actions) -> Problem:
    """With the shares of its inputs that suit a fast robot."""
    if scaling := actions.steering.scaling:
        return problem._replace(shares=scaling.shares(problem.states, actions.first))
    return problem


def continuation(
    problem: Problem, actions: Actions, unsafe: Trajectory, warm: WarmStart
) -> Solution:
    """Any safe plan that starts with the action."""
    if _among_teammates_alone(problem):  # that is convex, so other starts would not help
        return _keeping_the_action(problem, actions, unsafe)
    solution = Solution.none(unsafe)
    if problem.model.shortcuts:
        solution = solution.or_else(_dodging_harder, problem, unsafe, only=warm.status == PASSED)
    solution = solution.or_else(_keeping_the_action, problem, actions, unsafe)
    if actions.steering.guesser:  # the search is local, so it tries more before a first correction
        first = warm.status != CORRECTED
        solution = solution.or_else(_from_other_starts, problem, actions, unsafe, only=first)
    return solution


def steer(
    problem: Problem, actions: Actions, unsafe: Trajectory, warm: WarmStart
) -> tuple[Outcome, WarmStart]:
    """The safe plan nearest to what the policy intends, or else the least bad one."""
    model, guesser, guess = problem.model, actions.steering.guesser, unsafe
    within: Array | float = np.where(warm.status == RELAXED, np.inf, _NEAR_INPUT)
    if actions.plans is not None and actions.cost:
        objective = _following(problem, actions.plans, actions.cost)
        guess, within = rollout(problem, warm.inputs), _SAME_INPUT
    elif guesser:
        objective = _following(problem, guesser.guess(problem.states, actions.first), guesser.cost)
        recent = warm.step - warm.corrected_at <= 1 + _CHOICE_SECONDS / model.step_seconds
        guess = update(recent, guess, rollout, problem, warm.correction)
    else:
        objective = _nearest(problem, actions)
    if traffic := actions.steering.traffic:
        objective = keeping_right(problem, objective, guess, traffic)
    (plans, status), warm = optimise(problem, objective, guess, warm)
    warm = warm._replace(correction=plans.inputs, corrected_at=warm.step)
    if not model.dynamics.linear:
        plans, warm = keep_turning(
            problem, actions.first, Solution(plans, status == CORRECTED), warm
        )
    plans, _ = _with_the_action(problem, actions, Solution(plans, status == CORRECTED), within)
    return Outcome(plans, status), warm


def _among_teammates_alone(problem: Problem) -> bool:
    """Of round, linear robots."""
    model, robot = problem.model, problem.model.dynamics
    is_simple = model.in_team and robot.linear and robot.body is None
    return is_simple and all(one.is_convex for one in problem.constraints)


def _dodging_harder(problem: Problem, plans: Trajectory) -> Solution:
    """A policy that puts the last plan's dodge off can often make up for it, with no solve."""
    harder = problem.model.rest + _HARDER * (plans.inputs - problem.model.rest)
    return tried(problem, starting_with(plans.inputs[:, 0], harder))


def _keeping_the_action(problem: Problem, actions: Actions, guess: Trajectory) -> Solution:
    return solve(problem, _nearest(problem, actions), guess, _ANY_CONTINUATION)


def _from_other_starts(problem: Problem, actions: Actions, unsafe: Trajectory) -> Solution:
    solution = Solution.none(unsafe)
    hopeful = update(unsafe.finite, ~solution.found, _may_be_saved, problem, actions, unsafe)
    solution = solution.or_else(_from_braking, problem, actions, only=hopeful)
    return solution.or_else(_by_the_nearest, problem, actions, unsafe, only=hopeful)


def _may_be_saved(problem: Problem, actions: Actions, unsafe: Trajectory) -> np.ndarray:
    """Not if the action's own stage is unsafe, or if a linear robot's next one has to be."""
    model, objective = problem.model, _nearest(problem, actions)
    rows = subproblem(
        problem, objective, as_reached(problem, unsafe), _ANY_CONTINUATION, 0, model.blocks
    )
    return rows.out_of_reach > (1 if model.shortcuts else 0)


def _from_braking(problem: Problem, actions: Actions) -> Solution:
    guess = rollout(problem, braking(problem))
    return _by_the_nearest(problem, actions, guess)


def _by_the_nearest(problem: Problem, actions: Actions, guess: Trajectory) -> Solution:
    """To the nearest safe action, and from there to the action itself."""
    nearest = solve(problem, _nearest(problem, actions), guess)
    return _with_the_action(problem, actions, nearest, _NEAR_INPUT)


def _with_the_action(
    problem: Problem, actions: Actions, safe: Solution, within: Array | float
) -> Solution:
    """Where a safe plan starts `within` that share of the action, one that starts with the action
    itself, if there is one. The other plans stay as they are."""
    solution = Solution.none(safe.plans)
    own_first, wanted = (
        problem.reached(one) for one in (safe.plans.inputs[:, :1], actions.first[:, None])
    )
    change = np.abs(own_first - wanted)[:, 0] / problem.model.half_range
    if near := where(safe.found & (change.max(axis=1) < within)):
        problem, actions, inputs = near.take(problem, actions, safe.plans.inputs)
        own = tried(problem, starting_with(actions.first, inputs))
        own = own.or_else(_keeping_the_action, problem, actions, own.plans)
        if found := where(own.found):
            solution = near.then(found).put(solution, found.of(own))
    return solution


def starting_with(first: Array, inputs: Array) -> Array:
    inputs = inputs.copy()
    inputs[:, 0] = first
    return inputs


def _following(problem: Problem, inputs: Array, cost: Cost) -> Objective:
    """Stay near these plans. Where one runs away, only its inputs count."""
    intended = rollout(problem, inputs)
    targets = intended.states.copy()
    if runaway := where(~intended.finite):
        targets[runaway.indices] = runaway.of(problem.states)[:, None]
    return Objective(cost, targets, problem.reached(inputs))


def _nearest(problem: Problem, actions: Actions) -> Objective:
    """Stay near the action, and at rest after it."""
    model, (count, size) = problem.model, problem.states.shape
    inputs = model.resting(count)
    inputs[:, 0] = actions.first
    return Objective(actions.steering.nearest, np.zeros((count, model.horizon + 1, size)), inputs)
