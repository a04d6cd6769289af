"""A constant-velocity Kalman forecaster, for users who have only positions."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ccmpc_gym import checks
from ccmpc_gym.checks import Array
from ccmpc_gym.fixed import FixedSettings, fix
from ccmpc_gym.obstacles.forecast import MAX_OBSTACLES, Forecast

_MEMORY_SECONDS = 2.0  # how long a surprise keeps raising a track's noise estimate
_NOISE_RANGE = (1e-3, 1e4)  # m^2/s^3
_FIRST_NOISE = 0.1


class KalmanForecaster(FixedSettings):
    """Tracks each obstacle with white acceleration noise, alike on every axis.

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
        self.reset()

    def reset(self) -> None:
        """Forget every track."""
        self._rows: dict[Hashable, int] = {}
        self._states = np.empty((0, 2, 0))  # position and velocity on each axis
        self._covariances = np.empty((0, 2, 2))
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
        states = np.stack([measured, np.zeros_like(measured)], axis=1)
        covariances = np.tile(np.diag([self._measurement_var, self._speed_var]), (count, 1, 1))
        usual = float(np.median(self._noise)) if len(self._noise) else self._first_noise
        noise = np.full(count, usual)
        rows = np.array([self._rows.get(name, -1) for name in ids], dtype=int)
        known = rows >= 0
        if known.any():
            if dim != self._states.shape[2]:
                raise ValueError(f"positions had {self._states.shape[2]} coordinates, now {dim}")
            states[known], covariances[known], noise[known] = self._correct(
                rows[known], measured[known]
            )
        self._rows = {name: row for row, name in enumerate(ids)}
        self._states, self._covariances, self._noise = states, covariances, noise

    def _checked(self, positions: Any) -> tuple[list[Hashable], Array]:
        named = isinstance(positions, Mapping)
        measured = checks.finite("positions", list(positions.values()) if named else positions)
        if measured.shape == (0,):
            measured = np.empty((0, self._states.shape[2]))
        if measured.ndim != 2 or len(measured) > MAX_OBSTACLES:
            raise ValueError(
                f"positions must have shape (0 to {MAX_OBSTACLES} obstacles, dimensions), "
                f"got {measured.shape}"
            )
        ids = list(positions if named else range(len(measured)))
        if isinstance(self.radius, Mapping) and (unknown := set(ids) - set(self.radius)):
            raise ValueError(f"radius has no entry for obstacle {unknown.pop()!r}")
        return ids, measured

    def _correct(self, rows: np.ndarray, measured: Array) -> tuple[Array, Array, Array]:
        dt, noise = self._dt, self._noise[rows]
        motion = np.array([[1, dt], [0, 1]])
        diffusion = np.array([[dt**3 / 3, dt**2 / 2], [dt**2 / 2, dt]])
        states = motion @ self._states[rows]
        covariances = motion @ self._covariances[rows] @ motion.T + noise[:, None, None] * diffusion
        innovation = measured - states[:, 0]
        expected = covariances[:, 0, 0] + self._measurement_var
        gain = covariances[:, :, :1] / expected[:, None, None]
        if self._adapts:
            # Scale the noise until innovations are as large as the filter expects them to be.
            surprise = (innovation**2).mean(axis=1) / expected
            rate = min(dt / _MEMORY_SECONDS, 0.5)
            noise = (noise * (1 + rate * (surprise.clip(max=50) - 1))).clip(*_NOISE_RANGE)
        return states + gain * innovation[:, None], covariances - gain * covariances[:, :1], noise

    def forecast(self, horizon: int, dim: int | None = None, *, radii: Any = None) -> Forecast:
        """The tracks over the next `horizon` steps. `dim` matters only when there are none.

        `radii`, in the order of the last update, replace `radius`.
        """
        states = self._states
        if len(states) == 0:
            return Forecast(np.empty((0, horizon + 1, dim or states.shape[2] or 2)), radii=1.0)
        times = self._dt * np.arange(horizon + 1)
        motion = np.stack([np.ones_like(times), times], axis=1)
        variances = np.einsum("si,mij,sj->ms", motion, self._covariances, motion)
        # An obstacle that has been calm may yet turn as the others have.
        noise = np.maximum(self._noise, self._noise.mean())
        variances += noise[:, None] * times**3 / 3 + self._jolt_var * self._dt * times
        radii = self.radius if radii is None else radii
        if isinstance(radii, Mapping):
            radii = np.array([radii[name] for name in self._rows])
        return Forecast.of_spheres(motion @ states, variances, radii)
