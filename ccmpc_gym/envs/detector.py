"""A simulated detector, and what the robot makes of its frames."""

import copy
import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from ccmpc_gym import checks
from ccmpc_gym.checks import Array
from ccmpc_gym.obstacles.detections import Detections
from ccmpc_gym.obstacles.forecast import MAX_OBSTACLES, Forecast
from ccmpc_gym.obstacles.kalman import KalmanForecaster
from ccmpc_gym.obstacles.tracking.tracker import Tracker

_MOST_UNREAD = 1000  # frames


@dataclass(frozen=True)
class Detector:
    """The environments' keywords; docs/obstacles.md explains them. The defaults are flawless."""

    detector_noise: float = 0.0
    detector_misses: float = 0.0
    detector_ids: bool = True
    detector_hz: float | None = None
    detector_false: float = 0.0

    def __post_init__(self) -> None:
        checks.number("detector_noise, in metres,", self.detector_noise, 0, 100)
        checks.number("detector_misses, a share of the detections,", self.detector_misses, 0, 1)
        checks.flag("detector_ids", self.detector_ids)
        if self.detector_hz is not None:
            checks.number("detector_hz", self.detector_hz, 0.5, 1e6)
        checks.number("detector_false, in detections a frame,", self.detector_false, 0, 100)

    def has_frame(self, step: int, dt: float) -> bool:
        rate = min(dt * (self.detector_hz or math.inf), 1.0)
        return math.floor(step * rate + 1e-9) > math.floor((step - 1) * rate + 1e-9)

    def frame(
        self, truth: dict[Any, Array], radii: Array, box: Array, generator: np.random.Generator
    ) -> Detections:
        """False detections fall evenly in `box` (2, d). `radii` has one more entry, for them."""
        found = np.flatnonzero(generator.random(len(truth)) >= self.detector_misses)
        positions = np.reshape(list(truth.values()), (-1, box.shape[1]))[found]
        positions += generator.normal(0, self.detector_noise, positions.shape)
        false = min(generator.poisson(self.detector_false), MAX_OBSTACLES - len(found))
        positions = np.vstack([positions, generator.uniform(box[0], box[1], (false, box.shape[1]))])
        radii = np.append(radii[found], np.full(false, radii[-1]))
        if not self.detector_ids:
            order = generator.permutation(len(positions))
            return Detections(positions[order], radii[order])
        known = list(truth)
        ids = [*(known[row] for row in found), *generator.random(false).tolist()]
        return Detections(dict(zip(ids, positions, strict=True)), radii)


class Perception:
    """The obstacles as the policy and the filter know them.

    The filter's come from a `Tracker`. With a flawless detector the policy's do not: the
    observation of a `-v0` is fixed, and has the velocities of a `KalmanForecaster`.
    """

    def __init__(self, detector: Detector, tracker: Tracker, plain: KalmanForecaster) -> None:
        self._detector, self._tracker = detector, tracker
        self._plain = plain if detector == Detector() else None
        self._streams: tuple[np.random.Generator, np.random.Generator] | None = None
        self.reset()

    def reset(self) -> None:
        self._steps = 0
        self._unread: list[tuple[dict[int, Array], Array]] = []
        self._tracker.reset()
        if self._plain is not None:
            self._plain.reset()

    def watch(
        self, ids: np.ndarray, positions: Array, radii: Array, box: Array,
        generator: np.random.Generator,
    ) -> tuple[Array, Array, Array]:  # fmt: skip
        """One step, from the truth. Returns the positions, velocities and radii to observe."""
        truth, dim = dict(zip(ids.tolist(), positions, strict=True)), box.shape[1]
        if self._plain is not None:
            self._plain.update(truth)
            self._unread.append((truth, radii))  # with no filter, they need never be tracked
            if len(self._unread) > _MOST_UNREAD:
                self._catch_up()
            return positions, self._plain.velocities.reshape(-1, dim), radii
        tracker, frame = self._tracker, None
        if self._detector.has_frame(self._steps, tracker.dt):
            usual = np.append(radii, tracker.radius)
            frame = self._detector.frame(truth, usual, box, self._own_stream(generator))
        self._steps += 1
        tracker.update(frame)
        present = tracker.forecast(0, dim)
        return present.means[:, 0], tracker.velocities.reshape(-1, dim), present.semi_axes[:, 0]

    def forecast(self, horizon: int, dim: int) -> Forecast:
        self._catch_up()
        return self._tracker.forecast(horizon, dim)

    def _catch_up(self) -> None:
        for truth, radii in self._unread:
            self._tracker.update(truth, radii)
        self._unread.clear()

    def _own_stream(self, generator: np.random.Generator) -> np.random.Generator:
        """It follows the environment's without drawing from it, so a seed's scene is the same
        with any detector."""
        if self._streams is None or self._streams[0] is not generator:
            seed = int(copy.deepcopy(generator).integers(2**63))
            self._streams = generator, np.random.default_rng([seed, 1])
        return self._streams[1]
