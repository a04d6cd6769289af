"""The caution that a robot with discrete actions needs, since it can only come near to its plans.

A plan's later inputs need not be rows of the table. So a plan that only just gets past a wall may
be one that the robot cannot follow.
"""

import numpy as np

from ccmpc_gym.checks import Array
from ccmpc_gym.constraints.interface import Priority
from ccmpc_gym.constraints.tightened import Tightened
from ccmpc_gym.planning.braking import then_braking
from ccmpc_gym.planning.model import Model
from ccmpc_gym.planning.problem import Problem, Solution, tried
from ccmpc_gym.robots.dynamics import Dynamics
from ccmpc_gym.robots.motion import end_states
from ccmpc_gym.robots.response import stops_at_once

_STEPS = 2  # one to round an input, and one to make up for that
_MOST_ROOM = 0.1  # of the robot's length; with very long steps, more would close every passage


class Rounding:
    """Allows for the rounding of a plan's later inputs to the rows of a `table` (n, m).

    It does nothing for a robot that can stand still at once, or where plans keep no input reserve,
    as in the paper.

    Args:
        robot: the dynamics with their own limits, which the `model` has narrowed to the table.
    """

    def __init__(self, robot: Dynamics, model: Model, table: Array) -> None:
        self._layout = model.layout
        self._predictor = robot.predictor((1,) * _STEPS)
        widest_gaps = np.diff(np.sort(table, axis=0), axis=0).max(axis=0, initial=0.0)
        self._roundings = np.vstack([0 * widest_gaps, np.diag(widest_gaps / 2)])
        has_rest_row = (table == robot.rest_input).all(axis=1).any()
        is_gradual = model.actuator.gradual
        can_stand = has_rest_row and stops_at_once(robot) and not is_gradual
        self._needs_room = model.settings.input_fraction < 1 and not can_stand
        # A limited rate smooths the rows, so such a robot can follow a swerve.
        self._needs_brakes = self._needs_room and not is_gradual

    def with_room(self, problem: Problem, plans: Array) -> Problem:
        """Return the problem in which the stages after the first leave room for rounding.

        Args:
            plans: (B, N, m) the robots' last plans, about which the rounding is tried.
        """
        # A state bound has a margin of its own.
        bounds = [one for one in problem.constraints if one.priority is Priority.BOUND]
        if not self._needs_room or len(bounds) == len(problem.constraints):
            return problem
        metres = np.zeros((len(plans), self._layout.horizon + 1))
        metres[:, _STEPS:] = self._displacements(problem.states, plans[:, 0])[:, None]
        return problem.with_constraints(
            [
                one if one in bounds else Tightened(one, self._layout, metres)
                for one in problem.constraints
            ]
        )

    def able_to_brake(self, problem: Problem, solution: Solution) -> Solution:
        """Keep only the plans after whose first input the robot could brake short of each wall.

        Braking needs no fine steering. Where it is safe, it also takes the place of an unsafe plan.
        """
        walls = [one for one in problem.constraints if one.needs_stop and not one.is_convex]
        if not (self._needs_brakes and walls):
            return solution
        brakes = then_braking(problem, solution.plans.inputs, 1)
        stops = tried(problem.with_constraints(walls), brakes).found
        solution = Solution(solution.plans, solution.found & stops)
        return solution.or_else(tried, problem, brakes, only=stops)

    def _displacements(self, states: Array, inputs: Array) -> Array:
        """Return the metres (B,) by which the worst rounding of the `inputs` (B, m) moves them."""
        trials = len(self._roundings)
        plans = inputs.repeat(trials * _STEPS, axis=0).reshape(len(inputs), trials, _STEPS, -1)
        plans[:, :, 0] += self._roundings
        each_plan = plans.reshape(-1, *plans.shape[2:])
        ends = end_states(self._predictor, states.repeat(trials, axis=0), each_plan)
        centres = self._layout.body.centres_at(ends.reshape(len(states), trials, -1))
        distances = np.linalg.norm(centres - centres[:, :1], axis=3).max(axis=(1, 2))
        return np.fmin(distances, _MOST_ROOM * self._layout.length)
