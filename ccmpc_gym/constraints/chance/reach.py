"""Sorts out which spheres of an arm each obstacle concerns.

A sphere's centre never leaves a ball, its *envelope*. An obstacle that stays far from that cannot
touch it, and costs nothing. One that covers most of it cannot be dodged: to try would leave no safe
plan, and the whole arm would thrash. Such a pair only decides whether the step is promised.
"""

import math

import numpy as np

from ccmpc_gym.checks import Array, Integers
from ccmpc_gym.compiled import compiled, helper
from ccmpc_gym.constraints.chance.ellipsoids import Caution, Drift
from ccmpc_gym.constraints.chance.maths import total_variance
from ccmpc_gym.constraints.layout import PlanLayout
from ccmpc_gym.obstacles.forecast import Forecast
from ccmpc_gym.obstacles.staging import staged_covariances

# How an obstacle concerns a sphere, from the least pressing to the most.
OUT_OF_REACH = 0
MARGIN = 1  # the sphere can keep its margin
NO_TOUCH = 2  # it can only avoid a touch
UNAVOIDABLE = 3

_FAR = 1.5  # an obstacle is out of reach beyond so many times the distance that would be kept
_DODGE = 0.5  # the share of its envelope's radius that a sphere can count on moving
_STIFF = 0.25  # a sphere whose envelope is under this share of its radius cannot dodge at all
_BOUNDLESS = 1e6  # metres; a robot whose envelopes are all larger travels

# The columns of `_sizes_of`: about how many metres to keep from an obstacle's centre.
_TOUCH = 0  # so as not to touch it, along its shortest axis
_LEAST_MARGIN = 1  # for the margin, along that axis
_MOST_MARGIN = 2  # for the margin, along its longest axis


class Reach:
    """Holds the envelopes of an arm's S spheres.

    Args:
        layout: the arm, and the N stages of its plans.
        caution: how far it keeps from obstacles.
        centres: (S, d) the envelopes' centres, in metres.
        travels: (S,) their radii, in metres.
    """

    def __init__(
        self, layout: PlanLayout, caution: Caution, centres: Array, travels: Array
    ) -> None:
        self._layout = layout
        self._caution = caution
        # One more envelope, the last, holds the whole arm, and rules out a far obstacle at once.
        middle = centres[travels.argmax()]
        whole_travel = (np.linalg.norm(centres - middle, axis=1) + travels).max()
        radii = layout.body.radii
        self._centres = np.vstack([centres, middle])
        self._travels = np.append(travels, whole_travel)
        self._radii = np.append(radii, radii.max())
        self._key: object = None  # of the forecast whose sizes were last worked out

    @staticmethod
    def of(layout: PlanLayout, caution: Caution, bounded: bool) -> "Reach | None":
        """Return an arm's reach, within its state bounds if `bounded`, or None if it travels."""
        dynamics = layout.dynamics
        if dynamics.body is None or not dynamics.is_jointed:
            return None
        bounds = [dynamics.state_low, dynamics.state_high]
        low, high = np.where(bounded, bounds, [[-np.inf], [np.inf]]).clip(-1e9, 1e9)
        centres, travels = dynamics.body.envelopes(low, high)
        return Reach(layout, caution, centres, travels) if travels.min() < _BOUNDLESS else None

    def concerns(
        self, forecast: Forecast, counts: Integers, paths: tuple[Array, Array], drift: Drift | None
    ) -> Integers:
        """Return how each obstacle concerns each sphere (B, M, S), such as `MARGIN` or `NO_TOUCH`.

        Args:
            forecast: the obstacles' sizes and spread.
            counts: (B,) how many obstacles each robot has.
            paths: their centres and bends, from `staged_means`.
            drift: the model's error, which adds to the margin.
        """
        if self._key != forecast.key:
            self._sizes = self._sizes_of(forecast)
            self._key = forecast.key
        centres, bends = paths
        errors = np.zeros(len(counts)) if drift is None else drift.metres[:, -1]
        margins = self._caution.margin + errors
        return _classify(
            self._centres, self._travels, self._radii, counts, centres, bends, self._sizes, margins
        )

    def _sizes_of(self, forecast: Forecast) -> Array:
        """Return the three distances (B or 1, M, N + 1, 3) from each obstacle at each sample."""
        caution = self._caution
        semi_axes, covariances, _ = forecast.batched_constants()
        spread = staged_covariances(
            covariances, np.minimum(self._layout.samples, caution.growing_steps)
        )
        sd = np.sqrt(total_variance(spread if caution.use_noise else 0 * spread))
        noise = caution.quantile * sd[..., 1:2]
        margin = noise / max(caution.gamma, 0.1) + caution.inflation * sd
        root_dim = semi_axes.shape[2] ** 0.5  # from the total deviation to that along one axis
        shortest = semi_axes.min(axis=2, keepdims=True)
        longest = semi_axes.max(axis=2, keepdims=True)
        sizes = shortest + noise / root_dim, shortest + margin / root_dim, longest + margin
        return np.stack(np.broadcast_arrays(*sizes), axis=-1)


@compiled
def _classify(
    envelope_centres: Array,
    travels: Array,
    radii: Array,
    counts: Integers,
    centres: Array,
    bends: Array,
    sizes: Array,
    margins: Array,
) -> Integers:
    robots, most_obstacles, horizon = bends.shape
    whole_arm = len(radii) - 1  # this envelope holds all the others, so it is tested first
    concerns = np.zeros((robots, most_obstacles, whole_arm), np.int8)
    for robot, margin in enumerate(margins):
        for obstacle in range(counts[robot]):
            path = centres[robot, obstacle]
            size = sizes[robot % len(sizes), obstacle]
            concern = concerns[robot, obstacle]
            must_touch = False
            for sphere in range(whole_arm, -1, -1):
                radius = radii[sphere]
                travel = travels[sphere]
                # The least room that the sphere has at its envelope's centre, by each measure.
                to_touch = to_least_margin = to_most_margin = to_far = math.inf
                for stage in range(horizon):
                    end = stage + 1
                    distance = _distance_to_stage(envelope_centres, sphere, path, stage)
                    gap = distance - radius
                    kept = radius + size[end, _MOST_MARGIN] + margin + bends[robot, obstacle, stage]
                    to_touch = min(to_touch, gap - size[end, _TOUCH])
                    to_least_margin = min(to_least_margin, gap - size[end, _LEAST_MARGIN] - margin)
                    to_most_margin = min(to_most_margin, distance - kept)
                    to_far = min(to_far, distance - _FAR * kept)

                if sphere == whole_arm and to_far > travel:
                    break
                if sphere == whole_arm or to_far > travel:
                    continue
                must_touch |= to_touch + travel < 0
                dodge = _DODGE * travel
                if to_least_margin + dodge > 0 and travel > radius:
                    concern[sphere] = MARGIN
                elif to_touch + dodge > 0 and travel > max(to_most_margin, _STIFF * radius):
                    concern[sphere] = NO_TOUCH
                else:
                    concern[sphere] = UNAVOIDABLE
            if must_touch:  # then no link gains by a narrow escape
                for sphere in range(whole_arm):
                    if concern[sphere] == NO_TOUCH:
                        concern[sphere] = UNAVOIDABLE
    return concerns


@helper
def _distance_to_stage(points: Array, index: int, path: Array, stage: int) -> float:
    """Return the metres from `points[index]` to the line that the `path` follows in this stage."""
    squared = along = 0.0
    squared_length = 1e-300
    for k in range(path.shape[1]):
        offset = points[index, k] - path[stage, k]
        move = path[stage + 1, k] - path[stage, k]
        squared += offset**2
        along += offset * move
        squared_length += move**2
    share = min(max(along / squared_length, 0.0), 1.0)
    return math.sqrt(max(squared - share * (2 * along - share * squared_length), 0.0))
