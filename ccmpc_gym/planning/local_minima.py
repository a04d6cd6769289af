"""A safe plan that stalls may be a local minimum, so the robot tries an obstacle's other sides."""

import numpy as np

from ccmpc_gym.batch import update, where
from ccmpc_gym.checks import Array, Mask
from ccmpc_gym.planning.detour import set_off
from ccmpc_gym.planning.objective import Objective
from ccmpc_gym.planning.problem import Problem, Solution, Trajectory, check, rollout
from ccmpc_gym.planning.quadratic import cost_of
from ccmpc_gym.planning.sides import from_other_sides
from ccmpc_gym.planning.warm_start import WarmStart

_STALLED = 0.3  # of the way that was wanted
_HELD_UP = 0.1  # of the speed that was wanted
_SIDES = 3  # the most promising are searched
_CLEARLY_BETTER = 0.95  # of the cost, for which the robot changes sides
_FIRST_PAUSE = 0.25  # seconds between two tries
_LONGEST_PAUSE = 2.0


def escape_local_minimum(
    problem: Problem, objective: Objective, solution: Solution, warm: WarmStart
) -> tuple[Solution, WarmStart]:
    """Replace each safe plan that stalls by a clearly better one on another side, if there is one.

    A plan stalls if it gets much less far than its targets do, in their direction.
    """
    if not (problem.tries_other_sides() and objective.cost.weighted_states.size):
        return solution, warm
    if due := where(solution.found & (warm.escape_at <= warm.step)):
        gained, wanted = _progress(*due.take(problem, objective, solution.plans))
        if stalled := where(np.vecdot(gained - _STALLED * wanted, wanted) < 0):
            stalled = due.then(stalled)
            plans, after = _escape(*stalled.take(problem, objective, solution.plans, warm))
            solution = Solution(stalled.put(solution.plans, plans), solution.found)
            warm = stalled.put(warm, after)
    return solution, warm


def _escape(
    problem: Problem, objective: Objective, plans: Trajectory, warm: WarmStart
) -> tuple[Trajectory, WarmStart]:
    """Start a detour, or else try other sides. In 3D, those seldom fail, so there is no detour."""
    solution = Solution.none(plans)
    if problem.model.is_planar:
        is_due = (warm.detour.side == 0) & _ends_held_up(problem, objective, plans)
        solution, warm = update(is_due, (solution, warm), set_off, problem, objective, plans, warm)
    stalled = solution.plans, warm
    return update(~solution.found, stalled, _change_sides, problem, objective, plans, warm)


def _change_sides(
    problem: Problem, objective: Objective, plans: Trajectory, warm: WarmStart
) -> tuple[Trajectory, WarmStart]:
    """Try other sides. A robot that tries in vain waits twice as long before it tries again."""
    steps_in = problem.model.dynamics.steps_in
    first_pause = steps_in(_FIRST_PAUSE)
    pause = np.minimum(2 * np.maximum(warm.escape_pause, first_pause), steps_in(_LONGEST_PAUSE))
    stuck = warm.stuck
    # No side is better if only convex constraints are in the way.
    things = problem.with_constraints([one for one in problem.constraints if not one.is_convex])
    if blocked := where(~check(things, rollout(problem, objective.input_targets))):
        problem, objective, best = blocked.take(problem, objective, plans)
        other = from_other_sides(problem, objective, _SIDES)
        to_beat = _CLEARLY_BETTER * cost_of(problem, objective, best)
        if better := where(other.found & (cost_of(problem, objective, other.plans) < to_beat)):
            best = better.put(best, better.of(other.plans))
            pause[blocked.then(better).indices] = first_pause
        plans = blocked.put(plans, best)
        stuck = blocked.put(stuck, _halts(*_progress(problem, objective, best)))
    return plans, warm._replace(escape_at=warm.step + pause, escape_pause=pause, stuck=stuck)


def _ends_held_up(problem: Problem, objective: Objective, plans: Trajectory) -> Mask:
    """Return which plans (B,) end by getting nowhere. A robot that is only slow needs no detour."""
    model = problem.model
    _, wanted = _progress(problem, objective, plans)
    last_move = (plans.states[:, -1] - plans.states[:, -2]).take(model.position, axis=1)
    pace = last_move * model.steps / model.lengths[-1]
    return np.vecdot(pace - _HELD_UP * wanted, wanted) < 0


def _halts(gained: Array, wanted: Array) -> Mask:
    """Return which plans (B,) get nowhere in any direction. Their robots count as stuck."""
    return np.vecdot(gained, gained) < _STALLED**2 * np.vecdot(wanted, wanted)


def _progress(problem: Problem, objective: Objective, plans: Trajectory) -> tuple[Array, Array]:
    """Return the metres (B, d) from the robots to the ends of their plans, and of their targets."""
    position = problem.model.position
    gained = plans.motion.knots[:, -1] - problem.states
    wanted = objective.state_targets[:, -1] - problem.states
    return gained.take(position, axis=1), wanted.take(position, axis=1)
