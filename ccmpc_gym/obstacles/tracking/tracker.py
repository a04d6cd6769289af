"""Tracks and forecasts from detections as sensors give them."""

import math
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ccmpc_gym import checks
from ccmpc_gym.checks import Array
from ccmpc_gym.compiled import compiled
from ccmpc_gym.fixed import FixedSettings, fix
from ccmpc_gym.obstacles.detections import Detections, Positions, sizes
from ccmpc_gym.obstacles.forecast import Forecast
from ccmpc_gym.obstacles.tracking import bodies, calibration, matching, modes, sensor, sightings
from ccmpc_gym.obstacles.tracking.roster import Roster
from ccmpc_gym.obstacles.tracking.table import CONFIRMED, PERSON

_MAX_HORIZON = 1_000_000
_FIRST_SD = 0.2  # of an obstacle's size: the sensor's error, until there is an estimate
_NOISY = 1 / 60  # likewise: such a sensor does not give one position twice
_MOVING = 0.2  # m/s, for a person
_SILENCE = 2.0  # seconds with no frame, after which the user is told


class _BySize(float):
    """A value for a person, which others get in proportion to their size."""


_USUAL_SPEED_SD = _BySize(1.0)


class Tracker(FixedSettings):
    """Tracks raw detections, and forecasts them with a spread that it calibrates as it goes.

    Args:
        dt: seconds between two calls of `update`, and between stages of the forecast. It is the
            control loop's step, whatever the sensor's rate.
        radius: in metres: one number, or an ellipse's semi-axes, the first along its direction of
            travel; or a mapping from id to either. A detection may bring its own.
        position_sd: the error of a detection on each axis, in metres. None estimates it.
        speed_sd: the spread of a new obstacle's unknown velocity on each axis, in m/s. Among
            faster obstacles, it is theirs. Left out, it is 1 for a person, and follows the size.
        coast: the seconds for which a track outlives its last detection.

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
        speed_sd: float = _USUAL_SPEED_SD,
        coast: float = 0.5,
    ) -> None:
        for one in radius.values() if isinstance(radius, Mapping) else [radius]:
            _check_radius(one)
        if position_sd is not None:
            position_sd = checks.number("position_sd", position_sd, 0, 1e3)
        fix(
            self, dt=checks.number("dt", dt, 1e-4, 100), radius=radius, position_sd=position_sd,
            speed_sd=checks.number("speed_sd", speed_sd, 1e-6, 1e3),
            coast=checks.number("coast", coast, 0, 60),
        )  # fmt: skip
        self._warned, self._by_size = False, isinstance(speed_sd, _BySize)
        self.reset()

    def reset(self) -> None:
        """Forget every track, and all that was learnt of the sensor and the scene."""
        self._steps = self._dim = 0
        self._last_frame = 0.0
        self._roster, self._calibration = Roster(self.coast), calibration.Calibration()
        self._noise, self._repeats = sensor.SensorNoise(), sensor.Repeats()

    @property
    def ids(self) -> list[Hashable]:
        """Of the forecast's obstacles: those of the last frame in its order, then those that it
        missed. Rows with no ids are numbered as they appear."""
        return [self._roster.ids[row] for row in self._roster.shown]

    @property
    def velocities(self) -> Array:
        """The estimates (M, d), in the order of `ids`."""
        return self._roster.tracks["state"][self._roster.shown, 1, : self._dim]

    @property
    def sensor_sd(self) -> float | None:
        """`position_sd`, or else its estimate once a moving obstacle was seen four times."""
        variance = self._noise.variance
        return self.position_sd if variance is None else math.sqrt(variance)

    def update(self, positions: Detections | Positions | None, radii: Any = None) -> None:
        """Call once for each step: with rows (M, d) in any order, a mapping from id, `Detections`,
        or None if the sensor has no new frame. `radii` are as in `Detections`.

        If the frame is refused, nothing has changed.
        """
        if positions is None:
            self._steps += 1
            self._question_silence()
            return
        frame = self._checked(positions, radii)
        semi_axes = frame.semi_axes
        if semi_axes is None and len(frame.positions):
            semi_axes = self._usual_sizes(frame)
        self._steps += 1
        self._dim = frame.positions.shape[1] if len(frame.positions) else self._dim
        now = self._steps * self.dt
        if not (self._repeats.note(frame, now) and self._repeats.is_old(self._would_differ(frame))):
            self._take_in(frame, semi_axes, now)

    def forecast(self, horizon: int, dim: int | None = None, *, radii: Any = None) -> Forecast:
        """The tracks over the next `horizon` steps. `dim` matters only when there are none.

        `radii`, in the order of the last frame, replace the sizes of its obstacles for this call.
        """
        checks.integer("horizon", horizon, 0, _MAX_HORIZON)
        tracks, shown = self._roster.tracks, self._roster.shown
        if len(shown) == 0:
            return Forecast(np.empty((0, horizon + 1, dim or self._dim or 2)), radii=1.0)
        leads = np.empty((len(shown), horizon + 1))
        means = np.empty((*leads.shape, self._dim))
        _carry_on(tracks, shown, self._steps * self.dt, self.dt, leads, means)
        semi_axes = tracks["semi_axes"][shown, : self._dim] if radii is None else self._given(radii)
        return Forecast.of_round_spread(
            means,
            self._calibration.variances(tracks, shown, leads),
            semi_axes,
            bodies.rotations(tracks["direction"][shown], semi_axes),
        )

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

    def _usual_sizes(self, frame: Detections) -> Array:
        shape, radius = frame.positions.shape, self.radius
        if isinstance(radius, Mapping):
            return sizes("radius", radius, frame.ids, shape)
        if np.ndim(radius) and len(radius) != shape[1]:
            raise ValueError(
                f"radius has {len(radius)} semi-axes, but positions have {shape[1]} coordinates; "
                f"for a radius of each obstacle, pass Detections(positions, radii)"
            )
        return np.full(shape, radius, np.float64)

    def _given(self, radii: Any) -> Array:
        """An obstacle that the last frame missed is as large as any in it."""
        roster = self._roster
        if isinstance(radii, Mapping) or np.isscalar(radii):
            return sizes("radii", radii, self.ids, (len(roster.shown), self._dim))
        semi_axes = roster.tracks["semi_axes"][:, : self._dim].copy()
        if count := roster.detected:
            semi_axes[:count] = sizes("radii", radii, None, (count, self._dim))
            semi_axes[count:] = semi_axes[:count].max(axis=0)
        return semi_axes[roster.shown]

    def _question_silence(self) -> None:
        if self._steps * self.dt - self._last_frame > _SILENCE and not self._warned:
            self._warned = True
            checks.warn(
                f"the Tracker has had no frame for {_SILENCE:g} s, so it knows of no new obstacle. "
                f"None means no new frame; for a frame with nothing in it, pass []"
            )

    def _would_differ(self, frame: Detections) -> bool:
        """Whether a new frame would: noise never repeats, and two things seldom stop at once."""
        if len(frame.positions) == 0:
            return False
        size = self._roster.tracks["least_axis"].min(initial=math.inf)
        moving = int((np.linalg.norm(self.velocities, axis=1) > _MOVING * size / PERSON).sum())
        return moving > 1 or (self.sensor_sd or 0.0) > _NOISY * size

    def _take_in(self, frame: Detections, semi_axes: Array | None, now: float) -> None:
        roster, positions = self._roster, frame.positions
        if frame.ids is None:
            rows, guesses = matching.match(roster.tracks, positions, now, now - self._last_frame)
        else:
            rows, guesses = roster.rows_of(frame.ids), np.full((len(positions), 3), np.nan)
        if len(new := np.flatnonzero(rows < 0)):
            rows[new] = roster.add(guesses[new], frame.ids and [frame.ids[row] for row in new])
        tracks, hits = roster.tracks, roster.tracks["hits"].copy()
        if semi_axes is not None:
            # A size that a detection once brought is kept.
            resized = new if frame.semi_axes is None else slice(None)
            bodies.resize(tracks, rows[resized], semi_axes[resized])
            bodies.point(tracks, rows, frame.headings)
            scene, jitters = self._scene(now, len(new) > 0), np.full(len(rows), np.nan)
            work = self._calibration.scores, modes.scratch()
            sightings.take_in(tracks, rows, positions, scene, *work, jitters)
            self._noise.add(jitters[jitters >= 0], self._dim, tracks["least_axis"].min())
        self._calibration.fade(now - self._last_frame)
        roster.review(rows, hits, now)
        self._last_frame = now

    def _scene(self, now: float, has_newcomers: bool) -> sightings.Scene:
        tracks, sensor_sd, given = self._roster.tracks, self.sensor_sd, self.speed_sd**2
        speed_var, by_size = (0.0, given) if self._by_size else (given, 0.0)
        if has_newcomers and (sure := tracks["hits"] > CONFIRMED).any():
            squared_speeds = np.sort((tracks["state"][sure, 1] ** 2).sum(axis=1))
            speed_var = max(speed_var, squared_speeds[(len(squared_speeds) - 1) // 2] / self._dim)
        if sensor_sd is None:
            sensor_sd = _FIRST_SD * tracks["least_axis"].min()
        return sightings.Scene(
            now, max(sensor_sd**2, 1e-12), self.position_sd is not None, self.sensor_sd is None,
            speed_var, by_size, self._repeats.usual, calibration.region(self._dim),
        )  # fmt: skip


@compiled
def _carry_on(
    tracks: np.ndarray, rows: np.ndarray, now: float, dt: float, leads: Array, means: Array
) -> None:
    """`leads` are the seconds from each track's last sighting to each stage."""
    for row, stage in np.ndindex(leads.shape):
        track = tracks[rows[row]]
        leads[row, stage] = now - track.time + dt * stage
        for k in range(means.shape[2]):
            moving = track.state[0, k] + leads[row, stage] * track.state[1, k]
            means[row, stage, k] = track.place[k] if track.stands else moving


def _check_radius(radius: Any) -> None:
    values = checks.numbers("radius", radius)
    if values.ndim > 1 or not 1 <= values.size <= 3:
        raise ValueError(
            f"radius must be one number or up to three semi-axes, got {radius!r:.80}; for a "
            f"radius of each obstacle, pass a mapping from id, or Detections(positions, radii)"
        )
    checks.spread("radius", values, values.shape, 1e-6)
