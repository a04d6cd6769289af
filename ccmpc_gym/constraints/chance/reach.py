"""Which spheres of an arm each obstacle concerns.

A sphere's centre never leaves a ball, its *envelope*. An obstacle that stays far from that cannot
touch it, and costs nothing. One that covers most of it cannot be dodged: to try would leave no safe
plan, and the whole arm would thrash. Such a pair only decides whether the step is promised.
"""

import math
from typing import NamedTuple

import numpy as np

from ccmpc_gym.checks import Array
from ccmpc_gym.compiled import compiled, helper
from ccmpc_gym.constraints.chance.ellipsoids import Caution, Drift
from ccmpc_gym.constraints.layout import PlanLayout
from ccmpc_gym.obstacles.forecast import Forecast
from ccmpc_gym.obstacles.staging import staged_covariances

# From the least pressing to the most: what a sphere can keep from an obstacle.
OUT_OF_REACH, MARGIN, NO_TOUCH, NOTHING = range(4)
_FAR = 1.5  # times the distance that it would keep
_DODGE = 0.5  # of its envelope's radius is what a sphere can count on
_STIFF = 0.25  # of its own radius; with a smaller envelope, it cannot dodge at all
_BOUNDLESS = 1e6  # metres


class _Envelopes(NamedTuple):
    centres: Array  # (S + 1, d); the last holds all of the body
    travels: Array  # (S + 1,) their radii
    radii: Array  # (S + 1,) of the spheres


class Reach:
    def __init__(
        self, layout: PlanLayout, caution: Caution, centres: Array, travels: Array
    ) -> None:
        self._layout, self._caution, radii = layout, caution, layout.body.radii
        middle = centres[travels.argmax()]
        whole = (np.linalg.norm(centres - middle, axis=1) + travels).max()
        self._envelopes = _Envelopes(
            np.vstack([centres, middle]), np.append(travels, whole), np.append(radii, radii.max())
        )
        self._last: tuple[object, Array] | None = None

    @staticmethod
    def of(layout: PlanLayout, caution: Caution, bounded: bool) -> "Reach | None":
        """None for a robot that travels. Its states' bounds count if they are `bounded`."""
        dynamics = layout.dynamics
        if dynamics.body is None or not dynamics.is_jointed:
            return None
        bounds = np.array([dynamics.state_low, dynamics.state_high])
        bounds = np.where(bounded, bounds, [[-np.inf], [np.inf]]).clip(-1e9, 1e9)
        centres, travels = dynamics.body.envelopes(*bounds)
        return Reach(layout, caution, centres, travels) if travels.min() < _BOUNDLESS else None

    def concerns(
        self,
        forecast: Forecast,
        counts: np.ndarray,
        paths: tuple[Array, Array],
        drift: Drift | None,
    ) -> np.ndarray:
        """(B, M, S), for the `paths` of `staged_means`."""
        if self._last is None or self._last[0] != forecast.key:
            self._last = forecast.key, self._sizes(forecast)
        concerns = np.zeros((*paths[1].shape[:2], len(self._layout.body.radii)), np.int8)
        more = self._caution.margin + (
            np.zeros(len(counts)) if drift is None else drift.metres[:, -1]
        )
        _sort(*self._envelopes, counts, *paths, self._last[1], more, concerns)
        return concerns

    def _sizes(self, forecast: Forecast) -> Array:
        """(B or 1, M, N + 1, 3): about the least metres to keep from each obstacle's centre for no
        touch, the least for its margin, and the most for that."""
        caution, (semi_axes, covariances, _) = self._caution, forecast.batched_constants()
        steps = np.minimum(self._layout.samples, caution.wary_steps)
        variances = (
            np.einsum("...ii->...", staged_covariances(covariances, steps)) * caution.use_noise
        )
        sd, dim = np.sqrt(variances.clip(min=0)), semi_axes.shape[2]
        noise = caution.quantile * sd[..., 1:2]
        wary = noise / max(caution.gamma, 0.1) + caution.inflation * sd
        shortest, longest = semi_axes.min(axis=2)[..., None], semi_axes.max(axis=2)[..., None]
        sizes = shortest + noise / dim**0.5, shortest + wary / dim**0.5, longest + wary
        return np.stack(np.broadcast_arrays(*sizes), axis=-1)


@compiled
def _sort(
    homes: Array,
    travels: Array,
    radii: Array,
    counts: np.ndarray,
    centres: Array,
    bends: Array,
    sizes: Array,
    more: Array,
    concerns: np.ndarray,
) -> None:
    whole = len(radii) - 1
    for robot in range(len(counts)):
        for obstacle in range(counts[robot]):
            path, own = centres[robot, obstacle], sizes[robot % len(sizes), obstacle]
            mine, sure_to_touch = concerns[robot, obstacle], False
            for sphere in range(whole, -1, -1):
                # The least metres from its envelope's centre, less each of the obstacle's sizes.
                to_touch = to_margin = to_reach = to_count = math.inf
                for stage in range(len(path) - 1):
                    distance = _distance(homes, sphere, path, stage)
                    kept = (
                        radii[sphere]
                        + own[stage + 1, 2]
                        + more[robot]
                        + bends[robot, obstacle, stage]
                    )
                    to_touch = min(to_touch, distance - radii[sphere] - own[stage + 1, 0])
                    to_margin = min(
                        to_margin, distance - radii[sphere] - own[stage + 1, 1] - more[robot]
                    )
                    to_reach, to_count = (
                        min(to_reach, distance - kept),
                        min(to_count, distance - _FAR * kept),
                    )
                travel, dodge = travels[sphere], _DODGE * travels[sphere]
                if sphere == whole and to_count > travel:
                    break
                if sphere == whole or to_count > travel:
                    continue
                sure_to_touch |= to_touch + travel < 0
                if to_margin + dodge > 0 and travel > radii[sphere]:
                    mine[sphere] = MARGIN
                elif to_touch + dodge > 0 and to_reach < travel and travel > _STIFF * radii[sphere]:
                    mine[sphere] = NO_TOUCH
                else:
                    mine[sphere] = NOTHING
            for sphere in range(whole * sure_to_touch):  # then no link gains by a narrow escape
                mine[sphere] = NOTHING if mine[sphere] == NO_TOUCH else mine[sphere]


@helper
def _distance(points: Array, point: int, path: Array, stage: int) -> float:
    """To that stage's line of the path."""
    squared, along, length = 0.0, 0.0, 1e-300
    for k in range(path.shape[1]):
        offset, move = points[point, k] - path[stage, k], path[stage + 1, k] - path[stage, k]
        squared, along, length = squared + offset**2, along + offset * move, length + move**2
    share = min(max(along / length, 0.0), 1.0)
    return math.sqrt(max(squared - share * (2 * along - share * length), 0.0))
