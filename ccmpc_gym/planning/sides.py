"""Other plans to start a search from, since its iterations stay on the side that they start on."""

from collections.abc import Callable
from contextlib import suppress
from functools import cached_property
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from ccmpc_gym.checks import Array
from ccmpc_gym.planning.bench import Trajectory
from ccmpc_gym.planning.braking import braking
from ccmpc_gym.planning.cost import Objective
from ccmpc_gym.planning.model import Model
from ccmpc_gym.planning.patience import looked, progress, runs_out
from ccmpc_gym.planning.problem import ANY_SAFE, BEST, Problem, Search
from ccmpc_gym.robots.limits import Limits

_ANGLES = np.radians([45, -45, 90, -90, 135, -135])[:, None, None]
_TRIED_WITHOUT_A_PLAN = 2
_CLEARLY_BETTER = 0.95  # of the cost, for which the robot changes sides
_DAMPING = 1e-3
_TINY = 1e-12

Attempt = Callable[[Problem, Objective, Trajectory, Search], Trajectory | None]


class Sides:
    """One step's starts: off at each of `_ANGLES` from the wanted way, back, and a stop.

    It edits the robot's record of `patience`, and calls `stuck` if its best side is a halt.
    """

    def __init__(
        self,
        problem: Problem,
        objective: Objective,
        attempt: Attempt,
        patience: Any,
        stuck: Callable[[], None],
    ) -> None:
        self._problem, self._objective, self._attempt = problem, objective, attempt
        self._patience, self._stuck = patience, stuck

    def reconsider(
        self, problem: Problem, search: Search, plan: Trajectory | None
    ) -> Trajectory | None:
        """`plan`, unless there is none, or it stalls and another side's is clearly better.

        `problem` is the step's own, or an eased one.
        """
        if not problem.model.settings.other_sides:
            return plan
        if plan is None:
            starts = self.starts(search.limits)
            starts.sort(key=lambda start: (short := problem.shortfalls(start)) @ short)
            return self._best_from(starts[:_TRIED_WITHOUT_A_PLAN], problem, search)
        if not self._runs_out(plan):
            return plan
        if problem.model.shortcuts:  # a plan that is only good may be short of sliding past
            plan = self._attempt(problem, self._objective, plan, search._replace(aim=BEST)) or plan
            if not self._runs_out(plan):
                return plan
        cost = self._objective.of
        other = self._best_from(self.starts(search.limits), problem, search)
        best = other if other and cost(other) < _CLEARLY_BETTER * cost(plan) else plan
        looked(self._patience, best is other)
        if progress(*self._way(best))[1]:
            self._stuck()
        return best

    def starts(self, limits: Limits) -> list[Trajectory]:
        """Empty without the setting `other_sides`."""
        plans = (self._problem.start(limits.clip(inputs)) for inputs in self._inputs)
        return [plan for plan in plans if plan.finite]

    def safe_start(self, limits: Limits) -> Trajectory | None:
        """The best of the starts that are safe as they are."""
        plans = (self._problem.judge(start.inputs) for start in self.starts(limits))
        return min((plan for plan in plans if plan.safe), key=self._objective.of, default=None)

    def _best_from(
        self, starts: list[Trajectory], problem: Problem, search: Search
    ) -> Trajectory | None:
        """Any safe plan from each start, and then the best of those made as good as it gets."""
        objective, quick = self._objective, search._replace(aim=ANY_SAFE)
        plans = (self._attempt(problem, objective, start, quick) for start in starts)
        best = min(filter(None, plans), key=objective.of, default=None)
        return best and (self._attempt(problem, objective, best, search) or best)

    def _runs_out(self, plan: Trajectory) -> bool:
        return self._objective.cost.has_states and runs_out(self._patience, *self._way(plan))

    def _way(self, plan: Trajectory) -> tuple[Array, Array, np.ndarray]:
        return plan.motion.knots, self._objective.state_targets, self._problem.model.position

    @cached_property
    def _inputs(self) -> list[Array]:
        problem, model = self._problem, self._problem.model
        if not model.settings.other_sides:
            return []
        wanted = problem.start(model.full.clip(self._objective.input_targets))
        stop = braking(model, problem.reserved, problem.state[0])
        with np.errstate(all="ignore"), suppress(np.linalg.LinAlgError):  # a plan may run away
            return [*(_turned(model, wanted, problem.shares) if wanted.finite else ()), stop]
        return [stop]


def _turned(model: Model, wanted: Trajectory, shares: Array | None) -> Array:
    """Inputs (K, N, m) for each direction: by least squares, so that it serves any dynamics."""
    path = (wanted.states[1:] - wanted.states[0])[:, model.position]
    if (steering := _linear_steering.get(model)) is None:
        steering = _steering(model, wanted, shares)
        if model.dynamics.linear:
            _linear_steering[model] = steering
    gains, reach = steering
    ahead = max(np.linalg.norm(path[-1]), reach) * model.lengths.cumsum()[:, None] / model.steps
    directions = _directions(path[-1], 1.0 if shares is None else shares.min())
    changes = (directions[:, None] * ahead - path).reshape(-1, path.size)
    return wanted.inputs + (changes @ gains).reshape(-1, *wanted.inputs.shape)


_linear_steering = WeakKeyDictionary[Model, tuple[Array, float]]()  # the same about every plan


def _steering(model: Model, plan: Trajectory, shares: Array | None) -> tuple[Array, float]:
    """The matrix from changes of the path to those of the inputs, and the metres within reach."""
    slopes = model.sensitivity(plan.inputs, plan.motion).slopes[2::2]
    ranges = model.half_range * (1 if shares is None else np.tile(shares, model.horizon))
    effects = slopes[:, model.position].reshape(-1, model.size) * ranges
    curvature = effects.T @ effects
    curvature += (_DAMPING * curvature.trace() + _TINY) * np.eye(model.size)
    reach = np.abs(effects).sum(axis=1).max() / 2 if shares is None else 0.0
    return np.linalg.solve(curvature, effects.T).T * ranges, reach


def _directions(way: Array, share: float) -> Array:
    """Unit vectors (K, d), turned from `way` toward each axis across it, and the way back.

    A robot so fast that it works on a `share` of its steering turns that much less, and not back.
    """
    axes = np.linalg.svd(way[None])[2]
    ahead = axes[0] if axes[0] @ way >= 0 else -axes[0]
    turned = np.cos(share * _ANGLES) * ahead + np.sin(share * _ANGLES) * axes[1:]
    turned = turned.reshape(-1, len(way))
    return np.vstack([turned, -ahead]) if share == 1 else turned
