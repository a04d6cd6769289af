"""`Tracker`: makes tracks and forecasts from detections as real sensors give them.

A frame that is no stale repeat (repeats.py) is matched to the tracks (matching.py). Each detection
then corrects its track (measurement.py), and lost tracks are dropped (track_list.py). A forecast
extrapolates the tracks, and takes its width from their past errors (calibration.py).
"""

import math
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ccmpc_gym import checks
from ccmpc_gym.checks import Array, Integers
from ccmpc_gym.compiled import compiled
from ccmpc_gym.fixed import FixedSettings, fix
from ccmpc_gym.obstacles.detections import Detections, Positions, read_semi_axes
from ccmpc_gym.obstacles.forecast import MIN_RADIUS, Forecast
from ccmpc_gym.obstacles.motion import POSITION, VELOCITY
from ccmpc_gym.obstacles.tracking import calibration, matching, modes, shape
from ccmpc_gym.obstacles.tracking.measurement import Scene, update_tracks
from ccmpc_gym.obstacles.tracking.repeats import FrameRepeats
from ccmpc_gym.obstacles.tracking.sensor_noise import SensorNoise
from ccmpc_gym.obstacles.tracking.track import CONFIRMED_HITS, NO_TRACK, PERSON_RADIUS, Tracks
from ccmpc_gym.obstacles.tracking.track_list import TrackList

_MAX_HORIZON = 1_000_000  # steps
_FIRST_SD = 0.2  # of an obstacle's size: the sensor's error, until there is an estimate
_NOISY_SD = 1 / 60  # of an obstacle's size: a noisier sensor never gives one position twice
_MOVING_SPEED = 0.2  # m/s, for a person
_SILENCE_SECONDS = 2.0  # with no frame, after which the user is warned


class _LeftOut(float):
    """Marks a default, so that it can be told from the same number given by the user."""


_DEFAULT_SPEED_SD = _LeftOut(1.0)  # m/s for a person, and in proportion to the size for others


class Tracker(FixedSettings):
    """Tracks raw detections, and forecasts them with an uncertainty that it calibrates as it goes.

    Args:
        dt: the seconds between two calls of `update`, and between two stages of the forecast. It
            is the control loop's step, whatever the sensor's rate.
        radius: the obstacles' size in metres. It is one number, or an ellipse's semi-axes with the
            first along its direction of travel, or a mapping from id to either. A detection may
            bring its own.
        position_sd: the standard deviation of a detection on each axis, in metres. None estimates
            it.
        speed_sd: the standard deviation of a new obstacle's unknown velocity on each axis, in m/s.
            If the tracked obstacles are faster, their speed is used. If it is left out, it is 1
            for a person and follows the obstacle's size.
        coast: the seconds for which a track outlives its last detection.

    Example:
        >>> tracker = Tracker(dt=0.1, radius=0.3)
        >>> for step in range(21):
        ...     rows = [(0.1 * step, 0.0), (5.0, 5.0)]
        ...     tracker.update(rows[::-1] if step % 2 else rows)
        >>> tracker.forecast(10).means[:, -1].round(2).tolist()
        [[3.0, 0.0], [5.0, 5.0]]
    """

    dt: float
    radius: Any
    position_sd: float | None
    speed_sd: float
    coast: float

    def __init__(
        self,
        dt: float,
        radius: ArrayLike | Mapping[Any, ArrayLike],
        *,
        position_sd: float | None = None,
        speed_sd: float = _DEFAULT_SPEED_SD,
        coast: float = 0.5,
    ) -> None:
        for value in radius.values() if isinstance(radius, Mapping) else [radius]:
            _check_radius(value)
        if position_sd is not None:
            position_sd = checks.number("position_sd", position_sd, 0, 1e3)
        fix(
            self,
            dt=checks.number("dt", dt, 1e-4, 100),
            radius=radius,
            position_sd=position_sd,
            speed_sd=checks.number("speed_sd", speed_sd, 1e-6, 1e3),
            coast=checks.number("coast", coast, 0, 60),
        )
        self._speed_follows_size = isinstance(speed_sd, _LeftOut)
        self._warned_of_silence = False
        self.reset()

    def reset(self) -> None:
        """Forget every track, and all that was learnt of the sensor and the scene."""
        self._steps = 0
        self._dim = 0  # until the first detection
        self._last_frame_at = 0.0
        self._track_list = TrackList(self.coast)
        self._calibration = calibration.Calibration()
        self._sensor_noise = SensorNoise()
        self._repeats = FrameRepeats()

    @property
    def ids(self) -> list[Hashable]:
        """The ids of the forecast's obstacles.

        Those of the last frame come first, in its order, and then those that it missed. Rows with
        no ids are numbered as they appear.
        """
        return [self._track_list.ids[index] for index in self._track_list.believed]

    @property
    def velocities(self) -> Array:
        """The estimated velocities (M, d) in m/s, in the order of `ids`."""
        return self._track_list.tracks["state"][self._track_list.believed, VELOCITY, : self._dim]

    @property
    def sensor_sd(self) -> float | None:
        """The standard deviation of a detection on each axis, in metres.

        It is `position_sd` if that was given. Otherwise it is an estimate, or None until a moving
        obstacle has been seen four times.
        """
        variance = self._sensor_noise.variance
        return self.position_sd if variance is None else math.sqrt(variance)

    def update(self, positions: Detections | Positions | None, radii: Any = None) -> None:
        """Take in the sensor's frame. Call this once for each step.

        If the frame is refused with an error, nothing has changed.

        Args:
            positions: rows (M, d) in any order, a mapping from id to position, or `Detections`.
                None means that the sensor has no new frame.
            radii: the detections' sizes, as for `Detections`.
        """
        if positions is None:
            self._steps += 1
            self._warn_if_silent()
            return
        frame = self._checked(positions, radii)
        semi_axes = frame.semi_axes
        if len(frame.positions):
            if semi_axes is None:
                semi_axes = self._default_semi_axes(frame)
            self._dim = frame.positions.shape[1]
        self._steps += 1
        now = self._steps * self.dt
        is_repeat = self._repeats.record(frame, now)
        if not (is_repeat and self._repeats.is_stale(self._fresh_frame_would_differ(frame))):
            self._take_in(frame, semi_axes, now)

    def forecast(self, horizon: int, dim: int | None = None, *, radii: Any = None) -> Forecast:
        """Return the forecast of the tracks, in the order of `ids`.

        Args:
            horizon: the number of steps to look ahead.
            dim: the number of dimensions, which matters only when there are no tracks.
            radii: sizes for the last frame's obstacles, in its order, for this call alone.
        """
        checks.integer("horizon", horizon, 0, _MAX_HORIZON)
        tracks = self._track_list.tracks
        believed = self._track_list.believed
        if len(believed) == 0:
            return Forecast(np.empty((0, horizon + 1, dim or self._dim or 2)), radii=1.0)
        leads = np.empty((len(believed), horizon + 1))
        means = np.empty((*leads.shape, self._dim))
        _extrapolate(tracks, believed, self._steps * self.dt, self.dt, leads, means)
        if radii is None:
            semi_axes = tracks["semi_axes"][believed, : self._dim]
        else:
            semi_axes = self._replaced_semi_axes(radii)
        variances = self._calibration.variances(tracks, believed, leads)
        rotations = shape.rotations(tracks["direction"][believed], semi_axes)
        return Forecast.of_round_spread(means, variances, semi_axes, rotations)

    def _checked(self, positions: Any, radii: Any) -> Detections:
        if isinstance(positions, Detections) and radii is not None:
            raise ValueError("give radii to Detections or to update, not to both")
        frame = positions if isinstance(positions, Detections) else Detections(positions, radii)
        count, dim = frame.positions.shape
        if count and self._dim not in (0, dim):
            raise ValueError(
                f"positions must keep their shape (obstacles, {self._dim}), got {(count, dim)}"
            )
        return frame

    def _default_semi_axes(self, frame: Detections) -> Array:
        """Return the semi-axes (M, d) that `radius` gives to the frame's detections."""
        count, dim = frame.positions.shape
        radius = self.radius
        if isinstance(radius, Mapping):
            return read_semi_axes("radius", radius, frame.ids, (count, dim))
        if np.ndim(radius) and len(radius) != dim:
            raise ValueError(
                f"radius has {len(radius)} semi-axes, but positions have {dim} coordinates; "
                f"for a radius of each obstacle, pass Detections(positions, radii)"
            )
        return np.full((count, dim), radius, np.float64)

    def _replaced_semi_axes(self, radii: Any) -> Array:
        """Return the believed tracks' semi-axes (M, d), from the `radii` given to `forecast`."""
        believed = self._track_list.believed
        if isinstance(radii, Mapping) or np.isscalar(radii):
            return read_semi_axes("radii", radii, self.ids, (len(believed), self._dim))
        semi_axes = self._track_list.tracks["semi_axes"][:, : self._dim].copy()
        if count := self._track_list.detected_count:
            semi_axes[:count] = read_semi_axes("radii", radii, None, (count, self._dim))
            # An obstacle that the last frame missed is as large as any in it.
            semi_axes[count:] = semi_axes[:count].max(axis=0)
        return semi_axes[believed]

    def _warn_if_silent(self) -> None:
        silence = self._steps * self.dt - self._last_frame_at
        if silence > _SILENCE_SECONDS and not self._warned_of_silence:
            self._warned_of_silence = True
            checks.warn(
                f"the Tracker has had no frame for {_SILENCE_SECONDS:g} s, so it knows of no new "
                f"obstacle. None means no new frame; for a frame with nothing in it, pass []"
            )

    def _fresh_frame_would_differ(self, frame: Detections) -> bool:
        """Return whether a fresh frame could hardly equal this repeated one.

        Noise never repeats, and two obstacles seldom stop at once.
        """
        if len(frame.positions) == 0:
            return False
        size = self._track_list.tracks["min_semi_axis"].min(initial=math.inf)
        speeds = np.linalg.norm(self.velocities, axis=1)
        moving_count = int((speeds > _MOVING_SPEED * size / PERSON_RADIUS).sum())
        return moving_count > 1 or (self.sensor_sd or 0.0) > _NOISY_SD * size

    def _take_in(self, frame: Detections, semi_axes: Array | None, now: float) -> None:
        """Update everything by a fresh frame. `semi_axes` is None if the frame is empty."""
        indices, new = self._find_or_add_tracks(frame, now)
        tracks = self._track_list.tracks
        hits_before = tracks["hits"].copy()
        if semi_axes is not None:
            # A size that a detection once brought is kept, so the default is for new tracks alone.
            resized = new if frame.semi_axes is None else slice(None)
            shape.set_semi_axes(tracks, indices[resized], semi_axes[resized])
            shape.set_headings(tracks, indices, frame.headings)

            scene = self._scene(now, has_new_tracks=len(new) > 0)
            histograms = self._calibration.histograms
            jitters = np.full(len(indices), np.nan)
            update_tracks(
                tracks, indices, frame.positions, scene, histograms, modes.scratch(), jitters
            )
            samples = jitters[jitters >= 0]  # NaN is no sample
            self._sensor_noise.add(samples, self._dim, tracks["min_semi_axis"].min())
        self._calibration.fade(now - self._last_frame_at)
        self._track_list.finish_frame(indices, hits_before, now)
        self._last_frame_at = now

    def _find_or_add_tracks(self, frame: Detections, now: float) -> tuple[Integers, Integers]:
        """Return the index (M,) of each detection's track, and the detections that are new."""
        track_list = self._track_list
        if frame.ids is None:
            since_frame = now - self._last_frame_at
            indices, guesses = matching.match(track_list.tracks, frame.positions, now, since_frame)
        else:
            indices = track_list.indices_of(frame.ids)
            guesses = np.full((len(indices), 3), np.nan)
        new = np.flatnonzero(indices == NO_TRACK)
        if len(new):
            new_ids = None if frame.ids is None else [frame.ids[detection] for detection in new]
            indices[new] = track_list.add(guesses[new], new_ids)
        return indices, new

    def _scene(self, now: float, has_new_tracks: bool) -> Scene:
        tracks = self._track_list.tracks
        if self._speed_follows_size:
            speed_var = 0.0
            person_speed_var = self.speed_sd**2
        else:
            speed_var = self.speed_sd**2
            person_speed_var = 0.0
        if has_new_tracks and (established := tracks["hits"] > CONFIRMED_HITS).any():
            # A new obstacle may be as fast as the median of the others.
            squared_speeds = np.sort((tracks["state"][established, VELOCITY] ** 2).sum(axis=1))
            median = squared_speeds[(len(squared_speeds) - 1) // 2]
            speed_var = max(speed_var, median / self._dim)

        sensor_sd = self.sensor_sd
        sensor_guessed = sensor_sd is None
        if sensor_sd is None:
            sensor_sd = _FIRST_SD * tracks["min_semi_axis"].min()
        return Scene(
            now=now,
            sensor_var=max(sensor_sd**2, 1e-12),
            sensor_known=self.position_sd is not None,
            sensor_guessed=sensor_guessed,
            speed_var=speed_var,
            person_speed_var=person_speed_var,
            repeat_seconds=self._repeats.usual_seconds,
            squared_radius=calibration.squared_radius(self._dim),
        )


@compiled
def _extrapolate(
    tracks: Tracks, indices: Integers, now: float, dt: float, leads: Array, means: Array
) -> None:
    """Fill the forecast's `means` (M, N + 1, d) for the tracks with these `indices` (M,).

    `leads` (M, N + 1) gets the seconds from each track's estimate to each stage.
    """
    for obstacle, stage in np.ndindex(leads.shape):
        track = tracks[indices[obstacle]]
        lead = now - track.time + dt * stage
        leads[obstacle, stage] = lead
        for k in range(means.shape[2]):
            if_moving = track.state[POSITION, k] + lead * track.state[VELOCITY, k]
            means[obstacle, stage, k] = track.rest_position[k] if track.is_standing else if_moving


def _check_radius(radius: Any) -> None:
    values = checks.numbers("radius", radius)
    if values.ndim > 1 or not 1 <= values.size <= 3:
        raise ValueError(
            f"radius must be one number or up to three semi-axes, got {radius!r:.80}; for a "
            f"radius of each obstacle, pass a mapping from id, or Detections(positions, radii)"
        )
    checks.broadcast("radius", values, values.shape, MIN_RADIUS)
