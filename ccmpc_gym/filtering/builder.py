"""From the forecast and the conditions that a user passes to the constraints of one step."""

from collections.abc import Hashable
from dataclasses import replace
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from ccmpc_gym.checks import Array, Integers
from ccmpc_gym.constraints.bounds import StateBounds
from ccmpc_gym.constraints.chance.constraint import ChanceConstraint
from ccmpc_gym.constraints.chance.ellipsoids import Caution, Drift, Ellipsoids
from ccmpc_gym.constraints.chance.reach import MARGIN, NO_TOUCH, Reach
from ccmpc_gym.constraints.contacts.constraint import contact_constraints
from ccmpc_gym.constraints.interface import Condition, Constraint, Priority
from ccmpc_gym.constraints.per_robot import batch_key, per_robot
from ccmpc_gym.filtering.conditions import NO_CONDITIONS, ConditionSets
from ccmpc_gym.obstacles.batches import Obstacles
from ccmpc_gym.obstacles.forecast import Forecast
from ccmpc_gym.obstacles.staging import staged_means
from ccmpc_gym.planning.model import Model
from ccmpc_gym.robots.arms.chain import Chain
from ccmpc_gym.robots.dynamics import Dynamics
from ccmpc_gym.robots.response import response_seconds, sidestep_seconds, stops_at_once

MAX_ROW_ENTRIES = 50_000_000
MAX_PAIRS = 2_000_000
SECONDS_TO_FALL = 0.1  # that the barrier takes at least to fall by gamma, however short the steps
_TURNING_SHARE = 0.7  # of the time for a sidestep; with more, a robot is steered too soon
_NEAREST_OBSTACLES = 5  # that get rows at each stage, as a shortcut
_NEAREST_PAIRS = 10  # likewise, of an obstacle and one of a body's spheres


class ConstraintBuilder:
    """Makes the constraints for one `Model`, and keeps what need not be worked out again.

    Args:
        terminal_bounds: `(low, high)` for a plan's last state.

    Attributes:
        fall: the share of a barrier's value that one step may use up.
        bounds: the constraint on the states.
    """

    def __init__(self, model: Model, terminal_bounds: tuple[Array, Array] | None = None) -> None:
        self._model = model
        settings = model.settings
        layout = model.layout
        dynamics = model.dynamics
        response = response_seconds(dynamics, settings.input_fraction)
        turning_pace = _pace(model, _seconds_to_fall(dynamics))
        nearest_pairs = _NEAREST_OBSTACLES if dynamics.body is None else _NEAREST_PAIRS
        self._caution = Caution(
            gamma=settings.gamma,
            quantile=settings.quantile,
            zeta=settings.zeta,
            inflation=settings.inflation,
            use_noise=settings.use_noise,
            margin=settings.margins.obstacles,
            wary_steps=model.wary_steps,
            growing_steps=dynamics.steps_in(response),
            step_pace=_pace(model, SECONDS_TO_FALL),
            turning_pace=turning_pace,
            most_pairs=nearest_pairs if settings.shortcuts else MAX_PAIRS,
        )
        self.fall = settings.gamma * turning_pace
        # The first stage whose end an input can move, or the horizon if there is none.
        movable = np.flatnonzero(layout.steerable_spheres[2:-2:2].any(axis=(1, 2)))
        self._first_stage = int(movable.min(initial=layout.horizon))
        bounded = settings.keep_bounds or isinstance(layout.body, Chain)  # an arm's are hard stops
        self.bounds = StateBounds(
            layout, settings.bounds_margin if bounded else None, terminal_bounds
        )
        self._reach = Reach.of(layout, self._caution, bounded)
        self._bound = WeakKeyDictionary[Condition, Constraint]()
        self._ellipsoids: Ellipsoids | None = None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_bound": dict(self._bound)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _bound=WeakKeyDictionary(state["_bound"]))

    def require_fit(self, forecast: Forecast) -> None:
        """Raise `ValueError` if the forecast does not fit the robot, or is too large."""
        model = self._model
        count, points, dim = shape = forecast.covariances.shape[-4:-1]
        if forecast.means.shape[-3:] != shape:
            raise ValueError(f"the forecast's means must keep their shape {shape}")
        least = 2 if model.settings.look_ahead else model.settings.horizon + 1
        if points < least or dim != model.dynamics.dim:
            raise ValueError(
                f"the forecast's means must have shape (obstacles, {least} or more, "
                f"{model.dynamics.dim}): now, then each step ahead; got {shape}"
            )
        if count * model.horizon * model.size > MAX_ROW_ENTRIES:
            raise ValueError(
                f"obstacles x horizon^2 x inputs must be at most {MAX_ROW_ENTRIES:,}; "
                f"got {count} obstacles at horizon {model.horizon}"
            )
        spheres = len(model.layout.body.radii)
        if count * model.horizon * spheres > MAX_PAIRS:
            raise ValueError(
                f"obstacles x spheres x horizon must be at most {MAX_PAIRS:,}; got {count} "
                f"obstacles and {spheres} spheres at horizon {model.horizon}"
            )

    def bind(self, conditions: tuple[Condition, ...]) -> list[Constraint]:
        """Return one robot's conditions as constraints, or raise `ValueError` if one misfits."""
        for condition in conditions:
            if condition not in self._bound:
                self._bound[condition] = condition.bind(self._model.layout)
        return [self._bound[condition] for condition in conditions]

    def form(self, conditions: tuple[Condition, ...]) -> Hashable:
        """Return a value that is equal for robots whose conditions can share a batch."""
        return tuple(map(batch_key, self.bind(conditions)))

    def constraints(
        self,
        obstacles: Obstacles | None,
        conditions: ConditionSets = NO_CONDITIONS,
        margins: Array | None = None,
    ) -> list[Constraint]:
        """Return all constraints of robots that are exactly their model; see `fixed`."""
        fixed = self.fixed(conditions, margins)
        return [*self.moving(obstacles), *fixed, *contact_constraints(self._model.layout)]

    def fixed(self, conditions: ConditionSets, margins: Array | None = None) -> list[Constraint]:
        """Return the constraints of the state bounds and of the `conditions`, of one `form`.

        Args:
            margins: (B, 2, n) where the margins of the state bounds stand, if not all are whole.
        """
        fixed: list[Constraint] = []
        if not self.bounds.is_empty:
            fixed.append(self.bounds if margins is None else self.bounds.with_margins(margins))
        if conditions.shared:
            return fixed + self.bind(conditions.sets[0])
        return fixed + list(map(per_robot, zip(*map(self.bind, conditions.sets), strict=True)))

    def moving(
        self, obstacles: Obstacles | None, drift: Drift | None = None
    ) -> list[ChanceConstraint]:
        """Return the chance constraint on the obstacles, if there are any, grown by the `drift`."""
        if obstacles is None:
            return []
        forecast, counts = obstacles
        centres, bends = staged_means(forecast.means, self._model.layout.samples)
        ellipsoids = self.ellipsoids(forecast, drift)
        return [ChanceConstraint(ellipsoids, counts, centres, bends, self._first_stage)]

    def avoidable(
        self, obstacles: Obstacles | None, drift: Drift | None
    ) -> tuple[list[ChanceConstraint], Constraint | None]:
        """Return `moving`, less what an arm cannot reach or cannot dodge.

        Returns:
            The constraints to plan for; and if there is something that it cannot dodge, the
            constraint that its first step must keep for a promise.
        """
        if obstacles is None or self._reach is None:
            return self.moving(obstacles, drift), None
        forecast, counts = obstacles
        centres, bends = staged_means(forecast.means, self._model.layout.samples)
        concerns = self._reach.concerns(forecast, counts, (centres, bends), drift)
        near = np.flatnonzero(concerns.max(axis=(0, 2)))
        if not len(near):
            return [], None
        if len(near) < concerns.shape[1]:
            forecast = forecast.only(near)
            counts = near.searchsorted(counts)
            concerns, centres, bends = (part.take(near, 1) for part in (concerns, centres, bends))
        ellipsoids = self.ellipsoids(forecast, drift)
        every = ChanceConstraint(ellipsoids, counts, centres, bends, self._first_stage)
        kept = [replace(every, chosen=concerns == MARGIN)]
        if concerns.max() == MARGIN:
            return kept, None
        pressed = concerns == NO_TOUCH
        if pressed.any():
            kept.append(
                replace(every, ellipsoids=ellipsoids.bare, priority=Priority.BODY, chosen=pressed)
            )
        return kept, replace(every, chosen=concerns > MARGIN).first_step()

    def rooms_from(self, obstacles: Obstacles | None, states: Array) -> Array:
        """Return the metres (B,) that robots at `states` could keep from what they dodge."""
        kept, _ = self.avoidable(obstacles, None)
        if not kept:
            return np.full(len(states), np.inf)
        return kept[0].rooms(self._model.layout.body.centres_at(states))

    def ellipsoids(self, forecast: Forecast, drift: Drift | None = None) -> Ellipsoids:
        """Return the forecast's ellipsoids, which are reused while its sizes and spread stay."""
        if drift is not None:
            return Ellipsoids(self._model.layout, self._caution, forecast, drift)
        if self._ellipsoids is None or self._ellipsoids.forecast.key != forecast.key:
            self._ellipsoids = Ellipsoids(self._model.layout, self._caution, forecast)
        return self._ellipsoids


def _seconds_to_fall(dynamics: Dynamics) -> float:
    """Return the least seconds in which the barrier of an obstacle that is not inflated may fall.

    A robot that stops at once would else drive up to where it has no room left to turn.
    """
    if not stops_at_once(dynamics):
        return SECONDS_TO_FALL
    return max(_TURNING_SHARE * float(sidestep_seconds(dynamics, 1.0).max()), SECONDS_TO_FALL)


def _pace(model: Model, seconds: float) -> float:
    """Return the share of the barrier's fall that a step may use, if the fall takes `seconds`."""
    return min(model.step_seconds / seconds, 1.0) if model.settings.look_ahead else 1.0


class BoundMargins:
    """Remembers where the margin of the state bounds stands for each of `count` robots."""

    def __init__(self, bounds: StateBounds, count: int, state_dim: int) -> None:
        self._bounds = bounds
        self._margins = np.full((count, 2, state_dim), np.nan)
        self._whole = bounds.is_empty

    def reset(self, robots: Integers) -> None:
        """Start a new episode for these robots."""
        self._margins[robots] = np.nan
        self._whole = self._bounds.is_empty

    def at(self, states: Array) -> Array | None:
        """Take in a step's `states` (B, n). Return the margins (B, 2, n), unless all are whole."""
        if not self._whole:
            self._margins = self._bounds.margins_at(states, self._margins)
            self._whole = self._bounds.has_full_margins(self._margins)
        return None if self._whole else self._margins
