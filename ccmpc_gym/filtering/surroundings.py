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
from ccmpc_gym.hooks import Hook, nothing
from ccmpc_gym.obstacles.forecast import Forecast
from ccmpc_gym.planning.model import Model
from ccmpc_gym.planning.problem import Problem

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


class _Usual(NamedTuple):
    """The problem of most steps, for as long as the forecast changes only in its means."""

    key: Any
    problem: Problem
    obstacles: ChanceConstraint | None
    means: Array  # (B, M, points, d)


class Surroundings:
    """Makes each step's `Problem` for some robots, and keeps what need not be worked out again."""

    def __init__(
        self,
        model: Model,
        conditions: tuple[Condition, ...] = (),
        robots: int = 1,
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
        self._usual: _Usual | None = None
        self.bounds: list[StateBounds | None] = [None] * robots

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_usual": None}  # a copy binds hooks of its own

    def reset(self, robot: int) -> None:
        self.bounds[robot] = None

    def take_over(self, other: "Surroundings", robot: int) -> None:
        """Carry on its episode with `other`, whose plans have another length."""
        theirs = other.bounds[robot]
        self.bounds[robot] = theirs and self._all_bounds.with_margin(theirs.inner)

    def has_usual_bounds(self, robot: int) -> bool:
        """From its first step outside their margin, until it is reset."""
        bounds = self.bounds[robot]
        return self._all_bounds.empty or (bounds is not None and bounds.closed)

    def usual(self, forecast: Forecast | None, means: Array) -> Problem:
        """The problem of robots with the usual bounds and no drift. Each has a row of `means`."""
        _, problem, obstacles, own_means = self._usual_for(forecast)
        if obstacles is not None:
            own_means[:] = _of_shape(means, own_means.shape)
        return problem

    @property
    def turn_to(self) -> Hook:
        """Gives the latest problem one robot's row of the means."""
        return self._usual.obstacles.turn_to if self._usual and self._usual.obstacles else nothing

    def problem(self, robot: int, reading: Reading) -> Problem:
        """Valid until the next call. If the reading is refused, nothing has changed."""
        (state, forecast, added, drift), frame = reading, self._model.frame
        if added:
            self._added = {one: self._added.get(one) or one.bind(frame) for one in added}
        _, usual, obstacles, means = self._usual_for(forecast)
        if forecast is not None and obstacles is not None:
            means[robot] = _of_shape(forecast.means, means.shape[1:])
            obstacles.turn_to(robot)
        usual.state[0], bounds = state, self.bounds[robot]
        if not self._all_bounds.empty:
            bounds = bounds.following(state) if bounds else self._all_bounds.starting_at(state)
            self.bounds[robot] = bounds
        if not added and drift is None and self.has_usual_bounds(robot):
            return usual
        for_now = self._added.values() if added else ()
        fixed = (*self._fixed(bounds or self._all_bounds), *for_now)
        if drift is not None:
            metres = drift.at(frame.samples)
            fixed = tuple(Widened(one, frame, metres) for one in fixed)
            obstacles = obstacles and obstacles.widened(metres)
        return usual.keeping((obstacles, *fixed) if obstacles else fixed)

    def bodies(self, forecast: Forecast) -> Bodies:
        obstacles = self._usual_for(forecast).obstacles
        return obstacles.bodies if obstacles else Bodies(self._model.frame, self._caution, forecast)

    def _fixed(self, bounds: StateBounds) -> tuple[Constraint, ...]:
        if bounds.empty:
            return self._kept
        stop = () if self._stop is None else (self._stop.within(bounds.inner),)
        return (bounds, *stop, *self._kept)

    def _usual_for(self, forecast: Forecast | None) -> _Usual:
        if not (forecast is None or isinstance(forecast, Forecast)):
            raise ValueError(
                f"the obstacles must be a Forecast, or None for no moving obstacles; got "
                f"{type(forecast).__name__}"
            )
        key = None if forecast is None else forecast.key
        if self._usual is None or self._usual.key != key:
            model, constraints = self._model, self._fixed(self._all_bounds)
            obstacles, means = None, np.empty(0)
            if forecast and len((bodies := Bodies(model.frame, self._caution, forecast)).table):
                means = np.zeros((len(self.bounds), *bodies.means_shape))
                obstacles = ChanceConstraint(bodies, means)
                constraints = (obstacles, *constraints)
            state = np.zeros((1, model.dynamics.state_dim))
            self._usual = _Usual(key, Problem(model, state, constraints), obstacles, means)
        return self._usual


def _of_shape(means: Array, shape: tuple[int, ...]) -> Array:
    if means.shape != shape:
        raise ValueError(f"the forecast's means must keep their shape {shape[-3:]}")
    return means
