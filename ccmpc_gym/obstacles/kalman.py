"""A constant-velocity Kalman forecaster, for clean positions with stable ids."""

import statistics
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ccmpc_gym import checks
from ccmpc_gym.checks import Array, Integers
from ccmpc_gym.compiled import compiled
from ccmpc_gym.fixed import FixedSettings, fix
from ccmpc_gym.obstacles.detections import Detections, read_positions
from ccmpc_gym.obstacles.forecast import MIN_RADIUS, Forecast
from ccmpc_gym.obstacles.motion import POSITION, VELOCITY, kalman_step

_MEMORY_SECONDS = 2.0  # how long a large innovation keeps raising a track's noise estimate
_MAX_SURPRISE = 50  # the most that one squared innovation counts for, over its expected value
_FIRST_NOISE = 0.1  # m^2/s^3, until there is an estimate
_MIN_NOISE = 1e-3  # m^2/s^3
_MAX_NOISE = 1e4  # m^2/s^3
_SWAP_DISTANCE = 0.1  # metres from its track, besides the sensor's error, at which a row is suspect
_SWAPS_TO_WARN = 3
_UNTRACKED = -1  # in place of a track's index, for a new id


class KalmanForecaster(FixedSettings):
    """Tracks each obstacle with white acceleration noise that is alike on every axis.

    It believes every position that it is given. For what a real detector gives, use `Tracker`.

    Args:
        dt: the seconds between two calls of `update`, and between two stages of the forecast.
        radius: that of every obstacle, or a mapping from id to radius, in metres.
        position_sd: the standard deviation of a measured position on each axis, in metres.
        speed_sd: the standard deviation of a new obstacle's unknown velocity on each axis, in m/s.
        acceleration_noise: the acceleration's spectral density, in m^2/s^3. None estimates it for
            each track from how far off that track's past predictions were.
        jolt_sd: velocity noise for each step, in m/s, which is added to the forecast alone. It
            stands for sudden stops and reversals, of which the past gives no warning.

    Example:
        >>> forecaster = KalmanForecaster(dt=0.1, radius=0.3)
        >>> for step in range(20):
        ...     forecaster.update({"cart": (0.1 * step, 0.0)})
        >>> forecaster.forecast(10).means[0, -1].round(2).tolist()
        [2.9, 0.0]
    """

    radius: float | Mapping[Any, float]

    def __init__(
        self,
        dt: float,
        radius: float | Mapping[Any, float],
        *,
        position_sd: float = 0.01,
        speed_sd: float = 1.0,
        acceleration_noise: float | None = None,
        jolt_sd: float = 0.0,
    ) -> None:
        self._dt = checks.number("dt", dt, 1e-4, 100)
        for value in radius.values() if isinstance(radius, Mapping) else [radius]:
            checks.number("radius", value, MIN_RADIUS)
        self._sensor_var = checks.number("position_sd", position_sd, 1e-6, 1e3) ** 2
        self._speed_var = checks.number("speed_sd", speed_sd, 1e-6, 1e3) ** 2
        self._jolt_var = checks.number("jolt_sd", jolt_sd, 0, 1e3) ** 2
        self._estimates_noise = acceleration_noise is None
        self._first_noise = _FIRST_NOISE
        if acceleration_noise is not None:
            self._first_noise = checks.number(
                "acceleration_noise", acceleration_noise, 0, _MAX_NOISE
            )
        fix(
            self,
            dt=dt,
            radius=radius,
            position_sd=position_sd,
            speed_sd=speed_sd,
            acceleration_noise=acceleration_noise,
            jolt_sd=jolt_sd,
        )
        self._swap_count = 0  # of the updates at which rows seemed to change places
        self.reset()

    def reset(self) -> None:
        """Forget every track."""
        self._index_of: dict[Hashable, int] = {}
        # Each track's state, covariance and noise, as in motion.py.
        self._states = np.empty((0, 2, 0))
        self._covariances = np.empty((0, 3))
        self._noises = np.empty(0)

    @property
    def velocities(self) -> Array:
        """The estimated velocities (M, d) in m/s, in the order of the last update."""
        return self._states[:, VELOCITY].copy()

    def update(self, positions: Mapping[Any, ArrayLike] | ArrayLike) -> None:
        """Take in this step's positions. A missing id is forgotten, and a new one starts a track.

        Args:
            positions: a mapping from id to position, or an array (M, d) whose row numbers serve
                as the ids, in metres.
        """
        ids, measured = self._checked(positions)
        count, dim = measured.shape
        indices = np.array([self._index_of.get(name, _UNTRACKED) for name in ids], dtype=int)
        tracked = indices != _UNTRACKED
        tracked_count = np.count_nonzero(tracked)
        swapped = False
        if tracked_count:
            if dim != self._states.shape[2]:
                raise ValueError(f"positions had {self._states.shape[2]} coordinates, now {dim}")
            if not isinstance(positions, Mapping) and self._swap_count < _SWAPS_TO_WARN:
                swapped = self._rows_changed_places(measured[tracked])

        if tracked_count == count > 0:
            states, covariances, noises = self._corrected_tracks(indices, measured)
        else:
            states, covariances, noises = self._new_tracks(measured)
            if tracked_count:
                corrected = self._corrected_tracks(indices[tracked], measured[tracked])
                states[tracked], covariances[tracked], noises[tracked] = corrected
        self._index_of = {name: index for index, name in enumerate(ids)}
        self._states = states
        self._covariances = covariances
        self._noises = noises
        if swapped:
            self._count_swap()

    def forecast(self, horizon: int, dim: int | None = None, *, radii: Any = None) -> Forecast:
        """Return the forecast of the tracks, in the order of the last update.

        Args:
            horizon: the number of steps to look ahead.
            dim: the number of dimensions, which matters only when there are no tracks.
            radii: sizes to use in place of `radius`, in the order of the last update.
        """
        states = self._states
        if len(states) == 0:
            return Forecast(np.empty((0, horizon + 1, dim or states.shape[2] or 2)), radii=1.0)
        times = self._dt * np.arange(horizon + 1)
        means = np.stack([np.ones_like(times), times], axis=1) @ states
        variances = self._covariances @ np.array([np.ones_like(times), 2 * times, times**2])
        # An obstacle that has been calm may yet turn as the others have.
        noises = np.maximum(self._noises, self._noises.mean())
        variances += noises[:, None] * times**3 / 3 + self._jolt_var * self._dt * times
        if radii is None:
            radii = self.radius
        if isinstance(radii, Mapping):
            radii = np.array([radii[name] for name in self._index_of])
        return Forecast.of_round_spread(means, variances, radii)

    def _checked(self, positions: Any) -> tuple[list[Hashable], Array]:
        """Return the ids and the positions (M, d) of a frame."""
        if positions is None or isinstance(positions, Detections):
            raise ValueError(
                "KalmanForecaster needs positions at every step; Tracker also takes Detections, "
                "and None for no new frame"
            )
        ids, measured = read_positions(positions)
        if measured.shape == (0, 0):
            measured = np.empty((0, self._states.shape[2]))
        if ids is None:
            ids = list(range(len(measured)))
        if isinstance(self.radius, Mapping) and (unknown := set(ids) - set(self.radius)):
            raise ValueError(f"radius has no entry for obstacle {unknown.pop()!r}")
        return ids, measured

    def _new_tracks(self, measured: Array) -> tuple[Array, Array, Array]:
        """Return the states, covariances and noises of tracks that start at these positions."""
        states = np.zeros((len(measured), 2, measured.shape[1]))
        states[:, POSITION] = measured
        covariances = np.full((len(measured), 3), [self._sensor_var, 0.0, self._speed_var])
        usual_noise = statistics.median(self._noises.tolist() or [self._first_noise])
        return states, covariances, np.full(len(measured), usual_noise)

    def _corrected_tracks(self, indices: Integers, measured: Array) -> tuple[Array, Array, Array]:
        """Return the states, covariances and noises of these tracks after their measurements."""
        states = self._states[indices]
        covariances = self._covariances[indices]
        noises = self._noises[indices]
        rate = min(self._dt / _MEMORY_SECONDS, 0.5) if self._estimates_noise else 0.0
        _step_all(states, covariances, measured, self._dt, noises, self._sensor_var, rate)
        return states, covariances, noises

    def _rows_changed_places(self, measured: Array) -> bool:
        """Return whether one of these first rows is far from its own track, and close to another.

        A track counts both where it last was and where it is predicted to be.
        """
        last = self._states[:, POSITION]
        places = np.array([last, last + self._dt * self._states[:, VELOCITY]])
        jumps = np.linalg.norm(places[:, : len(measured)] - measured, axis=2).min(axis=0)
        worst = jumps.argmax()
        to_nearest_track = np.linalg.norm(places - measured[worst], axis=2).min()
        error = max(to_nearest_track, self._sensor_var**0.5)
        return bool(jumps[worst] > _SWAP_DISTANCE + 4 * error)

    def _count_swap(self) -> None:
        self._swap_count += 1
        if self._swap_count == _SWAPS_TO_WARN:
            checks.warn(
                "these rows change places between updates, but KalmanForecaster takes each row "
                "for one obstacle, so its forecast is wrong. Use Tracker, which matches them"
            )


@compiled
def _step_all(
    states: Array,
    covariances: Array,
    measured: Array,
    dt: float,
    noises: Array,
    sensor_var: float,
    rate: float,
) -> None:
    """Step each track's filter in place, and adapt its noise at this `rate`, unless that is 0."""
    dim = measured.shape[1]
    for track in range(len(states)):
        squared_innovation, innovation_var = kalman_step(
            states[track], covariances[track], measured[track], dt, noises[track], sensor_var
        )
        if rate:  # scale the noise until innovations are as large as the filter expects them to be
            surprise = min(squared_innovation / dim / innovation_var, _MAX_SURPRISE)
            noise = noises[track] * (1 + rate * (surprise - 1))
            noises[track] = min(max(noise, _MIN_NOISE), _MAX_NOISE)
