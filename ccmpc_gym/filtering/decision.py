"""The filter's decision: pass a proposed input, or find the best one that has a safe plan.

The numbered comments are the steps of docs/method.md.
"""

from typing import NamedTuple

import numpy as np

from ccmpc_gym.batch import where
from ccmpc_gym.checks import Array
from ccmpc_gym.filtering.intent import Guesser, Offers, first_input_cost
from ccmpc_gym.planning.model import Model
from ccmpc_gym.planning.objective import Cost, Objective
from ccmpc_gym.planning.problem import Problem, Search, Solution, Trajectory, rollout, tried
from ccmpc_gym.planning.recovery import optimise
from ccmpc_gym.planning.search import solve
from ccmpc_gym.planning.warm_start import CORRECTED, PASSED, Outcome, WarmStart
from ccmpc_gym.robots.agility import Agility
from ccmpc_gym.robots.scaling import Scaling
from ccmpc_gym.tune import T

_SAME_INPUT = 2e-5  # a smaller correction, as a share of half the range, is solver noise
_CHOICE_SECONDS = T("choice", 0.45)  # of passes, after which the side that was chosen is forgotten
_CONTINUATION = Search(any_safe=True, pinned=True)


class Steering:
    """What the decisions for one `Model` steer by."""

    def __init__(self, model: Model, agility: Agility | None) -> None:
        settings, dynamics = model.settings, model.dynamics
        self.nearest = first_input_cost(model)
        self.guesser = Guesser(model, agility) if agility and settings.guess_plan != "never" else None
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
        outcome, warm = unsafe.put(outcome, corrected), unsafe.put(warm, after)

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

    # 2. Look for another safe plan that starts with the action.
    plans, found = continuation(problem, actions, unsafe)
    outcome = Outcome.of(plans, CORRECTED)

    # 3. If there is none, change the action.
    if lost := where(~found):
        steered, after = steer(*lost.take(problem, actions, unsafe, warm))
        outcome, warm = lost.put(outcome, steered), lost.put(warm, after)
    return outcome, warm


def continuation(problem: Problem, actions: Actions, plans: Trajectory) -> Solution:
    """Any safe plan that starts as these unsafe `plans` do."""
    return solve(problem, _nearest(problem, actions), plans, _CONTINUATION)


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
        recent = warm.step - warm.corrected_at <= 1 + _CHOICE_SECONDS / model.step_seconds
        if steering := where(recent):
            chosen = rollout(model, *steering.take(problem.states, warm.correction))
            guess = steering.put(guess, chosen)
    else:
        objective = _nearest(problem, actions)
    outcome, warm = optimise(problem, objective, guess, warm)
    warm = warm._replace(correction=outcome.plans.inputs, corrected_at=warm.step)

    # A search is local. From the corrected plan, it may find one for the action after all.
    change = np.abs(outcome.plans.inputs[:, 0] - unsafe.inputs[:, 0]) / model.half_range
    limit = T("afterall", 0.5) if actions.plans is None else _SAME_INPUT
    if near := where((outcome.status == CORRECTED) & (change.max(axis=1) < limit)):
        own, wanted, inputs = near.take(problem, actions, outcome.plans.inputs)
        solution = tried(own, _starting_with(wanted.first, inputs))
        if T("afterallsolve", 1) and (lost := where(~solution.found)):
            solution = lost.put(solution, continuation(*lost.take(own, wanted, solution.plans)))
        if passes := where(solution.found):
            plans = near.then(passes).put(outcome.plans, passes.of(solution.plans))
            outcome = outcome._replace(plans=plans)
    return outcome, warm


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
