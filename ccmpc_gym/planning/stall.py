"""A safe plan that stalls: the robot looks round for a better side."""

import numpy as np

from ccmpc_gym.batch import where
from ccmpc_gym.checks import Array
from ccmpc_gym.planning.objective import Objective, cost_of
from ccmpc_gym.planning.problem import Problem, Solution, Trajectory, check, rollout
from ccmpc_gym.planning.sides import from_other_sides
from ccmpc_gym.planning.warm_start import WarmStart

_STALLED = 0.3  # of the way that was wanted
_SIDES = 6  # the most promising are searched
_CLEARLY_BETTER = 0.95  # of the cost, for which the robot changes sides
_FIRST_PAUSE, _LONGEST_PAUSE = 0.25, 2.0  # seconds


def look_round(
    problem: Problem, objective: Objective, solution: Solution, warm: WarmStart
) -> tuple[Solution, WarmStart]:
    """A plan stalls if it gets much less far than its targets do, in their direction."""
    if not (problem.model.settings.other_sides and objective.cost.weighted_states.size):
        return solution, warm
    if due := where(solution.found & (warm.next_look <= warm.step)):
        way, wanted = _ways(*due.take(problem, objective, solution.plans))
        if stalled := where(np.vecdot(way - _STALLED * wanted, wanted) < 0):
            stalled = due.then(stalled)
            plans, after = _change_sides(*stalled.take(problem, objective, solution.plans, warm))
            solution = solution._replace(plans=stalled.put(solution.plans, plans))
            warm = stalled.put(warm, after)
    return solution, warm


def _change_sides(
    problem: Problem, objective: Objective, plans: Trajectory, warm: WarmStart
) -> tuple[Trajectory, WarmStart]:
    """A robot that looks in vain waits twice as long before it looks again."""
    model, changes, stuck = problem.model, np.zeros(len(warm.step), bool), warm.stuck
    # No side is better if only the bounds are in the way.
    things = problem._replace(constraints=[one for one in problem.constraints if not one.is_convex])
    if blocked := where(~check(things, rollout(problem, objective.input_targets))):
        problem, objective, own = blocked.take(problem, objective, plans)
        other, found = from_other_sides(problem, objective, _SIDES)
        own_cost, other_cost = (cost_of(problem, objective, one) for one in (own, other))
        if better := where(found & (other_cost < _CLEARLY_BETTER * own_cost)):
            own, changes[blocked.then(better).indices] = better.put(own, better.of(other)), True
        way, wanted = _ways(problem, objective, own)
        halts = np.vecdot(way, way) < _STALLED**2 * np.vecdot(wanted, wanted)
        plans, stuck = blocked.put(plans, own), blocked.put(stuck, halts)
    first, longest = (model.dynamics.steps_in(one) for one in (_FIRST_PAUSE, _LONGEST_PAUSE))
    pause = np.where(changes, first, np.minimum(2 * np.maximum(warm.pause, first), longest))
    return plans, warm._replace(next_look=warm.step + pause, pause=pause, stuck=stuck)


def _ways(problem: Problem, objective: Objective, plans: Trajectory) -> tuple[Array, Array]:
    """From the robots (B, d) to the ends of their plans, and to those of their targets."""
    starts, position = problem.states, problem.model.position
    way, wanted = plans.motion.knots[:, -1] - starts, objective.state_targets[:, -1] - starts
    return way.take(position, axis=1), wanted.take(position, axis=1)
