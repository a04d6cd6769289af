"""The obstacles' shapes and noise at each stage of a plan."""

import copy
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from ccmpc_gym.checks import Array
from ccmpc_gym.constraints.chance import loops, maths
from ccmpc_gym.constraints.chance.sweep import WORK_ROWS
from ccmpc_gym.constraints.interface import Frame, unused_rows
from ccmpc_gym.obstacles.forecast import Forecast
from ccmpc_gym.obstacles.staging import staged_covariances

MAX_ROW_ENTRIES = 50_000_000
# For how much the stages after the first count, at each step of giving way. Their inflation is
# multiplied by it, and the barrier may fall in one of them as it otherwise would in 1 / share.
# From the second on, the error of the present estimate also stops counting as noise.
_SHARES = (1.0, 0.5, 0.2)


class Caution(NamedTuple):
    gamma: float
    quantile: float
    zeta: float
    inflation: float
    use_noise: bool
    wary_steps: int  # how far ahead the forecast's spread goes on growing
    extends: bool = False  # whether a forecast may be shorter than the plan
    step_pace: float = 1.0  # the share of the barrier's fall that one step may use
    has_core: bool = False  # whether the bare bodies are held on to when the rest gives way
    sure_steps: int | None = None  # `wary_steps`, if fewer, until the last step of giving way


class Bodies:
    """All that follows from a forecast's sizes and spread, which seldom change between steps."""

    def __init__(self, frame: Frame, caution: Caution, forecast: Forecast) -> None:
        dynamics, horizon, self.samples = frame.dynamics, frame.horizon, frame.samples
        count, stages, dim = forecast.covariances.shape[:3]
        self.means_shape = (count, stages, dim)
        least = 2 if caution.extends else self.samples[-1] + 1
        if stages < least or dim != dynamics.dim:
            raise ValueError(
                f"the forecast's means must have shape (obstacles, {least} or more, "
                f"{dynamics.dim}): now, then each step ahead; got {self.means_shape}"
            )
        if count * horizon**2 * dynamics.input_dim > MAX_ROW_ENTRIES:
            raise ValueError(
                f"obstacles x horizon^2 x inputs must be at most {MAX_ROW_ENTRIES:,}; "
                f"got {count} obstacles at horizon {horizon}"
            )
        self.frame, self.caution, self.key = frame, caution, forecast.key
        covariances = forecast.covariances if caution.use_noise else 0 * forecast.covariances
        noisy_steps = np.minimum((1, *frame.lengths), caution.wary_steps // horizon)
        self._whole_noise = staged_covariances(covariances, noisy_steps)
        movable = frame.steerable[2::2, dynamics.position_indices].any(axis=1)
        self.first_stage = int(np.append(movable, True).argmax())
        at, slack = loops.layout(count, horizon, dynamics.state_dim, dynamics.position_indices)
        self.rows = unused_rows(at, slack)
        self._axes = maths.enclosing_axes(forecast.semi_axes, dynamics.radius + frame.margin)
        self._forecast, self._covariances, self._drift = forecast, covariances, np.zeros(())
        self._inflations: dict[int, Array] = {}
        self._scratch = np.zeros((2 * horizon + 1, dim)), np.zeros((WORK_ROWS, dim))
        self._grow(0)

    def _growth(self, level: int) -> Array:
        steps = self.caution.wary_steps
        if self.caution.sure_steps and level + 1 < len(_SHARES):
            steps = min(steps, self.caution.sure_steps)
        if not self.caution.inflation:
            return np.zeros_like(self._whole_noise) + self._drift
        if steps not in self._inflations:
            spread = staged_covariances(self._covariances, np.minimum(self.samples, steps))
            self._inflations[steps] = self.caution.inflation * maths.spread_growth(spread)
        return self._inflations[steps] + self._drift

    def _grow(self, level: int) -> None:
        frame, (gamma, quantile, zeta), share = self.frame, self.caution[:3], _SHARES[level]
        self._level = level
        self._eased: Bodies | None = None
        vars(self).pop("margins", None)
        self.rates = _rates(gamma, zeta, frame.lengths, share, self.caution.step_pace)
        growth = self._growth(level)
        self.shapes = maths.stage_shapes(self._axes, self._forecast.rotations, share * growth)
        self.noise = self._whole_noise
        if level:
            present = self._forecast.covariances[:, :1]
            self.noise = maths.added_noise(present, self.noise, self.rates[:, 0])
        self.table = loops.tabulate(self.shapes, self.noise, self.rates, self._axes)
        constants = (quantile, float(self.first_stage))
        self.packed = (self.table, frame.dynamics.position_indices, constants, *self._scratch)

    def widened(self, metres: Array) -> "Bodies":
        """Grown by `metres` (N + 1,). What later stages add to the first counts as inflation."""
        other, frame = copy.copy(self), self.frame
        radius = frame.dynamics.radius + frame.margin + metres[0]
        later = (metres - metres[0])[:, None, None] * np.eye(frame.dynamics.dim)
        vars(other).update(
            caution=self.caution._replace(has_core=True),
            _axes=maths.enclosing_axes(self._forecast.semi_axes, radius),
            _drift=later,
        )
        Bodies._grow(other, 0)
        return other

    def eased(self) -> "Bodies":
        if self._eased is None and self._level + 1 < len(_SHARES):
            eased = copy.copy(self)
            Bodies._grow(eased, self._level + 1)
            self._eased = eased
        return self._eased or self

    @cached_property
    def bare(self) -> "Bodies":
        """With no margin, inflation or barrier: only one stage's noise."""
        caution = self.caution._replace(
            gamma=1.0, zeta=0.0, inflation=0.0, step_pace=1.0, has_core=False
        )
        return Bodies(self.frame._replace(margin=0.0), caution, self._forecast)

    @cached_property
    def margins(self) -> Array:
        """The semi-axes (M, d) within which the next step may not even hold its distance.

        Along each axis, the condition with equal distances r now and next is a quadratic in r,
        once the small constant part of the variance is dropped.
        """
        shapes = np.diagonal(self.shapes[:, 1], axis1=1, axis2=2)
        noise = shapes * np.diagonal(self.noise[:, 1], axis1=1, axis2=2)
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
