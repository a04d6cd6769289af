"""The filter's decision: pass a proposed input, or find the best one that has a safe plan.

The numbered comments are the steps of docs/method.md.
"""

from typing import NamedTuple

import numpy as np

from ccmpc_gym.batch import where
from ccmpc_gym.checks import Array
from ccmpc_gym.filtering.intent import Guesser, Offers, first_input_cost
from ccmpc_gym.planning.braking import braking
from ccmpc_gym.planning.model import Model
from ccmpc_gym.planning.objective import Cost, Objective
from ccmpc_gym.planning.problem import Problem, Search, Solution, Trajectory, rollout, tried
from ccmpc_gym.planning.recovery import optimise
from ccmpc_gym.planning.search import solve
from ccmpc_gym.planning.warm_start import CORRECTED, PASSED, RELAXED, Outcome, WarmStart
from ccmpc_gym.robots.agility import Agility
from ccmpc_gym.robots.scaling import Scaling

_SAME_INPUT = 2e-5  # a smaller correction, as a share of half the range, is solver noise
_CHOICE_SECONDS = 0.45  # of passes, after which the side that was chosen is forgotten
_NEAR_INPUT = 0.15
_HARDER = 3.0  # times the last plan's inputs
_CONTINUATION = Search(any_safe=True, pinned=True)


class Steering:
    """What the decisions for one `Model` steer by."""

    def __init__(self, model: Model, agility: Agility | None) -> None:
        settings, dynamics = model.settings, model.dynamics
        self.nearest = first_input_cost(model)
        self.guesser = (
            Guesser(model, agility) if agility and settings.guess_plan != "never" else None
        )
        self.offers = Offers(model, self.guesser.held if self.guesser else False)
        scales = settings.scale_inputs and not dynamics.linear
        self.scaling = Scaling(dynamics, self.guesser.held) if self.guesser and scales else None


class Actions(NamedTuple):
    """What the policy proposes."""

    first: Array  # (B, m)
    steering: Steering
    plans: Array | None = None  # (B, N, m) if it must be safe as a whole: offered, or guessed
    cost: Cost | None = None  # of departing from that


def decide(problem: Problem, actions: Actions, warm: WarmStart) -> tuple[Outcome, WarmStart]:
    # 1. Put the action in front of the last plan, or of the policy's own, and check that.
    later = warm.inputs if actions.plans is None else actions.plans
    plans, safe = tried(problem, _starting_with(actions.first, later))
    outcome = Outcome.of(plans, CORRECTED)

    if unsafe := where(~safe):
        corrected, after = _correct(*unsafe.take(problem, actions, plans, warm))
        outcome, warm = unsafe.fill(outcome, corrected), unsafe.put(warm, after)

    unchanged = (outcome.plans.inputs[:, 0] == actions.first).all(axis=1)
    outcome.status[unchanged & (outcome.status == CORRECTED)] = PASSED
    return outcome, warm.after(problem.model, outcome)


def _correct(
    problem: Problem, actions: Actions, unsafe: Trajectory, warm: WarmStart
) -> tuple[Outcome, WarmStart]:
    if actions.steering.scaling:
        shares = actions.steering.scaling.shares(problem.states, actions.first)
        problem = problem._replace(shares=shares)
    if actions.plans is not None:
        return steer(problem, actions, unsafe, warm)

    # 2. Look for another safe plan that starts with the action. A robot that is giving way likely
    # has no safe plan at all, which step 3 finds out.
    plans, found = solution = Solution.none(unsafe)
    if hopeful := where(warm.status != RELAXED):
        plans, found = hopeful.put(
            solution, continuation(*hopeful.take(problem, actions, unsafe, warm))
        )
    outcome = Outcome.of(plans, CORRECTED)

    # 3. If there is none, change the action.
    if lost := where(~found):
        steered, after = steer(*lost.take(problem, actions, unsafe, warm))
        outcome, warm = lost.put(outcome, steered), lost.put(warm, after)
    return outcome, warm


def continuation(
    problem: Problem, actions: Actions, unsafe: Trajectory, warm: WarmStart
) -> Solution:
    """Any safe plan that starts as the `unsafe` ones do."""
    model, solution = problem.model, Solution.none(unsafe)
    # A policy that puts the last plan's dodge off can often make up for it, with no solve.
    if model.shortcuts and (passing := where(warm.status == PASSED)):
        harder = model.rest + _HARDER * (passing.of(unsafe.inputs) - model.rest)
        harder[:, 0] = passing.of(actions.first)
        solution = passing.put(solution, tried(passing.of(problem), harder))
    if lost := where(~solution.found):
        solution = lost.put(solution, _keeping_the_action(*lost.take(problem, actions, unsafe)))
    # The search is local. Before it starts to correct, it tries again: from braking to the nearest
    # safe action, and from there to the action itself.
    if actions.steering.guesser and (lost := where(~solution.found & (warm.status != CORRECTED))):
        problem, actions = lost.take(problem, actions)
        stopping = rollout(model, problem.states, braking(problem))
        nearest = solve(problem, _nearest(problem, actions), stopping)
        solution = lost.put(solution, _with_the_action(problem, actions, nearest, _NEAR_INPUT))
    return solution


def _keeping_the_action(problem: Problem, actions: Actions, guess: Trajectory) -> Solution:
    return solve(problem, _nearest(problem, actions), guess, _CONTINUATION)


def steer(
    problem: Problem, actions: Actions, unsafe: Trajectory, warm: WarmStart
) -> tuple[Outcome, WarmStart]:
    """The safe plan nearest to what the policy intends; steps 4 to 6 if there is none."""
    model, guesser = problem.model, actions.steering.guesser
    guess = unsafe
    if actions.plans is not None and actions.cost:
        objective = _following(problem, actions.plans, actions.cost)
        guess = rollout(model, problem.states, warm.inputs)
    elif guesser:
        objective = _following(problem, guesser.guess(problem.states, actions.first), guesser.cost)
        if recent := where(
            warm.step - warm.corrected_at <= 1 + _CHOICE_SECONDS / model.step_seconds
        ):
            guess = recent.put(guess, rollout(model, *recent.take(problem.states, warm.correction)))
    else:
        objective = _nearest(problem, actions)
    within = (
        np.where(warm.status == RELAXED, np.inf, _NEAR_INPUT)
        if actions.plans is None
        else _SAME_INPUT
    )
    (plans, status), warm = optimise(problem, objective, guess, warm)
    warm = warm._replace(correction=plans.inputs, corrected_at=warm.step)
    plans, _ = _with_the_action(problem, actions, Solution(plans, status == CORRECTED), within)
    return Outcome(plans, status), warm


def _with_the_action(
    problem: Problem, actions: Actions, safe: Solution, within: Array | float
) -> Solution:
    """Where a safe plan starts `within` that share of the action, one that starts with the action
    itself, if there is one. The other plans stay as they are."""
    solution = Solution.none(safe.plans)
    change = np.abs(safe.plans.inputs[:, 0] - actions.first) / problem.model.half_range
    if near := where(safe.found & (change.max(axis=1) < within)):
        problem, actions, inputs = near.take(problem, actions, safe.plans.inputs)
        own = tried(problem, _starting_with(actions.first, inputs))
        if lost := where(~own.found):
            own = lost.put(own, _keeping_the_action(*lost.take(problem, actions, own.plans)))
        if found := where(own.found):
            solution = near.then(found).put(solution, found.of(own))
    return solution


def _starting_with(first: Array, inputs: Array) -> Array:
    inputs = inputs.copy()
    inputs[:, 0] = first
    return inputs


def _following(problem: Problem, inputs: Array, cost: Cost) -> Objective:
    """Stay near these plans. Where one runs away, only its inputs count."""
    intended = rollout(problem.model, problem.states, inputs)
    targets = intended.states.copy()
    if runaway := where(~intended.finite):
        targets[runaway.rows] = runaway.of(problem.states)[:, None]
    return Objective(cost, targets, inputs)


def _nearest(problem: Problem, actions: Actions) -> Objective:
    """Stay near the action, and at rest after it."""
    model, (count, size) = problem.model, problem.states.shape
    inputs = model.resting(count)
    inputs[:, 0] = actions.first
    return Objective(actions.steering.nearest, np.zeros((count, model.horizon + 1, size)), inputs)
