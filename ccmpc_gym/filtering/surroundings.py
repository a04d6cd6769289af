"""From what a user passes to the constraints of one step."""

from collections.abc import Hashable, Iterable
from dataclasses import replace
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from ccmpc_gym.checks import Array
from ccmpc_gym.constraints.bounds import StateBounds
from ccmpc_gym.constraints.chance.constraint import ChanceConstraint
from ccmpc_gym.constraints.chance.ellipsoids import Caution, Drift, Ellipsoids
from ccmpc_gym.constraints.chance.reach import MARGIN, NO_TOUCH, Reach
from ccmpc_gym.constraints.contacts.constraint import own_shapes
from ccmpc_gym.constraints.interface import Condition, Constraint, Priority
from ccmpc_gym.constraints.per_robot import form_of, per_robot
from ccmpc_gym.obstacles.batches import Obstacles
from ccmpc_gym.obstacles.forecast import Forecast
from ccmpc_gym.obstacles.staging import staged_means
from ccmpc_gym.planning.model import Model
from ccmpc_gym.robots.arms.chain import Chain

MAX_CONDITIONS = 1000
MAX_ROW_ENTRIES = 50_000_000
MAX_PAIRS = 2_000_000
# However short the steps, the barrier takes this long to fall by gamma. A robot that can stop at
# once would else drive right up to an obstacle, where it has no room left to turn.
_SECONDS_TO_FALL = 0.1
# An honest forecast of a person is metres wide after this long. A robot with long steps would flee
# from that, where it can wait and see.
_SURE_SECONDS = 1.5

Conditions = Iterable[Condition] | Condition | None
Added = tuple[Condition, ...] | list[tuple[Condition, ...]]  # for all robots, or for each


def checked_conditions(given: Any) -> tuple[Condition, ...]:
    if given is None:
        return ()
    conditions = tuple(given) if isinstance(given, Iterable) else (given,)
    for condition in conditions:
        if not isinstance(condition, Condition):
            raise ValueError(
                f"constraints must be a list of Walls and Barrier, but it has {condition!r:.80}"
            )
    if len(conditions) > MAX_CONDITIONS:
        raise ValueError(
            f"at most {MAX_CONDITIONS} constraints, got {len(conditions)}; one Walls holds any "
            f"number of segments"
        )
    return conditions


def checked_for_each(given: Any, count: int) -> Added:
    """A list of conditions is for all robots, and a list of such lists has one for each."""
    listed = list(given) if isinstance(given, Iterable) else given
    if not isinstance(listed, list) or all(isinstance(one, Condition) for one in listed):
        return checked_conditions(listed)
    each = [checked_conditions(own) for own in listed]
    if len(each) != count:
        raise ValueError(f"the filter has {count} robots, but the constraints are for {len(each)}")
    return each


def joined(one: Added, other: Added) -> Added:
    if isinstance(one, list):
        others = other if isinstance(other, list) else [other] * len(one)
        return [own + more for own, more in zip(one, others, strict=True)]
    return one + other if isinstance(other, tuple) else [one + more for more in other]


class Surroundings:
    """Makes the constraints for one `Model`, and keeps what need not be worked out again."""

    def __init__(
        self,
        model: Model,
        conditions: tuple[Condition, ...] = (),
        terminal_bounds: tuple[Array, Array] | None = None,
    ) -> None:
        self._model, settings, layout = model, model.settings, model.layout
        sure_steps, pace = model.wary_steps, 1.0
        if settings.look_ahead:
            seconds = max(settings.look_ahead, _SURE_SECONDS)
            sure_steps = min(sure_steps, model.dynamics.steps_in(seconds))
            pace = min(model.step_seconds / _SECONDS_TO_FALL, 1.0)
        self._caution = Caution(
            settings.gamma, settings.quantile, settings.zeta, settings.inflation,
            settings.use_noise, settings.margin, model.wary_steps, sure_steps, pace,
        )  # fmt: skip
        self.fall = settings.gamma * pace  # the share of a barrier that one step may use
        movable = layout.steerable_spheres[2:-2:2].any(axis=(1, 2))
        self._first_stage = int(np.append(movable, True).argmax())
        bounded = settings.keep_bounds or isinstance(layout.body, Chain)  # an arm's are hard stops
        margin = settings.bounds_margin if bounded else None
        self.bounds = StateBounds(layout, margin, terminal_bounds)
        self._reach = Reach.of(layout, self._caution, bounded)
        self._kept = [condition.bind(layout) for condition in conditions]
        self._added = WeakKeyDictionary[Condition, Constraint]()
        self._last: Ellipsoids | None = None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_added": dict(self._added)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _added=WeakKeyDictionary(state["_added"]))

    def require_fit(self, forecast: Forecast) -> None:
        model, (count, points, dim) = self._model, forecast.covariances.shape[-4:-1]
        if forecast.means.shape[-3:] != (count, points, dim):
            raise ValueError(f"the forecast's means must keep their shape {(count, points, dim)}")
        least = 2 if model.settings.look_ahead else model.settings.horizon + 1
        if points < least or dim != model.dynamics.dim:
            raise ValueError(
                f"the forecast's means must have shape (obstacles, {least} or more, "
                f"{model.dynamics.dim}): now, then each step ahead; got {(count, points, dim)}"
            )
        if count * model.horizon * model.size > MAX_ROW_ENTRIES:
            raise ValueError(
                f"obstacles x horizon^2 x inputs must be at most {MAX_ROW_ENTRIES:,}; "
                f"got {count} obstacles at horizon {model.horizon}"
            )
        if count * model.horizon * (spheres := len(model.layout.body.radii)) > MAX_PAIRS:
            raise ValueError(
                f"obstacles x spheres x horizon must be at most {MAX_PAIRS:,}; got {count} "
                f"obstacles and {spheres} spheres at horizon {model.horizon}"
            )

    def bound(self, added: Added) -> list[Constraint]:
        """Raises if a condition does not fit the robot. Each robot's must have one `form`."""
        if isinstance(added, list):
            return [per_robot(each) for each in zip(*map(self.bound, added), strict=True)]
        for one in added:
            if one not in self._added:
                self._added[one] = one.bind(self._model.layout)
        return [self._added[one] for one in added]

    def form(self, added: tuple[Condition, ...]) -> Hashable:
        return tuple(map(form_of, self.bound(added)))

    def constraints(
        self, obstacles: Obstacles | None, added: Added = (), margins: Array | None = None
    ) -> list[Constraint]:
        """For B robots that are exactly their model."""
        return self.moving(obstacles) + self.fixed(added, margins) + own_shapes(self._model.layout)

    def fixed(self, added: Added = (), margins: Array | None = None) -> list[Constraint]:
        """With the conditions `added` for this step alone.

        `margins` (B, 2, n) are where those of the state bounds stand, if not all are whole.
        """
        fixed = self._kept + (self.bound(added) if added else [])
        if not self.bounds.empty:
            fixed.insert(0, self.bounds if margins is None else self.bounds.with_margins(margins))
        return fixed

    def moving(self, obstacles: Obstacles | None, drift: Drift | None = None) -> list[Constraint]:
        if obstacles is None:
            return []
        forecast, counts = obstacles
        paths = staged_means(forecast.means, self._model.layout.samples)
        ellipsoids = self.ellipsoids(forecast, drift)
        return [ChanceConstraint(ellipsoids, counts, *paths, self._first_stage)]

    def avoidable(
        self, obstacles: Obstacles | None, drift: Drift | None
    ) -> tuple[list[Constraint], Constraint | None]:
        """`moving`, less what an arm cannot reach or cannot dodge; and the first step's condition
        on what it cannot dodge."""
        if obstacles is None or self._reach is None:
            return self.moving(obstacles, drift), None
        forecast, counts = obstacles
        centres, bends = staged_means(forecast.means, self._model.layout.samples)
        concerns = self._reach.concerns(forecast, counts, (centres, bends), drift)
        if not len(near := np.flatnonzero(concerns.max(axis=(0, 2)))):
            return [], None
        if len(near) < concerns.shape[1]:
            forecast, counts = forecast.only(near), near.searchsorted(counts)
            concerns, centres, bends = (one.take(near, 1) for one in (concerns, centres, bends))
        ellipsoids = self.ellipsoids(forecast, drift)
        every = ChanceConstraint(ellipsoids, counts, centres, bends, self._first_stage)
        kept: list[Constraint] = [replace(every, chosen=concerns == MARGIN)]
        if concerns.max() == MARGIN:
            return kept, None
        if (pressed := concerns == NO_TOUCH).any():
            kept.append(
                replace(every, ellipsoids=ellipsoids.bare, priority=Priority.BODY, chosen=pressed)
            )
        return kept, replace(every, chosen=concerns > MARGIN).first_step()

    def ellipsoids(self, forecast: Forecast, drift: Drift | None = None) -> Ellipsoids:
        if drift is not None:
            return Ellipsoids(self._model.layout, self._caution, forecast, drift)
        if self._last is None or self._last.forecast.key != forecast.key:
            self._last = Ellipsoids(self._model.layout, self._caution, forecast)
        return self._last


class BoundMargins:
    """Where the margin of the state bounds stands for each of some robots."""

    def __init__(self, bounds: StateBounds, count: int, size: int) -> None:
        self._bounds, self._margins = bounds, np.full((count, 2, size), np.nan)
        self._whole = bounds.empty

    def reset(self, robots: np.ndarray) -> None:
        self._margins[robots], self._whole = np.nan, self._bounds.empty

    def at(self, states: Array) -> Array | None:
        """Once for each step. None if all are whole."""
        if not self._whole:
            self._margins = self._bounds.margin_at(states, self._margins)
            self._whole = self._bounds.is_whole(self._margins)
        return None if self._whole else self._margins
