"""The problem linearised about some plans: a quadratic programme in the change to their inputs."""

from typing import NamedTuple

import numpy as np

from ccmpc_gym.checks import Array, Integers
from ccmpc_gym.compiled import compiled
from ccmpc_gym.constraints.interface import Rows
from ccmpc_gym.planning.body_rows import on_states
from ccmpc_gym.planning.condensing import NO_STAGE, Slopes, condense
from ccmpc_gym.planning.objective import Objective
from ccmpc_gym.planning.problem import Problem, Search, Trajectory, stop_of, with_spheres
from ccmpc_gym.planning.quadratic import Quadratic, quadratic
from ccmpc_gym.planning.stages import Blocks
from ccmpc_gym.robots.actuators.polytope import Polytope, empty_polytope
from ccmpc_gym.robots.bodies.sweep import with_stage_middles
from ccmpc_gym.robots.motion import Motion

BEYOND_CHECK = 2e-3  # of the robot's length; rows ask for up to about this much more than the check
# A row is left out if it holds for this share of the way to any inputs. That is sound, as every
# answer is checked, and a row that it violates is in the next subproblem.
# A non-linear robot keeps them all: it may have no way back from where a step without them leads.
_NEAR = 0.03
# Rows have no curvature, so a far target can make plans swing to and fro. After some iterations,
# each goes an ever smaller share of the way to the target.
_UNDAMPED_ITERATIONS = 3
_DAMPING = 0.3


class Subproblem(NamedTuple):
    """Asks, for each of B plans, for the change `x` in the polytope that costs least."""

    cost: Quadratic
    polytope: Polytope
    out_of_reach: Integers  # (B,) the first stage with a row that no `x` comes near, or NO_STAGE
    exact: bool  # whether nothing had to be linearised


def subproblem(
    problem: Problem,
    objective: Objective,
    about: Trajectory,
    search: Search,
    iteration: int,
    blocks: Blocks,
) -> Subproblem:
    """Linearise the problem near the finite plans `about`, whose inputs are `as_reached`.

    Args:
        iteration: how many the search has made before this one.
        blocks: the variables.
    """
    model = problem.model
    plans = len(about.inputs)
    states = about.motion
    slopes = model.slopes(states, about.inputs, blocks)
    if stop := stop_of(problem):
        states, sensitivity = stop.linearise(states, slopes.sensitivity)
        slopes = Slopes(sensitivity, model.layout.body)
    linearised = _linearised(problem, states)

    limits = problem.input_limits()
    actuator_rows = model.actuator.row_count(limits, len(blocks.starts))
    capacity = 1 + actuator_rows + sum([rows.entries.shape[1] for rows, _ in linearised])
    polytope = empty_polytope(plans, blocks.size, capacity)
    aims = np.empty(polytope.lower.shape)
    _write_box(
        about.inputs,
        objective.input_targets,
        limits.low,
        limits.high,
        search.pinned,
        blocks.variables,
        polytope.lower,
        polytope.upper,
        aims,
    )
    model.actuator.write_rows(problem.actuator_state, limits, about.inputs, blocks.starts, polytope)

    out_of_reach = np.array([NO_STAGE] * plans)
    near = _NEAR if model.dynamics.linear else 1.0
    # A soft row can always be met.
    reach_tolerance = np.inf if search.prices else BEYOND_CHECK * model.layout.length
    first_slack = 0
    for constraint, (rows, motion) in zip(problem.constraints, linearised, strict=True):
        effects, spans = slopes.flat(constraint.on_spheres)
        condense(
            rows,
            motion.knots.reshape(plans, -1),
            motion.padding.reshape(plans, -1),
            effects,
            spans,
            motion.knots.shape[1],
            aims,
            first_slack,
            first_slack + constraint.slack_count - 1,
            near,
            reach_tolerance,
            polytope,
            out_of_reach,
        )
        first_slack += constraint.slack_count

    cost = quadratic(problem, objective, about, slopes.sensitivity.slopes, blocks)
    if (share := share_of_the_way(iteration)) < 1:
        cost = cost._replace(gradients=share * cost.gradients)
    is_quadratic = cost.constant and share == 1 and not (actuator_rows or model.linear_shortcuts)
    exact = is_quadratic and all(
        constraint.is_convex and not constraint.needs_stop for constraint in problem.constraints
    )
    return Subproblem(cost, polytope, out_of_reach, exact)


def share_of_the_way(iteration: int) -> float:
    """Return the share of the way to its targets that an iteration aims for."""
    return _DAMPING ** max(iteration + 1 - _UNDAMPED_ITERATIONS, 0)


def _linearised(problem: Problem, states: Motion) -> list[tuple[Rows, Motion]]:
    """Return each constraint's rows, and the motion whose knots they read."""
    layout = problem.model.layout
    motions = with_spheres(problem, states)
    body = layout.dynamics.body
    if body and motions.spheres is not states:
        slopes = body.slopes_at(with_stage_middles(states.knots))
    linearised = []
    for constraint in problem.constraints:
        motion = motions.read_by(constraint)
        rows = constraint.linearise(problem.robots, motion)
        if body and constraint.on_spheres:
            rows = on_states(rows, motion, states.knots, slopes, layout.steerable_spheres)
            motion = Motion(states.knots, 0 * states.padding)  # the rows allow for that already
        linearised.append((rows, motion))
    return linearised


@compiled
def _write_box(
    inputs: Array,
    targets: Array,
    low: Array,
    high: Array,
    pinned: bool,
    variables: Integers,
    lower: Array,
    upper: Array,
    aims: Array,
) -> None:
    """Fill in the variables' limits, and the `aims` that take each block's start to `targets`."""
    lower[:] = -np.inf
    upper[:] = np.inf
    for plan in range(len(inputs)):
        box = plan % len(low)
        for stage in range(len(variables) - 1, -1, -1):
            free = 0.0 if pinned and stage == 0 else 1.0
            for k in range(inputs.shape[2]):
                v = variables[stage, k]
                value = inputs[plan, stage, k]
                lower[plan, v] = max(lower[plan, v], free * (low[box, stage, k] - value))
                upper[plan, v] = min(upper[plan, v], free * (high[box, stage, k] - value))
                aims[plan, v] = free * (targets[plan, stage, k] - value)
