"""The ellipsoids that the spheres' centres must stay out of, and their noise, at each sample."""

from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from ccmpc_gym.checks import Array, Integers
from ccmpc_gym.constraints.chance import maths
from ccmpc_gym.constraints.chance.tables import Rates, tabulate
from ccmpc_gym.constraints.layout import PlanLayout
from ccmpc_gym.obstacles.forecast import Forecast
from ccmpc_gym.obstacles.staging import staged_covariances

# With more, a robot enters margins now, to make room for what may never come.
_HEMMED_IN_SHARE = 0.2
_ROOM_TO_TURN = 0.1  # of the robot's length


class Caution(NamedTuple):
    """Holds the settings that say how far a robot keeps from a moving obstacle."""

    gamma: float  # the share by which the barrier may fall in a stage
    quantile: float  # the standard deviations that the confidence asks for
    zeta: float  # what the condition must have to spare
    inflation: float  # by how many of their forecast's deviations obstacles grow
    use_noise: bool  # if false, forecasts are taken as exact
    margin: float  # metres
    wary_steps: int  # of a usual plan; a longer one is no more cautious
    growing_steps: int  # for how long a forecast's spread grows, which is the response time
    step_pace: float  # the share of the barrier's fall that one step may use
    most_pairs: int  # of a sphere and an obstacle that get rows at a stage; all are checked
    turning_pace: float = 1.0  # a lower `step_pace`, for an obstacle that is not inflated
    later_share: float = 0.0  # of the spread's growth after the response time that counts too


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

        semi_axes, covariances, rotations = forecast.batched_constants()
        if not caution.use_noise:
            covariances = 0 * covariances
        stages = _stages(caution, layout)
        self.noise = staged_covariances(covariances, stages.noise_steps)
        growth = _growth(covariances, caution.inflation, stages.spread_steps)
        if caution.later_share:
            whole = _growth(covariances, caution.inflation, stages.wary_steps)
            growth += caution.later_share * (whole - growth)
        radii = layout.body.radii[None] + caution.margin
        if drift is not None:
            radii = radii + drift.metres[:, :1] * drift.shares
            later = drift.metres - drift.metres[:, :1]
            growth = growth + later[:, None, :, None, None] * np.eye(layout.dynamics.dim)
        grown_axes = maths.enclosing_axes(semi_axes, radii)
        self.tables = tabulate(
            grown_axes, rotations, growth, self.noise, stages.rates, caution.quantile
        )

    @property
    def shapes(self) -> Array:
        """The matrices W (B, S, M, N + 1, d, d)."""
        return self.tables["W"]

    @cached_property
    def hemmed_in(self) -> "Ellipsoids":
        """The same obstacles, for a robot with no room to answer: later surprises count in part."""
        caution = self.caution._replace(later_share=_HEMMED_IN_SHARE)
        return Ellipsoids(self.layout, caution, self.forecast, self._drift)

    @cached_property
    def bare(self) -> "Ellipsoids":
        """The same obstacles with no margin, inflation or barrier, but only one stage's noise."""
        caution = self.caution._replace(
            gamma=1.0, zeta=0.0, inflation=0.0, margin=0.0, step_pace=1.0, turning_pace=1.0
        )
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


def _growth(covariances: Array, inflation: float, steps: Integers) -> Array:
    """Return the metres (B, M, N + 1, d, d) by which obstacles grow, by their spread at `steps`."""
    spread = staged_covariances(covariances, steps)
    if not inflation or steps[-1] <= 1:
        return np.zeros(spread.shape)
    return inflation * maths.spread_growth(spread)


class _Stages(NamedTuple):
    """Holds what does not depend on the forecast, for each of a plan's N + 1 samples."""

    noise_steps: Integers  # the step of the forecast whose covariance is the condition's noise
    spread_steps: Integers  # the step whose covariance inflates the obstacle
    wary_steps: Integers  # the same, if the spread grew for as long as a usual plan lasts
    rates: Rates


@lru_cache(maxsize=64)
def _stages(caution: Caution, layout: PlanLayout) -> _Stages:
    steps = np.array((1, *layout.lengths))
    # A long stage could cut a corner. It keeps to where single steps come to rest, or a robot at
    # that edge would forever plan to wait one step and then set off.
    at_rest = caution.zeta / caution.gamma if caution.gamma else np.inf
    rates = Rates(
        gamma=caution.gamma,
        zeta=caution.zeta,
        pace=np.minimum(caution.step_pace * steps, 1.0),
        turning_pace=np.minimum(min(caution.turning_pace, caution.step_pace) * steps, 1.0),
        room_to_turn=_ROOM_TO_TURN * layout.length,
        least_barrier=np.where(steps > 1, at_rest, 0.0),
    )
    return _Stages(
        noise_steps=np.minimum(steps, max(caution.wary_steps // layout.horizon, 1)),
        spread_steps=np.minimum(layout.samples, caution.growing_steps),
        wary_steps=np.minimum(layout.samples, max(caution.wary_steps, caution.growing_steps)),
        rates=rates,
    )
