"""Balls that cross an arm's reach along straight lanes, and wander about them."""

import numpy as np

from ccmpc_gym.checks import Array
from ccmpc_gym.obstacles.forecast import Forecast
from ccmpc_gym.robots.arms.arm import Arm

RADIUS, SPEEDS = 0.1, (0.3, 0.6)  # metres, and m/s
_KEPT = 0.98  # of its offset from the lane, at each step
_TILT = 0.3  # the steepest that a lane climbs
_ROOM = 0.15  # metres that a lane leaves a link which has dodged by half of what it can
_RUN_UP = 0.4  # metres beyond the reach
_TRIES = 1000


class Balls:
    """`span` (2, n) are the arm's poses. Each lane leads through the arm in one of them."""

    def __init__(self, robot: Arm, span: Array, count: int, noise_var: float) -> None:
        self._body, self._span, self._dt = robot.body, span, robot.step_seconds()
        self._homes, self._travels = robot.body.envelopes(*span)
        self.middle = self._homes[self._travels.argmax()]
        self.reach = float(
            (np.linalg.norm(self._homes - self.middle, axis=1) + self._travels).max()
        )
        self._step_sd = self._dt * noise_var**0.5
        self._on_lane, self._offsets, self._velocities = np.zeros((3, count, 3))
        self._templates: dict[int, tuple[Forecast, Array]] = {}

    @property
    def positions(self) -> Array:
        return self._on_lane + self._offsets

    @property
    def velocities(self) -> Array:
        """Those that are expected in the next step."""
        return self._velocities + (_KEPT - 1) / self._dt * self._offsets

    def reset(self, generator: np.random.Generator) -> None:
        for ball in range(len(self._offsets)):
            self._launch(ball, generator)

    def advance(self, generator: np.random.Generator) -> None:
        self._on_lane += self._dt * self._velocities
        self._offsets = _KEPT * self._offsets + generator.normal(
            0, self._step_sd, self._offsets.shape
        )

    def turn_over(self, generator: np.random.Generator) -> None:
        """A ball that has crossed starts again, on a new lane."""
        away = self._on_lane - self.middle
        gone = (np.linalg.norm(away, axis=1) > self.reach + _RUN_UP) & (
            np.vecdot(away, self._velocities) > 0
        )
        for ball in np.flatnonzero(gone).tolist():
            self._launch(ball, generator)

    def forecast(self, horizon: int) -> Forecast:
        steps = np.arange(horizon + 1.0)[:, None]
        if horizon not in self._templates:
            kept = _KEPT**steps
            variances = np.tile(
                self._step_sd**2 * (1 - kept.T**2) / (1 - _KEPT**2), (len(self._offsets), 1)
            )
            self._templates[horizon] = (
                Forecast.of_round_spread(np.zeros((*variances.shape, 3)), variances, RADIUS),
                kept,
            )
        template, kept = self._templates[horizon]
        return template.moved(
            self._on_lane[:, None]
            + self._dt * steps * self._velocities[:, None]
            + kept * self._offsets[:, None]
        )

    def _launch(self, ball: int, generator: np.random.Generator) -> None:
        for _ in range(_TRIES):
            aim = generator.choice(self._body.centres_at(generator.uniform(*self._span)))
            heading = generator.uniform(0, 2 * np.pi)
            way = np.array([np.cos(heading), np.sin(heading), generator.uniform(-_TILT, _TILT)])
            way /= np.linalg.norm(way)
            misses = np.linalg.norm(np.cross(self._homes - aim, way), axis=1)
            if (misses + self._travels / 2 >= self._body.radii + RADIUS + _ROOM).all():
                break
        else:
            raise ValueError(
                f"this arm is too small to dodge balls of radius {RADIUS} m; pass balls=0"
            )
        nearest = aim + way * (way @ (self.middle - aim))
        before = np.sqrt((self.reach + _RUN_UP) ** 2 - np.sum((nearest - self.middle) ** 2))
        self._on_lane[ball], self._offsets[ball] = nearest - before * way, 0.0
        self._velocities[ball] = generator.uniform(*SPEEDS) * way
