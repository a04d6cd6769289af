"""The problem linearised about some plans: a quadratic programme in the change to their inputs."""

from typing import NamedTuple

import numpy as np

from ccmpc_gym.checks import Array
from ccmpc_gym.compiled import compiled, helper, vectorised
from ccmpc_gym.constraints.interface import INDEX, Rows
from ccmpc_gym.planning.ball import ball_rows, write_ball
from ccmpc_gym.planning.body_rows import PADDING_ALLOWANCE, on_states
from ccmpc_gym.planning.objective import Objective, Quadratic, quadratic
from ccmpc_gym.planning.problem import (
    Problem,
    Search,
    Trajectory,
    motions_of,
    needs_stop,
    spheres_of,
)
from ccmpc_gym.planning.rates import write_rates
from ccmpc_gym.planning.stages import Blocks
from ccmpc_gym.robots.bodies.spheres import Ball
from ccmpc_gym.robots.bodies.sweep import on_the_curve
from ccmpc_gym.robots.motion import Motion, Sensitivity

UNBOUNDED = 1e30
NO_STAGE = 10**9
BEYOND_CHECK = 2e-3  # of the robot's length; rows ask for up to about this much more than the check
# A row is left out if it holds for this share of the way to any inputs. That is sound, as every
# answer is checked, and a row that it violates is in the next subproblem.
# A non-linear robot keeps them all: it may have no way back from where a step without them leads.
_NEAR = 0.03
# Rows have no curvature, so a far target can make plans swing to and fro. After some iterations,
# each goes an ever smaller share of the way to the target.
_UNDAMPED, _DAMPING = 3, 0.3

_Knots = tuple[Array, Array, Array, Array, int]


class Subproblem(NamedTuple):
    """For each plan: minimise `x'Hx / 2 + g'x`, with `lower <= [x; matrix @ x]` and `x <= upper`.

    `x` is the change to the inputs, in V variables, and then any S slacks.
    """

    cost: Quadratic  # of the inputs alone
    matrix: Array  # (B, R, V + S)
    lower: Array  # (B, V + S + R)
    upper: Array  # (B, V + S)
    counts: np.ndarray  # (B,) the rows in use
    out_of_reach: np.ndarray  # (B,) the first stage with a row that no `x` comes near, or NO_STAGE
    exact: bool  # whether nothing had to be linearised


def subproblem(
    problem: Problem,
    objective: Objective,
    about: Trajectory,
    search: Search,
    iteration: int,
    blocks: Blocks,
) -> Subproblem:
    """`iteration` counts from 0. The plans must be finite."""
    model, limits, plans = problem.model, problem.input_limits(), len(about.inputs)
    states, sensitivity = about.motion, model.sensitivity(about.motion, about.inputs, blocks)
    if needs_stop(problem) and model.layout.stop:
        states, sensitivity = model.layout.stop.linearise(states, sensitivity)
    all_rows = _linearised(problem, states, sensitivity)

    has_ball = limits.norms.item(0) < np.inf
    capacity = 1 + has_ball * ball_rows(len(blocks.starts), len(model.rest))
    capacity += 0 if problem.smoother is None else 2 * blocks.size
    capacity += sum([rows.entries.shape[1] for rows, _ in all_rows])
    size = blocks.size + (0 if search.prices is None else len(search.prices.linear))
    matrix, counts = np.empty((plans, capacity, size)), np.zeros(plans, np.int64)
    lower, upper = np.empty((plans, size + capacity)), np.empty((plans, size))
    aims, box = np.empty((plans, blocks.size)), (limits.low, limits.high, search.pinned)
    _write_box(about.inputs, objective.input_targets, *box, blocks.variables, lower, upper, aims)
    out_of_reach = counts + NO_STAGE
    if problem.smoother is not None:
        changes = problem.smoother.changes[:, None] * problem.rate_steps()[:, None]
        write_rates(about.inputs, problem.smoother.present, changes, matrix, lower, upper, counts)
    if has_ball:
        write_ball(
            about.inputs, norms_about(problem, about), blocks.starts, matrix, lower, upper, counts
        )
    near, first_slack = _NEAR if model.dynamics.linear else 1.0, blocks.size
    beyond = BEYOND_CHECK * model.layout.length
    for constraint, (rows, given) in zip(problem.constraints, all_rows, strict=True):
        slacks = first_slack, first_slack + constraint.slack_count - 1
        _append(
            *rows, *given, aims, *slacks, near, beyond, matrix, lower, upper, counts, out_of_reach
        )
        first_slack += constraint.slack_count

    cost = quadratic(problem, objective, about, sensitivity.slopes, blocks)
    if (share := pull(iteration)) < 1:
        cost = cost._replace(gradients=share * cost.gradients)
    exact = cost.constant and share == 1 and not (has_ball or model.shortcuts or problem.smoother)
    exact = exact and all(one.is_convex and not one.needs_stop for one in problem.constraints)
    return Subproblem(cost, matrix, lower, upper, counts, out_of_reach, exact)


def norms_about(problem: Problem, about: Trajectory) -> Array:
    """(B or 1, N). On its way between two commands, a smoother may leave their ball."""
    if problem.smoother is None:
        return problem.limits.norms[None]
    return np.maximum(problem.model.full.norms, np.linalg.norm(about.inputs, axis=2))


def pull(iteration: int) -> float:
    """The share of the way to its targets that an iteration aims for."""
    return _DAMPING ** max(iteration + 1 - _UNDAMPED, 0)


def shortfalls(problem: Problem, plans: Trajectory) -> Array:
    """The slack (B, S) that the rows about these finite plans need, in the order of `Prices`.

    Rows that no input can move do not count.
    """
    layout, motions = problem.model.layout, motions_of(problem, plans)
    steerable = layout.steerable, layout.steerable_spheres
    worst, first = (
        np.zeros((len(plans.inputs), sum(one.slack_count for one in problem.constraints))),
        0,
    )
    for one in problem.constraints:
        rows = one.linearise(problem.robots, motion := motions[one.on_spheres])
        knots, padding = (part.reshape(len(worst), -1) for part in motion)
        slacks = first, first + one.slack_count - 1
        _raise_to_violations(
            *rows, knots, padding, steerable[one.on_spheres].ravel(), *slacks, worst
        )
        first += one.slack_count
    return worst


def _linearised(
    problem: Problem, states: Motion, sensitivity: Sensitivity
) -> list[tuple[Rows, _Knots]]:
    """Each constraint's rows, and the knots that they are on."""
    layout, of_states = problem.model.layout, _flat(states, sensitivity)
    body, spheres, each = layout.body, spheres_of(problem, states), []
    if isinstance(body, Ball):  # its knots are some of the states', so its rows need no converting
        of_spheres = _flat(spheres, body.sensitivity(sensitivity))
    elif spheres is not states:
        slopes = body.slopes_at(on_the_curve(states.knots))
        of_spheres = _flat(Motion(states.knots, 0 * states.padding), sensitivity)
    for one in problem.constraints:
        rows = one.linearise(problem.robots, spheres if one.on_spheres else states)
        if one.on_spheres and not isinstance(body, Ball):
            rows = on_states(rows, spheres, states.knots, slopes, layout.steerable_spheres)
        each.append((rows, of_spheres if one.on_spheres else of_states))
    return each


def _flat(motion: Motion, sensitivity: Sensitivity) -> _Knots:
    """With one axis for all entries of the knots, and how many knots there are."""
    (knots, padding), (slopes, span), plans = motion, sensitivity, len(motion.knots)
    effects, spans = slopes.reshape(len(slopes), -1, slopes.shape[-1]), span.reshape(len(span), -1)
    return knots.reshape(plans, -1), padding.reshape(plans, -1), effects, spans, knots.shape[1]


@compiled
def _write_box(
    inputs: Array,
    targets: Array,
    low: Array,
    high: Array,
    pinned: bool,
    variables: np.ndarray,
    lower: Array,
    upper: Array,
    aims: Array,
) -> None:
    """`aims` are the changes that lead to the `targets`, at the start of each block."""
    for plan in range(len(inputs)):
        for v in range(upper.shape[1]):
            lower[plan, v], upper[plan, v] = -UNBOUNDED if v < aims.shape[1] else 0.0, UNBOUNDED
        for stage in range(len(variables) - 1, -1, -1):
            free, box = stage > 0 or not pinned, plan % len(low)
            for k in range(inputs.shape[2]):
                v, value = variables[stage, k], inputs[plan, stage, k]
                lower[plan, v] = max(lower[plan, v], free * (low[box, stage, k] - value))
                upper[plan, v] = min(upper[plan, v], free * (high[box, stage, k] - value))
                aims[plan, v] = free * (targets[plan, stage, k] - value)


@helper
def _room(at: np.ndarray, slopes: Array, row: int, knots: Array, padding: Array) -> float:
    """The row's left side, wherever the padding moves the knots."""
    total = 0.0
    for term in range(at.shape[1]):
        slope, entry = slopes[row, term], at[row, term]
        total += slope * knots[entry] - PADDING_ALLOWANCE * abs(slope) * padding[entry]
    return total


@vectorised
def _append(
    row_counts: np.ndarray,
    all_at: np.ndarray,
    all_slopes: Array,
    bounds: Array,
    slacks: np.ndarray,
    knots: Array,
    padding: Array,
    all_effects: Array,
    spans: Array,
    knot_count: int,
    aims: Array,
    first_slack: int,
    last_slack: int,
    near: float,
    beyond_check: float,
    matrix: Array,
    lower: Array,
    upper: Array,
    counts: np.ndarray,
    out_of_reach: np.ndarray,
) -> None:
    """Turn one constraint's `Rows` on the knots into rows on the inputs, by the chain rule.

    Only those are kept that are `near`, at the plan or once its inputs have changed by `aims`.
    Early inputs change most, so early rows count as near from further off.
    """
    inputs, size = INDEX(all_effects.shape[2]), INDEX(matrix.shape[2])
    moved = np.empty((1, knots.shape[1]))
    for plan in range(len(knots)):
        at, slopes = all_at[plan % len(all_at)], all_slopes[plan % len(all_slopes)]
        effects, span = all_effects[plan % len(all_effects)], spans[plan % len(spans)]
        least, values, play = bounds[plan % len(bounds)], knots[plan], padding[plan]
        count = counts[plan]
        for entry in range(INDEX(len(values))):
            total = 0.0
            for v in range(INDEX(aims.shape[1])):
                total += effects[entry, v] * aims[plan, v]
            moved[0, entry] = total
        for row in range(INDEX(row_counts[plan % len(row_counts)])):
            room, swing, aimed = -least[row], 0.0, 0.0
            for term in range(INDEX(at.shape[1])):
                slope, entry = slopes[row, term], at[row, term]
                room += slope * values[entry] - PADDING_ALLOWANCE * abs(slope) * play[entry]
                swing, aimed = swing + abs(slope) * span[entry], aimed + slope * moved[0, entry]
            if room >= swing or swing == 0:
                continue
            spare, share = room + min(aimed, 0.0), min(near * len(values) / (at[row, -1] + 1), 1.0)
            if spare >= share * swing * (1 + share) / 2:  # a quick, rough cut first
                continue
            for v in range(size):
                matrix[plan, count, v] = 0.0
            for term in range(at.shape[1]):
                slope, entry = slopes[row, term], at[row, term]
                for v in range(inputs if slope != 0 else INDEX(0)):
                    matrix[plan, count, v] += slope * effects[entry, v]
            middle, reach, weight = 0.0, 0.0, 0.0  # of its change across the box
            for v in range(inputs):
                slope = matrix[plan, count, v]
                middle += slope * (lower[plan, v] + upper[plan, v]) / 2
                reach += abs(slope) * (upper[plan, v] - lower[plan, v]) / 2
                weight += abs(slope)
            if max(spare / share, room) >= reach - middle or weight == 0:
                continue
            if size > inputs:
                slack = first_slack + slacks[plan % len(slacks), row]
                matrix[plan, count, min(slack, last_slack)] = 1
            elif room + middle + reach < -beyond_check:
                knot = at[row, -1] * knot_count // len(values)
                out_of_reach[plan] = min(out_of_reach[plan], (knot - 1) // 2)
            lower[plan, size + count] = -room
            count += 1
        counts[plan] = count


@compiled
def _raise_to_violations(
    row_counts: np.ndarray,
    all_at: np.ndarray,
    all_slopes: Array,
    bounds: Array,
    slacks: np.ndarray,
    knots: Array,
    padding: Array,
    steerable: np.ndarray,
    first_slack: int,
    last_slack: int,
    worst: Array,
) -> None:
    for plan in range(len(knots)):
        at, slopes = all_at[plan % len(all_at)], all_slopes[plan % len(all_slopes)]
        for row in range(row_counts[plan % len(row_counts)]):
            missing = bounds[plan % len(bounds), row] - _room(
                at, slopes, row, knots[plan], padding[plan]
            )
            for term in range(at.shape[1] if missing > 0 else 0):
                if slopes[row, term] != 0 and steerable[at[row, term]]:
                    slack = min(first_slack + slacks[plan % len(slacks), row], last_slack)
                    worst[plan, slack] = max(worst[plan, slack], missing)
