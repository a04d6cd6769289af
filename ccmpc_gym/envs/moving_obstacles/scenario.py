"""The numbers that define MovingObstacles-v0, and the layout of its observation."""

import inspect
import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ccmpc_gym import checks
from ccmpc_gym.checks import Array, Integers
from ccmpc_gym.compiled import compiled
from ccmpc_gym.envs.moving_obstacles.orbits import Orbits, on_circle
from ccmpc_gym.envs.task import OBSERVATION_LIMIT, Observation
from ccmpc_gym.obstacles.forecast import MAX_OBSTACLES, Forecast, semi_axes
from ccmpc_gym.robots.dynamics import MAX_DELAY
from ccmpc_gym.robots.integrators import double_integrator, printed_integrator

# An observation is made of blocks, each a position and a velocity. The robot's comes first. The
# reference's and then each obstacle's follow, and those are relative to the robot's.
_BLOCK_SIZE = 6
_ROBOT_BLOCK = 0
_FIRST_OBSTACLE_BLOCK = 2
_ROBOT_ENTRIES = slice(0, 6)
_REFERENCE_ENTRIES = slice(6, 12)
_OBSTACLE_ENTRIES = slice(12, None)


class Scenario:
    """Holds the keywords of `MovingObstacles-v0`: the robot, its reference and the obstacles.

    It also writes the observations, and reads physical quantities back out of them. The task is
    defined in docs/environments.md.

    Args:
        dt: the seconds in a step.
        max_steps: the steps in an episode.
        start: (3,) the robot's first position, in metres.
        max_acceleration: the robot's limit on each axis, in m/s^2.
        position_limit: the bound on each coordinate, in metres. To pass it ends the episode.
        velocity_limit: the bound on each axis, in m/s. Controllers and the filter keep it, but the
            physics does not enforce it.
        robot_model: "double-integrator", or "printed" for the matrices as the paper prints them,
            where the input is the next velocity.
        reference_center: (3,) the centre of the horizontal circle to follow, in metres.
        reference_radius: the radius of that circle, in metres.
        reference_speed: the speed of the reference on that circle, in rad/s.
        angular_speeds: (M,) each obstacle's speed on its orbit, in rad/s. The length of this sets
            the number of obstacles, from 0 to 1,000.
        obstacle_radii: in metres, for all obstacles or for each. In a list, an entry of three
            semi-axes makes an axis-aligned ellipsoid.
        orbit_centers: (3,) or (M, 3) in metres. None means `reference_center`.
        orbit_radii: in metres, for all obstacles or for each. None means `reference_radius`.
        phases: where the obstacles start, in radians clockwise from the y axis, for all or for
            each. With None they are drawn at each reset.
        noise_var: the variance of the velocity noise in (m/s)^2, for all obstacles or for each.
        offset_decay: the share of an obstacle's offset from its orbit that remains after a step.
        noise_model: with "motion", the noise moves the obstacles. With "measurement", they move
            exactly, and only their measured velocity is noisy.
        delay: the steps until an action reaches the robot.
        motor_lag: the time constant, in seconds, with which the acceleration follows the action.
        state_noise: the standard deviation of an error in the robot's measured position (m) and
            velocity (m/s), which is drawn anew at each step.
    """

    def __init__(
        self,
        *,
        dt: float = 0.1,
        max_steps: int = 200,
        start: ArrayLike = (0.0, 0.0, 2.0),
        max_acceleration: float = 4.0,
        position_limit: float = 5.0,
        velocity_limit: float = 5.0,
        robot_model: str = "double-integrator",
        reference_center: ArrayLike = (0.0, 0.0, 2.0),
        reference_radius: float = 2.0,
        reference_speed: float = 0.4,
        angular_speeds: ArrayLike = (0.8, -0.4),
        obstacle_radii: ArrayLike = 0.8,
        orbit_centers: ArrayLike | None = None,
        orbit_radii: ArrayLike | None = None,
        phases: ArrayLike | None = None,
        noise_var: ArrayLike = 0.1,
        offset_decay: float = 0.95,
        noise_model: str = "motion",
        delay: int = 0,
        motor_lag: float = 0.0,
        state_noise: float = 0.0,
    ) -> None:
        self.dt = checks.number("dt", dt, 1e-3, 1)
        self.max_steps = checks.integer("max_steps", max_steps, 1, 10**8)
        self.max_acceleration = checks.number("max_acceleration", max_acceleration, 1e-3, 1e4)
        self.action_scale = self.max_acceleration
        self.position_limit = checks.number("position_limit", position_limit, 1e-3, 1e4)
        velocity_limit = checks.number("velocity_limit", velocity_limit, 1e-3, 1e4)
        self.start = checks.finite("start", start, (3,))
        if np.abs(self.start).max() > self.position_limit:
            raise ValueError(
                f"start must lie within position_limit {position_limit}, got {start!r}"
            )

        self.robot_model = checks.choice(
            "robot_model", robot_model, ("double-integrator", "printed")
        )
        state_limits = np.repeat([self.position_limit, velocity_limit], 3)
        state_bounds = (-state_limits, state_limits)
        input_bounds = (-self.max_acceleration, self.max_acceleration)
        if robot_model == "printed":
            self.dynamics = printed_integrator(self.dt, input_bounds, state_bounds)
        else:
            self.dynamics = double_integrator(3, self.dt, input_bounds, state_bounds=state_bounds)
        self.delay = checks.integer("delay", delay, 0, MAX_DELAY)
        self.motor_lag = checks.number("motor_lag", motor_lag, 0, 100)
        self.state_noise = checks.number("state_noise", state_noise, 0, 100)

        self.reference_center = checks.finite("reference_center", reference_center, (3,))
        self.reference_radius = checks.number("reference_radius", reference_radius, 0, 1e4)
        self.reference_speed = checks.number("reference_speed", reference_speed, -100, 100)

        speeds = checks.numbers("angular_speeds", angular_speeds)
        if speeds.ndim != 1 or len(speeds) > MAX_OBSTACLES:
            raise ValueError(
                f"angular_speeds must list one speed for each of 0 to {MAX_OBSTACLES} obstacles, "
                f"got shape {speeds.shape}"
            )
        count = len(speeds)
        centres = self.reference_center if orbit_centers is None else orbit_centers
        radii = self.reference_radius if orbit_radii is None else orbit_radii
        self.phases = None if phases is None else checks.broadcast("phases", phases, (count,))
        self.orbits = Orbits(
            dt=self.dt,
            centres=checks.broadcast("orbit_centers", centres, (count, 3), -1e4, 1e4),
            radii=checks.broadcast("orbit_radii", radii, (count,), 0, 1e4),
            speeds=checks.broadcast("angular_speeds", speeds, (count,), -100, 100),
            semi_axes=semi_axes("obstacle_radii", obstacle_radii, count, 3),
            decay=checks.number("offset_decay", offset_decay, 0, 1),
            noise_model=checks.choice("noise_model", noise_model, ("motion", "measurement")),
            noise_var=noise_var,
        )

        self.observation_size = _BLOCK_SIZE * (_FIRST_OBSTACLE_BLOCK + count)
        # A block is divided by this: 2 m and 2 m/s by default, which gives values of order one.
        self._block_scale = 0.4 * state_limits

    @classmethod
    def from_keywords(cls, keywords: dict[str, Any]) -> "Scenario":
        """Return the scenario with these `keywords`. An unknown one raises `ValueError`."""
        checks.keywords(keywords, inspect.signature(cls).parameters)
        return cls(**keywords)

    @classmethod
    def fixed_keywords(cls, keywords: dict[str, Any]) -> dict[str, Any]:
        """Return `keywords` and the defaults of the rest, less `noise_var`, which may change."""
        parameters = inspect.signature(cls).parameters
        values = {name: parameter.default for name, parameter in parameters.items()} | keywords
        del values["noise_var"]
        return values

    def reference(self, angles: NDArray[np.floating]) -> Array:
        """Return the reference's position and velocity (K, 6) at `angles` (K,) on its circle."""
        from_centre = on_circle(angles, self.reference_radius)
        states = np.zeros((len(angles), 6))
        states[:, :3] = self.reference_center + from_centre
        states[:, 3] = self.reference_speed * from_centre[:, 1]
        states[:, 4] = -self.reference_speed * from_centre[:, 0]
        return states

    def observe(self, states: Array, steps: Integers, means: Array) -> tuple[Observation, Array]:
        """Return the observations of B robots, and the references that are part of them.

        Args:
            states: (B, 6) the robots' measured positions and velocities.
            steps: (B,) how many steps each episode has had.
            means: (B, M, 2, 3) the obstacles' centres now, and as expected one step on.

        Returns:
            The observations (B, observation_size), and the references' states (B, 6).
        """
        observations = np.empty((len(states), self.observation_size), np.float32)
        references = np.empty(states.shape)
        _fill_observations(
            states,
            steps,
            means,
            self.reference_center,
            self.reference_radius,
            self.reference_speed,
            self.dt,
            self._block_scale,
            references,
            observations,
        )
        return observations, references

    def read_state(self, observation: Array) -> Array:
        """Return the robot's position and velocity (6,)."""
        return observation[_ROBOT_ENTRIES] * self._block_scale

    def read_reference(self, observation: Array, horizon: int) -> tuple[Array, Array]:
        """Return the states (horizon + 1, 6) and inputs (horizon, 3) that follow the circle."""
        now = (observation[_ROBOT_ENTRIES] + observation[_REFERENCE_ENTRIES]) * self._block_scale
        x, y, _ = now[:3] - self.reference_center
        angles = math.atan2(x, y) + self.reference_speed * self.dt * np.arange(horizon + 1)
        states = self.reference(angles)
        velocities = states[:, 3:]
        if self.robot_model == "printed":  # its input is the next velocity
            return states, velocities[1:].copy()
        return states, (velocities[1:] - velocities[:-1]) / self.dt

    def read_obstacles(self, observation: Array) -> tuple[Array, Array]:
        """Return the obstacles' positions and velocities, each (M, 3), relative to the robot's."""
        relative = observation[_OBSTACLE_ENTRIES].reshape(-1, _BLOCK_SIZE) * self._block_scale
        return relative[:, :3], relative[:, 3:]

    def read_forecast(self, observation: Array, horizon: int) -> Forecast:
        """Return the forecast for `horizon` steps that `sense` gives, up to float32's rounding."""
        state = self.read_state(observation)
        positions, velocities = self.read_obstacles(observation)
        angles, errors = self.orbits.recover(positions + state[:3], velocities + state[3:])
        return self.orbits.forecast(self.orbits.means(angles[None], errors[None], horizon)[0])


@compiled
def _fill_observations(
    states: Array,
    steps: Integers,
    means: Array,
    centre: Array,
    radius: float,
    speed: float,
    dt: float,
    block_scale: Array,
    references: Array,
    observations: Observation,
) -> None:
    """Write the results of `Scenario.observe`. `centre`, `radius` and `speed` are the circle's."""
    for robot in range(len(states)):
        angle = speed * dt * steps[robot]
        x = radius * math.sin(angle)
        y = radius * math.cos(angle)
        reference = (centre[0] + x, centre[1] + y, centre[2], speed * y, -speed * x, 0.0)
        for k in range(_BLOCK_SIZE):
            references[robot, k] = reference[k]
        for entry in range(observations.shape[1]):
            block, k = divmod(entry, _BLOCK_SIZE)
            obstacle = block - _FIRST_OBSTACLE_BLOCK
            if block == _ROBOT_BLOCK:
                value = states[robot, k]
            elif block < _FIRST_OBSTACLE_BLOCK:
                value = reference[k] - states[robot, k]
            elif k < 3:  # an obstacle's position
                value = means[robot, obstacle, 0, k] - states[robot, k]
            else:  # its expected velocity
                move = means[robot, obstacle, 1, k - 3] - means[robot, obstacle, 0, k - 3]
                value = move / dt - states[robot, k]
            value /= block_scale[k]
            observations[robot, entry] = min(max(value, -OBSERVATION_LIMIT), OBSERVATION_LIMIT)
