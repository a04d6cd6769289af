"""A constant-velocity Kalman forecaster, for clean positions with stable ids."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ccmpc_gym import checks
from ccmpc_gym.checks import Array
from ccmpc_gym.compiled import compiled
from ccmpc_gym.fixed import FixedSettings, fix
from ccmpc_gym.obstacles.detections import Detections, read_positions
from ccmpc_gym.obstacles.forecast import Forecast
from ccmpc_gym.obstacles.motion import kalman_step

_MEMORY_SECONDS = 2.0  # how long a surprise keeps raising a track's noise estimate
_NOISE_RANGE = (1e-3, 1e4)  # m^2/s^3
_FIRST_NOISE = 0.1
_JUMP = 0.1  # metres, besides the error of a position
_SWAPS_TO_WARN = 3


class KalmanForecaster(FixedSettings):
    """Tracks each obstacle with white acceleration noise, alike on every axis.

    It takes every position as it comes. For what a real detector gives, use `Tracker`.

    Args:
        dt: seconds between two calls of `update`, and between stages of the forecast.
        radius: of every obstacle, or a mapping from id to radius, in metres.
        position_sd: the error of a measured position, in metres.
        speed_sd: the spread of a new obstacle's unknown velocity on each axis, in m/s.
        acceleration_noise: its spectral density in m^2/s^3. None estimates it for each track
            from how far off that track's past predictions were.
        jolt_sd: velocity noise for each step, in m/s, added to the forecast alone. It stands for
            sudden stops and reversals, of which the past gives no warning.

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
        for one in radius.values() if isinstance(radius, Mapping) else [radius]:
            checks.number("radius", one, 1e-6)
        self._measurement_var = checks.number("position_sd", position_sd, 1e-6, 1e3) ** 2
        self._speed_var = checks.number("speed_sd", speed_sd, 1e-6, 1e3) ** 2
        self._jolt_var = checks.number("jolt_sd", jolt_sd, 0, 1e3) ** 2
        self._adapts = acceleration_noise is None
        self._first_noise = _FIRST_NOISE
        if acceleration_noise is not None:
            self._first_noise = checks.number("acceleration_noise", acceleration_noise, 0, 1e4)
        fix(
            self, dt=dt, radius=radius, position_sd=position_sd, speed_sd=speed_sd,
            acceleration_noise=acceleration_noise, jolt_sd=jolt_sd,
        )  # fmt: skip
        self._swaps = 0  # updates at which rows seemed to change places
        self.reset()

    def reset(self) -> None:
        """Forget every track."""
        self._rows: dict[Hashable, int] = {}
        self._states = np.empty((0, 2, 0))  # position and velocity on each axis
        self._spreads = np.empty((0, 3))  # as in motion.py
        self._noise = np.empty(0)

    @property
    def velocities(self) -> Array:
        """The estimates (M, d), in the order of the last update."""
        return self._states[:, 1].copy()

    def update(self, positions: Mapping[Any, ArrayLike] | ArrayLike) -> None:
        """Take this step's positions: a mapping from id, or an array (M, d) whose rows are ids.

        An id that is missing is forgotten, and a new one starts a track.
        """
        ids, measured = self._checked(positions)
        count, dim = measured.shape
        rows = np.array([self._rows.get(name, -1) for name in ids], dtype=int)
        known, swapped = rows >= 0, False
        if followed := np.count_nonzero(known):
            if dim != self._states.shape[2]:
                raise ValueError(f"positions had {self._states.shape[2]} coordinates, now {dim}")
            if not isinstance(positions, Mapping) and self._swaps < _SWAPS_TO_WARN:
                swapped = self._changed_places(measured[known])
        if followed == count > 0:
            states, spreads, noise = self._correct(rows, measured)
        else:
            states, spreads, noise = self._newcomers(measured)
            if followed:
                corrected = self._correct(rows[known], measured[known])
                states[known], spreads[known], noise[known] = corrected
        self._rows = {name: row for row, name in enumerate(ids)}
        self._states, self._spreads, self._noise = states, spreads, noise
        self._swaps += swapped
        if swapped and self._swaps == _SWAPS_TO_WARN:
            checks.warn(
                "these rows change places between updates, but KalmanForecaster takes each row "
                "for one obstacle, so its forecast is wrong. Use Tracker, which matches them"
            )

    def _newcomers(self, measured: Array) -> tuple[Array, Array, Array]:
        states = np.stack([measured, np.zeros_like(measured)], axis=1)
        spreads = np.tile([self._measurement_var, 0.0, self._speed_var], (len(measured), 1))
        usual = float(np.median(self._noise)) if len(self._noise) else self._first_noise
        return states, spreads, np.full(len(measured), usual)

    def _checked(self, positions: Any) -> tuple[list[Hashable], Array]:
        if positions is None or isinstance(positions, Detections):
            raise ValueError(
                "KalmanForecaster needs positions at every step; Tracker also takes Detections, "
                "and None for no new frame"
            )
        given, measured = read_positions(positions)
        if measured.shape == (0, 0):
            measured = np.empty((0, self._states.shape[2]))
        ids: list[Hashable] = list(range(len(measured))) if given is None else given
        if isinstance(self.radius, Mapping) and (unknown := set(ids) - set(self.radius)):
            raise ValueError(f"radius has no entry for obstacle {unknown.pop()!r}")
        return ids, measured

    def _changed_places(self, measured: Array) -> bool:
        """Whether one of the first rows is far from its own track, and right at another."""
        last = self._states[:, 0]
        places = np.array([last, last + self._dt * self._states[:, 1]])
        jumps = np.linalg.norm(places[:, : len(measured)] - measured, axis=2).min(axis=0)
        row = jumps.argmax()
        nearest = np.linalg.norm(places - measured[row], axis=2).min()
        return bool(jumps[row] > _JUMP + 4 * max(nearest, self._measurement_var**0.5))

    def _correct(self, rows: np.ndarray, measured: Array) -> tuple[Array, Array, Array]:
        states, spreads, noise = self._states[rows], self._spreads[rows], self._noise[rows]
        surprise = np.empty(len(rows))
        _step_all(states, spreads, measured, noise, (self._dt, self._measurement_var), surprise)
        if self._adapts:
            # Scale the noise until innovations are as large as the filter expects them to be.
            rate = min(self._dt / _MEMORY_SECONDS, 0.5)
            noise = (noise * (1 + rate * (surprise.clip(max=50) - 1))).clip(*_NOISE_RANGE)
        return states, spreads, noise

    def forecast(self, horizon: int, dim: int | None = None, *, radii: Any = None) -> Forecast:
        """The tracks over the next `horizon` steps. `dim` matters only when there are none.

        `radii`, in the order of the last update, replace `radius`.
        """
        states = self._states
        if len(states) == 0:
            return Forecast(np.empty((0, horizon + 1, dim or states.shape[2] or 2)), radii=1.0)
        times = self._dt * np.arange(horizon + 1)
        motion = np.stack([np.ones_like(times), times], axis=1)
        variances = self._spreads @ np.array([np.ones_like(times), 2 * times, times**2])
        # An obstacle that has been calm may yet turn as the others have.
        noise = np.maximum(self._noise, self._noise.mean())
        variances += noise[:, None] * times**3 / 3 + self._jolt_var * self._dt * times
        radii = self.radius if radii is None else radii
        if isinstance(radii, Mapping):
            radii = np.array([radii[name] for name in self._rows])
        return Forecast.of_round_spread(motion @ states, variances, radii)


@compiled
def _step_all(
    states: Array, spreads: Array, measured: Array, noise: Array, settings: tuple[float, float],
    surprise: Array,
) -> None:  # fmt: skip
    dt, sensor_var = settings
    for row in range(len(states)):
        squared, expected = kalman_step(
            states[row], spreads[row], measured[row], dt, noise[row], sensor_var
        )
        surprise[row] = squared / measured.shape[1] / expected
