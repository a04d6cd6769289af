"""From what a user passes to the constraints of one step."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from ccmpc_gym.checks import Array
from ccmpc_gym.constraints.bounds import StateBounds
from ccmpc_gym.constraints.chance.bodies import Bodies, Caution
from ccmpc_gym.constraints.chance.constraint import ChanceConstraint
from ccmpc_gym.constraints.interface import Condition, Constraint
from ccmpc_gym.constraints.stop_in_bounds import stop_in_bounds
from ccmpc_gym.constraints.widened import Widened
from ccmpc_gym.obstacles.forecast import Forecast
from ccmpc_gym.planning.problem import Model, Problem

MAX_CONDITIONS = 1000
# However short the steps, the barrier takes this long to fall by gamma. A robot that can stop at
# once would else drive right up to an obstacle, where it has no room left to turn.
_SECONDS_TO_FALL = 0.1
# An honest forecast of a person is metres wide after this long. A robot with long steps would flee
# from that, where it can wait and see.
_SURE_SECONDS = 1.5

Conditions = Iterable[Condition] | Condition | None


class Drift(NamedTuple):
    """How far the robot may come to be from its plan."""

    errors: Array  # (K,) metres within 1 to K times `stride` steps; later, the last
    stride: int
    delay: int  # the steps before the plan starts

    def at(self, samples: np.ndarray) -> Array:
        """Never less than halfway through `errors`: it takes time to make an error good. Each new
        plan would else start on next to nothing, and count on a late dash to widen the gap."""
        ages = samples.clip(min=(len(self.errors) * self.stride + 1) // 2) + self.delay
        return self.errors.take((ages - 1) // self.stride, mode="clip")


class Reading(NamedTuple):
    """What is known at one step. The state (n,) and the conditions are checked."""

    state: Array
    forecast: Forecast | None
    added: tuple[Condition, ...] = ()
    drift: Drift | None = None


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


class Surroundings:
    """Makes each step's `Problem`, and keeps what need not be worked out again."""

    def __init__(
        self,
        model: Model,
        conditions: tuple[Condition, ...] = (),
        terminal_bounds: tuple[Array, Array] | None = None,
    ) -> None:
        settings = model.settings
        self._model = model
        sure_steps = model.dynamics.steps_in(max(settings.look_ahead, _SURE_SECONDS))
        self._caution = Caution(
            settings.gamma, settings.quantile, settings.zeta, settings.inflation,
            settings.use_noise, model.wary_steps, extends=settings.look_ahead > 0,
            step_pace=min(model.step_seconds / _SECONDS_TO_FALL, 1) if settings.look_ahead else 1.0,
            has_core=settings.give_way or settings.margin > 0,
            sure_steps=sure_steps if settings.look_ahead else None,
        )  # fmt: skip
        margin = settings.bounds_margin if settings.keep_bounds else None
        self._all_bounds = StateBounds(model.frame, margin, terminal_bounds)
        self._stop = stop_in_bounds(model.frame) if settings.keep_bounds else None
        self._kept = tuple(condition.bind(model.frame) for condition in conditions)
        self._added: dict[Condition, Constraint] = {}
        self._bodies: Bodies | None = None
        self.reset()

    def reset(self) -> None:
        self.bounds: StateBounds | None = None

    def take_over(self, other: "Surroundings") -> None:
        """Carry on the episode of `other`, whose plans have another length."""
        self.bounds = other.bounds and self._all_bounds.with_margin(other.bounds.inner)

    def problem(self, reading: Reading) -> Problem:
        """If the reading is refused, nothing has changed."""
        (state, forecast, added, drift), frame = reading, self._model.frame
        constraints: tuple[Constraint, ...] = self._kept
        if added:
            self._added = {one: self._added.get(one) or one.bind(frame) for one in added}
            constraints += tuple(self._added.values())
        metres = None if drift is None else drift.at(frame.samples)
        obstacles: tuple[Constraint, ...] = ()
        if forecast is not None:
            bodies = self.bodies(forecast)
            if len(bodies.table):
                bodies = bodies if metres is None else bodies.widened(metres)
                obstacles = (ChanceConstraint(bodies, forecast.means[None]),)
        if not self._all_bounds.empty:
            last = self.bounds
            self.bounds = last.following(state) if last else self._all_bounds.starting_at(state)
            stop = () if self._stop is None else (self._stop.within(self.bounds.inner),)
            constraints = (self.bounds, *stop, *constraints)
        if metres is not None:
            constraints = tuple(Widened(one, frame, metres) for one in constraints)
        return Problem(self._model, state[None], obstacles + constraints)

    def bodies(self, forecast: Forecast) -> Bodies:
        if not isinstance(forecast, Forecast):
            raise ValueError(
                f"the obstacles must be a Forecast, or None for no moving obstacles; got "
                f"{type(forecast).__name__}"
            )
        if self._bodies is None or self._bodies.key != forecast.key:
            self._bodies = Bodies(self._model.frame, self._caution, forecast)
        return self._bodies
