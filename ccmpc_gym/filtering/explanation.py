"""Why the filter acted, and how dangerous its plan is. It is worked out only when asked for."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from ccmpc_gym.batch import Subset
from ccmpc_gym.checks import Array
from ccmpc_gym.constraints.chance.risk import Passing, passing, risk_of
from ccmpc_gym.constraints.interface import Constraint, Nearest
from ccmpc_gym.filtering.decision import Actions
from ccmpc_gym.filtering.groups import Group
from ccmpc_gym.filtering.path import Path, path_of
from ccmpc_gym.obstacles.staging import staged_covariances, staged_means
from ccmpc_gym.planning.problem import Trajectory, check, rollout
from ccmpc_gym.planning.warm_start import PASSED, Outcome
from ccmpc_gym.robots.motion import Motion

RISK_SECONDS = 1.0
_BODIES = "wall", "robot"  # their gaps are in metres


class Explanation(NamedTuple):
    """Of one step. From a batch, each field is an array, and `index` is -1 in place of None.

    Args:
        cause: "obstacle", "wall", "barrier", "bounds", "self" or "robot"; None if it passed.
        index: the obstacle's row in the forecast; the wall's segment or the barrier's row, counted
            on through all the constraints; or the state that is bounded. None for space that a
            `ScanMap` has not seen, and for the input's own bounds. An arm's `fixed_shapes` are
            the last walls, and for "self" it is one of its `links`. For "robot" it is the
            teammate's number.
        time: the seconds until the policy would have touched it, or else come too near.
        clearance: the least metres between the applied plan and any obstacle, wall or teammate.
        risk: a bound on the chance that the plan touches one in its first second, under the
            forecast. It is 1 if the plan then breaks a barrier, or enters space that is unseen.
    """

    cause: Any
    index: Any
    time: Any
    clearance: Any
    risk: Any


def of_a_batch(each: list[Explanation]) -> Explanation:
    causes, indices, *numbers = zip(*each, strict=True)
    numbered = np.array([-1 if index is None else index for index in indices])
    return Explanation(np.array(causes, dtype=object), numbered, *map(np.array, numbers))


class Cause(NamedTuple):
    name: str | None = None
    part: int | None = None
    time: float = math.inf
    place: Array | None = None


class Inquiry:
    """Into the step of the robot in `row` of a group."""

    def __init__(self, group: Group, actions: Actions, row: int, outcome: Outcome) -> None:
        one, self._row, self._model = Subset(np.array([row])), row, group.problem.model
        self._problem, self._under_way, self._actions = one.take(
            group.problem, group.under_way, actions
        )
        self._outcome, self._obstacles = one.of(outcome), group.obstacles
        self._fixed = [constraint.of_robot(row) for constraint in group.fixed]
        self._soon = self._model.dynamics.steps_in(RISK_SECONDS)

    def explanation(self) -> Explanation:
        return Explanation(*self.cause()[:3], *self._danger())

    def _danger(self) -> tuple[float, float]:
        if not self._outcome.plans.finite.item():
            return -math.inf, 1.0
        path = self._path(self._outcome.plans.motion)
        soon, clearance, risk = path.steps[:-1] < self._soon, math.inf, 0.0
        if self._obstacles:
            (gaps, spreads), _ = self._passing(path)
            clearance = gaps.min()
            risk = risk_of((gaps - path.bulges[:, None])[:, :, soon], spreads[:, :, soon])
        for constraint, (gaps, parts, *_) in self._nearest(path):
            if constraint.cause in _BODIES and parts.min() >= 0:  # unseen space has no surface
                clearance = min(clearance, gaps.min())
            risk = 1.0 if constraint.cause != "bounds" and (gaps[soon] < 0).any() else risk
        return float(clearance), risk

    def cause(self) -> Cause:
        """Of the things that the policy's plan fails on, the first that it comes too near."""
        if self._outcome.status.item() == PASSED:
            return Cause()
        problem, wanted = self._problem, self._actions.first
        inside = self._model.full.clip(wanted[:, None])[:, 0]
        if (inside != wanted).any() and np.allclose(self._outcome.plans.inputs[:, 0], inside):
            return Cause("bounds", None, 0.0)
        intended = self._intended()
        if not intended.finite.item():
            return Cause("bounds", None, 0.0)
        stop = self._model.layout.stop
        path, ranked = self._path(stop.extend(intended.motion) if stop else intended.motion), []
        for name, constraints, (gaps, parts, places, _), caution in self._candidates(path):
            fails = not check(problem._replace(constraints=constraints), intended).item()
            too_near = gaps <= caution
            line = too_near.argmax() if too_near.any() else (gaps - caution).argmin()
            rank = not fails, not too_near.any(), line if too_near.any() else (gaps - caution)[line]
            if (touching := gaps <= 0).any():
                line = touching.argmax()
            seconds = self._model.step_seconds * float(path.steps[line : line + 2].mean())
            part = int(parts[line]) if parts[line] >= 0 else None
            ranked.append((rank, Cause(name, part, seconds, places[line])))
        return min(ranked, key=lambda one: one[0])[1] if ranked else Cause("bounds", None, 0.0)

    def _intended(self) -> Trajectory:
        """The plan that the policy offered or is guessed to have; or else its action, held."""
        problem, (first, steering, plans, _) = self._problem, self._actions
        if plans is None and steering.guesser:
            plans = steering.guesser.guess(problem.states, first)
        elif plans is None:
            plans = first[:, None].repeat(self._model.horizon, axis=1)
        return rollout(problem._replace(limits=self._model.full), self._model.full.clip(plans))

    def _candidates(
        self, path: Path
    ) -> Iterator[tuple[str, list[Constraint], Nearest, Array | float]]:
        """Each thing's name and constraints, the path's room from it, and about what is kept."""
        settings = self._model.settings
        for constraint, nearest in self._nearest(path):
            margin = settings.margin * (constraint.cause in _BODIES)
            yield constraint.cause, [constraint], nearest, margin
        if self._obstacles:
            (gaps, spreads), centres = self._passing(path)
            gaps, spreads = gaps.min(axis=(0, 3)), spreads.max(axis=(0, 3)) * settings.use_noise
            wary = path.steps[1:] <= self._model.wary_steps + settings.delay
            spreads = np.minimum(spreads, spreads[:, wary].max(axis=1, keepdims=True))
            noise = settings.quantile * spreads[:, :1] / max(settings.gamma, 0.1)
            caution = settings.margin + noise + settings.inflation * (spreads - spreads[:, :1])
            too_near = gaps <= caution
            first = np.where(too_near.any(axis=1), too_near.argmax(axis=1), len(path.steps))
            row = np.lexsort(((gaps - caution).min(axis=1), first))[0]
            rows = np.full(gaps.shape[1], row)
            nearest = Nearest(gaps[row], rows, centres[rows, 1], 0)  # marked where it is next
            moving = [one for one in self._problem.constraints if one.cause == "obstacle"]
            yield "obstacle", moving, nearest, caution[row]

    def _nearest(self, path: Path) -> Iterator[tuple[Constraint, Nearest]]:
        """Of each fixed thing, with its parts numbered on from the last of its kind."""
        counted = dict[str, int]()
        for constraint in self._fixed:
            for nearest in (constraint.without_margin() or constraint).nearest(*path[:3]):
                first = counted.get(constraint.cause, 0)
                counted[constraint.cause] = first + nearest.part_count
                parts = np.where(nearest.parts < 0, -1, first + nearest.parts)
                yield constraint, nearest._replace(parts=parts)

    def _passing(self, path: Path) -> tuple[Passing, Array]:
        """And the obstacles' centres (M, P + 1, d)."""
        assert self._obstacles is not None
        (forecast, counts), row = self._obstacles, self._row
        semi_axes, covariances, rotations = (
            one[row % len(one), : counts[row]] for one in forecast.batched_constants()
        )
        (centres,), _ = staged_means(forecast.means[row, None, : counts[row]], path.steps)
        offsets = path.centres.swapaxes(0, 1)[:, None] - centres
        radii = self._model.layout.body.radii
        spread = staged_covariances(covariances, path.steps)
        return passing(offsets, radii, semi_axes, rotations, spread), centres

    def _path(self, motion: Motion) -> Path:
        return path_of(self._model, self._under_way and self._under_way.motion, motion, self._soon)
