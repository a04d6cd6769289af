"""The optimal control problem that the filter and the controllers share.

    minimise    sum of (x - x_target)' Q (x - x_target) + (u - u_target)' R (u - u_target)
    subject to  the dynamics, the input bounds and each constraint

A `Model` holds what is constant. A `Problem` and an `Objective` hold one step's data. Solvers only
propose inputs; `Problem.judge` alone decides whether they are safe.
"""

from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import ArrayLike

from ccmpc_gym import checks
from ccmpc_gym.checks import Array
from ccmpc_gym.compiled import vectorised
from ccmpc_gym.constraints.interface import Constraint, Frame, Rank, Rows
from ccmpc_gym.hooks import Hook, Rebound, bound
from ccmpc_gym.planning.bench import (
    RUNAWAY,
    TRIAL,
    UNSAFE,
    Bench,
    Trajectory,
    Trials,
    judge,
    new_bench,
)
from ccmpc_gym.planning.rows import worst_violations
from ccmpc_gym.planning.settings import Settings
from ccmpc_gym.planning.stages import stage_lengths
from ccmpc_gym.robots.dynamics import Dynamics
from ccmpc_gym.robots.limits import Limits
from ccmpc_gym.robots.motion import Motion, Sensitivity, steerable_knots

MAX_PLAN_INPUTS = 1000

# What a search aims at: any safe plan, one whose cost is roughly or nearly the least, or the best.
ANY_SAFE, ROUGH, GOOD, BEST = range(4)
# What it finds. `FAR_OFF` says that no safe plan is anywhere near its start.
FOUND, NOT_FOUND, FAR_OFF = range(3)


@dataclass(frozen=True, eq=False)
class Cost:
    """Diagonal weights for stages 1..N (N, n) and inputs 0..N-1 (N, m).

    With a `lyapunov_rate`, the last state weights define V, and each stage pays
    `lyapunov_weight * slack^2` for the slack in `V(next) <= (1 - rate) V(now) + slack`.
    """

    state_weights: Array
    input_weights: Array
    lyapunov_rate: float = 0.0
    lyapunov_weight: float = 0.0
    uneven: bool = False  # one input may have thousands of times the effect of another

    @cached_property
    def has_states(self) -> bool:
        return bool(self.state_weights.any())

    @classmethod
    def uniform(cls, model: "Model", state_weights: ArrayLike, input_weights: ArrayLike) -> "Cost":
        """The same weights at every step."""
        dynamics, lengths = model.dynamics, model.frame.lengths
        states = checks.spread("state_weights", state_weights, (dynamics.state_dim,), 0)
        inputs = checks.spread("input_weights", input_weights, (dynamics.input_dim,), 1e-9)
        return cls(np.outer(lengths, states), np.outer(lengths, inputs))


@lru_cache(maxsize=256)
def _weighed(cost: Cost, shares: tuple[float, ...]) -> Cost:
    """The same object for the same shares, so that solvers reuse what they built."""
    return replace(cost, input_weights=cost.input_weights / np.square(shares), uneven=True)


class Objective(NamedTuple):
    cost: Cost
    state_targets: Array  # (N + 1, n)
    input_targets: Array  # (N, m)

    def of(self, plan: Trajectory) -> float:
        """The weighted squares alone, without a Lyapunov slack."""
        weights = self.cost.state_weights, self.cost.input_weights
        return weighted_squares(plan.inputs, plan.motion.knots, *weights, *self[1:])


@vectorised
def weighted_squares(
    inputs: Array,
    knots: Array,
    state_weights: Array,
    input_weights: Array,
    state_targets: Array,
    input_targets: Array,
) -> float:
    total = 0.0
    for stage in range(len(inputs)):
        for k in range(inputs.shape[1]):
            total += input_weights[stage, k] * (inputs[stage, k] - input_targets[stage, k]) ** 2
        for index in range(knots.shape[1]):
            error = knots[2 * stage + 2, index] - state_targets[stage + 1, index]
            total += state_weights[stage, index] * error**2
    return total


@dataclass(frozen=True, eq=False)
class Relaxation:
    """Prices of slack, for each slack of each constraint in turn."""

    linear: Array
    quadratic: Array


class Search(NamedTuple):
    limits: Limits
    relaxation: Relaxation | None = None  # with one, the plan need not be safe
    aim: int = GOOD


class Model(Rebound):
    """One filter's robot, stages and input limits. It holds buffers, so it is not shared.

    Its `horizon` stages cover at least `steps` steps. Unless `steered`, it only tests given inputs.
    """

    def __init__(
        self, dynamics: Dynamics, settings: Settings, steps: int = 0, steered: bool = True
    ) -> None:
        self.dynamics, self.settings, self.horizon = dynamics, settings, settings.horizon
        self.size = self.horizon * dynamics.input_dim
        if steered and self.size > MAX_PLAN_INPUTS:
            raise ValueError(
                f"horizon times inputs must be at most {MAX_PLAN_INPUTS}, got {self.size}"
            )
        lengths = stage_lengths(self.horizon, steps)
        steerable = steerable_knots([dynamics.stage(length) for length in lengths]) & steered
        if steered and not steerable[::2, dynamics.position_indices].any():
            raise ValueError(
                f"no input moves the position within horizon={self.horizon}, so nothing could be "
                f"avoided; use a longer horizon, or check position_indices"
            )
        braking = settings.input_fraction * settings.room_to_stop
        self.frame = Frame(dynamics, self.horizon, steerable, braking, lengths, settings.margin)
        self.steps, self.predictor = sum(lengths), dynamics.predictor(lengths)
        self.lengths, self.step_seconds = np.array(lengths), dynamics.step_seconds()
        self.position = np.array(dynamics.position_indices)
        # Plans may be longer, to stop or get round something. That is no reason for more caution.
        self.wary_steps = max(self.horizon, dynamics.steps_in(settings.look_ahead))
        self.full = dynamics.limits(self.horizon)
        self.reserved = dynamics.limits(self.horizon, settings.input_fraction)
        self.half_range = np.ptp(self.full.box, axis=0).ravel() / 2
        self.resting = np.tile(dynamics.rest_input, (self.horizon, 1))  # not to be edited

    @cached_property
    def bench(self) -> Bench:
        return new_bench(self.horizon, self.dynamics.state_dim, self.dynamics.rest_input)

    @cached_property
    def trial_motion(self) -> Motion:
        return Motion(self.bench.plans.knots[TRIAL], self.bench.plans.slop[TRIAL])

    def sensitivity(self, inputs: Array, motion: Motion) -> Sensitivity:
        """Of one plan, with no leading axis."""
        batch = Motion(motion.knots[None], motion.slop[None])
        return Sensitivity(*(part[0] for part in self.predictor.sensitivity(batch, inputs[None])))

    def hessian(self, cost: Cost, slopes: Array) -> tuple[Array, float]:
        """The cost's curvature in the inputs, and the factor that has scaled it to order one.

        `slopes` (2 N + 1, n, N m) are those of `sensitivity`.
        """
        rows = slopes[2::2].reshape(-1, self.size)
        hessian = rows.T @ (cost.state_weights.reshape(-1, 1) * rows)
        hessian += np.diag(cost.input_weights.ravel())
        dearest = (np.diag(hessian) * self.half_range**2).reshape(self.horizon, -1).max(axis=0)
        scale = 1 / float(dearest.min() if cost.uneven else dearest.max())
        return scale * hessian, scale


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
        return cost if self.shares is None else _weighed(cost, tuple(self.shares.tolist()))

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
