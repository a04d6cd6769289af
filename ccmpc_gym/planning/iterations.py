"""Iterative convex optimisation: linearise about a plan, solve the QP, repeat.

All of it is compiled. Between two solves, Python runs only where a hook is not `bound`.
"""

from typing import NamedTuple

import numpy as np

from ccmpc_gym.checks import Array
from ccmpc_gym.compiled import compiled, helper, inlined
from ccmpc_gym.hooks import Hook, call, count, item
from ccmpc_gym.planning.bench import (
    BEST_YET,
    PREVIOUS,
    RUNAWAY,
    SAFE,
    START,
    TRIAL,
    UNBEATEN,
    Bench,
    Plans,
    Trials,
    copy_into,
    copy_plan,
    judge,
    roll_out,
)
from ccmpc_gym.planning.inputs import (
    first_change,
    hold_over_blocks,
    mean_over_blocks,
    narrow,
    trust_region,
)
from ccmpc_gym.planning.problem import ANY_SAFE, FAR_OFF, FOUND, NOT_FOUND, ROUGH
from ccmpc_gym.planning.quadratic import Terms, trial_cost, write_gradient
from ccmpc_gym.planning.rows import FAR_FROM_IT, pad
from ccmpc_gym.planning.subproblem import (
    Answer,
    Hint,
    Table,
    expect_active,
    gain_left,
    note_active,
)
from ccmpc_gym.robots.limits import bring_inside
from ccmpc_gym.robots.motion import largest_move

# The rows have no curvature, so plans can swing between two answers. After this many
# iterations, all rows are kept and each step may be at most half as long as the one before.
_FREE_ITERATIONS = 3
# Along loose rows, a far target draws the plans ever further out. A search that finds nothing safe
# starts again, and aims only this share of the way to its targets, and less at each iteration.
_FIRST_PULL, _PULL_DECAY = 0.2, 0.3
_LEFT_TO_GAIN = (0.0, 0.3, 0.02, 0.0)  # for each aim, as a share of the cost
_SAME_FIRST_INPUT = 2e-3  # of half its range


class Rules(NamedTuple):
    iterations: int
    tolerance: float  # metres
    stops_short: bool  # whether `ROUGH` and `GOOD` may be less than `BEST`
    relaxed: bool
    scaled: bool  # whether each step is kept within `reach`
    loose_rows: bool
    constant: bool  # whether the robot is linear and the cost quadratic
    position: np.ndarray
    half_range: Array
    reach: Array  # (m,)


class Sources(NamedTuple):
    """Where the rows come from. The lists have an entry for each constraint."""

    follow_trial: Hook
    ball: Hook  # writes the first rows, and gives their count
    writers: list[Hook]
    appenders: list[Hook]
    linear: np.ndarray
    local: np.ndarray  # by label, the rows that only hold near the plan that they were made about


class Job(NamedTuple):
    """All that the searches of one problem and one cost work with."""

    bench: Bench
    trials: Trials
    rules: Rules
    terms: Terms
    sources: Sources
    table: Table
    solve: Hook  # takes the row count
    answer: Answer
    region: Array  # (2, N, m) the part of the box that the next step may go to
    hint: Hint
    with_linear: np.ndarray  # (B,) linear constraints are mostly far, so they wait for a failure


@compiled
def search(job: Job, kept: Hint, robot: int, aim: int) -> int:
    """An `Optimiser`'s search. The hints (B or 0, 2, V + 1) are `kept` for high and low aims."""
    plans, most, loose = job.bench.plans, job.rules.iterations, job.rules.loose_rows
    copy_plan(plans, TRIAL, START)
    job.hint[0][0], kind, outcome = -1, int(aim <= ROUGH), NOT_FOUND
    if len(kept[0]):
        copy_into(job.hint[0], kept[0][robot, kind])
        copy_into(job.hint[1], kept[1][robot, kind])
    for damped in (False, True):
        iterations = min(most, _FREE_ITERATIONS + 1) if loose and not damped else most
        latest = _iterate(job, job.with_linear[robot : robot + 1], aim, iterations, damped)
        outcome = FOUND if outcome == FOUND else latest
        if not loose or (outcome == FOUND and plans.grades[BEST_YET] >= SAFE):
            break
    if len(kept[0]):
        copy_into(kept[0][robot, kind], job.hint[0])
        copy_into(kept[1][robot, kind], job.hint[1])
    copy_plan(plans, BEST_YET if outcome == FOUND else START, TRIAL)
    return NOT_FOUND if loose and outcome == FAR_OFF else outcome


@inlined
def _iterate(job: Job, with_linear: np.ndarray, aim: int, iterations: int, damped: bool) -> int:
    """From the plan at `START`. What it finds is at `BEST_YET`."""
    (plans, _, _, limits), rules = job.bench, job.rules
    # Rows far from binding are left out. That is sound, as each iterate faces the exact test of
    # every constraint, and a row that it violates is in the next subproblem.
    every = rules.relaxed or damped or rules.scaled
    with_linear[0] |= rules.relaxed or rules.scaled or rules.iterations <= _FREE_ITERATIONS
    outcome, at_best, whole_box = NOT_FOUND, False, not rules.scaled
    job.table.seen.fill(False)
    copy_into(job.region, limits.box)
    _return_to(START, plans, job.terms, job.trials)
    for iteration in range(1, iterations + 1):
        pull, complete = _FIRST_PULL * _PULL_DECAY ** (iteration - 1), with_linear[0]
        _write_cost_and_box(job, pull if damped else 1.0, iteration == 1 or damped)
        rows = _write_rows(job.sources, job.table, every, with_linear)
        if at_best and rules.stops_short and rows >= 0 and _will_do(job, rows, aim):
            break
        if rows < 0 or not _solved(job, rows):
            if iteration == 1 or every:
                return FAR_OFF if iteration == 1 and rows == FAR_FROM_IT else outcome
            # For want of a far row, the last plan may have jumped to where there is no way on.
            at_best, every = outcome == FOUND, True
            _return_to(BEST_YET if at_best else START, plans, job.terms, job.trials)
            continue
        safe = judge(plans.grades, job.trials)
        exact = safe and rules.constant and whole_box and not _leans_on(job.sources.local, job.hint)
        if safe or (rules.relaxed and plans.grades[TRIAL] != RUNAWAY):
            plans.grades[TRIAL] = UNBEATEN if exact else plans.grades[TRIAL]
            copy_plan(plans, TRIAL, BEST_YET)
            if aim == ANY_SAFE or exact or (safe and damped) or _settled(plans, rules, at_best):
                return FOUND
            outcome, at_best = FOUND, True
        elif plans.grades[TRIAL] == RUNAWAY or (complete and _is_unchanged(plans.inputs)):
            break  # no row can mend it
        else:
            at_best = False
        with_linear[0] |= not safe
        every |= iteration >= _FREE_ITERATIONS
        copy_into(job.region, limits.box)
        if iteration > _FREE_ITERATIONS:
            trust_region(plans.inputs[PREVIOUS], plans.inputs[TRIAL], limits.box, job.region)
            whole_box = False
    return outcome


@helper
def _return_to(place: int, plans: Plans, terms: Terms, trials: Trials) -> None:
    """Make that plan the trial, or the nearest one that the variables can give."""
    copy_plan(plans, place, TRIAL)
    if len(terms.point) < plans.inputs.shape[1]:
        mean_over_blocks(plans.inputs[TRIAL], terms.edges, terms.point)
        hold_over_blocks(terms.point, terms.edges, plans.inputs[TRIAL])
        roll_out(plans.grades, trials)


@helper
def _write_cost_and_box(job: Job, pull: float, new_targets: bool) -> None:
    inputs, (edges, point) = job.bench.plans.inputs[TRIAL], job.terms[:2]
    mean_over_blocks(inputs, edges, point)
    if not job.rules.constant:
        call(job.sources.follow_trial)
    if new_targets or not job.rules.constant:
        write_gradient(job.terms, job.bench, pull)
    if job.rules.scaled:
        narrow(job.region, inputs, job.rules.reach)
    for block in range(len(point)):
        for k in range(point.shape[1]):
            job.table.lower[block * point.shape[1] + k] = job.region[0, edges[block], k]
            job.table.upper[block * point.shape[1] + k] = job.region[1, edges[block], k]


@helper
def _write_rows(sources: Sources, table: Table, every: bool, with_linear: np.ndarray) -> int:
    """Gives their count, or says that they are hopeless."""
    rows, complete, with_linear[0] = call(sources.ball), with_linear[0], False
    for index in range(count(sources.writers)):
        linear, before = sources.linear[index], rows
        if rows >= 0 and (complete or not linear):
            if not linear:
                call(item(sources.writers, index))
            rows = call(item(sources.appenders, index), rows, every)
            with_linear[0] |= rows != before and linear
    if rows >= 0:
        pad(table.rows, table.lower, rows)
    return rows


@helper
def _solved(job: Job, rows: int) -> bool:
    """If so, the answer is the new trial, and the old one is `PREVIOUS`."""
    plans, (minimiser, multipliers, sides) = job.bench.plans, job.answer
    expect_active(job.hint, job.table, rows, sides)
    if not call(job.solve, rows):
        return False
    note_active(multipliers, job.table.labels, len(minimiser) + rows, job.hint)
    copy_plan(plans, TRIAL, PREVIOUS)
    if not hold_over_blocks(minimiser, job.terms.edges, plans.inputs[TRIAL]):
        raise FloatingPointError("the solver returned NaN or infinity")
    bring_inside(plans.inputs[TRIAL], job.bench.limits)
    return True


@helper
def _leans_on(chosen: np.ndarray, hint: Hint) -> bool:
    """Whether any of the `chosen` rows is active. If not, the answer is the best without them."""
    active = 0
    while hint[0][active] >= 0 and not chosen[hint[0][active]]:
        active += 1
    return hint[0][active] >= 0 or active == len(hint[0]) - 1  # a full hint may have left some out


@helper
def _will_do(job: Job, rows: int, aim: int) -> bool:
    gain = gain_left(job.hint, job.table, rows, job.terms.point)
    return gain < _LEFT_TO_GAIN[aim] * trial_cost(job.terms, job.bench)


@helper
def _settled(plans: Plans, rules: Rules, both_solved: bool) -> bool:
    if largest_move(plans.knots[PREVIOUS], plans.knots[TRIAL], rules.position) <= rules.tolerance:
        return True
    if not (both_solved and plans.grades[PREVIOUS] == plans.grades[TRIAL] == SAFE):
        return False
    # The tail can wander on long after the input that will be applied has stopped changing.
    change = first_change(plans.inputs[PREVIOUS], plans.inputs[TRIAL], rules.half_range)
    return change <= min(_SAME_FIRST_INPUT, rules.tolerance)


@helper
def _is_unchanged(inputs: Array) -> bool:
    for stage in range(inputs.shape[1]):
        for k in range(inputs.shape[2]):
            if inputs[TRIAL, stage, k] != inputs[PREVIOUS, stage, k]:
                return False
    return True
