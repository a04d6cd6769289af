"""The predictive safety filters as users call them: arguments checked, and results copied."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ccmpc_gym import checks
from ccmpc_gym.batch import ALONE
from ccmpc_gym.checks import Array, Mask
from ccmpc_gym.filtering.conditions import (
    Conditions,
    checked_for_all,
    checked_for_each,
)
from ccmpc_gym.filtering.core import FilterCore, Situation
from ccmpc_gym.filtering.explanation import Explanation, of_a_batch
from ccmpc_gym.filtering.plan import Plan
from ccmpc_gym.filtering.results import FilterResult, Results
from ccmpc_gym.filtering.strategies.strategy import Proposal
from ccmpc_gym.filtering.warm_up import set_aside_old_objects, warm_up
from ccmpc_gym.fixed import FixedSettings, fix
from ccmpc_gym.obstacles.batches import Forecasts, checked_forecast, checked_forecasts
from ccmpc_gym.obstacles.forecast import Forecast
from ccmpc_gym.planning.settings import SETTING_NAMES, Settings
from ccmpc_gym.robots.dynamics import Dynamics


class _Filter(FixedSettings):
    dynamics: Dynamics
    preset: str
    solver: str
    settings: Settings
    horizon: int
    constraints: Any

    def __init__(self, core: FilterCore, preset: str, solver: str) -> None:
        self.core = core
        self._results = Results(core)
        fix(
            self,
            SETTING_NAMES,
            dynamics=core.dynamics,
            preset=preset,
            solver=solver,
            settings=core.settings,
            horizon=core.settings.horizon,
            constraints=core.conditions.as_given(),
        )

    @property
    def steps_ahead(self) -> int:
        """How many steps the plans now reach ahead. A forecast that long is used in full."""
        return self.core.steps_ahead

    def warm_up(self, obstacles: int = 0) -> None:
        """Do now what would else make some step slow. It changes no result.

        Afterwards, no step with up to that many `obstacles` compiles or builds anything.
        """
        warm_up(self.core, obstacles)
        set_aside_old_objects()


class PredictiveFilter(_Filter):
    """Passes a proposed input that has a safe plan, and steers where it has none.

    It starts each step from its last plan, so call `reset` between episodes.

    Args:
        dynamics: the robot's model.
        preset: "robust", "smooth", "paper", "deterministic", "distance" or "one-step".
        solver: "clarabel" (through CVXPY), "cvxpy:NAME" for any solver that CVXPY has installed,
            "daqp" (the quickest) or "ipopt".
        constraints: the `Walls` and each `Barrier` to keep at every step.
        actions: (n, m) if given, the proposed input must be one of its rows, as the result's is.
        **overrides: settings that replace the preset's, such as `margin` and `delay`.

    >>> import numpy as np
    >>> from ccmpc_gym import Forecast, double_integrator
    >>> robot = double_integrator(2, dt=0.1, input_bounds=(-4, 4))
    >>> post = Forecast(np.tile([2.0, 0.0], (1, 16, 1)), radii=1.0)
    >>> safety = PredictiveFilter(robot)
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
        conditions = checked_for_all(constraints)
        core = FilterCore(dynamics, 1, preset, solver, conditions, overrides, actions)
        super().__init__(core, preset, solver)

    @property
    def model_error(self) -> float:
        """The metres by which the model has lately missed the robot's position, 0.6 s ahead."""
        return self.core.model_errors.item(0)

    def reset(self) -> None:
        """Forget the last plan, the commands in flight and the model's error."""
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
        """Filter one proposed input. Bad arguments raise `ValueError` and change nothing.

        Args:
            state: (n,) the robot's.
            forecast: where the obstacles will be, or None if nothing moves.
            proposed: (m,) the input that the policy asks for.
            plan: what the policy means to do after that, if it knows.
            constraints: added for this step alone.
            applied: (m,) what the robot was really sent at the last step, if that was not the
                filter's input. The difference then does not count as the model's error. At the
                first step, it is the input at which the robot is already moving.
        """
        input_shape = (self.dynamics.input_dim,)
        if applied is not None:
            applied = checks.finite("applied", applied, input_shape)[None]
        state = checks.finite("state", state, (self.dynamics.state_dim,))
        proposed = checks.finite("the proposed input", proposed, input_shape)
        if plan is not None and not isinstance(plan, Plan):
            raise ValueError(
                f"plan must be a Plan, such as Plan(inputs), got {type(plan).__name__}"
            )
        situation = Situation(state[None], checked_forecast(forecast), checked_for_all(constraints))
        self.core.step(situation, Proposal(proposed[None], plan), applied)
        return self._results.of_each_robot()[0]

    def explain(self) -> Explanation:
        """Say why the last step changed the action, and how dangerous its plan is.

        It changes nothing, and costs nothing unless it is called.
        """
        return self.core.explainers()[0].explanation()

    def planned_states(self) -> Array:
        """Return the states (horizon + 1, n) where the last plan's stages meet, for a picture."""
        return self.core.outcome.plans.states[0].copy()

    def margins(self, forecast: Forecast) -> Array:
        """Return the semi-axes (M, d) of the zone round each obstacle that the robot avoids."""
        return self.core.level_of(0).builder.ellipsoids(forecast).margins()


class BatchFilter(_Filter):
    """Acts as a `PredictiveFilter` for each of `count` separate robots, far quicker than a loop.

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
        core = FilterCore(dynamics, count, preset, solver, conditions, overrides, actions)
        super().__init__(core, preset, solver)
        fix(self, count=core.count)

    @property
    def model_error(self) -> Array:
        """The metres (count,) by which the model has lately missed each robot, 0.6 s ahead."""
        return self.core.model_errors.copy()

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
        """Filter each robot's proposed input. Bad arguments raise `ValueError` and change nothing.

        Args:
            states: (count, n) the robots'.
            forecasts: one `Forecast` with means (count, M, N + 1, d); or a list with a `Forecast`
                or None for each robot; or one plain `Forecast`, or None, for all.
            proposed: (count, m) the inputs that the policies ask for.
            constraints: added for this step alone: one list for all, or a list for each robot.
            applied: (count, m) as for a `PredictiveFilter`.
        """
        count = self.count
        states = checks.finite("states", states, (count, self.dynamics.state_dim))
        proposed = checks.finite("the proposed inputs", proposed, (count, self.dynamics.input_dim))
        if applied is not None:
            applied = checks.finite("applied", applied, proposed.shape)
        forecasts = checked_forecasts(forecasts, count)
        situation = Situation(states, forecasts, checked_for_each(constraints, count))
        self.core.step(situation, Proposal(proposed), applied)
        return self._results.of_the_batch()

    def explain(self) -> Explanation:
        """Explain the last step as a `PredictiveFilter` does, with an array in each field."""
        return of_a_batch([explainer.explanation() for explainer in self.core.explainers()])


def checked_mask(mask: ArrayLike | None, count: int) -> Mask:
    """Return a user's choice among `count` robots, where None is all, or raise `ValueError`."""
    chosen = np.ones(count, bool) if mask is None else np.asarray(mask)
    if chosen.shape != (count,) or chosen.dtype != bool:
        raise ValueError(f"mask must be {count} booleans, one for each robot; got {mask!r:.80}")
    return chosen
