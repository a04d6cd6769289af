"""The optimal control problem that the filter and the controllers share.

    minimise    sum of (x - x_target)' Q (x - x_target) + (u - u_target)' R (u - u_target)
    subject to  the dynamics, input bounds, state limits and each stage's chance constraint

A `Problem` holds what is constant and the present step's data. Solvers only propose inputs;
`Problem.judge` alone decides whether they are safe.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ccmpc_gym import checks
from ccmpc_gym.checks import Array
from ccmpc_gym.constraints import kernels
from ccmpc_gym.constraints.chance import stage_shapes
from ccmpc_gym.obstacles.forecast import Forecast
from ccmpc_gym.planning.limits import state_limits, steerable_states
from ccmpc_gym.planning.settings import Settings
from ccmpc_gym.robots.dynamics import Dynamics

MAX_PLAN_INPUTS = 1000
MAX_ROW_ENTRIES = 50_000_000


@dataclass(frozen=True, eq=False)
class Cost:
    """Diagonal weights for stages 1..N (N, n) and inputs 0..N-1 (N, m).

    With a `lyapunov_rate`, the last state weights define V, and each stage pays
    `lyapunov_weight * slack^2` for the slack in `V(next) <= (1 - rate) V(now) + slack`.
    """

    state_weights: Array
    input_weights: Array
    lyapunov_rate: float = 0.0
    lyapunov_weight: float = 0.0

    @classmethod
    def uniform(
        cls, dynamics: Dynamics, horizon: int, state_weights: ArrayLike, input_weights: ArrayLike
    ) -> "Cost":
        """The same weights at every stage."""
        states = checks.spread("state_weights", state_weights, (dynamics.state_dim,), 0)
        inputs = checks.spread("input_weights", input_weights, (dynamics.input_dim,), 1e-9)
        return cls(np.tile(states, (horizon, 1)), np.tile(inputs, (horizon, 1)))


@dataclass(frozen=True, eq=False)
class Relaxation:
    """Prices of slack: one for the barrier conditions of each stage, then one for the limits."""

    linear: Array
    quadratic: Array


class Trajectory(NamedTuple):
    inputs: Array  # (N, m)
    states: Array  # (N + 1, n)
    safe: bool  # the states meet every barrier condition and limit, exactly


class Problem:
    """One robot's planning problem, reloaded at each step."""

    cost: Cost
    state_targets: Array  # (N + 1, n)
    input_targets: Array  # (N, m)

    def __init__(
        self,
        dynamics: Dynamics,
        settings: Settings,
        terminal_bounds: tuple[Array, Array] | None = None,
        braking_room: bool = True,
    ) -> None:
        self.dynamics, self.settings, self.horizon = dynamics, settings, settings.horizon
        self.size = self.horizon * dynamics.input_dim
        if self.size > MAX_PLAN_INPUTS:
            raise ValueError(
                f"horizon times inputs must be at most {MAX_PLAN_INPUTS}, got {self.size}"
            )
        steerable = steerable_states(dynamics, self.horizon)
        moves = steerable[1:, dynamics.position_indices].any(axis=1)
        if not moves.any():
            raise ValueError(
                f"no input moves the position within horizon={self.horizon}, so nothing could be "
                f"avoided; use a longer horizon, or check position_indices"
            )
        self.first_stage = int(moves.argmax())
        self.limits = state_limits(dynamics, settings, steerable, terminal_bounds, braking_room)
        self.constants = (
            float(settings.gamma), settings.quantile, float(settings.zeta), float(self.first_stage)
        )  # fmt: skip
        self.half_range = np.tile((dynamics.input_high - dynamics.input_low) / 2, self.horizon)
        self.full_box = self._input_box(1.0)
        self.reserved_box = self._input_box(settings.input_fraction)
        self._shaped_for: Array | None = None
        self._worst = np.zeros(self.horizon + 1)

    def _input_box(self, fraction: float) -> Array:
        """Lower and upper bounds (2, N, m); inputs after the first get `fraction` of the range."""
        dynamics = self.dynamics
        box = np.array([dynamics.input_low, dynamics.input_high])[:, None].repeat(self.horizon, 1)
        if fraction < 1:
            box[:, 1:] = dynamics.rest_input + fraction * (box[:, 1:] - dynamics.rest_input)
        return box

    def load(self, state: Array, forecast: Forecast) -> None:
        """Take this step's state and obstacles."""
        if not isinstance(forecast, Forecast):
            raise ValueError(f"the obstacles must be a Forecast, got {type(forecast).__name__}")
        if forecast.covariances is not self._shaped_for:
            self._shape(forecast)
        self.state, self.forecast, self.means = state, forecast, forecast.means

    def _shape(self, forecast: Forecast) -> None:
        count, stages, dim = forecast.means.shape
        if stages <= self.horizon or dim != self.dynamics.dim:
            raise ValueError(
                f"the forecast's means must have shape (obstacles, {self.horizon + 1} or more, "
                f"{self.dynamics.dim}): now, then each stage of the horizon; "
                f"got {forecast.means.shape}"
            )
        if count * self.horizon * self.size > MAX_ROW_ENTRIES:
            raise ValueError(
                f"obstacles x horizon^2 x inputs must be at most {MAX_ROW_ENTRIES:,}; "
                f"got {count} obstacles at horizon {self.horizon}"
            )
        noisy = self.settings.use_noise
        inflation = self.settings.inflation if noisy else 0.0
        self.shapes = stage_shapes(forecast, self.horizon, self.dynamics.radius, inflation)
        self.noise = forecast.covariances[:, 1] * float(noisy)
        self.table = kernels.tabulate(self.shapes, self.noise)
        self._shaped_for = forecast.covariances

    def judge(self, inputs: Array) -> Trajectory:
        """Roll `inputs` out and test the exact constraints. The input box is the caller's part."""
        states = self.dynamics.rollout(self.state, inputs)
        return Trajectory(inputs, states, self._check(states))

    def shortfalls(self, states: Array) -> Array:
        """The slack that `states` need, in the order of a `Relaxation`; metres for barriers."""
        self._check(states)
        return self._worst.copy()

    def _check(self, states: Array) -> bool:
        return kernels.check(
            states, self.dynamics.position_indices, self.means, self.table, self.constants,
            *self.limits, self._worst,
        )  # fmt: skip

    def closest_approach(self, states: Array) -> float:
        """The least h of the bare obstacles, at their expected places; negative is a touch."""
        return kernels.least_barrier(
            states, self.dynamics.position_indices, self.means, self.shapes, self.first_stage + 1
        )

    def hessian(self, sensitivity: Array) -> tuple[Array, float]:
        """The cost's curvature in the inputs, and the factor that has scaled it to order one."""
        rows = sensitivity[1:].reshape(-1, self.size)
        hessian = rows.T @ (self.cost.state_weights.reshape(-1, 1) * rows)
        hessian += np.diag(self.cost.input_weights.ravel())
        scale = 1 / float((np.diag(hessian) * self.half_range**2).max())
        return scale * hessian, scale
