"""The predictive safety filters as users call them: arguments checked, and results copied."""

from collections.abc import Iterable
from dataclasses import fields
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ccmpc_gym import checks
from ccmpc_gym.batch import ALONE
from ccmpc_gym.checks import Array
from ccmpc_gym.filtering.core import FilterCore
from ccmpc_gym.filtering.explanation import Explanation, of_a_batch
from ccmpc_gym.filtering.plan import Plan
from ccmpc_gym.filtering.surroundings import Added, Conditions, checked_conditions, checked_for_each
from ccmpc_gym.fixed import FixedSettings, fix
from ccmpc_gym.obstacles.batches import Forecasts, checked_forecast, checked_forecasts
from ccmpc_gym.obstacles.forecast import Forecast
from ccmpc_gym.planning.settings import Settings
from ccmpc_gym.planning.warm_start import STATUSES
from ccmpc_gym.robots.dynamics import Dynamics


class FilterResult(NamedTuple):
    """One step's answer. From a `BatchFilter`, each field has a leading axis for the robots.

    Args:
        input: (m,) what to apply.
        status: "passed", "corrected", "relaxed" or "fallback". The last two promise nothing.
        plan: (horizon, m) the plan's first inputs, a step apart, `input` first.
        states: (horizon + 1, n) what the plan leads through, from when `input` arrives.
    """

    input: Array
    status: Any
    plan: Array
    states: Array


class _Filter(FixedSettings):
    dynamics: Dynamics
    preset: str
    solver: str
    settings: Settings
    horizon: int
    constraints: Added

    def __init__(
        self,
        dynamics: Dynamics,
        count: int,
        preset: str,
        solver: str,
        conditions: Added,
        actions: ArrayLike | None,
        overrides: dict[str, Any],
    ) -> None:
        self.core = FilterCore(dynamics, count, preset, solver, conditions, overrides, actions)
        fix(
            self, (setting.name for setting in fields(Settings)),
            dynamics=dynamics, preset=preset, solver=solver, settings=self.core.settings,
            horizon=self.core.settings.horizon, constraints=conditions,
        )  # fmt: skip

    def warm_up(self, obstacles: int = 0) -> None:
        """Do now what would else make some step slow. It changes no result.

        Afterwards, no step with up to that many `obstacles` compiles or builds anything.
        """
        from ccmpc_gym.filtering.warm_up import warm_up  # it imports CasADi, for barriers

        warm_up(self.core, obstacles)


class PredictiveFilter(_Filter):
    """Passes a proposed input that has a safe plan, and steers where it has none.

    It starts each step from its last plan, so call `reset` between episodes.
    `constraints` are `Walls` and `Barrier`s to keep at every step. With `actions` (n, m), the
    proposed input must be one of those rows, and so is the result's.

    >>> import numpy as np
    >>> from ccmpc_gym import Forecast, double_integrator
    >>> robot = double_integrator(2, dt=0.1, input_bounds=(-4, 4))
    >>> post = Forecast(np.tile([2.0, 0.0], (1, 16, 1)), radii=1.0)
    >>> safety = PredictiveFilter(robot, solver="daqp")
    >>> safety.step([0, 0, 0, 0], post, [4, 0]).status
    'passed'
    >>> safety.step([0, 0, 2, 0], post, [4, 0]).status
    'corrected'
    """

    def __init__(
        self,
        dynamics: Dynamics,
        preset: str = "robust",
        solver: str = "clarabel",
        *,
        constraints: Conditions = None,
        actions: ArrayLike | None = None,
        **overrides: Any,
    ) -> None:
        super().__init__(
            dynamics, 1, preset, solver, checked_conditions(constraints), actions, overrides
        )

    @property
    def steps_ahead(self) -> int:
        """How many steps the plans now reach ahead. A forecast of that many is used in full."""
        return self.core.steps_ahead

    @property
    def model_error(self) -> float:
        """The metres by which the model has lately missed the robot's position, 0.6 s ahead."""
        return self.core.watch.errors.item(0)

    def reset(self) -> None:
        """Forget the last plan, the inputs under way and the model's error."""
        self.core.reset(ALONE.indices)

    def step(
        self,
        state: ArrayLike,
        forecast: Forecast | None,
        proposed: ArrayLike,
        plan: Plan | None = None,
        *,
        constraints: Conditions = None,
        applied: ArrayLike | None = None,
    ) -> FilterResult:
        """Filter `proposed` (m,) at `state` (n,). Bad arguments raise and change nothing.

        Args:
            forecast: None if nothing moves.
            constraints: added for this step alone.
            applied: (m,) what the robot was really sent at the last step, if that was not the
                filter's input. The difference then does not count as the model's error.
        """
        if applied is not None:
            applied = checks.finite("applied", applied, (self.dynamics.input_dim,))[None]
        state = checks.finite("state", state, (self.dynamics.state_dim,))
        proposed = checks.finite("the proposed input", proposed, (self.dynamics.input_dim,))
        if plan is not None and not isinstance(plan, Plan):
            raise ValueError(
                f"plan must be a Plan, such as Plan(inputs), got {type(plan).__name__}"
            )
        forecast, added = checked_forecast(forecast), checked_conditions(constraints)
        outcome = self.core.step(
            state[None], forecast, proposed[None], added, plan, applied=applied
        )
        (inputs,), (states,) = self.core.plans_by_step()
        return FilterResult(inputs[0].copy(), STATUSES[outcome.status.item()], inputs, states)

    def explain(self) -> Explanation:
        """Why the last step changed the action, and how dangerous its plan is.

        It changes nothing, and costs nothing unless it is called.
        """
        return self.core.inquiries()[0].explanation()

    def planned_states(self) -> Array:
        """For a picture: where each stage of the last step's plan starts, and the last one ends."""
        return self.core.outcome.plans.states[0].copy()

    def margins(self, forecast: Forecast) -> Array:
        """For a picture: the semi-axes (M, d) about each obstacle that the robot cannot stay in."""
        return self.core.level_of(0).surroundings.ellipsoids(forecast).margins()


class BatchFilter(_Filter):
    """A `PredictiveFilter` for each of `count` separate robots, in far less time than a loop.

    The robots do not see each other, and each does what it would do alone. A `time_limit` is for
    the whole batch. `constraints` are one list for all, or a list for each robot.

    >>> import numpy as np
    >>> from ccmpc_gym import Forecast, double_integrator
    >>> safety = BatchFilter(double_integrator(2, 0.1, (-4, 4)), 2, solver="daqp")
    >>> post = Forecast(np.tile([2.0, 0.0], (1, 16, 1)), radii=1.0)
    >>> safety.step([[0, 0, 2, 0]] * 2, [post, None], [[4, 0]] * 2).status.tolist()
    ['corrected', 'passed']
    """

    count: int

    def __init__(
        self,
        dynamics: Dynamics,
        count: int,
        preset: str = "robust",
        solver: str = "clarabel",
        *,
        constraints: Conditions | Iterable[Conditions] = None,
        actions: ArrayLike | None = None,
        **overrides: Any,
    ) -> None:
        conditions = checked_for_each(constraints, count)
        super().__init__(dynamics, count, preset, solver, conditions, actions, overrides)
        fix(self, count=self.core.count)

    @property
    def steps_ahead(self) -> int:
        """How many steps the longest plan now reaches ahead."""
        return self.core.steps_ahead

    @property
    def model_error(self) -> Array:
        """As a `PredictiveFilter`'s, for each robot."""
        return self.core.watch.errors.copy()

    def reset(self, mask: ArrayLike | None = None) -> None:
        """Start a new episode for the robots where `mask` (count,) is true, or for all."""
        self.core.reset(np.flatnonzero(checked_mask(mask, self.count)))

    def step(
        self,
        states: ArrayLike,
        forecasts: Forecasts,
        proposed: ArrayLike,
        *,
        constraints: Conditions | Iterable[Conditions] = None,
        applied: ArrayLike | None = None,
    ) -> FilterResult:
        """Filter `proposed` (count, m) at `states` (count, n). Bad arguments change nothing.

        Args:
            forecasts: one `Forecast` with means (count, M, N + 1, d); or a list with a `Forecast`
                or None for each robot; or one plain `Forecast`, or None, for all.
            constraints: added for this step alone: one list for all, or a list for each robot.
            applied: (count, m) as for a `PredictiveFilter`. After a reset, a row is ignored.
        """
        states = checks.finite("states", states, (self.count, self.dynamics.state_dim))
        proposed = checks.finite(
            "the proposed inputs", proposed, (self.count, self.dynamics.input_dim)
        )
        if applied is not None:
            applied = checks.finite("applied", applied, proposed.shape)
        forecasts = checked_forecasts(forecasts, self.count)
        added = checked_for_each(constraints, self.count)
        outcome = self.core.step(states, forecasts, proposed, added, applied=applied)
        inputs, states = self.core.plans_by_step()
        return FilterResult(inputs[:, 0].copy(), np.take(STATUSES, outcome.status), inputs, states)

    def explain(self) -> Explanation:
        """As for a `PredictiveFilter`, with an array in each field."""
        return of_a_batch([inquiry.explanation() for inquiry in self.core.inquiries()])


def checked_mask(mask: ArrayLike | None, count: int) -> np.ndarray:
    chosen = np.ones(count, bool) if mask is None else np.asarray(mask)
    if chosen.shape != (count,) or chosen.dtype != bool:
        raise ValueError(f"mask must be {count} booleans, one for each robot; got {mask!r:.80}")
    return chosen
