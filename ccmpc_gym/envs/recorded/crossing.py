"""The task of RecordedObstacles-v0: routes through a recording, and the observation's layout."""

from typing import NamedTuple

import numpy as np

from ccmpc_gym import checks
from ccmpc_gym.checks import Array
from ccmpc_gym.envs.task import as_observation, nearest_slots
from ccmpc_gym.obstacles.forecast import MAX_OBSTACLES
from ccmpc_gym.robots.integrators import double_integrator
from ccmpc_gym.tracks.replay import Tracks

NEAREST = 8  # obstacles in the observation; the filter gets all of them
FAIR_DISTANCE = 1.0  # metres
USUAL_SPEED = 1.0  # m/s
_MAX_CROSSING_STEPS = 20_000
_ROUTE_TRIES = 2000


class Route(NamedTuple):
    time: float  # into the recording
    start: Array
    direction: Array
    length: float


class Crossing:
    """A point mass that crosses the busy part of a recording, in its plane if it is planar."""

    def __init__(
        self,
        tracks: Tracks,
        radius: float,
        speed: float,
        dt: float,
        max_acceleration: float,
        max_speed: float | None,
    ) -> None:
        self.tracks, dim = tracks, tracks.dim
        checks.integer("the number of tracks at once", tracks.most_at_once, 1, MAX_OBSTACLES)
        self.radius = checks.number("radius", radius, 1e-3, 1e3)
        self.speed = checks.number("speed", speed, 1e-3, 1e3)
        self.dt = checks.number("dt", dt, 1e-3, 1)
        self.max_acceleration = checks.number("max_acceleration", max_acceleration, 1e-3, 1e4)
        self.action_scale = self.max_acceleration
        fastest = 2 * speed if max_speed is None else checks.number("max_speed", max_speed, speed)
        self.clear_distance = self.radius + FAIR_DISTANCE

        # Evenly spaced samples stand for all, so that a reset costs the same for any file.
        chosen = slice(None, None, len(tracks.times) // 20_000 + 1)
        self._times, self._points = tracks.times[chosen], tracks.points[chosen]
        self._centre = np.median(self._points, axis=0)
        distances = np.linalg.norm(self._points - self._centre, axis=1)
        self._busy = np.flatnonzero(distances <= np.median(distances))
        low, high = np.percentile(self._points, [1, 99], axis=0)
        self._inner = np.array([low, high]) + np.array([[-1], [1]]) * self.clear_distance
        self.limits = self._inner + np.array([[-1], [1]]) * (self.clear_distance + fastest)
        longest = np.linalg.norm(self._inner[1] - self._inner[0])
        if longest / (self.speed * self.dt) > _MAX_CROSSING_STEPS:
            raise ValueError(
                f"the scene is {longest:.0f} m across, over {_MAX_CROSSING_STEPS:,} steps at this "
                f"speed; if the file is not in metres, give --scale (scale= in Python)"
            )
        top = np.full(dim, fastest)
        self.dynamics = double_integrator(
            dim,
            self.dt,
            (-self.max_acceleration, self.max_acceleration),
            state_bounds=(np.append(self.limits[0], -top), np.append(self.limits[1], top)),
        )
        self.observation_size = 3 * dim + 1 + NEAREST * (2 * dim + 1)
        self._origin = np.append(self.limits.mean(axis=0), np.zeros(dim))
        self._unit = np.append(np.ptp(self.limits, axis=0) / 2, top)
        self._near_unit = np.repeat([4 * self.radius, fastest], dim)

    def draw_route(self, generator: np.random.Generator) -> Route:
        """A level, straight line through a busy spot, at a busy time, that starts clear."""
        for _ in range(_ROUTE_TRIES):
            through = self._points[generator.choice(self._busy)]
            angle = generator.uniform(0, 2 * np.pi)
            direction = np.array([np.cos(angle), np.sin(angle), 0.0])[: self.tracks.dim]
            low, high = np.percentile((self._points - through) @ direction, [5, 95])
            back = min(max(-low, 0) + self.clear_distance, self._to_edge(through, -direction))
            ahead = min(max(high, 0) + self.clear_distance, self._to_edge(through, direction))
            # The time is drawn apart from the spot, so no meeting is arranged.
            time = self._times[generator.choice(self._busy)] - back / self.speed
            time = max(min(time, self.tracks.duration - (back + ahead) / self.speed), 0.0)
            start = through - back * direction
            others = self.tracks.positions(self.tracks.present(time, time), time)
            nearest = np.linalg.norm(others - start, axis=1).min(initial=np.inf)
            if nearest >= self.clear_distance and back + ahead >= self.clear_distance:
                return Route(float(time), start, direction, float(back + ahead))
        raise ValueError("found no start that is clear of every track; check radius and scale")

    def _to_edge(self, point: Array, direction: Array) -> float:
        moving = direction != 0
        return float(((self._inner - point)[:, moving] / direction[moving]).max(axis=0).min())

    def max_steps(self, route: Route) -> int:
        """Three times the straight crossing."""
        return int(3 * route.length / (self.speed * self.dt)) + 1

    def observe(
        self, state: Array, route: Route, positions: Array, velocities: Array
    ) -> np.ndarray:
        """The robot, the way to the goal, the share still to go, and the nearest obstacles."""
        dim = self.tracks.dim
        # Aiming past the far side keeps the robot from slowing just short of it.
        way = route.start + (route.length + self.clear_distance) * route.direction - state[:dim]
        remaining = 1 - (state[:dim] - route.start) @ route.direction / route.length
        relative = np.hstack([positions, velocities]).reshape(-1, 2 * dim) - state
        nearest = nearest_slots(relative / self._near_unit, dim, NEAREST)
        own = (state - self._origin) / self._unit
        heading = way / max(float(np.linalg.norm(way)), 1e-9)
        return as_observation(own, heading, [remaining], nearest)

    def read_state(self, observation: Array) -> Array:
        return observation[: len(self._unit)] * self._unit + self._origin

    def read_reference(self, observation: Array, horizon: int) -> tuple[Array, Array]:
        dim = self.tracks.dim
        velocity = self.speed * observation[2 * dim : 3 * dim]
        states = np.tile(np.append(self.read_state(observation)[:dim], velocity), (horizon + 1, 1))
        states[:, :dim] += np.outer(self.dt * np.arange(horizon + 1), velocity)
        return states, np.zeros((horizon, dim))

    def read_obstacles(self, observation: Array) -> tuple[Array, Array]:
        dim = self.tracks.dim
        slots = observation[3 * dim + 1 :].reshape(NEAREST, -1)
        relative = slots[slots[:, -1] > 0, :-1] * self._near_unit
        return relative[:, :dim], relative[:, dim:]
