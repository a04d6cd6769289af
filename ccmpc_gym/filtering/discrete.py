"""The decision for a robot that can apply only the rows of a table.

Rounding a safe input to a row would void its plan, so each row is tested as a plan's first input.
Whether a row is allowed never depends on which one is proposed: that is what makes a mask true.
"""

from typing import NamedTuple

import numpy as np

from ccmpc_gym.batch import Subset, cheapest, repeated, update, where
from ccmpc_gym.checks import Array
from ccmpc_gym.filtering.decision import Actions, continuation, scaled, steer, with_no_solve
from ccmpc_gym.filtering.intent import Steering
from ccmpc_gym.planning.problem import Problem, Solution, Trajectory, tried
from ccmpc_gym.planning.warm_start import CORRECTED, PASSED, RELAXED, Outcome, WarmStart

_NEAREST = 3  # rows that are tested before the rest, as one of them is usually safe


class Memory(NamedTuple):
    """Of the last step, each (B, m)."""

    proposed: Array  # the intent to go by if no row is safe
    remainder: Array  # what its row lacked of the input that the filter would have steered with


class Choice(NamedTuple):
    """What B robots can choose from."""

    rows: Array  # (B, n, m) which may repeat
    steering: Steering
    last: Memory


def allowed(problem: Problem, choice: Choice, warm: WarmStart) -> np.ndarray:
    """The rows (B, n) that `choose` leaves as they are: the safe ones, or else the least bad."""
    safe = _each(problem, choice, warm.inputs, warm).found.reshape(len(problem.states), -1)
    if none := where(~safe.max(axis=1)):
        safe = none.put(safe, _recover(*none.take(problem, choice, warm))[0])
    return safe


def choose(
    problem: Problem, choice: Choice, proposed: Array, warm: WarmStart
) -> tuple[Outcome, WarmStart, Memory]:
    """As `decide`, with a row as each plan's first input."""
    plans, safe = _each(problem, choice._replace(rows=proposed[:, None]), warm.inputs, warm)
    given, kept = (problem, choice, proposed, plans, warm), (Outcome.of(plans, CORRECTED), warm)
    outcome, warm, wanted = update(~safe, (*kept, proposed), _replace, *given)
    first, limit = outcome.plans.inputs[:, 0], problem.model.half_range
    outcome.status[(first == proposed).all(axis=1) & (outcome.status == CORRECTED)] = PASSED
    memory = Memory(proposed.copy(), (wanted - first).clip(-limit, limit))
    return outcome, warm.after(problem, outcome), memory


def _replace(
    problem: Problem, choice: Choice, proposed: Array, unsafe: Trajectory, warm: WarmStart
) -> tuple[Outcome, WarmStart, Array]:
    """The allowed row that is nearest to the input that the filter would steer with, and that.

    What is rounded away is added to the next one. Else a gentle sidestep would never be taken.
    """
    actions = Actions(proposed, choice.steering)
    (steered, _), after = steer(scaled(problem, actions), actions, unsafe, warm)
    wanted = steered.inputs[:, 0] + choice.last.remainder
    distances, own = _distances(problem, choice.rows, wanted), _same(choice.rows, proposed)
    order = np.where(own, np.inf, distances).argsort(kind="stable")[:, :-1]
    ranked, solution = np.take_along_axis(choice.rows, order[..., None], 1), Solution.none(unsafe)
    for rows in (ranked[:, :_NEAREST], ranked[:, _NEAREST:]):
        if rows.size:
            solution = solution.or_else(_first_safe, problem, choice._replace(rows=rows), warm)
    outcome = Outcome.of(solution.plans, CORRECTED)
    if none := where(~solution.found):
        able, options, own_warm = _recover(*none.take(problem, choice, warm))
        costs = none.of(np.where(own, -1, distances))  # now the action itself may be allowed
        best = cheapest(np.where(able, costs, np.inf), len(able)).of(options)
        outcome, after = none.put(outcome, best), none.put(after, own_warm)
    return outcome, after, wanted


def _first_safe(problem: Problem, choice: Choice, warm: WarmStart) -> Solution:
    solutions = _each(problem, choice, warm.inputs, warm)
    return cheapest(~solutions.found, len(choice.rows)).of(solutions)


def _recover(
    problem: Problem, choice: Choice, warm: WarmStart
) -> tuple[np.ndarray, Outcome, WarmStart]:
    """Where no row continues the last plan: which are allowed (B, n), and each one's outcome.

    They are tested again on the best plan that any inputs can make.
    """
    actions, (count, size, _) = Actions(choice.last.proposed, choice.steering), choice.rows.shape
    guess, _ = tried(problem, warm.inputs)
    (best, status), warm = steer(scaled(problem, actions), actions, guess, warm)
    plans, safe = _each(problem, choice, best.inputs, warm, status == CORRECTED)
    able = safe.reshape(count, size).copy()
    if none := where(~able.max(axis=1)):
        rows, wanted = none.take(choice.rows, best.inputs[:, 0])
        nearest = _distances(problem, rows, wanted).argmin(axis=1)
        able[none.indices] = _same(rows, rows[np.arange(len(rows)), nearest])
    status = np.where(safe, CORRECTED, np.maximum(status, RELAXED).repeat(size))
    return able, Outcome(plans, status), warm


def _each(
    problem: Problem,
    choice: Choice,
    later: Array,
    warm: WarmStart,
    hopeful: np.ndarray | None = None,
) -> Solution:
    """For each robot and row in turn, a safe plan near `later` (B, N, m) that starts with it."""
    count, size, width = choice.rows.shape
    many = repeated(count, size) if size > 1 else Subset(np.arange(count), whole=True)
    problem, later, warm, hopeful = many.take(problem, later, warm, hopeful)
    actions = Actions(choice.rows.reshape(-1, width), choice.steering)
    solution = with_no_solve(problem, actions.first, later)
    return solution.or_else(_continuation, problem, actions, solution.plans, warm, only=hopeful)


def _continuation(
    problem: Problem, actions: Actions, unsafe: Trajectory, warm: WarmStart
) -> Solution:
    plans, found = continuation(scaled(problem, actions), actions, unsafe, warm)
    return update(~found, Solution(plans, found), Solution.none, unsafe)


def _distances(problem: Problem, rows: Array, inputs: Array) -> Array:
    """Squared (B, n), from each robot's rows to its input."""
    return (((rows - inputs[:, None]) / problem.model.half_range) ** 2).sum(axis=2)


def _same(rows: Array, inputs: Array) -> np.ndarray:
    return (rows == inputs[:, None]).min(axis=2)
