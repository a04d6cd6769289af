"""The ellipsoids that the spheres' centres must stay out of, and their noise, at each sample."""

import copy
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from ccmpc_gym.checks import Array
from ccmpc_gym.constraints.chance import maths
from ccmpc_gym.constraints.chance.tables import Rates, tabulate
from ccmpc_gym.constraints.layout import PlanLayout
from ccmpc_gym.obstacles.forecast import Forecast
from ccmpc_gym.obstacles.staging import staged_covariances

# The weight of the stages after the first when the robot gives way. Their inflation is multiplied
# by it, and the barrier may fall in one of them as it otherwise would in 1 / _EASED_WEIGHT.
_EASED_WEIGHT = 0.2


class Caution(NamedTuple):
    """Holds the settings that say how far a robot keeps from a moving obstacle."""

    gamma: float  # the share by which the barrier may fall in a stage
    quantile: float  # the standard deviations that the confidence asks for
    zeta: float  # what the condition must have to spare
    inflation: float  # by how many of their forecast's deviations obstacles grow
    use_noise: bool  # if false, forecasts are taken as exact
    margin: float  # metres
    eased_growing_steps: int  # for how long a forecast's spread grows, if no plan is safe
    growing_steps: int  # for how long it grows otherwise
    step_pace: float  # the share of the barrier's fall that one step may use


class Drift(NamedTuple):
    """Holds how far the model's error may carry each of B robots off its plan."""

    metres: Array  # (B, N + 1) at each sample
    shares: Array  # (B, S) each sphere's share of the first sample's metres


class Ellipsoids:
    """Holds all that follows from a forecast's sizes and spread, which seldom change between steps.

    There is one for each of B robots, S spheres and M obstacles. B is 1 if the robots share them.

    Args:
        layout: the robot, and the N stages of its plans.
        caution: how far to keep from the obstacles.
        forecast: the obstacles; their centres are not read.
        drift: the model's error, by which they grow. What later stages add counts as inflation.

    Attributes:
        is_eased: whether this is less cautious far ahead, and does not count the present estimate's
            error as noise.
        noise: (B or 1, M, N + 1, d, d) the covariance S of each stage's condition.
        tables: (B, S, M, N + 1) the records of `tables.py`.
    """

    def __init__(
        self,
        layout: PlanLayout,
        caution: Caution,
        forecast: Forecast,
        drift: Drift | None = None,
    ) -> None:
        self.layout = layout
        self.caution = caution
        self.forecast = forecast
        self._drift = drift
        self.is_eased = False

        semi_axes, covariances, self._rotations = forecast.batched_constants()
        self._covariances = covariances if caution.use_noise else 0 * covariances
        radii = layout.body.radii + caution.margin
        if drift is not None:
            radii = radii + drift.metres[:, :1] * drift.shares
        self._semi_axes = maths.enclosing_axes(semi_axes[:, None], radii[..., None, None])
        # Longer stages get no more noise than those of a plan of the usual length.
        most_steps = max(caution.eased_growing_steps // layout.horizon, 1)
        steps = [min(length, most_steps) for length in (1, *layout.lengths)]
        self.noise = staged_covariances(self._covariances, np.array(steps))
        self.fill_tables(caution.growing_steps, weight=1.0)

    def fill_tables(self, growing_steps: int, weight: float) -> None:
        """Fill in the `tables`, with the later stages' inflation and barrier at this `weight`."""
        layout = self.layout
        spread = staged_covariances(self._covariances, np.minimum(layout.samples, growing_steps))
        growth = weight * self.caution.inflation * maths.spread_growth(spread)
        if self._drift is not None:
            later = self._drift.metres - self._drift.metres[:, :1]
            growth = growth + weight * (later[:, None, :, None, None] * np.eye(layout.dynamics.dim))
        rates = _rates(self.caution, layout.lengths, weight)
        self.tables = tabulate(
            self._semi_axes, self._rotations, growth, self.noise, rates, self.caution.quantile
        )

    @property
    def shapes(self) -> Array:
        """The matrices W (B, S, M, N + 1, d, d)."""
        return self.tables["W"]

    @cached_property
    def eased(self) -> "Ellipsoids":
        """The same obstacles, with the lesser caution of a robot that gives way."""
        eased = copy.copy(self)
        eased.is_eased = True
        gamma = _rates(self.caution, self.layout.lengths, _EASED_WEIGHT).gamma
        eased.noise = maths.added_noise(self._covariances[:, :, :1], self.noise, gamma)
        eased.fill_tables(self.caution.eased_growing_steps, _EASED_WEIGHT)
        return eased

    @cached_property
    def bare(self) -> "Ellipsoids":
        """The same obstacles with no margin, inflation or barrier, but only one stage's noise."""
        caution = self.caution._replace(gamma=1.0, zeta=0.0, inflation=0.0, margin=0.0, step_pace=1)
        return Ellipsoids(self.layout, caution, self.forecast)

    def margins(self) -> Array:
        """Return the semi-axes (M, d), in metres, within which the first sphere may not even stand.

        Along each axis, the condition with equal distances r now and next is a quadratic in r,
        once the small constant part of the variance is dropped.
        """
        shapes = np.linalg.diagonal(self.shapes[0, 0, :, 1])
        noise = shapes * np.linalg.diagonal(self.noise[0, :, 1])
        gamma = max(self.caution.gamma, 0.01)
        linear = self.caution.quantile * np.sqrt(noise) / gamma
        constant = 1 + (self.caution.zeta - noise.sum(axis=1, keepdims=True)) / gamma
        return (linear + np.sqrt((linear**2 + constant).clip(min=0))) / np.sqrt(shapes)


@lru_cache(maxsize=64)
def _rates(caution: Caution, lengths: tuple[int, ...], weight: float) -> Rates:
    """Return the rates for stages of so many steps; those after the first have this `weight`."""
    steps = np.array((1, *lengths), float)
    is_later = np.arange(len(steps)) > 1
    factors = maths.compounding(caution.gamma, np.where(is_later, 1 / weight, 1.0))
    # A long stage could cut a corner. It keeps to where single steps come to rest, or a robot at
    # that edge would forever plan to wait one step and then set off.
    at_rest = caution.zeta / caution.gamma if caution.gamma else np.inf
    return Rates(
        gamma=factors * caution.gamma,
        zeta=factors * caution.zeta,
        pace=(caution.step_pace * steps).clip(max=1),
        least_barrier=np.where(steps > 1, at_rest, 0.0),
    )
