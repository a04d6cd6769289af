"""A simulated detector, and the tracking that turns its frames into observations and forecasts."""

import copy
import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from ccmpc_gym import checks
from ccmpc_gym.checks import Array, Integers
from ccmpc_gym.obstacles.detections import Detections
from ccmpc_gym.obstacles.forecast import MAX_OBSTACLES, Forecast
from ccmpc_gym.obstacles.kalman import KalmanForecaster
from ccmpc_gym.obstacles.tracking.tracker import Tracker

_MAX_BACKLOG = 1000  # frames that may wait for the tracker, which bounds their memory
_ROUNDING = 1e-9  # of a frame, so that a count that should be whole is not rounded down


@dataclass(frozen=True)
class Detector:
    """Makes flawed detections from the true positions. With the defaults it is flawless.

    The fields are the environments' keywords of the same names; see docs/environments.md.
    """

    detector_noise: float = 0.0  # metres: the standard deviation on each axis
    detector_misses: float = 0.0  # the share of the obstacles that a frame lacks
    detector_ids: bool = True  # if false, detections have no ids and come in a random order
    detector_hz: float | None = None  # frames in a second; None gives one for each step
    detector_false: float = 0.0  # the mean number of false detections in a frame

    def __post_init__(self) -> None:
        checks.number("detector_noise, in metres,", self.detector_noise, 0, 100)
        checks.number("detector_misses, a share of the detections,", self.detector_misses, 0, 1)
        checks.flag("detector_ids", self.detector_ids)
        if self.detector_hz is not None:
            checks.number("detector_hz", self.detector_hz, 0.5, 1e6)
        checks.number("detector_false, in detections a frame,", self.detector_false, 0, 100)

    def has_frame(self, step: int, dt: float) -> bool:
        """Return whether a frame arrives at this `step`, counted from 0, of `dt` seconds each."""
        frames_per_step = min(dt * (self.detector_hz or math.inf), 1.0)
        frames_now = math.floor(step * frames_per_step + _ROUNDING)
        frames_before = math.floor((step - 1) * frames_per_step + _ROUNDING)
        return frames_now > frames_before

    def frame(
        self, truth: dict[Any, Array], radii: Array, box: Array, generator: np.random.Generator
    ) -> Detections:
        """Return the detections of one frame.

        Args:
            truth: the position (d,) of each of M obstacles, by its id.
            radii: (M + 1,) their radii, and last the radius of a false detection.
            box: (2, d) the corners of the region in which false detections fall, uniformly.
            generator: the source of the misses, the noise and the false detections.
        """
        dim = box.shape[1]
        found = np.flatnonzero(generator.random(len(truth)) >= self.detector_misses)
        positions = np.reshape(list(truth.values()), (-1, dim))[found]
        positions += generator.normal(0, self.detector_noise, positions.shape)

        false_count = min(generator.poisson(self.detector_false), MAX_OBSTACLES - len(found))
        false_positions = generator.uniform(box[0], box[1], (false_count, dim))
        positions = np.vstack([positions, false_positions])
        radii = np.append(radii[found], np.full(false_count, radii[-1]))

        if not self.detector_ids:
            order = generator.permutation(len(positions))
            return Detections(positions[order], radii[order])
        true_ids = list(truth)
        false_ids = generator.random(false_count).tolist()  # these never come again
        ids = [true_ids[index] for index in found] + false_ids
        return Detections(dict(zip(ids, positions, strict=True)), radii)


class Perception:
    """Holds what the policy and the filter know of the obstacles.

    Args:
        detector: makes the frames.
        tracker: makes the filter's forecast. With a flawed detector, it also makes the estimates
            in the observation.
        kalman: estimates the velocities in the observation if the detector is flawless. Trained
            policies rely on the observation of a `-v0`, so it must not change with the tracker.
    """

    def __init__(self, detector: Detector, tracker: Tracker, kalman: KalmanForecaster) -> None:
        self._detector = detector
        self._tracker = tracker
        is_flawless = detector == Detector()
        self._kalman = kalman if is_flawless else None
        self._env_generator: np.random.Generator | None = None
        self._detector_generator: np.random.Generator  # made from that one when first needed
        self.reset()

    def reset(self) -> None:
        """Forget all obstacles, for a new episode."""
        self._steps = 0
        self._backlog: list[tuple[dict[int, Array], Array]] = []  # positions by id, and radii
        self._tracker.reset()
        if self._kalman is not None:
            self._kalman.reset()

    def watch(
        self,
        ids: Integers,
        positions: Array,
        radii: Array,
        box: Array,
        generator: np.random.Generator,
    ) -> tuple[Array, Array, Array]:
        """Take in the truth of one step, and return the estimates for the observation.

        Args:
            ids: (M,) of the obstacles that are in sight.
            positions: (M, d) their true positions.
            radii: (M,) their true radii.
            box: (2, d) the corners of the region in which false detections fall.
            generator: the environment's, which seeds the detector. Nothing is drawn from it.

        Returns:
            The positions (K, d), velocities (K, d) and radii (K,) of the K known obstacles.
        """
        truth = dict(zip(ids.tolist(), positions, strict=True))
        dim = box.shape[1]
        if self._kalman is not None:
            self._kalman.update(truth)
            # The tracker runs only when a forecast is wanted, which without a filter is never.
            self._backlog.append((truth, radii))
            if len(self._backlog) > _MAX_BACKLOG:
                self._track_backlog()
            return positions, self._kalman.velocities.reshape(-1, dim), radii

        tracker = self._tracker
        frame = None
        if self._detector.has_frame(self._steps, tracker.dt):
            all_radii = np.append(radii, tracker.radius)  # a false detection has the usual radius
            frame = self._detector.frame(truth, all_radii, box, self._generator_for(generator))
        self._steps += 1
        tracker.update(frame)
        present = tracker.forecast(0, dim)
        return present.means[:, 0], tracker.velocities.reshape(-1, dim), present.semi_axes[:, 0]

    def forecast(self, horizon: int, dim: int) -> Forecast:
        """Return the tracker's forecast for `horizon` steps, in `dim` dimensions."""
        self._track_backlog()
        return self._tracker.forecast(horizon, dim)

    def _track_backlog(self) -> None:
        for truth, radii in self._backlog:
            self._tracker.update(truth, radii)
        self._backlog.clear()

    def _generator_for(self, env_generator: np.random.Generator) -> np.random.Generator:
        """Return the detector's generator, which is seeded anew whenever the environment's is.

        The seed is drawn from a copy, so that a seed gives the same scene with any detector.
        """
        if env_generator is not self._env_generator:
            seed = int(copy.deepcopy(env_generator).integers(2**63))
            self._env_generator = env_generator
            self._detector_generator = np.random.default_rng([seed, 1])
        return self._detector_generator
