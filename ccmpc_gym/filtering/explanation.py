"""Why the filter acted, and how dangerous its plan is. It is worked out only when asked for."""

import math
from collections import Counter
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from ccmpc_gym.batch import only
from ccmpc_gym.checks import Array
from ccmpc_gym.constraints.chance.risk import Passing, passing, risk_of, risk_of_drifting
from ccmpc_gym.constraints.interface import Constraint, Nearest
from ccmpc_gym.filtering.outcome import Record
from ccmpc_gym.filtering.path import Path, path_of
from ccmpc_gym.obstacles.batches import Obstacles
from ccmpc_gym.obstacles.staging import staged_covariances, staged_means
from ccmpc_gym.planning.problem import check, rollout
from ccmpc_gym.planning.status import PASSED

RISK_SECONDS = 1.0
_BODIES = "wall", "robot"  # their gaps are in metres
_NUDGE = 1e-4  # of the robot's length; over this, a barrier's slope is measured


class Explanation(NamedTuple):
    """Explains one step. From a batch, each field is an array, and `index` is -1 in place of None.

    Args:
        cause: "obstacle", "wall", "barrier", "bounds", "self" or "robot"; None if it passed.
        index: the obstacle's row in the forecast; the wall's segment or the barrier's row, counted
            on through all the constraints; or the state that is bounded. None for space that a
            `ScanMap` has not seen, and for the input's own bounds. An arm's `fixed_shapes` are
            the last walls, and for "self" it is one of its `links`. For "robot" it is the
            teammate's number.
        time: the seconds until the policy would have touched it, or else come too near.
        clearance: the least metres between the applied plan and any obstacle, wall or teammate.
        risk: the chance that the plan touches one in its first second: a bound from the forecast,
            plus an estimate from the model's error. It is 1 if the plan then breaks a barrier, or
            enters space that is unseen.
    """

    cause: Any
    index: Any
    time: Any
    clearance: Any
    risk: Any


def of_a_batch(explanations: list[Explanation]) -> Explanation:
    """Return the robots' explanations as one, with an array in each field."""
    causes, indices, *numbers = zip(*explanations, strict=True)
    numbered = np.array([-1 if index is None else index for index in indices])
    return Explanation(np.array(causes, dtype=object), numbered, *map(np.array, numbers))


class Cause(NamedTuple):
    """Names what the filter acted for, as in an `Explanation`; by default, nothing."""

    name: str | None = None
    part: int | None = None
    time: float = math.inf
    place: Array | None = None  # (d,) for a picture


_OWN_LIMITS = Cause("bounds", None, 0.0)


class _Suspect(NamedTuple):
    """Holds a thing that may be the cause."""

    name: str
    constraints: list[Constraint]
    nearest: Nearest  # the path's room from it
    caution: Array | float  # about the room that the filter keeps from it


class Explainer:
    """Explains the step of the robot at `index` in one group's `record`."""

    def __init__(self, record: Record, index: int) -> None:
        task = record.task
        self._index = index
        self._task = task
        self._model = task.level.model
        self._passed = record.status[index] == PASSED
        self._problem, self._in_flight = only(index).take(task.problem, task.in_flight)
        self._proposal, self._plan = only(index).take(record.proposal, record.decision.plans)
        self._soon = self._model.dynamics.steps_in(RISK_SECONDS)

    def explanation(self) -> Explanation:
        """Return the cause of the step, and the danger of its plan."""
        cause = self.cause()
        return Explanation(cause.name, cause.part, cause.time, *self._clearance_and_risk())

    def cause(self) -> Cause:
        """Of all that the policy's plan fails on, return what it first comes too near."""
        if self._passed:
            return Cause()
        problem = self._problem
        strategy = self._task.level.strategy
        full = self._model.full
        intent = strategy.intent(problem, self._proposal)
        action = intent.action
        inside = full.clip(action[:, None])[:, 0]
        if (inside != action).any() and np.allclose(self._plan.inputs[:, 0], inside):
            return _OWN_LIMITS
        plans = strategy.guess(problem, action) if intent.plans is None else intent.plans
        intended = rollout(problem._replace(limits=full), full.clip(plans))
        if not intended.finite.item():
            return _OWN_LIMITS
        stop = self._model.layout.stop
        motion = stop.extend(intended.motion) if stop else intended.motion
        path = path_of(self._model, self._in_flight, motion, self._soon)

        # The least key wins: a constraint that the plan breaks, and then the most pressing one.
        by_key: dict[tuple[bool, tuple[bool, float]], Cause] = {}
        for suspect in self._suspects(path):
            is_kept = check(problem.with_constraints(suspect.constraints), intended).item()
            cause, remoteness = self._blame(suspect, path)
            by_key.setdefault((is_kept, remoteness), cause)
        return by_key[min(by_key)] if by_key else _OWN_LIMITS

    def _blame(self, suspect: _Suspect, path: Path) -> tuple[Cause, tuple[bool, float]]:
        """Return the suspect as a cause, and a key that is least for the most pressing suspect."""
        nearest = suspect.nearest
        spare = nearest.gaps - suspect.caution
        too_near = nearest.gaps <= suspect.caution
        if too_near.any():
            line = too_near.argmax()
            remoteness = False, float(line)
        else:
            line = spare.argmin()
            remoteness = True, spare[line]
        if (touching := nearest.gaps <= 0).any():
            line = touching.argmax()
        seconds = self._model.step_seconds * float(path.steps[line : line + 2].mean())
        part = int(nearest.parts[line]) if nearest.parts[line] >= 0 else None
        return Cause(suspect.name, part, seconds, nearest.places[line]), remoteness

    def _clearance_and_risk(self) -> tuple[float, float]:
        if not self._plan.finite.item():
            return -math.inf, 1.0
        path = path_of(self._model, self._in_flight, self._plan.motion, self._soon)
        soon = path.steps[:-1] < self._soon
        clearance = math.inf
        risk = 0.0
        rooms = np.full(len(soon), math.inf)  # the metres by which each line may be off
        if obstacles := self._task.obstacles:
            (gaps, spreads), _ = self._passing(obstacles, path)
            clearance = gaps.min()
            risk = risk_of((gaps - path.bulges[:, None])[:, :, soon], spreads[:, :, soon])
            rooms = gaps.min(axis=(0, 1, 3))
        for constraint, nearest in self._nearest(path):
            if constraint.cause in _BODIES and nearest.parts.min() >= 0:  # unseen space has no face
                clearance = min(clearance, nearest.gaps.min())
            if constraint.cause == "bounds":
                continue
            if (nearest.gaps[soon] < 0).any():
                risk = 1.0
            if self._task.drift:
                rooms = np.minimum(rooms, self._in_metres(constraint, nearest, path))
        if self._task.drift:
            ages = self._task.delay + self._model.layout.samples
            errors = np.interp(path.steps[1:], ages, self._task.drift.metres[self._index])
            risk = min(risk + risk_of_drifting(rooms[soon], errors[soon]), 1.0)
        return float(clearance), risk

    def _in_metres(self, constraint: Constraint, nearest: Nearest, path: Path) -> Array:
        """Return the `nearest` gaps in metres. A barrier's are divided by its slope."""
        if constraint.cause != "barrier":
            return nearest.gaps
        nudge = _NUDGE * self._model.layout.length
        changes = []
        for index in self._model.position:
            states = path.states.copy()
            states[:, index] += nudge
            (nudged,) = constraint.nearest(path.steps, states, path.centres)
            changes.append(nudged.gaps - nearest.gaps)
        with np.errstate(all="ignore"):
            metres = nudge * nearest.gaps / np.linalg.norm(changes, axis=0)
        return np.where(np.isnan(metres), math.inf, metres)

    def _suspects(self, path: Path) -> Iterator[_Suspect]:
        margins = self._model.settings.margins
        by_cause = {"wall": margins.walls, "robot": margins.robots}
        for constraint, nearest in self._nearest(path):
            is_unseen = nearest.parts.min() < 0  # no margin is kept from that
            margin = 0.0 if is_unseen else by_cause.get(constraint.cause, 0.0)
            yield _Suspect(constraint.cause, [constraint], nearest, margin)
        if obstacles := self._task.obstacles:
            yield self._first_obstacle(obstacles, path)

    def _first_obstacle(self, obstacles: Obstacles, path: Path) -> _Suspect:
        """Return the obstacle that the path first comes too near, or else comes nearest to."""
        settings = self._model.settings
        (gaps, spreads), centres = self._passing(obstacles, path)
        gaps = gaps.min(axis=(0, 3))  # (M, P)
        spreads = spreads.max(axis=(0, 3)) * float(settings.use_noise)
        wary = path.steps[1:] <= self._model.wary_steps + self._task.delay
        spreads = np.minimum(spreads, spreads[:, wary].max(axis=1, keepdims=True))
        noise = settings.quantile * spreads[:, :1] / max(settings.gamma, 0.1)
        caution = (
            settings.margins.obstacles + noise + settings.inflation * (spreads - spreads[:, :1])
        )
        too_near = gaps <= caution
        first_line = np.where(too_near.any(axis=1), too_near.argmax(axis=1), len(path.steps))
        obstacle = np.lexsort(((gaps - caution).min(axis=1), first_line))[0]
        parts = np.full(gaps.shape[1], obstacle)
        nearest = Nearest(gaps[obstacle], parts, centres[parts, 1], 0)  # marked where it is next
        moving = [one for one in self._problem.constraints if one.cause == "obstacle"]
        return _Suspect("obstacle", moving, nearest, caution[obstacle])

    def _nearest(self, path: Path) -> Iterator[tuple[Constraint, Nearest]]:
        """Yield the room from each fixed thing, its parts numbered on within its kind."""
        counted = Counter[str]()
        for constraint in self._task.fixed:
            constraint = constraint.of_robot(self._index)
            solid = constraint.without_margin() or constraint
            for nearest in solid.nearest(path.steps, path.states, path.centres):
                parts = np.where(nearest.parts < 0, -1, counted[constraint.cause] + nearest.parts)
                counted[constraint.cause] += nearest.part_count
                yield constraint, nearest._replace(parts=parts)

    def _passing(self, obstacles: Obstacles, path: Path) -> tuple[Passing, Array]:
        """Return how the path passes the robot's obstacles, and their centres (M, P + 1, d)."""
        forecast = obstacles.forecast
        count = obstacles.counts[self._index]
        semi_axes, covariances, rotations = (
            part[self._index % len(part), :count] for part in forecast.batched_constants()
        )
        (centres,), _ = staged_means(forecast.means[self._index, None, :count], path.steps)
        offsets = path.centres.swapaxes(0, 1)[:, None] - centres
        spread = staged_covariances(covariances, path.steps)
        return passing(
            offsets, self._model.layout.body.radii, semi_axes, rotations, spread
        ), centres
