"""Obstacles on noisy horizontal orbits."""

import math
from typing import Any, NamedTuple

import numpy as np

from ccmpc_gym import checks
from ccmpc_gym.checks import Array
from ccmpc_gym.compiled import compiled
from ccmpc_gym.obstacles.forecast import Forecast, unchecked_move

MAX_NOISE_VAR = 1e4  # (m/s)^2


def on_circle(angles: Any, radii: Any) -> Array:
    """Return points (..., 3) on horizontal circles about the origin.

    Args:
        angles: (...) in radians, clockwise from the y axis.
        radii: in metres, for all the angles or for each.
    """
    points = np.zeros((*np.shape(angles), 3))
    points[..., 0] = radii * np.sin(angles)
    points[..., 1] = radii * np.cos(angles)
    return points


class _Template(NamedTuple):
    """Holds the parts of a forecast for N steps that do not depend on the obstacles' state."""

    forecast: Forecast  # has the right covariances and sizes, but not the means
    persistence: Array  # (N + 1,) the multiple of the present error in each stage's mean


class Orbits:
    """Models the motion of M obstacles. It holds no episode's state.

    The methods take that state for B episodes, as `angles` (B, M) along the orbits and `errors`
    (B, M, 3) in metres.

    Args:
        dt: the seconds in a step.
        centres: (M, 3) of the orbits, in metres.
        radii: (M,) of the orbits, in metres.
        speeds: (M,) along the orbits, in rad/s.
        semi_axes: (M, 3) of the obstacles, in metres.
        decay: the share of an obstacle's offset from its orbit that remains after a step.
        noise_model: with "motion", an error is that offset. With "measurement", the obstacle
            stays on its orbit, and an error is the distance that its wrongly measured velocity
            would add in one step.
        noise_var: the variance of the velocity noise in (m/s)^2, for all obstacles or for each.
    """

    def __init__(
        self,
        dt: float,
        centres: Array,
        radii: Array,
        speeds: Array,
        semi_axes: Array,
        decay: float,
        noise_model: str,
        noise_var: Any,
    ) -> None:
        self.dt = dt
        self.centres = centres
        self.radii = radii
        self.speeds = speeds
        self.semi_axes = semi_axes
        self.decay = decay
        self.count = len(speeds)
        self.turns = speeds * dt  # (M,) the radians in a step
        self.drifts = noise_model == "motion"  # whether the obstacles leave their orbits
        # An error of measurement is drawn anew at each step, and moves nothing.
        self._error_decay = decay if self.drifts else 0.0
        self._error_gain = 1.0 if self.drifts else 0.0
        self._templates: dict[int, _Template] = {}  # by horizon
        self.set_noise(noise_var)

    def set_noise(self, noise_var: Any) -> None:
        """Check and set the variance of the velocity noise, in (m/s)^2."""
        variances = checks.broadcast("noise_var", noise_var, (self.count,), 0, MAX_NOISE_VAR)
        if np.ndim(noise_var) == 0:
            self.noise_var: Any = checks.number("noise_var", float(noise_var), 0, MAX_NOISE_VAR)
        else:
            self.noise_var = tuple(variances.tolist())
        self._step_sd = self.dt * np.sqrt(variances)[:, None]  # (M, 1) in metres
        self._templates = {}

    def advance(self, angles: Array, errors: Array, normal: Array) -> None:
        """Step `angles` and `errors` in place, given standard `normal` draws (B, M, 3)."""
        _advance(self.turns, self._error_decay, self._step_sd, normal, angles, errors)

    def positions(self, angles: Array, errors: Array) -> Array:
        """Return the obstacles' true centres (B, M, 3)."""
        positions = np.empty(errors.shape)
        _fill_positions(self.centres, self.radii, self._error_gain, angles, errors, positions)
        return positions

    def means(self, angles: Array, errors: Array, horizon: int) -> Array:
        """Return the expected centres (B, M, horizon + 1, 3), from now to `horizon` steps on."""
        means = np.empty((*angles.shape, horizon + 1, 3))
        persistence = self._template(horizon).persistence
        _fill_means(self.centres, self.radii, self.turns, persistence, angles, errors, means)
        return means

    def forecast(self, means: Array) -> Forecast:
        """Return the forecast with these `means`, which are (M, N + 1, 3) or (B, M, N + 1, 3)."""
        horizon = means.shape[-2] - 1
        return unchecked_move(self._template(horizon).forecast, means)

    def recover(self, positions: Array, velocities: Array) -> tuple[Array, Array]:
        """Return the angles (M,) and the errors (M, 3) of one episode, from what is observed.

        Args:
            positions: (M, 3) the obstacles' centres.
            velocities: (M, 3) their expected velocities over the next step.
        """
        from_centres = positions - self.centres
        moves = velocities * self.dt
        # As complex numbers y + ix, one step along an orbit is a multiplication.
        now = from_centres[:, 1] + 1j * from_centres[:, 0]
        if not self.drifts:
            angles = np.angle(now)
            true_moves = on_circle(angles + self.turns, self.radii) - on_circle(angles, self.radii)
            return angles, moves - true_moves

        # The offset cancels in `following - decay * now`, which is `gain` times the orbit's point.
        following = now + moves[:, 1] + 1j * moves[:, 0]
        gain = np.exp(1j * self.turns) - self.decay
        angles = np.angle((following - self.decay * now) * gain.conj())
        return angles, from_centres - on_circle(angles, self.radii)

    def _template(self, horizon: int) -> _Template:
        if horizon not in self._templates:
            stages = np.arange(horizon + 1.0)
            # `growth` is the variance at each stage, as a multiple of that of one step's noise.
            if self.drifts:
                persistence = self.decay**stages
                growth = np.concatenate([[0.0], np.cumsum(persistence[:-1] ** 2)])
            else:
                persistence = stages
                growth = stages**2
            covariances = (self._step_sd**2 * growth)[..., None, None] * np.eye(3)
            any_means = covariances[..., 0]  # only their shape matters
            forecast = Forecast(any_means, covariances, radii=self.semi_axes)
            self._templates[horizon] = _Template(forecast, persistence)
        return self._templates[horizon]


@compiled
def _advance(
    turns: Array, decay: float, step_sd: Array, normal: Array, angles: Array, errors: Array
) -> None:
    for episode in range(len(angles)):
        for obstacle in range(len(turns)):
            angles[episode, obstacle] += turns[obstacle]
            for k in range(3):
                noise = step_sd[obstacle, 0] * normal[episode, obstacle, k]
                errors[episode, obstacle, k] = decay * errors[episode, obstacle, k] + noise


@compiled
def _fill_positions(
    centres: Array, radii: Array, error_gain: float, angles: Array, errors: Array, positions: Array
) -> None:
    for episode in range(len(angles)):
        for obstacle in range(len(radii)):
            angle = angles[episode, obstacle]
            direction = (math.sin(angle), math.cos(angle), 0.0)
            for k in range(3):
                on_orbit = centres[obstacle, k] + radii[obstacle] * direction[k]
                offset = error_gain * errors[episode, obstacle, k]
                positions[episode, obstacle, k] = on_orbit + offset


@compiled
def _fill_means(
    centres: Array,
    radii: Array,
    turns: Array,
    persistence: Array,
    angles: Array,
    errors: Array,
    means: Array,
) -> None:
    for obstacle in range(len(radii)):
        cos = math.cos(turns[obstacle])
        sin = math.sin(turns[obstacle])
        for episode in range(len(angles)):
            x = radii[obstacle] * math.sin(angles[episode, obstacle])
            y = radii[obstacle] * math.cos(angles[episode, obstacle])
            for stage in range(len(persistence)):
                for k in range(3):
                    offset = persistence[stage] * errors[episode, obstacle, k]
                    means[episode, obstacle, stage, k] = centres[obstacle, k] + offset
                means[episode, obstacle, stage, 0] += x
                means[episode, obstacle, stage, 1] += y
                x, y = x * cos + y * sin, y * cos - x * sin  # turn by one step
