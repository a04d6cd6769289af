"""The optimal control problem that the filter and the controllers share.

    minimise    sum of (x - x_target)' Q (x - x_target) + (u - u_target)' R (u - u_target)
    subject to  the dynamics, the input bounds and each constraint

A `Model` holds what is constant. A `Problem` and an `Objective` hold one step's data. Solvers only
propose inputs; `judge` alone decides whether they are safe.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np

from ccmpc_gym.checks import Array
from ccmpc_gym.constraints.interface import Constraint, Rank, Rows
from ccmpc_gym.hooks import Hook, bound
from ccmpc_gym.planning.bench import (
    RUNAWAY,
    TRIAL,
    UNSAFE,
    Trajectory,
    Trials,
    judge,
)
from ccmpc_gym.planning.cost import Cost, weighed
from ccmpc_gym.planning.model import Model
from ccmpc_gym.planning.rows import worst_violations
from ccmpc_gym.robots.limits import Limits
from ccmpc_gym.robots.motion import Motion

# What a search aims at: any safe plan, one whose cost is roughly or nearly the least, or the best.
ANY_SAFE, ROUGH, GOOD, BEST = range(4)
# What it finds. `FAR_OFF` says that no safe plan is anywhere near its start.
FOUND, NOT_FOUND, FAR_OFF = range(3)


@dataclass(frozen=True, eq=False)
class Relaxation:
    """Prices of slack, for each slack of each constraint in turn."""

    linear: Array
    quadratic: Array


class Search(NamedTuple):
    limits: Limits
    relaxation: Relaxation | None = None  # with one, the plan need not be safe
    aim: int = GOOD


@dataclass(frozen=True, eq=False)
class Problem:
    """Where one robot is, and what it must keep to. It serves again once `state` is refilled."""

    model: Model
    state: Array  # (1, n)
    constraints: tuple[Constraint, ...]
    shares: Array | None = None  # (m,) the working share of each input's range; None for all
    later_shares: Array | None = None  # (2, m) of each limit, for a plan's inputs after the first

    @cached_property
    def trials(self) -> Trials:
        model, (inputs, knots, slop, _), depth = self.model, self.model.bench.plans, np.zeros(1)
        roll = model.predictor.roller(self.state, inputs[:1], Motion(knots[:1], slop[:1]))
        return Trials(roll, [one.tester(model.trial_motion, depth) for one in self.constraints])

    @cached_property
    def row_writers(self) -> list[tuple[Rows, Hook]]:
        """For the bench's trial plan, which must be finite."""
        return [one.row_writer(self.model.trial_motion) for one in self.constraints]

    @cached_property
    def _judge(self) -> Hook:
        return bound(judge, self.model.bench.plans.grades, self.trials)

    def judge(self, inputs: Array) -> Trajectory:
        """Roll `inputs` out and test the exact constraints. The limits are the caller's part."""
        plans = self.model.bench.plans
        plans.inputs[TRIAL] = inputs
        self._judge()
        return plans.take(TRIAL)

    def start(self, inputs: Array) -> Trajectory:
        """`inputs` rolled out for a search to start from. Untested, so it counts as unsafe."""
        plans = self.model.bench.plans
        plans.inputs[TRIAL] = inputs
        plans.grades[TRIAL] = UNSAFE if self.trials.roll() else RUNAWAY
        return plans.take(TRIAL)

    def keeping(self, constraints: tuple[Constraint, ...]) -> "Problem":
        """The same with other constraints."""
        return Problem(self.model, self.state, constraints, self.shares, self.later_shares)

    @cached_property
    def reserved(self) -> Limits:
        """For a safe plan, which keeps some of each input back."""
        return self.working(self.model.reserved)

    def working(self, limits: Limits) -> Limits:
        """`limits`, cut down after the first input."""
        if self.later_shares is None:
            return limits
        box = limits.box.copy()
        box[:, 1:] = limits.rest + self.later_shares[:, None] * (box[:, 1:] - limits.rest)
        return limits._replace(box=box)

    def weighed(self, cost: Cost) -> Cost:
        """`cost`, with a working share of each input as dear as its whole range was."""
        return cost if self.shares is None else weighed(cost, tuple(self.shares.tolist()))

    def eased(self) -> "Problem | None":
        """The same with less caution about the far future, if there is any to give up."""
        constraints = tuple(constraint.eased() for constraint in self.constraints)
        return None if constraints == self.constraints else self.keeping(constraints)

    def with_cores(self) -> "Problem":
        """The same, with what must still hold when the margins give way."""
        cores = tuple(filter(None, (one.core() for one in self.constraints)))
        return self.keeping(self.constraints + cores)

    def harm(self, plan: Trajectory) -> tuple[float, bool]:
        """How deep a finite plan is in solid things, and whether it breaks more than margins.

        Margins that have a core leave the depth to it, so ask a problem `with_cores`.
        """
        depth, broken = 0.0, False
        for constraint in self.constraints:
            if not constraint.test(plan.motion, own := np.zeros(1)):
                depth += own.item() if constraint.core() is None else 0.0
                broken = broken or constraint.rank is not Rank.MARGIN
        return depth, broken or depth > 0

    def shortfalls(self, plan: Trajectory) -> Array:
        """The slack that the rows about a finite `plan` need, in the order of a `Relaxation`."""
        self.model.bench.plans.put(plan)
        worst, hooks = self._measures
        worst.fill(0.0)
        for hook in hooks:
            hook()
        return worst.copy()

    @cached_property
    def _measures(self) -> tuple[Array, list[Hook]]:
        worst, hooks, first = np.zeros(sum(one.slacks for one in self.constraints)), [], 0
        about = self.model.trial_motion, self.model.frame.steerable
        for constraint, (rows, write) in zip(self.constraints, self.row_writers, strict=True):
            hooks += [write, bound(worst_violations, rows, *about, worst[first:])]
            first += constraint.slacks
        return worst, hooks


class Optimiser(Protocol):
    """What a solver module's `optimiser(model, robots)` gives. It must pickle."""

    shortcuts: bool  # whether it stops short of the best, and tells `FAR_OFF` with no solve

    def reset(self, robot: int) -> None:
        """Forget all that could make a later result for that robot depend on an earlier one."""

    def searcher(self, problem: Problem, cost: Cost, relaxation: Relaxation | None) -> Hook:
        """`search(robot, aim)` starts from the bench's finite trial plan, with its targets and
        limits. If it says `FOUND`, the trial is a locally best plan, and safe unless relaxed.

        It raises if the solver gives up.
        """
