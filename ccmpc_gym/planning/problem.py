"""The optimal control problem that the filter and the controllers share.

    minimise    sum of (x - x_target)' Q (x - x_target) + (u - u_target)' R (u - u_target)
    subject to  the dynamics, the input limits and each constraint

A `Model` holds what is constant. A `Problem` and an `Objective` hold one step's data, for a batch.
Solvers only propose inputs: `check` alone decides whether they are safe.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple, Protocol

import numpy as np

from ccmpc_gym.batch import update
from ccmpc_gym.checks import Array
from ccmpc_gym.compiled import running_time
from ccmpc_gym.constraints.interface import Constraint
from ccmpc_gym.planning.model import Model
from ccmpc_gym.robots.limits import Limits
from ccmpc_gym.robots.motion import Motion
from ccmpc_gym.robots.rate_limiter import RateLimiter, steps_between
from ccmpc_gym.robots.scaling import Shares

_EASING = 0.5  # of the rate; at all of it, a plan would have no choice left


class Trajectory(NamedTuple):
    """B plans, and the motion that they lead to."""

    inputs: Array  # (B, N, m)
    motion: Motion
    finite: np.ndarray  # (B,)

    @property
    def states(self) -> Array:
        """(B, N + 1, n)."""
        return self.motion.knots[:, ::2]


class Solution(NamedTuple):
    plans: Trajectory
    found: np.ndarray  # (B,) the other plans are only where the search began

    @staticmethod
    def none(plans: Trajectory) -> "Solution":
        return Solution(plans, np.zeros(len(plans.finite), bool))

    def or_else(
        self, attempt: Callable[..., "Solution"], *arguments: Any, only: np.ndarray | None = None
    ) -> "Solution":
        """Where no plan is found yet, and `only` is true, `attempt` with those rows."""
        return update(
            ~self.found if only is None else only & ~self.found, self, attempt, *arguments
        )


class Prices(NamedTuple):
    """Of a metre of slack, for each slack of each constraint in turn."""

    linear: Array
    quadratic: Array


class Search(NamedTuple):
    """What a search looks for."""

    any_safe: bool = False  # the first safe plan will do
    thorough: bool = True  # it may free the stages of a block
    pinned: bool = False  # the first input must stay as it is
    backtracks: bool = False  # a step that is unsafe is tried shorter
    prices: Prices | None = None  # with them the constraints are soft, and any plan counts


class Step(NamedTuple):
    """A solver's answer to one iteration."""

    inputs: Array  # (B, N, m)
    solved: np.ndarray  # (B,) the other inputs mean nothing
    final: np.ndarray | None  # (B,) those that are the best there are if they are safe, if it knows


class Solver(Protocol):
    """What a solver module's `make_solver()` gives. Each filter has its own, and it must pickle."""

    trouble: str  # why it last gave up

    def step(
        self, problem: "Problem", objective: Any, about: Trajectory, search: Search, iteration: int
    ) -> Step:
        """Its result depends on its arguments alone, and not on earlier calls."""

    def warm_up(self, problem: "Problem", objective: Any, about: Trajectory) -> None:
        """Build all that a `step` for this model, cost and kinds of constraint may need."""


class Problem(NamedTuple):
    """Where B robots are, and what they must keep to."""

    model: Model
    solver: Solver
    constraints: list[Constraint]
    limits: Limits
    deadline: float  # of `running_time`, after which no solver starts
    robots: np.ndarray  # (B,) the constraints' numbers for them
    states: Array  # (B, n)
    shares: Shares | None = None  # of a fast robot's inputs
    smoother: RateLimiter | None = None  # if they follow their commands at a limited rate

    @staticmethod
    def of(
        model: Model,
        solver: Any,
        constraints: list[Constraint],
        states: Array,
        deadline: float = math.inf,
        smoother: RateLimiter | None = None,
    ) -> "Problem":
        """For the robots that the `constraints` were made for. A `check` needs no solver."""
        robots = np.arange(len(states)), states, None, smoother
        return Problem(model, solver, constraints, model.reserved, deadline, *robots)

    def seconds_left(self) -> float:
        return self.deadline - running_time() if self.deadline < math.inf else math.inf

    def working_shares(self) -> Array:
        """(B, m) of each input's range, or (B, 1) if all are whole."""
        return np.ones((len(self.states), 1)) if self.shares is None else self.shares.working

    def input_limits(self) -> Limits:
        """`limits`, cut down to the `shares` after the first input.

        Behind a smoother, later inputs get the time to come within them.
        """
        limits, full = self.limits, self.model.full
        if self.shares is None and self.smoother is None:
            return limits
        box = np.array([limits.low, limits.high]).repeat(len(self.robots), axis=1)
        if self.shares is not None:
            later = self.shares.later.swapaxes(0, 1)[:, :, None]
            cut = limits.rest + later * (box[:, :, 1:] - limits.rest)
            box[:, :, 1:] = np.where(later < 1, cut, box[:, :, 1:])
        if self.smoother is None:
            return replace(limits, low=box[0], high=box[1])
        steps = np.append(1.0, _EASING * self.rate_steps()[1:])
        low, high = (self.smoother.follow(side, steps) for side in box)
        low, high = np.minimum(low, box[0]), np.maximum(high, box[1])
        return replace(limits, low=low, high=high, norms=full.norms)

    def reached(self, commands: Array) -> Array:
        """The inputs (B, N, m) that move the robots."""
        return (
            commands if self.smoother is None else self.smoother.follow(commands, self.rate_steps())
        )

    def rate_steps(self) -> Array:
        """The steps' worth (N,) of the smoother's change that each stage may make."""
        return steps_between(self.model.lengths, self.limits.rates)


def rollout(problem: Problem, inputs: Array) -> Trajectory:
    motion, finite = problem.model.predictor.predict(problem.states, problem.reached(inputs))
    return Trajectory(inputs, motion, finite)


def as_reached(problem: Problem, plans: Trajectory) -> Trajectory:
    """With the inputs that move the robots, in place of their commands: what solvers work on."""
    return (
        plans if problem.smoother is None else plans._replace(inputs=problem.reached(plans.inputs))
    )


def check(problem: Problem, plans: Trajectory) -> np.ndarray:
    """Which plans (B,) keep every constraint at every instant. Every status rests on this alone."""
    motions, safe = motions_of(problem, plans), plans.finite
    for constraint in problem.constraints:
        safe = constraint.check(problem.robots, motions[constraint.on_spheres], safe)
    return safe


def motions_of(problem: Problem, plans: Trajectory) -> tuple[Motion, Motion]:
    """Of the states and of the body's spheres, with the stop if a constraint needs it."""
    layout, states = problem.model.layout, plans.motion
    if needs_stop(problem) and layout.stop:
        states = layout.stop.extend(states)
    return states, spheres_of(problem, states)


def spheres_of(problem: Problem, states: Motion) -> Motion:
    """A body's sweep takes time, so `states` stands in for one that no constraint reads."""
    layout = problem.model.layout
    is_read = layout.dynamics.body is None or any(one.on_spheres for one in problem.constraints)
    return layout.sweep(states) if is_read else states


def entered(problem: Problem, plans: Trajectory) -> np.ndarray:
    """For each constraint, which robots (C, B) start inside what it keeps them from."""
    motions = plans.motion, problem.model.layout.sweep(plans.motion)
    each = [
        one.starts_inside(problem.robots, motions[one.on_spheres]) for one in problem.constraints
    ]
    return np.array(each, bool).reshape(len(each), len(problem.robots))


def needs_stop(problem: Problem) -> bool:
    return any(constraint.needs_stop for constraint in problem.constraints)


def tried(problem: Problem, inputs: Array) -> Solution:
    """`inputs` brought inside the limits, rolled out and checked."""
    plans = rollout(problem, problem.input_limits().clip(inputs))
    return Solution(plans, check(problem, plans))
