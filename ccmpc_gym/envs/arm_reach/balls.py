"""Balls that cross an arm's workspace along straight lanes, and wander about them."""

from typing import NamedTuple

import numpy as np

from ccmpc_gym.checks import Array
from ccmpc_gym.obstacles.forecast import Forecast, unchecked_move
from ccmpc_gym.robots.arms.robot import Arm

RADIUS = 0.1  # metres
_SPEED_RANGE = (0.3, 0.6)  # m/s
_OFFSET_DECAY = 0.98  # the share of a ball's offset from its lane that remains after a step
_MAX_SLOPE = 0.3  # of a lane
_DODGE_CLEARANCE = 0.15  # metres that a lane leaves a link which has dodged by half of what it can
_RUN_UP = 0.4  # metres outside the workspace, at which a lane starts and ends
_LANE_TRIES = 1000


class _Template(NamedTuple):
    """Holds the parts of a forecast for N steps that do not depend on where the balls are."""

    forecast: Forecast  # has the right covariances and sizes, but not the means
    persistence: Array  # (N + 1, 1) the share of the present offset that remains at each stage


class Balls:
    """Holds M balls, each on a lane that leads through the arm in some random pose.

    The arm's workspace is the sphere of radius `reach` about `middle` (3,).

    Args:
        robot: the arm.
        span: (2, n) the lowest and the highest joint positions of those poses.
        count: the number of balls, M.
        noise_var: the variance of a ball's velocity on each axis, in (m/s)^2.
    """

    def __init__(self, robot: Arm, span: Array, count: int, noise_var: float) -> None:
        self._body = robot.body
        self._span = span
        self._dt = robot.step_seconds()
        self._step_sd = self._dt * noise_var**0.5  # metres

        # The centre of each of the arm's spheres stays within its envelope, in any of the poses.
        self._envelope_centres, self._envelope_radii = robot.body.envelopes(*span)
        self.middle = self._envelope_centres[self._envelope_radii.argmax()]
        distances = np.linalg.norm(self._envelope_centres - self.middle, axis=1)
        self.reach = float((distances + self._envelope_radii).max())

        self._lane_points = np.zeros((count, 3))  # where the balls would be without noise
        self._lane_velocities = np.zeros((count, 3))
        self._offsets = np.zeros((count, 3))
        self._templates: dict[int, _Template] = {}  # by horizon

    @property
    def positions(self) -> Array:
        """The balls' centres (M, 3)."""
        return self._lane_points + self._offsets

    @property
    def velocities(self) -> Array:
        """The balls' expected velocities (M, 3) over the next step."""
        return self._lane_velocities + (_OFFSET_DECAY - 1) / self._dt * self._offsets

    def reset(self, generator: np.random.Generator) -> None:
        """Start each ball on a new lane, or raise `ValueError` if the arm could dodge none."""
        for ball in range(len(self._offsets)):
            self._launch(ball, generator)

    def advance(self, generator: np.random.Generator) -> None:
        """Move the balls one step, with noise from `generator`."""
        self._lane_points += self._dt * self._lane_velocities
        noise = generator.normal(0, self._step_sd, self._offsets.shape)
        self._offsets = _OFFSET_DECAY * self._offsets + noise

    def relaunch_crossed(self, generator: np.random.Generator) -> None:
        """Start each ball that has crossed the workspace on a new lane."""
        from_middle = self._lane_points - self.middle
        is_outside = np.linalg.norm(from_middle, axis=1) > self.reach + _RUN_UP
        is_leaving = np.vecdot(from_middle, self._lane_velocities) > 0
        for ball in np.flatnonzero(is_outside & is_leaving).tolist():
            self._launch(ball, generator)

    def forecast(self, horizon: int) -> Forecast:
        """Return the exact distribution of the balls on their lanes, for `horizon` steps."""
        stages = np.arange(horizon + 1.0)[:, None]
        if horizon not in self._templates:
            self._templates[horizon] = self._new_template(stages)
        template = self._templates[horizon]
        on_lanes = self._lane_points[:, None] + self._dt * stages * self._lane_velocities[:, None]
        return unchecked_move(
            template.forecast, on_lanes + template.persistence * self._offsets[:, None]
        )

    def _new_template(self, stages: Array) -> _Template:
        persistence = _OFFSET_DECAY**stages
        variances = self._step_sd**2 * (1 - persistence.T**2) / (1 - _OFFSET_DECAY**2)
        variances = np.tile(variances, (len(self._offsets), 1))
        any_means = np.zeros((*variances.shape, 3))
        return _Template(Forecast.of_round_spread(any_means, variances, RADIUS), persistence)

    def _launch(self, ball: int, generator: np.random.Generator) -> None:
        """Put the ball of this index at the start of a new lane."""
        aim, direction = self._draw_lane(generator)
        nearest = aim + direction * (direction @ (self.middle - aim))  # to the middle, on the lane
        half_length = np.sqrt((self.reach + _RUN_UP) ** 2 - np.sum((nearest - self.middle) ** 2))
        self._lane_points[ball] = nearest - half_length * direction
        self._lane_velocities[ball] = generator.uniform(*_SPEED_RANGE) * direction
        self._offsets[ball] = 0.0

    def _draw_lane(self, generator: np.random.Generator) -> tuple[Array, Array]:
        """Return a point (3,) and the unit direction (3,) of a lane that every link can dodge."""
        for _ in range(_LANE_TRIES):
            pose = generator.uniform(*self._span)
            aim = generator.choice(self._body.centres_at(pose))
            heading = generator.uniform(0, 2 * np.pi)
            slope = generator.uniform(-_MAX_SLOPE, _MAX_SLOPE)
            direction = np.array([np.cos(heading), np.sin(heading), slope])
            direction /= np.linalg.norm(direction)
            from_lane = np.linalg.norm(np.cross(self._envelope_centres - aim, direction), axis=1)
            after_dodging = from_lane + self._envelope_radii / 2
            if (after_dodging >= self._body.radii + RADIUS + _DODGE_CLEARANCE).all():
                return aim, direction
        raise ValueError(f"this arm is too small to dodge balls of radius {RADIUS} m; pass balls=0")
