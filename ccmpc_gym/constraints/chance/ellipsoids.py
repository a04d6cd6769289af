"""The ellipsoids that the spheres' centres must stay out of, and their noise, at each stage."""

from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from ccmpc_gym.checks import Array
from ccmpc_gym.constraints.chance import maths
from ccmpc_gym.constraints.chance.tables import tabulate
from ccmpc_gym.constraints.layout import PlanLayout
from ccmpc_gym.obstacles.forecast import Forecast
from ccmpc_gym.obstacles.staging import staged_covariances

# For how much the stages after the first count when the robot gives way. Their inflation is
# multiplied by it, and the barrier may fall in one of them as it otherwise would in 1 / _EASED.
_EASED = 0.2


class Caution(NamedTuple):
    gamma: float
    quantile: float
    zeta: float
    inflation: float
    use_noise: bool
    margin: float
    wary_steps: int  # how far ahead the forecast's spread goes on growing
    sure_steps: int  # the same until the robot gives way
    step_pace: float  # the share of the barrier's fall that one step may use


class Drift(NamedTuple):
    """How far robots may come to be off their plans."""

    metres: Array  # (B, N + 1)
    shares: Array  # (B, S) of the first of those, for each sphere


class Ellipsoids:
    """All that follows from a forecast's sizes and spread, which seldom change between steps.

    There is one for each of B robots, S spheres and M obstacles. B is 1 if the robots share them.

    Args:
        drift: to grow them by. What later stages add counts as inflation.
        is_eased: less caution far ahead, and the present estimate's error is not noise.
    """

    def __init__(
        self,
        layout: PlanLayout,
        caution: Caution,
        forecast: Forecast,
        drift: Drift | None = None,
        is_eased: bool = False,
    ) -> None:
        self.layout, self.caution, self.forecast = layout, caution, forecast
        self._drift, self._is_eased, share = drift, is_eased, _EASED if is_eased else 1.0
        semi_axes, covariances, rotations = forecast.batched_constants()
        present, radii = covariances[:, :, :1], (layout.body.radii + caution.margin)[:, None, None]
        covariances = covariances if caution.use_noise else 0 * covariances

        steps = caution.wary_steps if is_eased else caution.sure_steps
        spread = staged_covariances(covariances, np.minimum(layout.samples, steps))
        growth = share * caution.inflation * maths.spread_growth(spread)
        if drift is not None:
            first = drift.metres[:, :1]
            later = (drift.metres - first)[:, None, :, None, None] * np.eye(layout.dynamics.dim)
            radii, growth = radii + (first * drift.shares)[..., None, None], growth + share * later

        self.rates = _rates(caution.gamma, caution.zeta, layout.lengths, share, caution.step_pace)
        noisy_steps = np.minimum((1, *layout.lengths), caution.wary_steps // layout.horizon or 1)
        self.noise = staged_covariances(covariances, noisy_steps)
        if is_eased:
            self.noise = maths.added_noise(present, self.noise, self.rates[:, 0])
        axes = maths.enclosing_axes(semi_axes[:, None], radii)
        self.tables = tabulate(axes, rotations, growth, self.noise, self.rates)

    @property
    def shapes(self) -> Array:
        """W (B, S, M, N + 1, d, d)."""
        dim = self.layout.dynamics.dim
        return self.tables[..., : dim**2].reshape(*self.tables.shape[:4], dim, dim)

    @cached_property
    def eased(self) -> "Ellipsoids | None":
        if self._is_eased:
            return None
        return Ellipsoids(self.layout, self.caution, self.forecast, self._drift, is_eased=True)

    @cached_property
    def bare(self) -> "Ellipsoids":
        """With no margin, inflation or barrier: only one stage's noise."""
        caution = self.caution._replace(gamma=1.0, zeta=0.0, inflation=0.0, margin=0.0, step_pace=1)
        return Ellipsoids(self.layout, caution, self.forecast)

    def margins(self) -> Array:
        """The semi-axes (M, d) within which the first sphere may not even hold its distance.

        Along each axis, the condition with equal distances r now and next is a quadratic in r,
        once the small constant part of the variance is dropped.
        """
        shapes = np.diagonal(self.shapes[0, 0, :, 1], axis1=1, axis2=2)
        noise = shapes * np.diagonal(self.noise[0, :, 1], axis1=1, axis2=2)
        gamma = max(self.caution.gamma, 0.01)
        pull = self.caution.quantile * np.sqrt(noise) / gamma
        rest = 1 + (self.caution.zeta - noise.sum(axis=1, keepdims=True)) / gamma
        return (pull + np.sqrt((pull**2 + rest).clip(min=0))) / np.sqrt(shapes)


@lru_cache(maxsize=64)
def _rates(
    gamma: float, zeta: float, lengths: tuple[int, ...], share: float, step_pace: float
) -> Array:
    """For each stage (N + 1, 4): gamma, zeta, the share of the barrier's fall that it may
    use, and the barrier's least value between its ends.

    A long stage could cut a corner. It keeps to where single steps come to rest, or a robot at
    that edge would forever plan to wait one step and then set off.
    """
    rates = maths.compounded(gamma, zeta, np.where(np.arange(len(lengths) + 1) > 1, 1 / share, 1.0))
    at_rest = zeta / gamma if gamma else np.inf
    steps = np.array((1, *lengths))
    return np.column_stack(
        [rates, (step_pace * steps).clip(max=1), np.where(steps > 1, at_rest, 0.0)]
    )
