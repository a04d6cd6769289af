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
from ccmpc_gym.obstacles.staging import staged_covariances, staged_means
from ccmpc_gym.planning.problem import Trajectory, check, rollout
from ccmpc_gym.planning.warm_start import PASSED, Outcome
from ccmpc_gym.robots.motion import Motion

RISK_SECONDS = 1.0
_LATER_LINES = 4  # for each stage after that, at most


class Explanation(NamedTuple):
    """Of one step. From a batch, each field is an array, and `index` is -1 in place of None.

    Args:
        cause: "obstacle", "wall", "barrier" or "bounds"; None if the action passed.
        index: the obstacle's row in the forecast; the wall's segment or the barrier's row, counted
            on through all the constraints; or the state that is bounded. None for space that a
            `ScanMap` has not seen, and for the input's own bounds.
        time: the seconds until the policy would have touched it, or else come too near.
        clearance: the least metres between the applied plan and any obstacle or wall.
        risk: a bound on the chance that the plan touches one, or breaks a barrier, in its first
            second, under the forecast.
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


class _Path(NamedTuple):
    """Straight lines along a motion."""

    steps: np.ndarray  # (P + 1,) from now
    states: Array  # (P + 1, n)
    centres: Array  # (P + 1, S, d)
    bulges: Array  # (P,) the metres by which the motion may leave each line


class Inquiry:
    """Into the step of the robot in `row` of a group. `outcome` is that of the whole batch."""

    def __init__(self, group: Group, actions: Actions, row: int, outcome: Outcome) -> None:
        one, self._row, self._model = Subset(np.array([row])), row, group.problem.model
        self._problem, self._under_way, self._actions = one.take(
            group.problem, group.under_way, actions
        )
        self._outcome, self._obstacles = group.robots.then(one).of(outcome), group.obstacles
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
            gaps = np.where(parts < 0, np.inf, gaps)  # unseen space is nothing to touch
            if constraint.on_spheres:
                clearance = min(clearance, gaps.min())
            risk = 1.0 if not constraint.is_bound and (gaps[soon] < 0).any() else risk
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
        stop = self._model.frame.stop
        path, ranked = self._path(stop.extend(intended.motion) if stop else intended.motion), []
        for constraint, (gaps, parts, places, _), caution in self._candidates(path):
            fails = not check(problem._replace(constraints=[constraint]), intended).item()
            too_near = gaps <= caution
            line = too_near.argmax() if too_near.any() else (gaps - caution).argmin()
            rank = not fails, not too_near.any(), line if too_near.any() else (gaps - caution)[line]
            if (touching := gaps <= 0).any():
                line = touching.argmax()
            seconds = self._model.step_seconds * float(path.steps[line : line + 2].mean())
            part = int(parts[line]) if parts[line] >= 0 else None
            ranked.append((rank, Cause(constraint.cause, part, seconds, places[line])))
        return min(ranked, key=lambda one: one[0])[1] if ranked else Cause("bounds", None, 0.0)

    def _intended(self) -> Trajectory:
        """The plan that the policy offered or is guessed to have; or else its action, held."""
        problem, (first, steering, plans, _) = self._problem, self._actions
        if plans is None and steering.guesser:
            plans = steering.guesser.guess(problem.states, first)
        elif plans is None:
            plans = first[:, None].repeat(self._model.horizon, axis=1)
        return rollout(problem._replace(limits=self._model.full), self._model.full.clip(plans))

    def _candidates(self, path: _Path) -> Iterator[tuple[Constraint, Nearest, Array | float]]:
        """Each thing's constraint, the path's room from it, and about what the filter keeps."""
        settings = self._model.settings
        for constraint, nearest in self._nearest(path):
            yield constraint, nearest, settings.margin * constraint.on_spheres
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
            nearest = Nearest(
                gaps[row], np.full(gaps.shape[1], row), centres[row, [1] * gaps.shape[1]], 0
            )
            yield self._problem.constraints[0], nearest, caution[row]

    def _nearest(self, path: _Path) -> Iterator[tuple[Constraint, Nearest]]:
        """Of each fixed thing, with its parts numbered on from the last of its kind."""
        counted = dict[str, int]()
        for constraint in self._fixed:
            if nearest := (constraint.core() or constraint).nearest(path.states, path.centres):
                first = counted.get(constraint.cause, 0)
                counted[constraint.cause] = first + nearest.numbered
                yield (
                    constraint,
                    nearest._replace(parts=nearest.parts + first * (nearest.parts >= 0)),
                )

    def _passing(self, path: _Path) -> tuple[Passing, Array]:
        """And the obstacles' centres (M, P + 1, d)."""
        assert self._obstacles is not None
        (forecast, counts), row = self._obstacles, self._row
        semi_axes, covariances, rotations = (
            one[row % len(one), : counts[row]] for one in forecast.batched_constants()
        )
        (centres,), _ = staged_means(forecast.means[row, None, : counts[row]], path.steps)
        offsets, radii = (
            path.centres.swapaxes(0, 1)[:, None] - centres,
            self._model.frame.body.radii,
        )
        spread = staged_covariances(covariances, path.steps)
        return passing(offsets, radii, semi_axes, rotations, spread), centres

    def _path(self, motion: Motion) -> _Path:
        """After any inputs under way. It has a line for each step while the risk counts."""
        lengths, (knots, slop) = self._model.lengths, (part[0] for part in motion)
        lengths = np.append(lengths, lengths[-1:])[: len(knots) // 2]  # with any stop
        if self._under_way is not None:
            before = self._under_way.motion
            knots, slop = (
                np.vstack([one[0, :-1], own])
                for one, own in zip(before, (knots, slop), strict=True)
            )
            lengths = np.append(np.ones(self._model.settings.delay, int), lengths)
        starts = np.append(0, lengths.cumsum())
        later = starts[:-1, None] + lengths[:, None] * np.arange(_LATER_LINES + 1) // _LATER_LINES
        steps = np.union1d(
            np.arange(min(self._soon, starts[-1])), np.append(later, min(self._soon, starts[-1]))
        )
        stage = np.searchsorted(starts, steps).clip(min=1) - 1
        s = ((steps - starts[stage]) / lengths[stage])[:, None]
        first, control, end = (knots[2 * stage + k] for k in range(3))
        states = first + 2 * s * (1 - s) * (control - first) + s**2 * (end - first)
        bends = (
            np.abs(first - 2 * control + end)[1:]
            / 4
            * (np.diff(steps) / lengths[stage[1:]])[:, None] ** 2
        )
        play = np.vstack(
            [0 * bends[:1], bends + slop[2 * stage[1:] + 1] / 2 + slop[2 * stage[1:] + 2]]
        )
        (centres,), (off,) = self._model.frame.body.sweep(Motion(states[None], play[None]))
        return _Path(steps, states, centres, np.linalg.norm(off[1:], axis=2).max(axis=1))
