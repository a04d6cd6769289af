"""Robots of a batch whose problems have the same form, so that they can be decided together."""

from typing import NamedTuple

import numpy as np

from ccmpc_gym.batch import ALONE, Subset
from ccmpc_gym.checks import Mask
from ccmpc_gym.constraints.chance.ellipsoids import Drift
from ccmpc_gym.constraints.interface import Constraint
from ccmpc_gym.filtering.conditions import ConditionSets
from ccmpc_gym.filtering.look_ahead import Level
from ccmpc_gym.obstacles.batches import Forecasts, Obstacles, each_of, points_of_each
from ccmpc_gym.planning.problem import Problem, Trajectory
from ccmpc_gym.planning.warm_start import Decision
from ccmpc_gym.robots.motion import Motion

_ENTRIES_AT_ONCE = 2_000_000  # robots x obstacles x spheres x stages x inputs; it bounds memory
_ROBOTS_AT_ONCE = 256


class Group(NamedTuple):
    """Names some robots that are decided together."""

    robots: Subset
    level: Level
    delay: int  # steps
    drifts: bool  # whether their model is in error


class Task(NamedTuple):
    """Holds a group's problem at one step, and what else its promise and explanation rest on."""

    robots: Subset
    level: Level
    problem: Problem
    fixed: list[Constraint]  # as they are for an exact model
    obstacles: Obstacles | None  # as seen now, before any delay
    in_flight: Trajectory | None = None  # what a delay leaves the robots to do first
    safe_in_flight: Mask | None = None  # (B,) whether that is safe
    drift: Drift | None = None  # the model's error, before it is cut to the robots' room
    unavoidable: Constraint | None = None  # no plan is made for it, but a promise must keep it

    @property
    def delay(self) -> int:
        """The steps before the robots' plans start."""
        return self.in_flight.inputs.shape[1] if self.in_flight else 0

    def promised(self, decision: Decision) -> Mask:
        """Return which robots (B,) have a safe plan, and nothing else that voids the promise."""
        problem = self.problem
        promised = decision.safe
        if self.safe_in_flight is not None:
            promised = promised & self.safe_in_flight
        if problem.speed_shares is not None:
            promised = promised & (problem.speed_shares == 1)
        if self.unavoidable:
            first_step = Motion._make(part[:, :3].copy() for part in decision.plans.motion)
            spheres = problem.model.layout.sweep(first_step)
            promised = self.unavoidable.check(problem.robots, spheres, promised)
        return promised


def groups_of(
    levels: list[Level],
    delays: list[int],
    present: Mask,
    drifting: list[int],
    forecasts: Forecasts,
    conditions: ConditionSets,
) -> list[Group]:
    """Divide the `present` robots (B,), so that each one's problem is as it would be alone.

    Args:
        levels: each robot's.
        delays: each robot's, in steps.
        drifting: the robots whose model is in error.
    """
    count = len(levels)
    if count == 1 and present[0]:
        return [Group(ALONE, levels[0], delays[0], bool(drifting))]
    drifts = np.zeros(count, bool)
    drifts[drifting] = True
    forms = [()] * count if conditions.shared else map(levels[0].builder.form, conditions.sets)
    points = points_of_each(forecasts, count)
    kinds = list(zip(levels, delays, drifts.tolist(), points, forms, strict=True))
    numbers = {kind: number for number, kind in enumerate(dict.fromkeys(kinds))}
    kind_numbers = np.array(list(map(numbers.get, kinds)))  # no Python code runs for each robot

    obstacles = max([1, *(forecast.means.shape[-3] for forecast in each_of(forecasts))])
    groups = []
    for (level, delay, drift, _, _), number in numbers.items():
        robots = np.flatnonzero(present & (kind_numbers == number))
        model = level.model
        pairs = level.strategy.candidates * obstacles * len(model.layout.body.radii)
        size = min(
            max(_ENTRIES_AT_ONCE // (pairs * model.horizon * model.size), 1), _ROBOTS_AT_ONCE
        )
        for first in range(0, len(robots), size):
            indices = robots[first : first + size]
            groups.append(Group(Subset(indices, len(indices) == count), level, delay, drift))
    return groups
