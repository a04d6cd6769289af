"""The optimal control problem that the filter and the controllers share.

    minimise    sum of (x - x_target)' Q (x - x_target) + (u - u_target)' R (u - u_target)
    subject to  the dynamics, the actuator's limits and each constraint

A `Model` holds what is constant. A `Problem` and an `Objective` hold one step's data, for a batch.
Solvers only propose inputs: `check` alone decides whether they are safe.

Shapes are for B plans of N stages, for a robot with n states and m inputs.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import numpy as np

from ccmpc_gym.batch import update
from ccmpc_gym.checks import Array, Integers, Mask
from ccmpc_gym.compiled import running_time
from ccmpc_gym.constraints.interface import Constraint
from ccmpc_gym.constraints.stopping import Stop
from ccmpc_gym.planning.model import Model
from ccmpc_gym.planning.objective import Objective
from ccmpc_gym.robots.limits import Limits
from ccmpc_gym.robots.motion import Motion
from ccmpc_gym.robots.scaling import Shares


class Trajectory(NamedTuple):
    """Holds B plans, and the motion that they lead to."""

    inputs: Array  # (B, N, m) the commands; after `as_reached`, what the actuators make of them
    motion: Motion
    finite: Mask  # (B,) false for a plan whose motion runs away to infinity or NaN

    @property
    def states(self) -> Array:
        """The states (B, N + 1, n) where the stages meet."""
        return self.motion.knots[:, ::2]


class Solution(NamedTuple):
    """Holds the result of an attempt to find a plan for each of B robots."""

    plans: Trajectory
    found: Mask  # (B,) the other plans are only where the attempt began

    @staticmethod
    def none(plans: Trajectory) -> "Solution":
        """Return the result of an attempt from these `plans` that has found nothing yet."""
        return Solution(plans, np.zeros(len(plans.finite), bool))

    def or_else(
        self, attempt: Callable[..., "Solution"], *arguments: Any, only: Mask | None = None
    ) -> "Solution":
        """Call `attempt` with the batched `arguments` of the robots that have no plan yet.

        Args:
            only: (B,) if given, the other robots make no attempt.
        """
        if all(self.found.tolist()):  # the usual case, which this tests quickest
            return self
        due = ~self.found if only is None else only & ~self.found
        return update(due, self, attempt, *arguments)


class Prices(NamedTuple):
    """Holds the cost of a metre of slack, for each slack of each constraint in turn."""

    linear: Any
    quadratic: Any


class Search(NamedTuple):
    """Says what a search looks for. By default, that is the best safe plan."""

    any_safe: bool = False  # the first safe plan will do
    thorough: bool = True  # it may free the stages of a block, and with `prices` iterate longer
    pinned: bool = False  # the first input must stay as it is
    backtracks: bool = False  # a step that is unsafe is tried shorter
    prices: Prices | None = None  # with them the constraints are soft, and any plan counts


class Iterate(NamedTuple):
    """Holds a solver's answer to one iteration of a search."""

    inputs: Array  # (B, N, m) that the robots are to get from their actuators
    solved: Mask  # (B,) the other inputs mean nothing
    final: Mask | None  # (B,) those that no iteration could improve, if the solver knows


class Solver(Protocol):
    """Improves plans. Each filter has its own solver, which must pickle."""

    trouble: str  # why it last gave up

    def step(
        self,
        problem: "Problem",
        objective: Objective,
        about: Trajectory,
        search: Search,
        iteration: int,
    ) -> Iterate:
        """Solve the problem near the plans `about`. The result must not depend on earlier calls."""

    def warm_up(self, problem: "Problem", objective: Objective, about: Trajectory) -> None:
        """Build all that a `step` for this model, cost and kinds of constraint may need."""


class Problem(NamedTuple):
    """Says where B robots are, and what they must keep to."""

    model: Model
    constraints: list[Constraint]
    states: Array  # (B, n)
    robots: Integers  # (B,) the indices by which the constraints know them
    limits: Limits  # on the commands, as they are wanted; see `input_limits`
    actuator_state: Any = None  # an `ActuatorState`, unless the actuator is direct
    solver: Any = None  # a `Solver`, unless plans are only checked
    deadline: float = math.inf  # the `running_time` after which no solve starts
    shares: Shares | None = None  # of its inputs' range, for a fast robot to work with
    speed_shares: Array | None = None  # (B,) of its speed, that a robot short of room may keep

    @staticmethod
    def of(
        model: Model,
        constraints: list[Constraint],
        states: Array,
        actuator_state: Any = None,
        solver: Any = None,
        deadline: float = math.inf,
    ) -> "Problem":
        """Return the problem of the robots that the `constraints` were made for, in their order."""
        robots = np.arange(len(states))
        limits = model.reserved
        return Problem(model, constraints, states, robots, limits, actuator_state, solver, deadline)

    def with_constraints(self, constraints: list[Constraint]) -> "Problem":
        """Return the problem with these constraints in place of its own."""
        return self._replace(constraints=constraints)

    def seconds_left(self) -> float:
        """Return the time until the deadline."""
        return self.deadline - running_time() if self.deadline < math.inf else math.inf

    def tries_other_sides(self) -> bool:
        """Return whether to try other sides. That cannot be cut short, so it needs spare time."""
        settings = self.model.settings
        return settings.other_sides and self.seconds_left() > (settings.time_limit or 0.0) / 2

    def working_shares(self) -> Array:
        """Return the share (B, m) of each input's range to work with, or ones (B, 1)."""
        return np.ones((len(self.states), 1)) if self.shares is None else self.shares.working

    def input_limits(self) -> Limits:
        """Return `limits`, as a fast robot's `shares` and the actuator amend them."""
        limits = self.limits
        if self.shares is not None:
            box = np.array([limits.low, limits.high]).repeat(len(self.states), axis=1)
            later = box[:, :, 1:]
            shares = self.shares.later.swapaxes(0, 1)[:, :, None]
            np.copyto(later, limits.rest + shares * (later - limits.rest), where=shares < 1)
            limits = limits.with_box(box[0], box[1])
        return self.model.actuator.limits(self.actuator_state, limits, self.model.full)

    def reached(self, commands: Array) -> Array:
        """Return the inputs (B, N, m) that the robots get from these commands."""
        steps = self.limits.response_steps
        return self.model.actuator.inputs_from(self.actuator_state, commands, steps)

    def commands_for(self, inputs: Array) -> Array:
        """Return the commands (B, N, m) from which the robots get these inputs."""
        steps = self.limits.response_steps
        return self.model.actuator.commands_for(self.actuator_state, inputs, steps)


class Motions(NamedTuple):
    """Holds the two motions that a constraint may read."""

    states: Motion
    spheres: Motion

    def read_by(self, constraint: Constraint) -> Motion:
        """Return the one that this constraint reads."""
        return self.spheres if constraint.on_spheres else self.states


def rollout(problem: Problem, commands: Array) -> Trajectory:
    """Return the plans `commands` (B, N, m) with the motion that they lead to."""
    motion, finite = problem.model.predictor.predict(problem.states, problem.reached(commands))
    return Trajectory(commands, motion, finite)


def check(problem: Problem, plans: Trajectory) -> Mask:
    """Return which plans (B,) keep every constraint at every instant. Each promise rests on it."""
    motions = motions_of(problem, plans)
    safe = plans.finite
    for constraint in problem.constraints:
        safe = constraint.check(problem.robots, motions.read_by(constraint), safe)
    return safe


def tried(problem: Problem, commands: Array) -> Solution:
    """Bring `commands` (B, N, m) inside the limits, roll them out and check them."""
    plans = rollout(problem, problem.input_limits().clip(commands))
    return Solution(plans, check(problem, plans))


def as_reached(problem: Problem, plans: Trajectory) -> Trajectory:
    """Return the plans with the robots' inputs in place of their commands, as solvers need them."""
    return Trajectory(problem.reached(plans.inputs), plans.motion, plans.finite)


def starting_with(first: Array, plans: Array) -> Array:
    """Return a copy of `plans` (B, N, m) whose first inputs are `first` (B, m)."""
    plans = plans.copy()
    plans[:, 0] = first
    return plans


def motions_of(problem: Problem, plans: Trajectory) -> Motions:
    """Return the plans' motions, with the stop at their end if a constraint needs it."""
    states = plans.motion
    if stop := stop_of(problem):
        states = stop.extend(states)
    return with_spheres(problem, states)


def with_spheres(problem: Problem, states: Motion) -> Motions:
    """Add the spheres' motion. A body's sweep takes time, so it is made only if it is read."""
    layout = problem.model.layout
    if layout.dynamics.body is None or any(one.on_spheres for one in problem.constraints):
        return Motions(states, layout.sweep(states))
    return Motions(states, states)


def stop_of(problem: Problem) -> Stop | None:
    """Return the braking stage that must follow each plan, if any constraint needs one."""
    for constraint in problem.constraints:
        if constraint.needs_stop:
            return problem.model.layout.stop
    return None


def solids_of(problem: Problem) -> Problem:
    """Return the problem with the things themselves in place of the margins round them."""
    return problem.with_constraints([one.without_margin() or one for one in problem.constraints])


def starts_inside(problem: Problem, plans: Trajectory) -> Mask:
    """Return which robots (B,) start inside something that a constraint keeps them from."""
    motions = with_spheres(problem, plans.motion)
    inside = np.zeros(len(problem.robots), bool)
    for constraint in problem.constraints:
        inside |= constraint.starts_inside(problem.robots, motions.read_by(constraint))
    return inside
