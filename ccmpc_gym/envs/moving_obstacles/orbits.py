"""Obstacles on noisy horizontal orbits."""

import math
from typing import Any

import numpy as np

from ccmpc_gym import checks
from ccmpc_gym.checks import Array
from ccmpc_gym.compiled import compiled
from ccmpc_gym.obstacles.forecast import Forecast

MAX_NOISE_VAR = 1e4


def on_circle(angles: Any, radii: Any) -> Array:
    """Points (..., 3) about the origin: angle 0 is on the y axis, and angles run clockwise."""
    points = np.zeros((*np.shape(angles), 3))
    points[..., 0] = radii * np.sin(angles)
    points[..., 1] = radii * np.cos(angles)
    return points


class Orbits:
    """The motion model of M obstacles. It holds no episode's state.

    That state is an angle (M,) and an error (M, 3). With `noise_model="motion"` the error is
    the obstacle's offset from its orbit. With "measurement" the obstacle stays on its orbit,
    and the error is the distance that the wrongly measured velocity would add in one step.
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
        self.dt, self.centres, self.radii, self.speeds = dt, centres, radii, speeds
        self.semi_axes, self.decay = semi_axes, decay
        self.drifts = noise_model == "motion"
        self.count = len(speeds)
        self.turns = speeds * dt
        self._templates: dict[int, tuple[Forecast, Array]] = {}
        self.set_noise(noise_var)

    def set_noise(self, noise_var: Any) -> None:
        variances = checks.spread("noise_var", noise_var, (self.count,), 0, MAX_NOISE_VAR)
        if np.ndim(noise_var) == 0:
            self.noise_var: Any = checks.number("noise_var", float(noise_var), 0, MAX_NOISE_VAR)
        else:
            self.noise_var = tuple(variances.tolist())
        self._step_sd = self.dt * np.sqrt(variances)[:, None]
        self._templates = {}

    def advance(self, angles: Array, errors: Array, normal: Array) -> None:
        """Move a batch of states one step on, in place, given standard normal draws."""
        _advance(self.turns, self.decay * self.drifts, self._step_sd, normal, angles, errors)

    def positions(self, angles: Array, errors: Array) -> Array:
        """(B, M, 3) for a batch of states."""
        positions = np.empty(errors.shape)
        _place(self.centres, self.radii, float(self.drifts), angles, errors, positions)
        return positions

    def means(self, angles: Array, errors: Array, horizon: int) -> Array:
        """The expected centres (B, M, horizon + 1, 3) for a batch of B states."""
        means = np.empty((*angles.shape, horizon + 1, 3))
        persistence = self._template(horizon)[1]
        _fill_means(self.centres, self.radii, self.turns, persistence, angles, errors, means)
        return means

    def forecast(self, means: Array) -> Forecast:
        """The `means` of one state or of a batch, with their uncertainty."""
        return self._template(means.shape[-2] - 1)[0].moved(means)

    def recover(self, positions: Array, velocities: Array) -> tuple[Array, Array]:
        """The angles and errors that give these positions and expected velocities."""
        relative, step = positions - self.centres, velocities * self.dt
        # As complex numbers y + ix, one step along an orbit is a multiplication.
        arm = relative[:, 1] + 1j * relative[:, 0]
        if self.drifts:
            following = arm + step[:, 1] + 1j * step[:, 0]
            gain = np.exp(1j * self.turns) - self.decay
            arm = (following - self.decay * arm) * gain.conj()
        angles = np.angle(arm)
        anchor = on_circle(angles, self.radii)
        if self.drifts:
            return angles, relative - anchor
        return angles, step - (on_circle(angles + self.turns, self.radii) - anchor)

    def _template(self, horizon: int) -> tuple[Forecast, Array]:
        """The forecast's constant part, and how much of today's error each stage keeps."""
        if horizon not in self._templates:
            stages = np.arange(horizon + 1.0)
            if self.drifts:
                persistence = self.decay**stages
                growth = np.concatenate([[0.0], np.cumsum(persistence[:-1] ** 2)])
            else:
                persistence, growth = stages, stages**2
            covariances = (self._step_sd**2 * growth)[..., None, None] * np.eye(3)
            template = Forecast(covariances[..., 0], covariances, radii=self.semi_axes)
            self._templates[horizon] = template, persistence
        return self._templates[horizon]


@compiled
def _advance(
    turns: Array, decay: float, step_sd: Array, normal: Array, angles: Array, errors: Array
) -> None:
    for scene in range(len(angles)):
        for obstacle in range(len(turns)):
            angles[scene, obstacle] += turns[obstacle]
            for k in range(3):
                noise = step_sd[obstacle, 0] * normal[scene, obstacle, k]
                errors[scene, obstacle, k] = decay * errors[scene, obstacle, k] + noise


@compiled
def _place(
    centres: Array, radii: Array, drifts: float, angles: Array, errors: Array, positions: Array
) -> None:
    for scene in range(len(angles)):
        for obstacle in range(len(radii)):
            arm = math.sin(angles[scene, obstacle]), math.cos(angles[scene, obstacle]), 0.0
            for k in range(3):
                on_orbit = centres[obstacle, k] + radii[obstacle] * arm[k]
                positions[scene, obstacle, k] = on_orbit + drifts * errors[scene, obstacle, k]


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
        cos, sin = math.cos(turns[obstacle]), math.sin(turns[obstacle])
        for scene in range(len(angles)):
            x = radii[obstacle] * math.sin(angles[scene, obstacle])
            y = radii[obstacle] * math.cos(angles[scene, obstacle])
            for stage in range(len(persistence)):
                for k in range(3):
                    offset = persistence[stage] * errors[scene, obstacle, k]
                    means[scene, obstacle, stage, k] = centres[obstacle, k] + offset
                means[scene, obstacle, stage, 0] += x
                means[scene, obstacle, stage, 1] += y
                x, y = x * cos + y * sin, y * cos - x * sin
