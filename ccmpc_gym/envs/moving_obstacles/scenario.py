"""The numbers that define MovingObstacles-v0, and the layout of its observation."""

import inspect
import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ccmpc_gym import checks
from ccmpc_gym.checks import Array
from ccmpc_gym.compiled import compiled
from ccmpc_gym.envs.moving_obstacles.orbits import Orbits, on_circle
from ccmpc_gym.envs.task import OBSERVATION_LIMIT
from ccmpc_gym.obstacles.forecast import MAX_OBSTACLES, Forecast, semi_axes
from ccmpc_gym.robots.dynamics import MAX_DELAY
from ccmpc_gym.robots.integrators import double_integrator, printed_integrator


class Scenario:
    """A robot, a circular reference and orbiting obstacles; see docs/environment.md."""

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
        limits = np.repeat([self.position_limit, velocity_limit], 3)
        inputs, states = (-self.max_acceleration, self.max_acceleration), (-limits, limits)
        if robot_model == "printed":
            self.dynamics = printed_integrator(self.dt, inputs, states)
        else:
            self.dynamics = double_integrator(3, self.dt, inputs, state_bounds=states)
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
        self.phases = None if phases is None else checks.spread("phases", phases, (count,))
        self.orbits = Orbits(
            self.dt,
            checks.spread("orbit_centers", centres, (count, 3), -1e4, 1e4),
            checks.spread("orbit_radii", radii, (count,), 0, 1e4),
            checks.spread("angular_speeds", speeds, (count,), -100, 100),
            semi_axes("obstacle_radii", obstacle_radii, count, 3),
            checks.number("offset_decay", offset_decay, 0, 1),
            checks.choice("noise_model", noise_model, ("motion", "measurement")),
            noise_var,
        )
        self.observation_size = 12 + 6 * count
        self._unit = 0.4 * limits  # 2 m and 2 m/s by default, which gives values of order one

    @classmethod
    def from_keywords(cls, keywords: dict[str, Any]) -> "Scenario":
        checks.keywords(keywords, inspect.signature(cls).parameters)
        return cls(**keywords)

    @classmethod
    def fixed_keywords(cls, keywords: dict[str, Any]) -> dict[str, Any]:
        """The value of each keyword that an environment cannot change later."""
        defaults = {name: one.default for name, one in inspect.signature(cls).parameters.items()}
        return {name: value for name, value in (defaults | keywords).items() if name != "noise_var"}

    def reference(self, angles: np.ndarray) -> Array:
        """The reference's position and velocity (K, 6) at K angles along its circle."""
        arm = on_circle(angles, self.reference_radius)
        states = np.zeros((len(angles), 6))
        states[:, :3] = self.reference_center + arm
        states[:, 3] = self.reference_speed * arm[:, 1]
        states[:, 4] = -self.reference_speed * arm[:, 0]
        return states

    def observe(self, states: Array, steps: np.ndarray, means: Array) -> tuple[np.ndarray, Array]:
        """Observations (B, size): the robot, then the reference and each obstacle relative to it.
        Also the `reference` at these `steps` (B,).

        `means` (B, M, 2, 3) holds the obstacles now and as expected one step on.
        """
        observations = np.empty((len(states), self.observation_size), np.float32)
        references = np.empty(states.shape)
        circle = self.reference_center, self.reference_radius, self.reference_speed
        _observe(states, steps, means, *circle, self.dt, self._unit, references, observations)
        return observations, references

    def read_state(self, observation: Array) -> Array:
        return observation[:6] * self._unit

    def read_reference(self, observation: Array, horizon: int) -> tuple[Array, Array]:
        x, y, _ = ((observation[:6] + observation[6:12]) * self._unit)[:3] - self.reference_center
        angles = math.atan2(x, y) + self.reference_speed * self.dt * np.arange(horizon + 1)
        states = self.reference(angles)
        if self.robot_model == "printed":
            return states, states[1:, 3:].copy()
        return states, (states[1:, 3:] - states[:-1, 3:]) / self.dt

    def read_obstacles(self, observation: Array) -> tuple[Array, Array]:
        relative = observation[12:].reshape(-1, 6) * self._unit
        return relative[:, :3], relative[:, 3:]

    def read_forecast(self, observation: Array, horizon: int) -> Forecast:
        state = self.read_state(observation)
        positions, velocities = self.read_obstacles(observation)
        angles, errors = self.orbits.recover(positions + state[:3], velocities + state[3:])
        return self.orbits.forecast(self.orbits.means(angles[None], errors[None], horizon)[0])


@compiled
def _observe(
    states: Array,
    steps: np.ndarray,
    means: Array,
    centre: Array,
    radius: float,
    speed: float,
    dt: float,
    unit: Array,
    references: Array,
    observations: np.ndarray,
) -> None:
    for robot in range(len(states)):
        angle = speed * dt * steps[robot]
        x, y = radius * math.sin(angle), radius * math.cos(angle)
        reference = centre[0] + x, centre[1] + y, centre[2], speed * y, -speed * x, 0.0
        for entry in range(observations.shape[1]):
            block, k = divmod(entry, 6)
            if block < 2:
                references[robot, k] = value = reference[k]
            elif k < 3:
                value = means[robot, block - 2, 0, k]
            else:
                value = (means[robot, block - 2, 1, k - 3] - means[robot, block - 2, 0, k - 3]) / dt
            value = (value - states[robot, k] if block else states[robot, k]) / unit[k]
            observations[robot, entry] = min(max(value, -OBSERVATION_LIMIT), OBSERVATION_LIMIT)
